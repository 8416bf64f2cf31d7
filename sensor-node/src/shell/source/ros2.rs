//! Readings from a live ROS 2 topic.

use std::{pin::pin, time::Duration};

use millman_dds::Domain;
use millman_engine::node::Input;
use millman_proto::transport::unix_now;
use millman_ros::{Encoding, Schema};
use millman_scenario::TopicReader;
use tokio_stream::StreamExt;

use super::Source;
use crate::shell::{error::NodeError, feed::Feed};

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// After so many looks for a publisher, the user is told what there is.
const PATIENCE: u64 = 50;

pub struct Ros2Source {
    pub domain: u16,
    /// That of the topic's type, as a bag holds it. It may be empty if the type is a common one.
    pub definition: String,
}

#[tonic::async_trait]
impl Source for Ros2Source {
    fn is_replay(&self) -> bool {
        false
    }

    async fn run(self: Box<Self>, mut feed: Feed) {
        feed.resume_clock();
        let ending = match feed.topic() {
            Ok(topic) => self
                .read(topic, &feed)
                .await
                .map_err(|why| NodeError::Refused(format!("{topic}: {why}"))),
            Err(error) => Err(error),
        };
        feed.end(ending).await;
    }
}

impl Ros2Source {
    async fn read(&self, topic: &str, feed: &Feed) -> Result<(), String> {
        let domain = Domain::join(self.domain)?;
        let type_name = published_type(&domain, topic).await;
        let schema = Schema::parse(&type_name, &self.definition, Encoding::Cdr)
            .map_err(|why| format!("{why}: give it with --definition"))?;
        let mut reader = TopicReader::new(&feed.spec, schema)?;
        reader.notes().iter().for_each(|note| tracing::info!("{topic}: {note}"));
        let mut messages = pin!(domain.subscribe(topic, &type_name)?);
        tracing::info!("subscribed to {topic}, a {type_name}");
        feed.send(Input::Speed(1.0)).await;
        while let Some(message) = messages.next().await {
            let was_sound = reader.unsound_covariances() == 0;
            let reading = message.and_then(|bytes| reader.read(&bytes, unix_now()));
            if was_sound && reader.unsound_covariances() > 0 {
                tracing::warn!(
                    "{topic}: a covariance is not positive definite, and such readings have the sensor's `noise`"
                );
            }
            feed.send(reading.map_or_else(
                |why| Input::Unusable(format!("a message on {topic}: {why}")),
                Input::Reading,
            ))
            .await;
        }
        Err("the subscription has ended".into())
    }
}

/// Waits for a publisher, which is what tells the type.
async fn published_type(domain: &Domain, topic: &str) -> String {
    let mut looks = 0;
    loop {
        let topics = domain.topics();
        if let Some(type_name) = topics.get(&format!("/{}", topic.trim_start_matches('/'))) {
            return type_name.clone();
        }
        looks += 1;
        if looks == PATIENCE {
            let others = Vec::from_iter(topics.keys().map(|name| name.escape_debug().to_string()));
            tracing::warn!(
                "waiting for a publisher of {topic}; the topics so far are [{}]",
                others.join(", ")
            );
        }
        tokio::time::sleep(LOOK_PERIOD).await;
    }
}
