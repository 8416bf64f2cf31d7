//! What has become of the readings, where the center runs the filters and so no report tells.

use std::collections::{HashMap, VecDeque};

use millman_estimation::{Fusion, Tally, Target, Time};

#[derive(Clone, Default)]
pub(super) struct Tallies {
    /// Each sensor's, from each target's newest fusion so far, with that fusion's time.
    newest: HashMap<Target, (Time, Vec<Tally>)>,
    /// Each sensor's, over the targets that have been forgotten.
    forgotten: Vec<Tally>,
    /// The sensors whose gates have given way, with a time by which they had.
    recoveries: VecDeque<(usize, Time)>,
}

impl Tallies {
    pub fn observe(&mut self, target: &Target, fusion: &Fusion) {
        let tallies = fusion.tallies();
        if tallies.is_empty() {
            return;
        }
        let (time, before) = self.newest.entry(target.clone()).or_insert((Time::MIN, Vec::new()));
        if *time <= fusion.time() {
            let has_risen = |&sensor: &usize| {
                tallies[sensor].recovered > before.get(sensor).map_or(0, |tally| tally.recovered)
            };
            self.recoveries
                .extend((0..tallies.len()).filter(has_risen).map(|sensor| (sensor, fusion.time())));
            (*time, *before) = (fusion.time(), tallies);
        }
    }

    pub fn forget(&mut self, target: &Target) {
        self.newest
            .remove(target)
            .into_iter()
            .for_each(|(_, tallies)| add(&mut self.forgotten, &tallies));
    }

    pub fn poll_recovery(&mut self) -> Option<(usize, Time)> {
        self.recoveries.pop_front()
    }

    /// Each sensor's counts over all targets, and its mean NIS over the present ones.
    pub fn totals(&self) -> Vec<Tally> {
        let mut totals = self.forgotten.clone();
        self.newest.values().for_each(|(_, tallies)| add(&mut totals, tallies));
        for (sensor, total) in totals.iter_mut().enumerate() {
            let each = || self.newest.values().filter_map(|(_, tallies)| tallies.get(sensor)?.nis);
            total.nis = each().next().map(|_| each().sum::<f64>() / each().count() as f64);
        }
        totals
    }
}

fn add(totals: &mut Vec<Tally>, tallies: &[Tally]) {
    totals.resize(totals.len().max(tallies.len()), Tally::default());
    for (total, tally) in totals.iter_mut().zip(tallies) {
        total.rejected += tally.rejected;
        total.undefined += tally.undefined;
        total.recovered += tally.recovered;
    }
}
