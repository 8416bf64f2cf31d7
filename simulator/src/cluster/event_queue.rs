use std::{collections::BTreeMap, time::Duration};

use super::{link::LinkEvent, replicas::JournalStep};

pub(super) enum SimulatedEvent {
    Tick,
    FaultBegins(usize),
    FaultEnds(usize),
    HostFaultBegins(usize),
    HostFaultEnds(usize),
    /// For a sensor's link, unless the numbered connection has ended.
    Link(usize, u64, LinkEvent),
    /// For the center, unless the numbered life has ended.
    CenterDisk(u64, DiskStep),
    NodeDisk(usize, u64, DiskStep),
    /// For a replica, and the process of it that has this origin.
    Journal(usize, u64, JournalStep),
}

/// A crash can come before a write, or between the write and the news of it.
#[derive(Clone, Copy)]
pub(super) enum DiskStep {
    Written,
    Confirmed,
}

/// What will happen, in order of time and then of scheduling.
#[derive(Default)]
pub(super) struct EventQueue {
    now: Duration,
    scheduled: u64,
    queue: BTreeMap<(Duration, u64), SimulatedEvent>,
}

impl EventQueue {
    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn at(&mut self, time: Duration, event: SimulatedEvent) {
        self.scheduled += 1;
        self.queue.insert((time.max(self.now), self.scheduled), event);
    }

    pub fn after(&mut self, delay: Duration, event: SimulatedEvent) {
        self.at(self.now + delay, event);
    }

    /// Moves on to the next occurrence, or to `end` if none comes by then.
    pub fn next_until(&mut self, end: Duration) -> Option<SimulatedEvent> {
        let next = self.queue.first_entry().filter(|entry| entry.key().0 <= end);
        self.now = next.as_ref().map_or(end.max(self.now), |entry| entry.key().0);
        next.map(|entry| entry.remove())
    }
}
