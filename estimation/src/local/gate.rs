use millman_records::{format1, stored_as};

use crate::{Gaussian, Model, Outcome, Reading, Sensor};

/// After this many rejections in a row, the estimate is likelier to be wrong than the sensor.
const MAX_REJECTIONS: u32 = 20;

/// The largest factor on a covariance when the gate gives way: a thousand in standard deviations.
const MAX_WIDENING: f64 = 1e6;

/// The χ² outlier test, with a way out when the state has really jumped.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gate {
    rejections: u32,
}

impl Gate {
    /// Tests a normalised innovation squared (NIS).
    ///
    /// After [`Outcome::Recovered`] the gate stays open until a reading passes it again.
    pub fn test(&mut self, sensor: &Sensor, reading: &Reading, nis: f64) -> Outcome {
        if sensor.passes(reading, nis) {
            self.rejections = 0;
            return Outcome::Applied;
        }
        self.rejections = self.rejections.saturating_add(1);
        match self.rejections {
            ..MAX_REJECTIONS => Outcome::Rejected,
            MAX_REJECTIONS => Outcome::Recovered,
            _ => Outcome::Applied,
        }
    }

    /// Whether it has given way, and no reading has passed since.
    pub fn is_open(&self) -> bool {
        self.rejections >= MAX_REJECTIONS
    }

    /// Whether so many readings in a row have failed that chance hardly explains it.
    pub fn keeps_failing(&self) -> bool {
        self.rejections >= 2
    }

    /// Makes a belief wide enough for this NIS to be ordinary, unless that would overflow. What is known of
    /// the sensors' errors still holds.
    pub fn widen(model: &Model, belief: &mut Gaussian, sensor: &Sensor, nis: f64) {
        let own = belief.covariance.block((0, 0), (model.size(), model.size()));
        let wider = own.scaled((nis / sensor.size() as f64).clamp(1.0, MAX_WIDENING));
        if wider.is_in_range() {
            belief.covariance.set_block((0, 0), &wider);
        }
    }
}

stored_as!(struct Gate => format1::Gate { rejections });
