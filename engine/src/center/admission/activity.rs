//! Running figures about one node's reports.

use millman_estimation::{Report, Time};
use millman_records::{format1, stored_as};

/// The weight of the newest value in a running mean, which so covers about twenty.
const SMOOTHING: f64 = 0.05;
/// NIS per component above this counts as this, so that one wild reading fades from the mean.
const NIS_CAP: f64 = 1e6;

#[derive(Clone, Default)]
pub struct Activity {
    /// Seconds between the times of its reports.
    pub interval: Option<f64>,
    /// Reports with one time.
    simultaneous: Option<f64>,
    /// The normalised innovation squared (NIS) per component.
    pub nis: Option<f64>,
    pub unguided: bool,
    /// Reports in its outbox.
    pub backlog: u64,
    /// Why it is silent, and since when on the readings' clock.
    pub silent: Option<(String, Time)>,
}

impl Activity {
    /// `previous` is the time of the report before, and how many reports had it.
    pub fn observe(&mut self, report: &Report, previous: Option<(Time, u32)>) {
        let smooth = |mean: &mut Option<f64>, value: f64| {
            *mean = Some(mean.map_or(value, |mean| mean + SMOOTHING * (value - mean)));
        };
        let reading = &report.reading;
        if let Some((previous, count)) = previous.filter(|(previous, _)| *previous < reading.time) {
            smooth(&mut self.simultaneous, count.into());
            smooth(&mut self.interval, reading.time.seconds_since(previous));
        }
        if report.update.is_some() {
            smooth(&mut self.nis, (report.nis() / reading.degrees() as f64).min(NIS_CAP));
        }
        self.unguided = report.unguided;
    }

    /// Reports per second of the readings' clock.
    pub fn rate(&self) -> f64 {
        let interval = self.interval.filter(|&interval| interval > 0.0 && self.silent.is_none());
        interval.map_or(0.0, |interval| self.simultaneous.unwrap_or(1.0) / interval)
    }
}

stored_as!(struct Activity => format1::Vitals {
    interval, simultaneous, nis as innovation, unguided, backlog, silent,
});
