use std::{collections::VecDeque, time::Duration};

use millman_estimation::{Report, kernels::prefetch_reports};
use millman_link::Numbered;

/// The ages of reports are known to within this.
const RESOLUTION: Duration = Duration::from_secs(1);

/// The reports that the center has not acknowledged, in order.
///
/// A report is sent only once it is durable. Otherwise a crash could give its sequence number
/// to another reading, which the center would then take for a repeat.
#[derive(Clone)]
pub(super) struct Outbox {
    reports: VecDeque<Numbered>,
    /// Sequence numbers, each with a moment before which it and all up to the next were made.
    made: VecDeque<(u64, Duration)>,
    /// How many its reports have, if they are scans.
    detections: usize,
    /// The last report that is durable.
    pub durable: u64,
    /// The last report of the commit that is under way.
    pub committing: Option<u64>,
}

fn detections(numbered: &Numbered) -> usize {
    numbered.report.reading.detections().len()
}

impl Outbox {
    pub fn new(reports: VecDeque<Numbered>, durable: u64) -> Self {
        Self {
            detections: reports.iter().map(detections).sum(),
            reports,
            made: VecDeque::new(),
            durable,
            committing: None,
        }
    }

    pub fn len(&self) -> usize {
        self.reports.len()
    }

    /// Its reports and their detections, which is what its limits count.
    pub fn size(&self) -> usize {
        self.len() + self.detections
    }

    /// Without a disk, a report is as `durable` as it will ever be.
    pub fn push(&mut self, now: Duration, numbered: Numbered, durable: bool) {
        if self.made.back().is_none_or(|(_, before)| now >= *before) {
            self.made.push_back((numbered.sequence, now + RESOLUTION));
        }
        if durable {
            self.durable = numbered.sequence;
        }
        self.detections += detections(&numbered);
        self.reports.push_back(numbered);
    }

    pub fn all(&self) -> impl Iterator<Item = &Numbered> {
        self.reports.iter()
    }

    /// Keeps some reports, numbers them from just after `after`, and gives the last number. They must be
    /// committed again, unless they are as `durable` as they will ever be.
    pub fn renumber(&mut self, after: u64, keep: impl Fn(&Report) -> bool, durable: bool) -> u64 {
        self.reports.retain(|numbered| keep(&numbered.report));
        self.reports
            .iter_mut()
            .zip(after + 1..)
            .for_each(|(numbered, sequence)| numbered.sequence = sequence);
        let last = after + self.reports.len() as u64;
        (self.durable, self.committing) =
            (if durable { last } else { after }, self.committing.map(|_| after));
        self.made.clear();
        self.detections = self.reports.iter().map(detections).sum();
        last
    }

    pub fn oldest(&self) -> Option<u64> {
        self.reports.front().map(|numbered| numbered.sequence)
    }

    /// How long the oldest report has waited, at least. One from the disk counts as made with the first new one.
    pub fn age(&self, now: Duration) -> Duration {
        self.made.front().map_or(Duration::ZERO, |(_, before)| now.saturating_sub(*before))
    }

    pub fn release(&mut self, through: u64) {
        while let Some(released) = self.reports.pop_front_if(|first| first.sequence <= through) {
            prefetch_reports(|ahead| Some(&self.reports.get(ahead)?.report));
            self.detections -= detections(&released);
        }
        let oldest = self.oldest().unwrap_or(u64::MAX);
        let begun = self.made.partition_point(|(first, _)| *first <= oldest);
        self.made.drain(..begun.saturating_sub(self.reports.len().min(1)));
    }

    fn index_after(&self, sequence: u64) -> usize {
        self.reports.partition_point(|numbered| numbered.sequence <= sequence)
    }

    pub fn has_any_after(&self, sequence: u64) -> bool {
        self.reports.back().is_some_and(|last| last.sequence > sequence)
    }

    /// The durable reports after `sequence`.
    pub fn sendable(&self, sequence: u64) -> impl Iterator<Item = &Numbered> {
        self.reports
            .range(self.index_after(sequence)..)
            .take_while(|numbered| numbered.sequence <= self.durable)
    }

    pub fn begin_commit(&mut self) -> Option<Vec<Numbered>> {
        if self.committing.is_some() || !self.has_any_after(self.durable) {
            return None;
        }
        self.committing = self.reports.back().map(|last| last.sequence);
        Some(self.reports.range(self.index_after(self.durable)..).cloned().collect())
    }

    pub fn end_commit(&mut self) {
        self.durable = self.committing.take().unwrap_or(self.durable);
    }
}
