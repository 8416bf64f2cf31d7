//! A reading in the linear form that a filter updates with.

use serde::{Deserialize, Serialize};

use crate::{Matrix, Vector};

/// A reading made linear about a point: residual ≈ H(x − point) + v, where v has covariance R.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Observation {
    /// The state at which it was linearised.
    pub point: Vector,
    /// y − h(point)
    pub residual: Vector,
    /// H
    pub matrix: Matrix,
    /// R
    pub noise: Matrix,
}

impl Observation {
    pub(crate) fn is_in_range(&self) -> bool {
        self.point.is_in_range()
            && self.residual.is_in_range()
            && self.matrix.is_in_range()
            && self.noise.is_in_range()
    }
}

/// An observation and the gain K with which a filter took it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update {
    /// K
    pub gain: Matrix,
    /// The reading in linear form.
    pub observation: Observation,
}

impl Update {
    pub(crate) fn check(&self, states: usize, components: usize) -> Result<(), String> {
        let Observation { point, residual, matrix, noise } = &self.observation;
        let fits = self.gain.shape() == (states, components)
            && matrix.shape() == (components, states)
            && (point.len(), residual.len(), noise.rows()) == (states, components, components);
        if !fits {
            return Err(format!("an update does not fit {states} states and {components} values"));
        }
        if !(self.gain.is_in_range() && self.observation.is_in_range()) {
            return Err("an update has an entry that is not finite or is too large".into());
        }
        noise.check_covariance().map_err(|why| format!("an update's noise {why}"))
    }
}
