//! Counts of what has become of a sensor's readings.

use millman_records::{format1, stored_as};

use crate::{Outcome, Time};

/// The weight of a reading in a [`Tally`]'s NIS, which so covers about the last twenty.
const NIS_WEIGHT: f64 = 0.05;
/// NIS per component above this counts as this, so that one wild reading fades from the mean.
const NIS_CAP: f64 = 1e6;

/// What has become of one sensor's readings, where the center runs its filter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tally {
    /// How many failed the outlier gate.
    pub rejected: u64,
    /// How many came where the sensor's formula or noise was undefined.
    pub undefined: u64,
    /// When the estimate last gave way to readings that kept failing the gate.
    pub recovered: Option<Time>,
    /// The recent normalised innovation squared per component, of those that were applied.
    pub nis: Option<f64>,
    /// How many detections would have started or confirmed a track past the limit.
    pub surplus: u64,
    /// When it was last found to flood the scene with clutter.
    pub flooded: Option<Time>,
}

impl Tally {
    /// Takes a reading's outcome, and its NIS per component.
    pub(super) fn count(&mut self, time: Time, outcome: Outcome, nis: f64) {
        if outcome == Outcome::Rejected {
            self.rejected += 1;
            return;
        }
        if outcome == Outcome::Recovered {
            self.recovered = Some(time);
        }
        let own = nis.min(NIS_CAP);
        self.nis = Some(self.nis.map_or(own, |mean| mean + NIS_WEIGHT * (own - mean)));
    }
}

stored_as!(struct Tally => format1::Tally { rejected, undefined, recovered, nis, surplus, flooded });
