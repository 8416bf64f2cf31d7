//! A connection that keeps its messages in order, and can be delayed, reset or severed.

use std::time::Duration;

use millman_engine::center::Session;
use millman_link::{Downlink, Uplink};
use millman_scenario::FaultKind;

use super::{Cluster, SimulatedEvent};

/// How long a node takes to notice a link that has gone dead without a word.
const PING_TIMEOUT: Duration = Duration::from_secs(7);
/// A node waits twice as long after each failed attempt, between these bounds.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(1500));

pub(super) enum LinkEvent {
    Dial,
    Up(Uplink),
    Down(Downlink),
    /// The node learns that its connection has ended.
    Hangup,
}

#[derive(Default)]
pub(super) struct Link {
    /// Rises whenever a connection ends, which voids whatever was under way.
    connection: u64,
    open: bool,
    pub session: Option<Session>,
    /// When the last message in each direction arrives.
    arrivals: [Duration; 2],
    backoff: Duration,
}

impl Cluster {
    pub(super) fn dial(&mut self, sensor: usize, delay: Duration) {
        self.queue.after(
            delay,
            SimulatedEvent::Link(sensor, self.links[sensor].connection, LinkEvent::Dial),
        );
    }

    pub(super) fn transmit(&mut self, sensor: usize, event: LinkEvent) {
        if !self.links[sensor].open {
            return;
        }
        let delays: Vec<_> = self
            .active(sensor)
            .filter_map(|kind| {
                if let FaultKind::Delay { delay, jitter } = *kind {
                    Some((delay, jitter))
                } else {
                    None
                }
            })
            .collect();
        let delay = self.latency()
            + delays
                .into_iter()
                .map(|(delay, jitter)| delay + jitter.mul_f64(self.random.unit()))
                .sum::<Duration>();
        let link = &mut self.links[sensor];
        let arrival = &mut link.arrivals[usize::from(matches!(event, LinkEvent::Up(_)))];
        *arrival = (*arrival).max(self.queue.now() + delay);
        self.queue.at(*arrival, SimulatedEvent::Link(sensor, link.connection, event));
    }

    pub(super) fn on_link(&mut self, sensor: usize, connection: u64, event: LinkEvent) {
        if connection != self.links[sensor].connection {
            return;
        }
        match event {
            LinkEvent::Dial
                if self.center.machine.is_none()
                    || self.active(sensor).any(|kind| matches!(kind, FaultKind::Partition)) =>
            {
                self.hang_up(sensor);
            }
            LinkEvent::Dial => {
                self.links[sensor] = Link {
                    connection,
                    open: true,
                    backoff: self.links[sensor].backoff,
                    ..Link::default()
                };
                self.with_node(sensor, |node, _| node.handle_connected());
            }
            LinkEvent::Up(Uplink::Hello(hello)) => {
                // The welcome must find the session, so nothing is passed on until it is noted.
                let now = self.now();
                self.links[sensor].session = self
                    .center
                    .machine
                    .as_mut()
                    .and_then(|center| center.handle_hello(now, &hello).ok());
                match self.links[sensor].session {
                    Some(_) => self.links[sensor].backoff = Duration::ZERO,
                    None => self.transmit(sensor, LinkEvent::Hangup),
                }
                self.drain_center();
            }
            LinkEvent::Up(Uplink::Batch(batch)) => {
                if let Some(session) = self.links[sensor].session {
                    self.with_center(|center, now| center.handle_batch(now, session, batch));
                }
            }
            LinkEvent::Down(message) => self.deliver_to_node(sensor, message),
            LinkEvent::Hangup => self.hang_up(sensor),
        }
    }

    /// Ends the connection, and tells neither side.
    fn cut(&mut self, sensor: usize) -> Option<Session> {
        let link = &mut self.links[sensor];
        (link.connection, link.open) = (link.connection + 1, false);
        link.session.take()
    }

    /// Ends the connection, and tells the center.
    pub(super) fn drop_connection(&mut self, sensor: usize) {
        if let Some(session) = self.cut(sensor) {
            self.with_center(|center, _| center.handle_disconnected(session));
        }
    }

    fn hang_up(&mut self, sensor: usize) {
        self.drop_connection(sensor);
        self.with_node(sensor, |node, now| node.handle_disconnected(now));
        self.links[sensor].backoff = (2 * self.links[sensor].backoff).clamp(BACKOFF.0, BACKOFF.1);
        self.dial(sensor, self.links[sensor].backoff);
    }

    /// Both sides learn at once that the connection has ended.
    pub(super) fn reset(&mut self, sensor: usize) {
        if self.links[sensor].open {
            self.hang_up(sensor);
        }
    }

    /// The link goes dead until `end`, and each side has to find that out for itself.
    pub(super) fn sever(&mut self, sensor: usize, end: Duration) {
        if self.links[sensor].open {
            self.cut(sensor);
            let noticed = end.min(self.queue.now() + PING_TIMEOUT);
            self.queue.at(
                noticed,
                SimulatedEvent::Link(sensor, self.links[sensor].connection, LinkEvent::Hangup),
            );
        }
    }
}
