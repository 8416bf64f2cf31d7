use super::{Linearization, Mapping, MatrixNoise, Noise};

/// Times this close to a step, as a share of the step, are on it. Logs round their times.
const STEP_TOLERANCE: f64 = 1e-3;

/// How the state moves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dynamics {
    /// The state's derivative if continuous, the next state if discrete.
    pub mapping: Mapping,
    /// An intensity if continuous, a covariance if discrete.
    pub noise: Noise,
    /// Seconds per step. `None` for continuous dynamics.
    pub step: Option<f64>,
    /// The random terms of its matrix.
    pub matrix_noise: Vec<MatrixNoise>,
    /// How it is made linear, if it is not.
    pub linearization: Linearization,
}

impl Dynamics {
    /// ẋ = f(x, t) + w
    pub fn continuous(mapping: Mapping, noise: Noise) -> Self {
        let linearization = Linearization::default();
        Self { mapping, noise, step: None, matrix_noise: Vec::new(), linearization }
    }

    /// xₖ₊₁ = f(xₖ, tₖ) + wₖ
    pub fn discrete(step: f64, mapping: Mapping, noise: Noise) -> Self {
        Self { step: Some(step), ..Self::continuous(mapping, noise) }
    }

    /// The number of steps completed after so many seconds. Zero if continuous.
    pub fn steps_in(&self, seconds: f64) -> u64 {
        self.step.map_or(0, |step| (seconds / step + STEP_TOLERANCE).floor() as u64)
    }

    pub(super) fn is_whole_steps(&self, seconds: f64) -> bool {
        self.step
            .is_none_or(|step| seconds / step - self.steps_in(seconds) as f64 <= STEP_TOLERANCE)
    }

    /// Whether one (Φ, Q) serves every interval of a given length.
    pub(crate) fn is_invariant(&self) -> bool {
        self.mapping.is_linear()
            && self.mapping.is_constant()
            && self.noise.is_constant()
            && self.matrix_noise.is_empty()
    }
}
