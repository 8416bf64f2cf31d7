//! Several kinds of motion, between which a target switches at random.

use std::sync::Arc;

use super::{Dynamics, Estimator, Model, exponential::Exponential, validation::require};
use crate::{Error, Matrix, Time, Vector, limits};

/// One kind of motion, such as cruising or turning.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mode {
    /// What the output calls it.
    pub name: String,
    /// The seconds for which it lasts, on average. Any other mode is then as likely to follow as the rest.
    pub duration: f64,
    /// They have the inputs and the step of the model's own dynamics.
    pub dynamics: Dynamics,
}

impl Mode {
    /// A mode with these parts.
    pub fn new(name: impl Into<String>, duration: f64, dynamics: Dynamics) -> Self {
        Self { name: name.into(), duration, dynamics }
    }
}

/// What follows from a model's modes.
#[derive(Clone, Debug)]
pub(super) struct Switching {
    /// The model as it is in each mode.
    models: Vec<Model>,
    /// The Markov chain μ̇ = Gμ of the modes' probabilities.
    chain: Exponential,
}

impl Switching {
    pub fn of(model: &Model) -> Result<Option<Arc<Self>>, Error> {
        let (modes, count) = (model.modes(), model.modes().len());
        if modes.is_empty() {
            return Ok(None);
        }
        let in_mode = |mode: &Mode| {
            let estimator = Estimator { modes: Vec::new(), ..model.estimator.clone() };
            Model::new(
                model.state.clone(),
                mode.dynamics.clone(),
                model.sensors.clone(),
                Vec::new(),
                estimator,
            )
            .map_err(|why| Error::Model(format!("in mode `{}`, {why}", mode.name)))
        };
        let rates = Matrix::from_fn(count, count, |to, from| {
            modes[from].duration.recip() * if to == from { -1.0 } else { 1.0 / (count - 1) as f64 }
        });
        Ok(Some(Arc::new(Self {
            models: modes.iter().map(in_mode).collect::<Result<_, _>>()?,
            chain: Exponential::new(&rates, &Vector::zeros(count), &Matrix::zeros(count, count)),
        })))
    }

    pub fn starting_at(&self, start: Time) -> Self {
        Self {
            models: self.models.iter().map(|model| model.starting_at(start)).collect(),
            chain: self.chain.clone(),
        }
    }
}

impl Model {
    /// The kinds of motion that it switches between. There are none if it has just its own dynamics.
    pub fn modes(&self) -> &[Mode] {
        &self.estimator.modes
    }

    /// For each mode, the model that stays in it.
    pub fn in_each_mode(&self) -> &[Model] {
        self.switching.as_ref().map_or(&[], |switching| &switching.models)
    }

    /// The share of the time that is spent in each mode: τᵢ / Στ.
    pub fn mode_shares(&self) -> Vector {
        let total: f64 = self.modes().iter().map(|mode| mode.duration).sum();
        self.modes().iter().map(|mode| mode.duration / total).collect()
    }

    /// exp(G·seconds). An entry is the probability of being in its row's mode, so long after its column's.
    pub fn mode_transition(&self, seconds: f64) -> Matrix {
        let settled = || Matrix::outer(&self.mode_shares(), &vec![1.0; self.modes().len()]);
        let transition = self.switching.as_ref().and_then(|own| own.chain.over(seconds));
        transition.map_or_else(settled, |transition| transition.matrix)
    }

    pub(super) fn check_modes(&self) -> Result<(), String> {
        let (modes, own) = (self.modes(), &self.dynamics);
        if modes.is_empty() {
            return Ok(());
        }
        require((2..=limits::MODES).contains(&modes.len()), || {
            format!("there must be 2 to {} modes", limits::MODES)
        })?;
        self.require_plain_filters("modes")?;
        modes.iter().try_for_each(|Mode { name, duration, dynamics }| {
            require((1e-3..=1e9).contains(duration), || format!("mode `{name}` must last 1e-3 to 1e9 seconds"))?;
            let is_alike = dynamics.step == own.step
                && dynamics.initial_given() == own.initial_given()
                && dynamics.matrix_noise.is_empty();
            require(is_alike, || {
                format!("mode `{name}` must have the step and the inputs of the model's dynamics, and no random matrix")
            })
        })
    }
}
