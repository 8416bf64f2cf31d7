//! The Rauch–Tung–Striebel smoother over the centralized filter.

use super::centralized::{Centralized, Gating};
use crate::{Cholesky, Gaussian, Matrix, Model, Reading, Skip, Time, Transition};

/// Gives each instant the estimate from all the readings, later ones included. It keeps every
/// instant in memory, and it looks for no faulty sensors.
pub struct Smoother<'a> {
    model: &'a Model,
    filter: Centralized,
    /// The instants before the present one.
    past: Vec<Instant>,
    /// Whether the filter's covariance was widened at the present instant.
    jumped: bool,
}

struct Instant {
    time: Time,
    filtered: Gaussian,
    /// To the next instant. `None` if the state then jumped, so that what follows says nothing.
    onward: Option<Transition>,
}

impl<'a> Smoother<'a> {
    /// For an only target, whose prior holds at the model's start.
    pub fn new(model: &'a Model) -> Self {
        Self::starting_at(model, model.start())
    }

    /// For a target whose prior holds at `time`.
    pub fn starting_at(model: &'a Model, time: Time) -> Self {
        Self {
            model,
            filter: Centralized::starting_at(model, time),
            past: Vec::new(),
            jumped: false,
        }
    }

    /// Adds an instant without a reading. Instants and readings must come in time order.
    pub fn advance(&mut self, time: Time) {
        let (before, filtered) = (self.filter.time, self.filter.belief.clone());
        if let Some(onward) = self.filter.advance(self.model, time).cloned() {
            self.close_instant();
            self.past.push(Instant { time: before, filtered, onward: Some(onward) });
        }
    }

    fn close_instant(&mut self) {
        if let Some(last) = self.past.last_mut().filter(|_| std::mem::take(&mut self.jumped)) {
            last.onward = None;
        }
    }

    /// Takes the next reading, of the sensor with this index.
    pub fn absorb(&mut self, sensor: usize, reading: &Reading) -> Result<(), Skip> {
        self.model.check_reading(sensor, reading)?;
        if reading.time < self.filter.time {
            return Err(Skip::OutOfOrder);
        }
        self.advance(reading.time);
        self.filter.absorb(self.model, sensor, reading, Gating::Gated);
        self.jumped |= self.filter.gave_way(sensor);
        Ok(())
    }

    /// The smoothed estimates in time order, from the prior's time on.
    ///
    /// With C = PΦᵀ(ΦPΦᵀ + Q)⁻¹: x ← x + C(xₛ − Φx − b), and P ← (I − CΦ)P(I − CΦ)ᵀ + C(Q + Pₛ)Cᵀ,
    /// a form that stays semi-definite.
    pub fn finish(mut self) -> Vec<(Time, Gaussian)> {
        self.close_instant();
        let mut later = self.filter.belief;
        let mut smoothed = vec![(self.filter.time, later.leading(self.model.declared()))];
        for Instant { time, filtered, onward } in self.past.into_iter().rev() {
            let corrected = onward.map(|onward| {
                let predicted = filtered.predicted(&onward);
                let gain: Matrix = Cholesky::semidefinite(&predicted.covariance)
                    .solve(&onward.matrix * &filtered.covariance)
                    .transpose();
                let shift = &gain * &self.model.difference(&later.mean, &predicted.mean);
                let kept =
                    gain.identity_minus_product(&onward.matrix).sandwich(&filtered.covariance);
                Gaussian {
                    mean: self.model.wrapped(shift + &filtered.mean),
                    covariance: kept + &gain.sandwich(&(onward.noise + &later.covariance)),
                }
            });
            later = corrected.filter(Gaussian::is_in_range).unwrap_or(filtered);
            smoothed.push((time, later.leading(self.model.declared())));
        }
        smoothed.reverse();
        smoothed
    }
}
