//! The events of the history window in time order, and checkpoints of the fusion along them.
//!
//! A late event only drops the checkpoints after it. Nothing is replayed until an answer needs
//! it, and a [`Replay`] owns all that it needs, so that it can run on any thread.

use std::{collections::VecDeque, sync::Arc};

use millman_estimation::{Action, Fusion, Model, Report, Time};

/// Something that changes the fusion.
#[derive(Clone, Debug)]
pub struct Event {
    pub time: Time,
    pub sensor: usize,
    pub kind: EventKind,
    /// Its place in the order of arrival.
    pub(crate) serial: u64,
}

#[derive(Clone, Debug)]
pub enum EventKind {
    Report(Arc<Report>),
    Action(Action),
}

impl Event {
    /// Within an instant reports go by sensor, and actions follow. Ties keep their order.
    fn key(&self) -> (Time, usize) {
        (self.time, if self.is_report() { self.sensor } else { usize::MAX })
    }

    fn is_report(&self) -> bool {
        matches!(self.kind, EventKind::Report(_))
    }
}

/// The fusion after a number of events.
#[derive(Clone)]
pub(crate) struct Checkpoint {
    count: usize,
    /// The serial of the last of them. A late event moves that one, which betrays a stale count.
    last: u64,
    fusion: Arc<Fusion>,
}

pub(crate) struct History {
    events: VecDeque<Event>,
    late: Vec<Event>,
    /// How many events have left the window.
    expired: usize,
    /// Rising. The first stands just before `events`, and is never dropped.
    checkpoints: Vec<Checkpoint>,
    /// Events between the closest checkpoints.
    spacing: usize,
}

