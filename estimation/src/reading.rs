//! What goes into a local filter.

use serde::{Deserialize, Serialize};

use crate::{Target, Time, Vector};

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
