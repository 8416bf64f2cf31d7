//! Readings from an MQTT topic, at QoS 1. The broker keeps each message until its reading is safe.

use std::{
    hash::{BuildHasher, RandomState},
    time::Instant,
};

use millman_engine::node::Input;
use millman_link::Resume;
use millman_proto::transport::{Backoff, unix_now};
use millman_scenario::PayloadReader;
use rumqttc::{AsyncClient, Event, EventLoop, Packet, Publish, QoS, SubscribeReasonCode};
use tokio::sync::{mpsc, watch};

use super::{
    Source,
    repeats::{Novelty, Repeats},
};
use crate::{
    Broker,
    shell::{error::NodeError, feed::Feed},
};

pub struct MqttSource {
    pub broker: Broker,
    /// The name under which the broker keeps this node's messages.
    pub client_id: String,
}

#[tonic::async_trait]
impl Source for MqttSource {
    fn is_replay(&self) -> bool {
        false
    }

    async fn run(self: Box<Self>, mut feed: Feed) {
        feed.resume_clock();
        let why = match Subscriber::new(&self, &feed) {
            Ok(subscriber) => subscriber.run().await,
            Err(error) => error,
        };
        feed.end(Err(why)).await;
    }
}

struct Subscriber<'a> {
    source: &'a MqttSource,
    feed: &'a Feed,
    filter: &'a str,
    reader: PayloadReader,
    repeats: Repeats,
    hasher: RandomState,
    backoff: Backoff,
    /// How many inputs the node has been given.
    given: u64,
}

impl<'a> Subscriber<'a> {
    fn new(source: &'a MqttSource, feed: &'a Feed) -> Result<Self, NodeError> {
        let filter = feed.topic()?;
        if !rumqttc::valid_filter(filter) || filter.starts_with("$share/") {
            return Err(NodeError::Refused(format!(
                "`{filter}` is no MQTT topic for one node to subscribe to"
            )));
        }
        let stored = match feed.resume {
            Resume::From(time) => Some((time, feed.newest_targets.clone())),
            _ => None,
        };
        Ok(Self {
            source,
            feed,
            filter,
            reader: PayloadReader::new(&feed.spec).map_err(NodeError::Refused)?,
            repeats: Repeats::new(stored),
            hasher: RandomState::new(),
            backoff: Backoff::default(),
            given: 0,
        })
    }

    /// It ends only with why it cannot go on.
    async fn run(mut self) -> NodeError {
        self.give(Input::Speed(1.0)).await;
        // With no position of its own, the node goes by what the center had from it.
        if !matches!(self.feed.resume, Resume::From(_)) {
            self.give(Input::Rewound).await;
        }
        loop {
            // A message that waited, and has no time of its own, would get a wrong one.
            let keeps_session = !self.reader.stamps_rows();
            let (client, events) = self.source.broker.client(&self.source.client_id, keeps_session);
            let (handled, waiting) = mpsc::unbounded_channel();
            let ending = tokio::select! {
                () = acknowledge(&client, waiting, self.feed.safe.clone()) => Ok("the node has stopped".into()),
                ending = self.receive(&client, events, handled) => ending,
            };
            match ending {
                Ok(why) => self.backoff.wait(why).await,
                Err(why) => return NodeError::Refused(why),
            }
        }
    }

    async fn give(&mut self, input: Input) {
        self.feed.send(input).await;
        self.given += 1;
    }

