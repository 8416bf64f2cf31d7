//! Error that the sensors share, and that no comparison of them can show.

use crate::{Matrix, Vector, limits};

/// What is added to every covariance that is published: P ← f·P + diag(v).
///
/// The filters never see it, so it changes no estimate, gain or gate.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Allowance {
    /// f
    pub factor: f64,
    /// v, with one entry per state.
    pub variance: Vector,
}

impl Allowance {
    /// One with these terms.
    pub fn new(factor: f64, variance: Vector) -> Self {
        Self { factor, variance }
    }

    pub(crate) fn fits(&self, states: usize) -> bool {
        let is_usable = |value: &f64| (0.0..=limits::INPUT_MAGNITUDE).contains(value);
        self.variance.len() == states
            && self.variance.iter().all(is_usable)
            && is_usable(&self.factor)
            && self.factor > 0.0
    }

    /// f·P + diag(v), for a covariance that starts with the model's states.
    pub fn applied_to(&self, covariance: Matrix) -> Matrix {
        let mut covariance = covariance.scaled(self.factor);
        self.variance.iter().enumerate().for_each(|(i, variance)| covariance[(i, i)] += variance);
        covariance
    }
}
