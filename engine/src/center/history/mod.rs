//! One target's events of the history window in time order, and checkpoints of its fusion.
//!
//! A late event only drops the checkpoints after it. Nothing is replayed until an answer needs
//! it, and a [`Replay`] owns all that it needs, so that it can run on any thread.

mod budget;
mod replay;
mod reports;

use std::{collections::VecDeque, sync::Arc};

use millman_estimation::{Action, Fusion, Model, Report, Time};

pub use self::replay::Replay;
use self::{budget::Budget, reports::ReportQueue};
use super::event::{Event, EventKind, just_after};

/// Late events for which a history keeps room between merges.
const USUAL_LATE: usize = 4;

/// An event's place in time. A report itself is in its sensor's queue.
#[derive(Clone, Copy, PartialEq)]
struct Slot {
    time: Time,
    sensor: u16,
    action: Option<Action>,
    /// Its number in that queue, or among the actions.
    number: u32,
}

impl Slot {
    /// Within an instant reports go by sensor, and actions follow. Ties keep their order.
    fn key(&self) -> (Time, u16) {
        (self.time, if self.is_report() { self.sensor } else { u16::MAX })
    }

    fn is_report(&self) -> bool {
        self.action.is_none()
    }
}

/// The fusion after a number of events.
#[derive(Clone)]
struct Checkpoint {
    count: usize,
    /// The last of them. If another event is at that place by now, a late one has come before it.
    last: Option<Slot>,
    fusion: Arc<Fusion>,
}

#[derive(Clone)]
pub(super) struct History {
    slots: VecDeque<Slot>,
    /// Events that came out of order, and wait for [`History::merge`].
    late: Vec<Slot>,
    /// One per sensor.
    reports: Vec<ReportQueue>,
    /// How many actions there have been.
    actions: u32,
    /// How many events have left the window.
    expired: usize,
    /// Rising. The first stands just before `slots`, and is never dropped.
    checkpoints: Vec<Checkpoint>,
    /// Where the last question about the past ended, so that a client who steps through the past does not
    /// have the same events replayed for each step.
    cursor: Option<Checkpoint>,
    budget: Budget,
}

impl History {
    pub fn new(model: &Model, base: Arc<Fusion>) -> Self {
        Self {
            slots: VecDeque::new(),
            late: Vec::new(),
            reports: model.sensors().iter().map(|_| ReportQueue::default()).collect(),
            actions: 0,
            expired: 0,
            checkpoints: vec![Checkpoint { count: 0, last: None, fusion: base }],
            cursor: None,
            budget: Budget::of(model),
        }
    }

