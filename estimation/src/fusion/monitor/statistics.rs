//! The running statistics that the monitor keeps on each sensor.
//!
//! NIS is the normalised innovation squared. Here it is always per component of the reading, so
//! that it averages 1 for a sound sensor.

use millman_records::{Stored, format1};

use super::Health;
use crate::Time;

/// NIS above this counts as this in running sums, so that one outlier does not dominate them.
pub(super) const NIS_CAP: f64 = 10.0;
/// The CUSUM rises while a sensor's NIS is above this multiple of all sensors' mean.
const CUSUM_ALLOWANCE: f64 = 1.25;
/// Readings in a row that must fit before an isolated sensor is readmitted.
pub(super) const READMISSION_READINGS: u32 = 20;
/// They fit while their mean NIS is at most this: twice the declared noise.
const READMISSION_NIS: f64 = 2.0;
/// The sum of their NIS may be higher by this, which is room for chance in the first few.
const READMISSION_MARGIN: f64 = 8.0;

#[derive(Clone, Debug)]
pub(super) struct SensorStatistics {
    pub health: Health,
    /// Agreement tests that it has failed in a row.
    pub failures: u32,
    /// When the first of them was.
    pub failing_since: Time,
    /// The largest NIS since then, or else the last.
    pub peak_nis: f64,
    /// Readings in a row that its node has not applied.
    pub rejections: u32,
    /// Page's cumulative sum (CUSUM) of excess NIS.
    cusum: f64,
    /// When that sum last left zero.
    cusum_since: Time,
    /// Readings in a row that have fitted since its isolation.
    fitting: u32,
    /// The sum of their NIS.
    fitting_nis: f64,
}

impl SensorStatistics {
    pub fn new(health: Health) -> Self {
        Self {
            failing_since: health.since,
            cusum_since: health.since,
            health,
            failures: 0,
            peak_nis: 0.0,
            rejections: 0,
            cusum: 0.0,
            fitting: 0,
            fitting_nis: 0.0,
        }
    }

    /// Forgets all but the health.
    pub fn reset(&mut self) {
        *self = Self::new(self.health.clone());
    }

    /// S ← max(0, S + NIS − k·mean), where `mean_nis` is that of all trusted sensors.
    pub fn observe(&mut self, time: Time, nis: f64, mean_nis: f64, applied: bool) {
        if self.cusum == 0.0 {
            self.cusum_since = time;
        }
        self.cusum = (self.cusum + nis.min(NIS_CAP) - CUSUM_ALLOWANCE * mean_nis.max(1.0)).max(0.0);
        self.peak_nis = if self.failures == 0 { nis } else { self.peak_nis.max(nis) };
        self.rejections = if applied { 0 } else { self.rejections.saturating_add(1) };
    }

    /// Counts a failed agreement test so many times.
    pub fn fail(&mut self, time: Time, count: u32) {
        if self.failures == 0 {
            self.failing_since = time;
        }
        self.failures = self.failures.saturating_add(count);
    }

    /// When its fault is likely to have begun.
    pub fn onset(&self) -> Time {
        self.cusum_since.min(self.failing_since)
    }

    /// Takes the NIS of an isolated sensor's reading. True once enough in a row have fitted.
    pub fn observe_isolated(&mut self, nis: f64) -> bool {
        let (count, sum) = (self.fitting + 1, self.fitting_nis + nis);
        let fits = sum <= READMISSION_NIS * f64::from(count) + READMISSION_MARGIN;
        (self.fitting, self.fitting_nis) = if fits { (count, sum) } else { (0, 0.0) };
        self.fitting >= READMISSION_READINGS
    }
}

impl Stored for SensorStatistics {
    type Record = format1::SensorRecord;

    fn to_record(&self) -> Self::Record {
        let Self {
            ref health,
            failures,
            failing_since,
            peak_nis,
            rejections,
            cusum,
            cusum_since,
            fitting,
            fitting_nis,
        } = *self;
        format1::SensorRecord {
            health: health.to_record(),
            strikes: (failures, failing_since.nanos()),
            surprise: peak_nis,
            rejections,
            excess: (cusum, cusum_since.nanos()),
            probation: (fitting, fitting_nis),
        }
    }

    fn from_record(record: Self::Record) -> Self {
        Self {
            health: Health::from_record(record.health),
            failures: record.strikes.0,
            failing_since: Time::from_nanos(record.strikes.1),
            peak_nis: record.surprise,
            rejections: record.rejections,
            cusum: record.excess.0,
            cusum_since: Time::from_nanos(record.excess.1),
            fitting: record.probation.0,
            fitting_nis: record.probation.1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fresh() -> SensorStatistics {
        SensorStatistics::new(Health::new(Time::ZERO))
    }

    #[test]
    fn the_onset_is_where_the_nis_rose_and_not_where_a_test_first_failed() {
        let mut statistics = fresh();
        for second in 1..=40 {
            let nis = if second < 30 { 0.9 } else { 4.0 };
            statistics.observe(Time::from_seconds(second.into()), nis, 1.0, true);
        }
        statistics.fail(Time::from_seconds(40.0), 1);
        assert_eq!(statistics.onset(), Time::from_seconds(30.0));
    }

    #[test]
    fn one_wild_reading_starts_the_count_for_readmission_again() {
        let mut statistics = fresh();
        let mut readmits = |nis| statistics.observe_isolated(nis);
        assert!(!(1..READMISSION_READINGS).any(|_| readmits(1.0)) && !readmits(100.0));
        assert!(!(1..READMISSION_READINGS).any(|_| readmits(1.0)) && readmits(1.0));
    }

    #[test]
    fn three_times_the_declared_noise_is_never_readmitted() {
        let mut statistics = fresh();
        assert!(!(0..1000).any(|_| statistics.observe_isolated(3.0)));
    }
}
