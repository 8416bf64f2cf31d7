//! What comes out of the engine.

use millman_estimation::{Estimate, Health, Target};

/// One target's estimate for one time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// It has no name unless the scenario has `[targets]` or `[tracks]`.
    pub target: Target,
    /// The state, the costs and any caveats.
    pub estimate: Estimate,
    /// How far each sensor was trusted, in the scenario's order. A smoothed row has none.
    pub health: Vec<Health>,
}

impl Row {
    /// The indices of the sensors that were isolated.
    pub fn isolated(&self) -> impl Iterator<Item = usize> {
        (0..self.health.len()).filter(|&sensor| self.health[sensor].is_isolated())
    }
}

/// A warning that a sensor's node would have logged, such as that its gate gave way.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("sensor `{sensor}`: {message}")]
#[non_exhaustive]
pub struct Note {
    /// The sensor's name.
    pub sensor: String,
    /// What happened.
    pub message: String,
}