    /// Reads one connection, and gives why it ended: as an error if trying again cannot mend that.
    async fn receive(
        &mut self,
        client: &AsyncClient,
        mut events: EventLoop,
        handled: mpsc::UnboundedSender<(u64, Publish)>,
    ) -> Result<String, String> {
        let (broker, mut connected, mut has_backlog) = (&self.source.broker, Instant::now(), false);
        loop {
            match events.poll().await {
                Err(error) => return broker.explain(&error),
                Ok(Event::Incoming(Packet::ConnAck(answer))) => {
                    (connected, has_backlog) = (Instant::now(), answer.session_present);
                    self.repeats.connect();
                    client.subscribe(self.filter, QoS::AtLeastOnce).await.ok();
                }
                Ok(Event::Incoming(Packet::SubAck(answer))) => {
                    if answer.return_codes.contains(&SubscribeReasonCode::Failure) {
                        return Err(format!(
                            "{broker} does not allow a subscription to `{}`",
                            self.filter
                        ));
                    }
                    tracing::info!("subscribed to `{}` of {broker}", self.filter);
                    self.backoff.succeeded();
                }
                Ok(Event::Incoming(Packet::Publish(mut message))) => {
                    let input = self.input(&message, connected);
                    if has_backlog && self.reader.stamps_rows() {
                        return Ok("the messages have no times, so those that the broker has kept are dropped".into());
                    }
                    if let Some(input) = input {
                        self.give(input).await;
                    }
                    message.payload = Default::default();
                    if message.qos != QoS::AtMostOnce {
                        handled.send((self.given, message)).ok();
                    }
                }
                Ok(_) => {}
            }
        }
    }

    /// `None` for a repeat, and for a topic that only an earlier run subscribed to.
    fn input(&mut self, message: &Publish, connected: Instant) -> Option<Input> {
        let (target, was_stamping) =
            (matched(self.filter, &message.topic)?, self.reader.stamps_rows());
        // A retained message with no time may be of any age, and must not settle how the others are read.
        if message.retain {
            let mut trial = PayloadReader::new(&self.feed.spec).ok()?;
            if trial.read(&message.payload, target, unix_now()).is_ok() && trial.stamps_rows() {
                return None;
            }
        }
        let reading = match self.reader.read(&message.payload, target, unix_now()) {
            Ok(reading) => reading,
            Err(why) => {
                return Some(Input::Unusable(format!(
                    "a message on `{}`: {why}",
                    message.topic.escape_debug()
                )));
            }
        };
        if self.reader.stamps_rows() {
            if !was_stamping {
                tracing::info!(
                    "the messages have no times, so readings are stamped with Unix time as they arrive"
                );
            }
            return Some(Input::Reading(reading));
        }
        let content = self.hasher.hash_one((&message.topic, &message.payload));
        match self.repeats.judge(&reading, content, connected.elapsed()) {
            Novelty::New => Some(Input::Reading(reading)),
            Novelty::Old if !message.dup => Some(Input::Unusable(format!(
                "at {}, it is older than the node's last, and is taken for a repeat",
                reading.time
            ))),
            Novelty::Old | Novelty::Repeat => None,
        }
    }
}

/// Acknowledges each message, in order, once the inputs up to its own are safe.
async fn acknowledge(
    client: &AsyncClient,
    mut waiting: mpsc::UnboundedReceiver<(u64, Publish)>,
    mut safe: watch::Receiver<u64>,
) {
    while let Some((count, message)) = waiting.recv().await {
        if safe.wait_for(|&safe| safe >= count).await.is_err() {
            return;
        }
        client.ack(&message).await.ok();
    }
}

/// `None` unless a topic fits a filter, and then what the first wildcard stands for, if there is one.
fn matched<'a>(filter: &str, topic: &'a str) -> Option<Option<&'a str>> {
    let (mut rest, mut first) = (Some(topic), None);
    for wanted in filter.split('/') {
        if wanted == "#" {
            return Some(first.or(rest));
        }
        let (level, after) =
            rest?.split_once('/').map_or((rest?, None), |(level, after)| (level, Some(after)));
        match wanted {
            "+" => first = first.or(Some(level)),
            _ if wanted != level => return None,
            _ => {}
        }
        rest = after;
    }
    rest.is_none().then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_wildcard_names_the_target() {
        assert_eq!(matched("fleet/+/+", "fleet/van 7/gps"), Some(Some("van 7")));
        assert_eq!(matched("fleet/#", "fleet/a/b"), Some(Some("a/b")));
        assert_eq!(matched("fleet/#", "fleet"), Some(None));
        assert_eq!(matched("é/gps", "é/gps"), Some(None));
        for other in ["fleet/a", "fleet/a/gps/raw", "other/a/gps"] {
            assert_eq!(matched("fleet/+/gps", other), None);
        }
    }
}