impl History {
    pub fn new(model: &Model, base: Arc<Fusion>) -> Self {
        let checkpoints = vec![Checkpoint { count: 0, last: 0, fusion: base }];
        Self {
            events: VecDeque::new(),
            late: Vec::new(),
            expired: 0,
            checkpoints,
            spacing: (2 * model.sensors().len()).max(16),
        }
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// An event that is out of order is not part of the history until [`History::merge`].
    pub fn add(&mut self, event: Event) {
        if self.late.is_empty() && self.events.back().is_none_or(|last| last.key() <= event.key()) {
            self.events.push_back(event);
        } else {
            self.late.push(event);
        }
    }

    /// Puts the late events in their places, all in one pass.
    pub fn merge(&mut self) {
        let Some(first) = self.late.iter().map(Event::key).min() else { return };
        let index = self.events.partition_point(|other| other.key() <= first);
        let mut tail: Vec<_> = self.events.drain(index..).chain(self.late.drain(..)).collect();
        tail.sort_by_key(Event::key);
        self.events.extend(tail);
        self.checkpoints.truncate(
            self.checkpoints.partition_point(|checkpoint| checkpoint.count <= self.expired + index),
        );
    }

    pub fn count_before(&self, time: Time) -> usize {
        self.events.partition_point(|event| event.time < time)
    }

    pub fn time_of(&self, index: usize) -> Option<Time> {
        self.events.get(index).map(|event| event.time)
    }

    /// The time of the last report before `end`.
    pub fn last_report_before(&self, end: Time) -> Option<Time> {
        self.events
            .range(..self.count_before(end))
            .rfind(|event| event.is_report())
            .map(|event| event.time)
    }

    /// The distinct times of the reports from `from` on.
    pub fn report_times(&self, from: Time) -> impl Iterator<Item = Time> {
        let mut last = None;
        let reports =
            self.events.range(self.count_before(from)..).filter(|event| event.is_report());
        reports.map(|event| event.time).filter(move |&time| last.replace(time) != Some(time))
    }

    /// The latest time up to `limit` before which a checkpoint has all events, or nearly all.
    pub fn cheap_cut(&self, limit: Time) -> Option<Time> {
        let count = self.expired + self.count_before(limit);
        let checkpoint =
            self.checkpoints[1..].iter().rfind(|checkpoint| checkpoint.count <= count)?;
        self.time_of(checkpoint.count - self.expired - 1).map(just_after)
    }

    /// A replay that starts no later than the events before `from`, and can go on to those
    /// before `end`.
    pub fn plan(&mut self, from: Time, end: Time) -> Replay {
        let first = self.expired + self.count_before(from);
        let index = self.checkpoints.partition_point(|checkpoint| checkpoint.count <= first) - 1;
        // The newest checkpoint is handed over whole if another is near, which saves a copy.
        let is_spare = index > 0
            && index + 1 == self.checkpoints.len()
            && self.checkpoints[index].count < first
            && self.checkpoints[index].count - self.checkpoints[index - 1].count < self.spacing;
        let at =
            if is_spare { self.checkpoints.remove(index) } else { self.checkpoints[index].clone() };
        let events = self
            .events
            .range(at.count - self.expired..self.count_before(end.max(from)))
            .cloned()
            .collect();
        Replay { at, events, passed: Vec::new(), spacing: self.spacing }
    }

    /// Keeps a replay's checkpoints, unless a late event has overtaken them.
    pub fn keep(&mut self, replay: Replay) {
        for checkpoint in replay.passed.into_iter().chain([replay.at]) {
            if self.is_current(&checkpoint)
                && let Err(index) =
                    self.checkpoints.binary_search_by_key(&checkpoint.count, |other| other.count)
            {
                self.checkpoints.insert(index, checkpoint);
            }
        }
        self.thin();
    }

    fn is_current(&self, checkpoint: &Checkpoint) -> bool {
        let last =
            checkpoint.count.checked_sub(self.expired + 1).and_then(|index| self.events.get(index));
        last.is_some_and(|event| event.serial == checkpoint.last)
    }

    /// Leaves checkpoints dense near the present and sparse in the past, so that an event that
    /// is k places late costs a replay of about 1.5 k.
    fn thin(&mut self) {
        let head = self.expired + self.events.len();
        for index in (1..self.checkpoints.len().saturating_sub(1)).rev() {
            let (before, after) =
                (self.checkpoints[index - 1].count, self.checkpoints[index + 1].count);
            if after - before <= ((head - after) / 2).min(self.events.len() / 8).max(self.spacing) {
                self.checkpoints.remove(index);
            }
        }
    }

    /// Forgets the events that a replay has been through, all of which must be settled.
    pub fn rebase(&mut self, replay: Replay) -> Arc<Fusion> {
        let base = replay.at;
        self.events.drain(..base.count - self.expired);
        self.expired = base.count;
        self.checkpoints.retain(|checkpoint| checkpoint.count > base.count);
        self.checkpoints.insert(0, base.clone());
        base.fusion
    }
}

pub(crate) fn just_after(time: Time) -> Time {
    Time::from_nanos(time.nanos().saturating_add(1))
}

/// A checkpoint and the events that follow it.
pub(crate) struct Replay {
    at: Checkpoint,
    events: VecDeque<Event>,
    passed: Vec<Checkpoint>,
    spacing: usize,
}

impl Replay {
    /// Events that are still to be applied.
    pub fn remaining(&self) -> usize {
        self.events.len()
    }

    /// Applies the events before `end`.
    pub fn advance(&mut self, model: &Model, end: Time) -> &Arc<Fusion> {
        while let Some(event) = self.events.pop_front_if(|event| event.time < end) {
            let fusion = Arc::make_mut(&mut self.at.fusion);
            match &event.kind {
                EventKind::Report(report) => fusion.absorb(model, event.sensor, report),
                EventKind::Action(action) => fusion.act(model, event.sensor, event.time, *action),
            }
            (self.at.count, self.at.last) = (self.at.count + 1, event.serial);
            let left = self.events.len();
            if left.is_multiple_of(self.spacing) && (left / self.spacing).is_power_of_two() {
                self.passed.push(self.at.clone());
            }
        }
        &self.at.fusion
    }
}
