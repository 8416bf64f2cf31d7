use super::{Input, Linearization, Mapping, MatrixNoise, Noise};
use crate::Vector;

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
    /// What drives it. Their values, end to end, are the formulas' [given values](crate::Context::given).
    pub inputs: Vec<Input>,
    /// The intensities of white noises that the formulas use, as the given values after the inputs'.
    pub formula_noise: Vector,
}

impl Dynamics {
    /// ẋ = f(x, t) + w
    pub fn continuous(mapping: Mapping, noise: Noise) -> Self {
        let linearization = Linearization::default();
        Self {
            mapping,
            noise,
            step: None,
            matrix_noise: Vec::new(),
            linearization,
            inputs: Vec::new(),
            formula_noise: Vector::default(),
        }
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

    /// How many values all its inputs have.
    pub fn input_size(&self) -> usize {
        self.first_value_of(self.inputs.len())
    }

    /// The index of an input's first value among the given values.
    pub fn first_value_of(&self, input: usize) -> usize {
        self.inputs[..input].iter().map(|input| input.values.len()).sum()
    }

    /// The given values before any reading.
    pub fn initial_given(&self) -> Vector {
        let initial = self.inputs.iter().flat_map(|input| input.initial.iter().copied());
        initial.chain(self.formula_noise.iter().map(|_| 0.0)).collect()
    }

    /// Whether Φ or Q depends on where the state is. ∂f/∂u may, even if f is linear in x.
    pub(super) fn depends_on_state(&self) -> bool {
        !self.mapping.is_linear() || !self.inputs.is_empty() || !self.formula_noise.is_empty()
    }

    pub(super) fn uses_time(&self) -> bool {
        !self.mapping.is_constant() || !self.noise.is_constant() || !self.matrix_noise.is_empty()
    }

    /// Whether one (Φ, Q) serves every interval of a given length.
    pub(crate) fn is_invariant(&self) -> bool {
        !self.depends_on_state() && !self.uses_time()
    }
}
