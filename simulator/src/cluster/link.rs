//! A connection that keeps its messages in order, and can be delayed, reset or severed.

use std::time::Duration;

use millman_center::replica::Input;
use millman_engine::center::Session;
use millman_link::{Downlink, Uplink};
use millman_scenario::FaultKind;

use super::{Bug, Cluster, SimulatedEvent, host_fault::Process};

/// How long a node takes to notice a link that has gone dead without a word.
const PING_TIMEOUT: Duration = Duration::from_secs(7);
/// The same with another center to turn to.
const FAILOVER_TIMEOUT: Duration = Duration::from_millis(2800);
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
    /// The center that it was last dialled to.
    pub replica: usize,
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
            LinkEvent::Dial => match self.answering(sensor) {
                Some(replica) => {
                    self.links[sensor] = Link {
                        connection,
                        open: true,
                        replica,
                        backoff: self.links[sensor].backoff,
                        ..Link::default()
                    };
                    self.with_node(sensor, |node, _| node.handle_connected());
                }
                None => self.hang_up(sensor),
            },
            LinkEvent::Up(_)
                if self.conditions.bug == Some(Bug::WaitingForAll)
                    && self.links.iter().any(|link| !link.open) =>
            {
                self.queue.after(BACKOFF.0, SimulatedEvent::Link(sensor, connection, event));
            }
            LinkEvent::Up(message) if self.journal.is_used() => {
                let input = match message {
                    Uplink::Hello(hello) => Input::Hello(hello),
                    Uplink::Batch(batch) => Input::Batch(batch),
                };
                self.submit(self.links[sensor].replica, self.ticket(sensor), input);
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
            LinkEvent::Down(message) => {
                if self.journal.is_used() {
                    self.links[sensor].backoff = Duration::ZERO;
                }
                self.deliver_to_node(sensor, message);
            }
            LinkEvent::Hangup => self.hang_up(sensor),
        }
    }

    /// The center that takes a node's call. It tries each in turn.
    fn answering(&self, sensor: usize) -> Option<usize> {
        let centers = (1..=self.conditions.replicas.max(1))
            .map(|step| self.replica_of(self.links[sensor].replica + sensor + step));
        let is_up = |center| {
            if self.journal.is_used() {
                self.is_ready(center)
            } else {
                self.center.machine.is_some()
            }
        };
        let mut answering = centers.filter(|&center| {
            is_up(center) && self.paused_until(Process::Center(center)).is_none()
        });
        answering
            .next()
            .filter(|_| !self.active(sensor).any(|kind| matches!(kind, FaultKind::Partition)))
    }

    /// What a replica calls a node's present connection.
    pub(super) fn ticket(&self, sensor: usize) -> u64 {
        self.links[sensor].connection * self.links.len() as u64 + sensor as u64
    }

    /// A center hangs until `end`. Its nodes give up on it if that is long.
    pub(super) fn stop_answering_pings(&mut self, center: usize, end: Duration) {
        let noticed =
            self.queue.now() + if self.journal.is_used() { FAILOVER_TIMEOUT } else { PING_TIMEOUT };
        for (sensor, link) in self.links.iter().enumerate() {
            if link.open && link.replica == center && noticed < end {
                self.queue
                    .at(noticed, SimulatedEvent::Link(sensor, link.connection, LinkEvent::Hangup));
            }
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
        let Link { open, replica, .. } = self.links[sensor];
        if open && self.journal.is_used() && self.paused_until(Process::Center(replica)).is_none() {
            self.submit(replica, self.ticket(sensor), Input::Disconnect);
        }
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
