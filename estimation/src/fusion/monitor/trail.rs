//! The recent readings, kept so that the centralized filter can be run over them again.

use std::{collections::VecDeque, sync::Arc};

use millman_records::{format1, stored_as};

use crate::{
    Model, Reading, Time,
    fusion::centralized::{Centralized, Intake},
};

/// How many stretches are kept. Each holds about one reading per sensor, and at least 16.
const STRETCHES: usize = 128;
/// With many targets each gets this many stretches, of 16 readings.
const STRETCHES_PER_TARGET: usize = 16;

/// Full stretches are shared between clones, so that a checkpoint copies only the last one.
#[derive(Clone, Debug, Default)]
pub(super) struct Trail {
    stretches: VecDeque<Arc<Stretch>>,
}

#[derive(Clone, Debug)]
struct Stretch {
    /// The centralized filter before the first entry.
    before: Centralized,
    entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub sensor: usize,
    pub reading: Reading,
    /// Whether its sensor was trusted.
    pub trusted: bool,
    /// Whether it lay within its sensor's gate.
    pub plausible: bool,
}

impl Trail {
    /// Call it before the centralized filter takes a reading, and [`Trail::push`] after.
    pub fn make_room(&mut self, model: &Model, sensors: usize, filter: &Centralized) {
        let (stretches, capacity) = match model.targets() {
            Some(_) => (STRETCHES_PER_TARGET, 16),
            None => (STRETCHES, sensors.max(16)),
        };
        if self.stretches.back().is_none_or(|last| last.entries.len() >= capacity) {
            if self.stretches.len() == stretches {
                self.stretches.pop_front();
            }
            let entries = Vec::with_capacity(capacity);
            self.stretches.push_back(Arc::new(Stretch { before: filter.clone(), entries }));
        }
    }

    pub fn push(&mut self, entry: Entry) {
        if let Some(last) = self.stretches.back_mut() {
            Arc::make_mut(last).entries.push(entry);
        }
    }

    /// The index of the last stretch that starts before `time`, or else of the first.
    fn reaching(&self, time: Time) -> usize {
        self.stretches.partition_point(|stretch| stretch.before.time < time).saturating_sub(1)
    }

    /// The centralized filter as it would be had `sensor` not been trusted from `onset` on.
    pub fn retract(&mut self, model: &Model, sensor: usize, onset: Time) -> Option<Centralized> {
        let first = self.reaching(onset);
        let mut filter = self.stretches.get(first)?.before.clone();
        for stretch in self.stretches.range_mut(first..).map(Arc::make_mut) {
            stretch.before = filter.clone();
            for entry in &mut stretch.entries {
                entry.trusted &= entry.sensor != sensor || entry.reading.time < onset;
                entry.feed(model, &mut filter);
            }
        }
        Some(filter)
    }

    /// The centralized filter just before `time`, and the entries from then on. At most the
    /// last `stretches` are used.
    pub fn since(
        &self,
        model: &Model,
        time: Time,
        stretches: usize,
    ) -> Option<(Centralized, Vec<&Entry>)> {
        let first = self.reaching(time).max(self.stretches.len().saturating_sub(stretches));
        let mut filter = self.stretches.get(first)?.before.clone();
        let entries = self.stretches.range(first..).flat_map(|stretch| &stretch.entries);
        let (earlier, later): (Vec<_>, Vec<_>) =
            entries.partition(|entry| entry.reading.time < time);
        earlier.iter().for_each(|entry| entry.feed(model, &mut filter));
        Some((filter, later))
    }
}

impl Entry {
    fn feed(&self, model: &Model, filter: &mut Centralized) {
        filter.advance(model, self.reading.time);
        if self.trusted {
            filter.absorb(model, self.sensor, &self.reading, Intake::Gated);
        }
    }
}

stored_as!(struct Trail => format1::Trail { stretches });
stored_as!(struct Stretch => format1::Stretch { before, entries });
stored_as!(struct Entry => format1::TrailEntry { sensor, reading, trusted, plausible });
