//! A run's output taken on the filter's own thread.
//!
//! Storing a row in memory costs less than handing it to another core. That holds most of all for a plain row, which
//! is only a time, a mean and a covariance.

use std::collections::BTreeMap;

use millman_engine::Note;
use millman_estimation::Gaussian;

use super::{Row, Sink};
use crate::Outcome;

pub(super) struct Direct<'a, 'b> {
    sink: &'a mut Sink<'b>,
    /// The notes learn nothing from a plain row that follows another.
    follows_plain_row: bool,
}

impl<'a, 'b> Direct<'a, 'b> {
    /// `None` unless the rows go to another program, and nothing else looks at their numbers.
    pub fn new(sink: &'a mut Sink<'b>) -> Option<Self> {
        sink.only_stores().then_some(Self { sink, follows_plain_row: false })
    }
}

impl millman_engine::Sink for Direct<'_, '_> {
    type Error = Box<dyn std::error::Error + Send + Sync>;

    fn row(&mut self, request: usize, row: millman_engine::Row) -> Outcome {
        self.follows_plain_row = false;
        self.sink.push(request, &row.into())
    }

    #[inline]
    fn plain_row(&mut self, rest: &millman_engine::Row, belief: &Gaussian) -> Outcome {
        match std::mem::replace(&mut self.follows_plain_row, true) {
            true => Ok(self.sink.output.write_plain(rest.estimate.time, belief)?),
            false => self.sink.push(0, &Row::of_belief(rest.estimate.time, belief)),
        }
    }

    fn probe(&mut self, tag: usize, row: millman_engine::Row) -> Outcome {
        self.sink.review.probe(tag, &row.into())
    }

    fn note(&mut self, note: Note) {
        self.sink.notes.note(note.to_string());
    }

    fn losses(&mut self, sensor: &str, losses: BTreeMap<String, u64>) {
        self.sink.notes.losses(sensor, losses);
    }
}
