//! What comes out of a local filter.

use serde::{Deserialize, Serialize};

use crate::{Matrix, Model, Reading, Update, Vector};

/// What a filter did with a reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// The filter updated with it.
    Applied,
    /// It failed the outlier gate.
    Rejected,
    /// The sensor's formula or noise is undefined at the estimate.
    Undefined,
    /// It failed the gate, but so did too many before it, so the estimate gave way.
    Recovered,
    /// It was applied with the best gain there is, which misses the contraction bound.
    Uncontracted,
}

/// What a node tells the center about one reading.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The reading as the node had it.
    pub reading: Reading,
    /// The node's estimate after the reading. It is empty if the node only [relays](Report::relaying).
    pub mean: Vector,
    /// Its covariance. Bounded estimators have none.
    pub covariance: Option<Matrix>,
    /// An update with the center's own estimate, made before the reading's.
    pub anchor: Option<Box<Update>>,
    /// `None` if the reading was not applied.
    pub update: Option<Update>,
    /// What the filter did with it.
    pub outcome: Outcome,
    /// The normalised innovation squared, and not the innovation itself.
    #[deprecated(note = "use `nis` and `set_nis`")]
    pub innovation: f64,
    /// Whether the node wanted guidance and had none that was fresh.
    pub unguided: bool,
}

impl Report {
    /// A report that carries no update yet.
    #[allow(deprecated, reason = "the field holds the NIS")]
    pub fn new(reading: Reading, mean: Vector, outcome: Outcome) -> Self {
        Self {
            reading,
            mean,
            covariance: None,
            anchor: None,
            update: None,
            outcome,
            innovation: 0.0,
            unguided: false,
        }
    }

    /// The normalised innovation squared, νᵀS⁻¹ν.
    #[allow(deprecated, reason = "the field holds the NIS")]
    pub fn nis(&self) -> f64 {
        self.innovation
    }

    /// Sets [`Report::nis`].
    #[allow(deprecated, reason = "the field holds the NIS")]
    pub fn set_nis(&mut self, nis: f64) {
        self.innovation = nis;
    }

    /// An outside tracker's report. The reading's values are its estimate.
    pub fn of_track(reading: Reading, covariance: Matrix) -> Self {
        let mean = reading.values.clone();
        Self { covariance: Some(covariance), ..Self::new(reading, mean, Outcome::Applied) }
    }

    /// The report of a node that only passes its readings on, which [`Model::is_relayed`] tells.
    pub fn relaying(reading: Reading) -> Self {
        Self::new(reading, Vector::default(), Outcome::Applied)
    }

    /// Checks a report from outside. [`Fusion`](crate::Fusion) needs reports that pass.
    pub fn check(&self, model: &Model, sensor: usize) -> Result<(), String> {
        model
            .check_reading(sensor, &self.reading)
            .map_err(|why| format!("its reading is unusable: {why}"))?;
        if model.is_relayed(sensor) {
            let is_bare = self.mean.is_empty()
                && self.covariance.is_none()
                && self.anchor.is_none()
                && self.update.is_none()
                && self.nis() == 0.0;
            let why = "it has an estimate, but with inputs, error states, modes or tracks a node sends only its readings";
            return if is_bare { Ok(()) } else { Err(why.into()) };
        }
        let states = model.size();
        if self.mean.len() != states || !self.mean.is_in_range() {
            return Err(format!("its estimate is not {states} finite numbers"));
        }
        if !(0.0..=f64::MAX).contains(&self.nis()) {
            return Err("its innovation statistic is negative or not finite".into());
        }
        self.anchor.iter().try_for_each(|anchor| anchor.check(states, states))?;
        self.update
            .iter()
            .try_for_each(|update| update.check(states, self.reading.values.len()))?;
        if model.sensors()[sensor].outside {
            self.check_track()?;
        }
        match &self.covariance {
            _ if model.has_bounded_noise() => Ok(()),
            None => Err("its covariance is unset".into()),
            Some(covariance) if covariance.shape() != (states, states) => {
                Err(format!("its covariance is not {states}×{states}"))
            }
            Some(covariance) if covariance.is_zero() && self.adds_noise() => {
                Err("its covariance is all zero, which a noisy reading cannot give".into())
            }
            Some(covariance) => {
                covariance.check_covariance().map_err(|why| format!("its covariance {why}"))
            }
        }
    }

    fn check_track(&self) -> Result<(), String> {
        if self.anchor.is_some() || self.update.is_some() {
            return Err("it has an update, which an outside tracker cannot have".into());
        }
        if self.covariance.as_ref().is_some_and(Matrix::is_zero) {
            return Err("its covariance is all zero".into());
        }
        Ok(())
    }

    fn adds_noise(&self) -> bool {
        self.update.iter().any(|update| !update.gain.sandwich(&update.observation.noise).is_zero())
    }
}
