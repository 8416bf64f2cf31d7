use millman_records::{format1, stored_as};

use crate::{Gaussian, Outcome, Reading, Sensor};

/// After this many rejections in a row, the estimate is likelier to be wrong than the sensor.
const PATIENCE: u32 = 20;

/// The χ² outlier test, with a way out when the state has really jumped.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gate {
    rejections: u32,
}

impl Gate {
    /// Judges a normalised innovation squared.
    ///
    /// After [`Outcome::Recovered`] the gate stays open until a reading passes it again.
    pub fn judge(&mut self, sensor: &Sensor, reading: &Reading, innovation: f64) -> Outcome {
        if sensor.passes(reading, innovation) {
            self.rejections = 0;
            return Outcome::Applied;
        }
        self.rejections = self.rejections.saturating_add(1);
        match self.rejections {
            ..PATIENCE => Outcome::Rejected,
            PATIENCE => Outcome::Recovered,
            _ => Outcome::Applied,
        }
    }

    pub fn has_just_opened(&self) -> bool {
        self.rejections == PATIENCE
    }

    /// Makes a belief wide enough for this innovation to be ordinary, unless that would overflow.
    pub fn widen(belief: &mut Gaussian, sensor: &Sensor, innovation: f64) {
        let wider =
            belief.covariance.clone().scaled((innovation / sensor.size() as f64).clamp(1.0, 1e6));
        if wider.is_bounded() {
            belief.covariance = wider;
        }
    }
}

stored_as!(struct Gate => format1::Gate { rejections });
