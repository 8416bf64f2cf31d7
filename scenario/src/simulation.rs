//! What only the simulator reads of a scenario.

use std::time::Duration;

use millman_estimation::{Formula, Matrix, Vector};

/// The `[simulation]` table.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Simulation {
    /// `None` runs until stopped.
    pub duration: Option<Duration>,
    /// The true state at the start. `None` draws it from the prior.
    pub initial: Option<Vector>,
    /// The true process noise. `None` draws it as the model declares.
    pub disturbance: Option<Disturbance>,
    /// How many targets there are, or with `[tracks]` how many are drawn at the start. `None` for one, unless
    /// some are listed or born.
    pub targets: Option<usize>,
    /// The bounds of each coordinate of a drawn target's first position. `None` draws it from the prior.
    pub region: Option<Vec<(f64, f64)>>,
    /// New targets per second.
    pub birth_rate: f64,
    /// How long a drawn target exists, on average. `None` for ever.
    pub lifetime: Option<Duration>,
    /// The `[[simulation.target]]` tables.
    pub listed: Vec<TrueTarget>,
}

/// A simulated target whose beginning is given.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrueTarget {
    /// Its state at `start`.
    pub initial: Vector,
    /// Since the simulation's start.
    pub start: Duration,
    /// The first time without it.
    pub end: Duration,
}

/// The noise that the simulator draws in place of the declared one, ahead of the noise gain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Disturbance {
    /// Zero mean, with this covariance.
    Gaussian(Matrix),
    /// The bounds of each component.
    Uniform(Vec<(f64, f64)>),
    /// One formula per component. Their variables are the states, then [`Self::DRAWS`] uniform
    /// draws on [0, 1], then as many standard normal ones.
    Formulas(Vec<Formula>),
}

impl Disturbance {
    /// How many draws of each kind a formula may use.
    pub const DRAWS: usize = 9;

    /// The variables of [`Self::Formulas`].
    pub(crate) fn variables(states: &[String]) -> Vec<String> {
        let draws = |letter| (1..=Self::DRAWS).map(move |index| format!("{letter}{index}"));
        states.iter().cloned().chain(draws('u')).chain(draws('n')).collect()
    }
}
