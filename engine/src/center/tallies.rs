//! What has become of the readings, where the center runs the filters and so no report tells.

use std::collections::{HashMap, VecDeque};

use millman_estimation::{Fusion, Tally, Target, Time};

#[derive(Clone, Default)]
pub(super) struct Tallies {
    /// Each sensor's, from each target's newest fusion so far, with that fusion's time.
    newest: HashMap<Target, (Time, Vec<Tally>)>,
    /// Each sensor's, over the targets that have been forgotten.
    forgotten: Vec<Tally>,
    /// The sensors whose gates have given way, and when.
    recoveries: VecDeque<(usize, Time)>,
    /// The last such time that has been queued, for each target and sensor.
    announced: HashMap<Target, Vec<Option<Time>>>,
    /// Whether no report is ever late, so that no recovery is taken back.
    pub is_in_order: bool,
}

impl Tallies {
    /// The fusion has every report from before `settled`. A gate may give way after that only because an
    /// input is late, which is not worth a warning.
    pub fn observe(&mut self, target: &Target, fusion: &Fusion, settled: Time) {
        let tallies = fusion.tallies();
        if tallies.is_empty() {
            return;
        }
        for (sensor, tally) in tallies.iter().enumerate() {
            let Some(time) = tally.recovered.filter(|&time| time < settled || self.is_in_order)
            else {
                continue;
            };
            let announced = self.announced.entry(target.clone()).or_default();
            announced.resize(announced.len().max(tallies.len()), None);
            if announced[sensor] < Some(time) {
                announced[sensor] = Some(time);
                self.recoveries.push_back((sensor, time));
            }
        }
        let newest = self.newest.entry(target.clone()).or_insert((Time::MIN, Vec::new()));
        if newest.0 <= fusion.time() {
            *newest = (fusion.time(), tallies);
        }
    }

    pub fn forget(&mut self, target: &Target) {
        self.announced.remove(target);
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
    }
}
