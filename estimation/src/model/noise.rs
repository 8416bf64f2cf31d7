//! The kinds of randomness in a model.

use std::borrow::Cow;

use super::TimeMatrix;
use crate::{Formula, Matrix, Vector};

/// An additive noise G w, where w is white with covariance Q.
#[derive(Clone, Debug)]
pub struct Noise {
    pub(super) gain: TimeMatrix,
    pub(super) source: TimeMatrix,
    pub(super) constant: Option<Matrix>,
}

impl Noise {
    /// `None` unless Q is square with as many rows as G has columns.
    pub fn new(gain: TimeMatrix, source: TimeMatrix) -> Option<Self> {
        (source.shape() == (gain.shape().1, gain.shape().1)).then(|| {
            let constant = (gain.is_constant() && source.is_constant())
                .then(|| gain.at(0.0).sandwich(&source.at(0.0)));
            Self { gain, source, constant }
        })
    }

    /// G
    pub fn gain(&self) -> &TimeMatrix {
        &self.gain
    }

    /// Q
    pub fn source(&self) -> &TimeMatrix {
        &self.source
    }

    /// Whether neither G nor Q depends on t.
    pub fn is_constant(&self) -> bool {
        self.constant.is_some()
    }

    /// G Q Gᵀ, or `None` at a time when Q is not a covariance.
    pub fn covariance(&self, time: f64) -> Option<Cow<'_, Matrix>> {
        if let Some(constant) = &self.constant {
            return Some(Cow::Borrowed(constant));
        }
        let source = self.source.at(time);
        source.check_covariance().ok()?;
        Some(Cow::Owned(self.gain.at(time).sandwich(&source)))
    }
}

impl From<Matrix> for Noise {
    /// A noise of this covariance.
    fn from(covariance: Matrix) -> Self {
        let gain = Matrix::identity(covariance.rows()).into();
        Self { gain, source: covariance.clone().into(), constant: Some(covariance) }
    }
}

/// A matrix times a white zero-mean scalar, added to the dynamics' or a sensor's matrix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MatrixNoise {
    /// M
    pub matrix: TimeMatrix,
    /// A formula in t.
    pub variance: Formula,
}

impl MatrixNoise {
    /// The term εM, where ε has this variance.
    pub fn new(matrix: TimeMatrix, variance: Formula) -> Self {
        Self { matrix, variance }
    }

    /// Adds Σ σₖ² Mₖ D Mₖᵀ, the covariance of the terms applied to a state with E[xxᵀ] = D.
    /// `None` at a time when a variance is negative.
    pub(super) fn add_to(
        noise: &mut Matrix,
        terms: &[Self],
        moment: &Matrix,
        t: f64,
    ) -> Option<()> {
        for term in terms {
            let variance = Some(term.variance.value(&[], t)).filter(|&variance| variance >= 0.0)?;
            noise.add_scaled(variance, &term.matrix.at(t).sandwich(moment));
        }
        Some(())
    }
}

/// A white random factor on everything that a sensor reads of the state.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Scale {
    /// Any value in a range, all equally likely.
    Uniform {
        /// The lower bound.
        low: f64,
        /// The upper bound.
        high: f64,
    },
    /// Pairs of a value and its probability.
    Discrete(Vec<(f64, f64)>),
}

impl Scale {
    /// E\[s\]
    pub fn mean(&self) -> f64 {
        match self {
            Self::Uniform { low, high } => 0.5 * (low + high),
            Self::Discrete(outcomes) => outcomes.iter().map(|(value, p)| p * value).sum(),
        }
    }

    /// var s
    pub fn variance(&self) -> f64 {
        let mean = self.mean();
        match self {
            Self::Uniform { low, high } => (high - low).powi(2) / 12.0,
            Self::Discrete(outcomes) => outcomes.iter().map(|(v, p)| p * (v - mean).powi(2)).sum(),
        }
    }
}

/// One white scalar ηₖ per step, whose recent draws drive the state and the sensors.
///
/// The state gains Σⱼ aⱼ ηₖ₋ⱼ. The sensors' weights are in [`Sensor::shared`](super::Sensor).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SharedNoise {
    /// That of each draw.
    pub variance: f64,
    /// a₀, a₁, …: one vector per draw that the state or any sensor feels.
    pub state: Vec<Vector>,
}

impl SharedNoise {
    /// A noise with this variance and these weights on the state.
    pub fn new(variance: f64, state: Vec<Vector>) -> Self {
        Self { variance, state }
    }

    /// How many draws the filters keep.
    pub fn memory(&self) -> usize {
        self.state.len()
    }
}