    /// Makes room for sensors appended to the model.
    pub fn extend(&mut self, model: &Model) {
        self.reports.resize_with(model.sensors().len(), ReportQueue::default);
        self.cursor = None;
        self.checkpoints.truncate(1);
        Arc::make_mut(&mut self.checkpoints[0].fusion).extend(model);
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The fusion before the first event.
    pub fn base(&self) -> &Arc<Fusion> {
        &self.checkpoints[0].fusion
    }

    /// A sensor's reports must come in time order. An event that is out of order with the others'
    /// is not part of the history until [`History::merge`]. True if that has just become due.
    pub fn add(&mut self, model: &Model, event: Event) -> bool {
        let (action, number) = match event.kind {
            EventKind::Report(report) => (
                None,
                self.reports[event.sensor].push(model, event.sensor, report, self.budget.unpacked),
            ),
            EventKind::Action(action) => {
                self.actions = self.actions.wrapping_add(1);
                (Some(action), self.actions)
            }
        };
        let slot = Slot { time: event.time, sensor: event.sensor as u16, action, number };
        if self.late.is_empty() && self.slots.back().is_none_or(|last| last.key() <= slot.key()) {
            self.make_room(1);
            self.slots.push_back(slot);
            return false;
        }
        self.late.push(slot);
        self.late.len() == 1
    }

    /// Grows by an eighth, since doubling would leave up to half of a long history unused.
    fn make_room(&mut self, more: usize) {
        if self.slots.len() + more > self.slots.capacity() {
            self.slots.reserve_exact(more + self.slots.len() / 8 + 16);
        }
    }

    /// Puts the late events in their places, all in one pass from the newest back.
    pub fn merge(&mut self) {
        self.late.sort_by_key(Slot::key);
        self.make_room(self.late.len());
        // The slots before `index` have not moved.
        let mut index = self.slots.len();
        self.slots.extend(&self.late);
        while let Some(slot) = self.late.pop() {
            while index > 0 && self.slots[index - 1].key() > slot.key() {
                index -= 1;
                self.slots[index + self.late.len() + 1] = self.slots[index];
            }
            self.slots[index + self.late.len()] = slot;
        }
        self.late.shrink_to(USUAL_LATE);
        self.checkpoints.truncate(self.checkpoints_through(self.expired + index));
    }

    /// How many checkpoints have no more events than this.
    fn checkpoints_through(&self, count: usize) -> usize {
        self.checkpoints.partition_point(|checkpoint| checkpoint.count <= count)
    }

    /// It searches from the newest event back, since most times are recent and old slots are not in the cache.
    pub fn count_before(&self, time: Time) -> usize {
        let (mut count, mut step) = (self.slots.len(), 1);
        let is_later =
            |count: usize, step: usize| step <= count && self.slots[count - step].time >= time;
        while is_later(count, step) {
            (count, step) = (count - step, 2 * step);
        }
        while step > 1 {
            step /= 2;
            count -= if is_later(count, step) { step } else { 0 };
        }
        count
    }

    pub fn time_of(&self, index: usize) -> Option<Time> {
        self.slots.get(index).map(|slot| slot.time)
    }

    /// The events before this time are more than `most`, counting back from the newest.
    pub fn overflow_before(&self, most: usize) -> Time {
        self.len().checked_sub(most).and_then(|excess| self.time_of(excess)).unwrap_or(Time::MIN)
    }

    /// The last report of each sensor that has one, with the sensor's index.
    pub fn newest_reports(&self) -> impl Iterator<Item = (usize, Arc<Report>)> {
        self.reports
            .iter()
            .enumerate()
            .filter_map(|(sensor, own)| Some((sensor, own.newest()?.clone())))
    }

    /// The time of the last report before `end`.
    pub fn last_report_before(&self, end: Time) -> Option<Time> {
        self.slots
            .range(..self.count_before(end))
            .rfind(|slot| slot.is_report())
            .map(|slot| slot.time)
    }

    /// The distinct times of the reports from `from` on.
    pub fn report_times(&self, from: Time) -> impl Iterator<Item = Time> {
        let mut last = None;
        let reports = self.slots.range(self.count_before(from)..).filter(|slot| slot.is_report());
        reports.map(|slot| slot.time).filter(move |&time| last.replace(time) != Some(time))
    }

    /// The latest time up to `limit` before which a checkpoint has all events, or nearly all.
    pub fn cheap_cut(&self, limit: Time) -> Option<Time> {
        let count = self.expired + self.count_before(limit);
        let checkpoint =
            self.checkpoints[1..].iter().rfind(|checkpoint| checkpoint.count <= count)?;
        self.time_of(checkpoint.count - self.expired - 1).map(just_after)
    }

    /// A replay that starts no later than the events before `from`, and can go on to those
    /// before `end`. No event will come from before `settled`.
    pub fn plan(&mut self, from: Time, end: Time, settled: Time) -> Replay {
        let first = self.expired + self.count_before(from);
        let index = self.checkpoints_through(first) - 1;
        // The newest checkpoint is handed over whole if another is near, which saves a copy.
        let is_spare = index > 0
            && index + 1 == self.checkpoints.len()
            && self.checkpoints[index].count < first
            && self.checkpoints[index].count - self.checkpoints[index - 1].count
                < self.budget.spacing;
        let is_nearer = |cursor: &Checkpoint| {
            (self.checkpoints[index].count + 1..=first).contains(&cursor.count)
                && self.is_current(cursor)
        };
        let is_resumed = self.cursor.as_ref().is_some_and(is_nearer);
        let at = match self.cursor.take_if(|_| is_resumed) {
            Some(cursor) => cursor,
            None if is_spare => self.checkpoints.remove(index),
            None => self.checkpoints[index].clone(),
        };
        let slots = self.slots.range(at.count - self.expired..self.count_before(end.max(from)));
        Replay::new(at, slots, &self.reports, self.budget, settled)
    }

    /// Keeps a replay's checkpoints, unless a late event or a new sensor has overtaken them.
    /// No event will come from before `settled`.
    pub fn keep(&mut self, replay: Replay, settled: Time) {
        let mut end = None;
        for checkpoint in replay.into_checkpoints(self.reports.len()) {
            end = Some(checkpoint.clone());
            if self.is_current(&checkpoint)
                && let Err(index) =
                    self.checkpoints.binary_search_by_key(&checkpoint.count, |other| other.count)
            {
                self.checkpoints.insert(index, checkpoint);
            }
        }
        self.thin();
        self.trim(settled);
        let is_dropped = |end: &Checkpoint| {
            self.is_current(end) && self.checkpoints.iter().all(|kept| kept.count != end.count)
        };
        self.cursor = end.filter(is_dropped).or(self.cursor.take());
    }

    fn is_current(&self, checkpoint: &Checkpoint) -> bool {
        let last =
            checkpoint.count.checked_sub(self.expired + 1).and_then(|index| self.slots.get(index));
        last.is_some_and(|&slot| Some(slot) == checkpoint.last)
    }

    /// The events between a checkpoint's neighbours, and those after the later one.
    fn surroundings(&self, index: usize) -> (usize, usize) {
        let (before, after) =
            (self.checkpoints[index - 1].count, self.checkpoints[index + 1].count);
        (after - before, self.expired + self.slots.len() - after)
    }

    /// Leaves checkpoints dense near the present and sparse in the past, so that an event that
    /// is k places late costs a replay of about 1.5 k.
    fn thin(&mut self) {
        for index in (1..self.checkpoints.len().saturating_sub(1)).rev() {
            let (gap, age) = self.surroundings(index);
            if gap <= (age / 2).min(self.slots.len() / 8).max(self.budget.spacing) {
                self.checkpoints.remove(index);
            }
        }
    }

    /// Drops the checkpoints that save the least replay, until the rest are within the budget. The newest
    /// settled one stays, since no replay to the present need ever start before it.
    fn trim(&mut self, settled: Time) {
        while self.checkpoints.len() > 2 + self.budget.settled.min(self.budget.recent - 1) {
            let (split, count) = (
                self.checkpoints_through(self.expired + self.count_before(settled)),
                self.checkpoints.len(),
            );
            let candidates = match () {
                () if split > 2 + self.budget.settled => 1..split - 1,
                () if count - split > self.budget.recent => split..count - 1,
                () => return,
            };
            let worth = |&index: &usize| {
                let (gap, age) = self.surroundings(index);
                1024 * gap / (age + self.budget.spacing)
            };
            let Some(index) = candidates.min_by_key(worth) else { return };
            self.checkpoints.remove(index);
        }
    }

    /// Forgets the events that a replay has been through, all of which must be settled. False if
    /// the history has changed under it.
    pub fn rebase(&mut self, replay: Replay) -> bool {
        let base = replay.into_checkpoints(self.reports.len()).last();
        let Some(base) = base.filter(|base| base.count == self.expired || self.is_current(base))
        else {
            return false;
        };
        for slot in self.slots.drain(..base.count - self.expired).filter(Slot::is_report) {
            self.reports[usize::from(slot.sensor)].release(slot.number);
        }
        (self.expired, self.cursor) = (base.count, None);
        self.checkpoints.retain(|checkpoint| checkpoint.count > base.count);
        self.checkpoints.insert(0, base);
        true
    }
}

#[cfg(test)]
mod tests {
    use millman_testing::{at, parse, walk};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn merging_sorts_stably_and_every_time_is_found(
            rounds in prop::collection::vec(prop::collection::vec(0..30_u8, 0..12), 0..12),
        ) {
            let model = parse(&walk(1)).model;
            let (mut history, mut sorted) = (History::new(&model, Fusion::new(&model).into()), Vec::new());
            for round in rounds {
                for time in round.into_iter().map(|second| at(second.into())) {
                    history.add(&model, Event { time, sensor: 0, kind: EventKind::Action(Action::Isolate), serial: 0 });
                    sorted.push((time, history.actions));
                }
                history.merge();
                sorted.sort();
                prop_assert_eq!(&Vec::from_iter(history.slots.iter().map(|slot| (slot.time, slot.number))), &sorted);
                for time in (0..=30).map(|second| at(second.into())) {
                    prop_assert_eq!(history.count_before(time), sorted.iter().filter(|own| own.0 < time).count());
                }
            }
        }
    }
}
