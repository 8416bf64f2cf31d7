//! What goes into a local filter, and what comes out.

use serde::{Deserialize, Serialize};

use crate::{Matrix, Model, Target, Time, Vector};

/// What a sensor read at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reading {
    pub time: Time,
    pub values: Vector,
    /// Bit k is set if component k was not read. Its value is then ignored.
    pub missing: u64,
    /// This reading's own noise variances, in place of the sensor's noise.
    pub variances: Option<Box<Vector>>,
    #[serde(default, skip_serializing_if = "Target::is_unnamed")]
    pub target: Target,
}

impl Reading {
    pub fn new(time: Time, values: impl Into<Vector>) -> Self {
        Self { time, values: values.into(), missing: 0, variances: None, target: Target::default() }
    }

    pub fn has(&self, component: usize) -> bool {
        self.missing.checked_shr(component as u32).unwrap_or(0) & 1 == 0
    }

    /// How many components were read.
    pub fn degrees(&self) -> usize {
        (0..self.values.len()).filter(|&component| self.has(component)).count()
    }
}

/// Why a reading never reached a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Skip {
    #[error("it has the wrong number of values")]
    WrongSize,
    #[error("it has no value, or one that is not finite or is larger than 1e50")]
    NotFinite,
    #[error("its own variances are not one non-negative number per value")]
    BadVariance,
    #[error("it is from before `state.time`")]
    BeforeStart,
    #[error("it is older than the reading before it")]
    OutOfOrder,
    #[error(
        "it falls between the steps of the discrete dynamics: \
         shorten `dynamics.step`, set `state.time` on a step, or use continuous dynamics"
    )]
    BetweenSteps,
    #[error("it names no target, and the scenario has [targets]")]
    NoTarget,
    #[error("it names a target, and the scenario has no [targets]")]
    UnexpectedTarget,
    #[error("an outside tracker's estimate needs every state, and `noise` or `noise_columns`")]
    Incomplete,
}

/// A reading made linear about a point: residual ≈ H(x − point) + v, where v has covariance R.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Observation {
    pub point: Vector,
    /// y − h(point)
    pub residual: Vector,
    /// H
    pub matrix: Matrix,
    /// R
    pub noise: Matrix,
}

impl Observation {
    pub(crate) fn is_bounded(&self) -> bool {
        self.point.is_bounded()
            && self.residual.is_bounded()
            && self.matrix.is_bounded()
            && self.noise.is_bounded()
    }
}

/// An observation and the gain K with which a filter took it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update {
    pub gain: Matrix,
    pub observation: Observation,
}

impl Update {
    fn check(&self, states: usize, components: usize) -> Result<(), String> {
        let Observation { point, residual, matrix, noise } = &self.observation;
        let fits = self.gain.shape() == (states, components)
            && matrix.shape() == (components, states)
            && (point.len(), residual.len(), noise.rows()) == (states, components, components);
        if !fits {
            return Err(format!("an update does not fit {states} states and {components} values"));
        }
        if !(self.gain.is_bounded() && self.observation.is_bounded()) {
            return Err("an update has an entry that is not finite or is too large".into());
        }
        noise.check_covariance().map_err(|why| format!("an update's noise {why}"))
    }
}

/// What a filter did with a reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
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
    pub reading: Reading,
    /// The node's estimate after the reading.
    pub mean: Vector,
    /// Its covariance. Bounded estimators have none.
    pub covariance: Option<Matrix>,
    /// An update with the center's own estimate, made before the reading's.
    pub anchor: Option<Box<Update>>,
    /// `None` if the reading was not applied.
    pub update: Option<Update>,
    pub outcome: Outcome,
    /// The normalised innovation squared, rᵀS⁻¹r.
    pub innovation: f64,
    /// Whether the node wanted guidance and had none that was fresh.
    pub unguided: bool,
}

impl Report {
    /// A report that carries no update yet.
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

    /// An outside tracker's report. The reading's values are its estimate.
    pub fn of_track(reading: Reading, covariance: Matrix) -> Self {
        let mean = reading.values.clone();
        Self { covariance: Some(covariance), ..Self::new(reading, mean, Outcome::Applied) }
    }

    /// Checks a report from outside. [`Fusion`](crate::Fusion) needs reports that pass.
    pub fn check(&self, model: &Model, sensor: usize) -> Result<(), String> {
        model
            .check_reading(sensor, &self.reading)
            .map_err(|why| format!("its reading is unusable: {why}"))?;
        let states = model.size();
        if self.mean.len() != states || !self.mean.is_bounded() {
            return Err(format!("its estimate is not {states} finite numbers"));
        }
        if !(0.0..=f64::MAX).contains(&self.innovation) {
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
            _ if model.is_bounded() => Ok(()),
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
