//! The recent readings, kept so that the centralized filter can be run over them again.

use std::{collections::VecDeque, sync::Arc};

use millman_records::{format1, stored_as};

use crate::{
    Model, Reading, Target, Time,
    fusion::centralized::{Centralized, Gating},
};

/// Readings in a segment, or one per sensor if an only target has more sensors than this.
const SEGMENT_READINGS: usize = 16;
/// The factor on that with inputs, whose readings are many and hold no evidence of a fault.
const INPUT_RATIO: usize = 4;
/// How many segments are kept. A fault can be retracted only as far back as they reach.
const SEGMENTS: usize = 128;
/// The same for each of many targets, which must share the memory.
const SEGMENTS_PER_NAMED_TARGET: usize = 16;

/// Full segments are shared between clones, so that a checkpoint copies only the last one.
#[derive(Clone, Debug, Default)]
pub(super) struct ReadingLog {
    segments: VecDeque<Arc<Segment>>,
}

#[derive(Clone, Debug)]
struct Segment {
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
    pub within_gate: bool,
}

impl ReadingLog {
    /// Call it before the centralized filter takes a reading, and [`ReadingLog::push`] after.
    pub fn make_room(&mut self, model: &Model, sensors: usize, filter: &Centralized) {
        let (segments, capacity) = match model.targets() {
            Some(_) => (SEGMENTS_PER_NAMED_TARGET, SEGMENT_READINGS),
            None => (SEGMENTS, sensors.max(SEGMENT_READINGS)),
        };
        let capacity = if model.has_inputs() { INPUT_RATIO * capacity } else { capacity };
        if self.segments.back().is_none_or(|last| last.entries.len() >= capacity) {
            // The oldest segment's memory is used again, unless a clone shares it.
            let oldest = (self.segments.len() == segments).then(|| self.segments.pop_front());
            let spare = oldest.flatten().and_then(Arc::into_inner);
            let mut entries = spare.map_or_else(Vec::new, |oldest| oldest.entries);
            entries.clear();
            entries.reserve_exact(capacity);
            self.segments.push_back(Arc::new(Segment { before: filter.clone(), entries }));
        }
    }

    #[inline]
    pub fn push(&mut self, entry: impl FnOnce() -> Entry) {
        if let Some(last) = self.segments.back_mut() {
            Arc::make_mut(last).entries.push(entry());
        }
    }

    /// The index of the last segment that starts before `time`, or else of the first.
    fn reaching(&self, time: Time) -> usize {
        self.segments.partition_point(|segment| segment.before.time < time).saturating_sub(1)
    }

    /// The centralized filter as it would be had `sensor` not been trusted from `onset` on.
    pub fn retract(&mut self, model: &Model, sensor: usize, onset: Time) -> Option<Centralized> {
        let first = self.reaching(onset);
        let mut filter = self.segments.get(first)?.before.clone();
        for segment in self.segments.range_mut(first..).map(Arc::make_mut) {
            segment.before = filter.clone();
            for entry in &mut segment.entries {
                entry.trusted &= entry.sensor != sensor || entry.reading.time < onset;
                entry.feed(model, &mut filter);
            }
        }
        Some(filter)
    }

    /// The centralized filter just before `time`, and the entries from then on. At most the
    /// last `segments` are used.
    pub fn since(
        &self,
        model: &Model,
        time: Time,
        segments: usize,
    ) -> Option<(Centralized, Vec<&Entry>)> {
        let first = self.reaching(time).max(self.segments.len().saturating_sub(segments));
        let mut filter = self.segments.get(first)?.before.clone();
        let entries = self.segments.range(first..).flat_map(|segment| &segment.entries);
        let (earlier, later): (Vec<_>, Vec<_>) =
            entries.partition(|entry| entry.reading.time < time);
        earlier.iter().for_each(|entry| entry.feed(model, &mut filter));
        Some((filter, later))
    }
}

impl Entry {
    pub fn new(sensor: usize, reading: &Reading, trusted: bool, within_gate: bool) -> Self {
        let reading = Reading { target: Target::default(), ..reading.clone() };
        Self { sensor, reading, trusted, within_gate }
    }

    fn feed(&self, model: &Model, filter: &mut Centralized) {
        filter.advance(model, self.reading.time);
        if self.trusted {
            filter.absorb(model, self.sensor, &self.reading, Gating::Gated);
        }
    }
}

stored_as!(struct ReadingLog => format1::Trail { segments as stretches });
stored_as!(struct Segment => format1::Stretch { before, entries });
stored_as!(struct Entry => format1::TrailEntry { sensor, reading, trusted, within_gate as plausible });
