//! Inputs: measured values, such as a wheel's speed, that drive the dynamics.

use std::time::Duration;

use super::{Dynamics, MatrixNoise, mapping::Evaluation};
use crate::{Gaussian, Matrix, Vector, formula::Entry};

/// The values that one node supplies to the dynamics. Each holds until its next reading.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Input {
    /// What its node and its messages call it.
    pub name: String,
    /// What formulas call each value.
    pub values: Vec<String>,
    /// The values before its first reading.
    pub initial: Vector,
    /// The intensity of a white error on the values, or its covariance per step if discrete.
    pub noise: Matrix,
    /// How long after a reading it counts as stopped. `None` learns that from its rate.
    pub timeout: Option<Duration>,
    /// How far each value may be from its last reading once it has stopped, as a standard deviation.
    /// `None` learns that from its readings.
    pub deviations: Option<Vector>,
}

impl Input {
    /// Exact values that are zero at first.
    pub fn new(name: impl Into<String>, values: Vec<String>) -> Self {
        let size = values.len();
        Self {
            name: name.into(),
            values,
            initial: Vector::zeros(size),
            noise: Matrix::zeros(size, size),
            timeout: None,
            deviations: None,
        }
    }
}

/// The noise on the dynamics' given values, as terms of BNBᵀ with B = ∂f/∂u.
#[derive(Clone, Debug, Default)]
pub(super) struct GivenNoise(Vec<NoiseTerm>);

/// An entry Nₐᵦ that is not zero, with columns a and b of B.
#[derive(Clone, Debug)]
struct NoiseTerm {
    intensity: f64,
    columns: [Vec<Entry>; 2],
}

impl GivenNoise {
    pub fn of(dynamics: &Dynamics) -> Self {
        let inner = Matrix::from_diagonal(&dynamics.formula_noise);
        let (mut terms, mut first) = (Vec::new(), 0);
        for noise in dynamics.inputs.iter().map(|input| &input.noise).chain([&inner]) {
            for (a, b) in (0..noise.rows()).flat_map(|a| (0..noise.rows()).map(move |b| (a, b))) {
                if noise[(a, b)] != 0.0 {
                    let columns = [a, b].map(|own| dynamics.mapping.given_column(first + own));
                    terms.push(NoiseTerm { intensity: noise[(a, b)], columns });
                }
            }
            first += noise.rows();
        }
        Self(terms)
    }
}

/// What drives the dynamics over an interval.
#[derive(Clone, Copy)]
pub(super) struct Forcing<'a> {
    /// u, followed by a zero for each of the formulas' noises.
    pub values: &'a [f64],
    pub noise: &'a GivenNoise,
    /// What stopped inputs add to the process noise.
    pub extra_noise: Option<&'a Matrix>,
}

impl Forcing<'_> {
    pub fn is_noisy(&self) -> bool {
        !self.noise.0.is_empty()
    }

    /// W + Σ σₖ²MₖDMₖᵀ, with what stopped inputs add but without BNBᵀ. `None` where it is undefined.
    ///
    /// D is the second moment of `prior`, which only random matrices Mₖ need.
    #[inline]
    pub fn process_noise(
        &self,
        dynamics: &Dynamics,
        time: f64,
        prior: Option<Gaussian>,
    ) -> Option<Matrix> {
        let mut noise = dynamics.noise.covariance(time)?.into_owned();
        if let Some(prior) = prior {
            MatrixNoise::add_to(&mut noise, &dynamics.matrix_noise, &prior.second_moment(), time)?;
        }
        self.extra_noise.into_iter().for_each(|extra| noise.add_scaled(1.0, extra));
        Some(noise)
    }

    /// Calls `add` with the row, the column and the size of each term of BNBᵀ.
    #[inline(always)]
    pub fn for_each_noise(&self, evaluation: &Evaluation, mut add: impl FnMut(usize, usize, f64)) {
        let registers = evaluation.registers();
        for NoiseTerm { intensity, columns: [left, right] } in &self.noise.0 {
            for left in left {
                for right in right {
                    add(
                        left.row,
                        right.row,
                        intensity * (registers[left.register] * registers[right.register]),
                    );
                }
            }
        }
    }
}
