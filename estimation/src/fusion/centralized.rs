use std::{sync::Arc, time::Duration};

use millman_records::{format1, stored_as};

use crate::{
    Error, Gaussian, Model, Observation, Outcome, Reading, Time, Transition, local::Gate,
    model::HeldInputs,
};

/// One Kalman filter over the readings of every sensor.
#[derive(Clone, Debug)]
pub struct Centralized {
    /// The time that it has reached.
    pub time: Time,
    /// Its estimate at that time.
    pub belief: Gaussian,
    /// The state's distribution without any reading, if a random matrix needs it.
    prior: Option<Gaussian>,
    /// One per sensor, up to the last one that has needed it.
    gates: Vec<Gate>,
    /// Whether the last transition could not be had, so that the state was held.
    pub held: bool,
    pub(crate) inputs: HeldInputs,
    /// The last transition, and its span if it holds for any such span. Most sensors are regular.
    last: Option<Arc<(Option<Duration>, Transition)>>,
}

/// What a filter does with a reading, beyond measuring its normalised innovation squared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gating {
    /// It updates if the reading passes its sensor's gate.
    Gated,
    /// It updates in any case.
    Ungated,
    /// It does not update.
    Ignored,
}

impl Centralized {
    /// At the prior, at the model's start.
    pub fn new(model: &Model) -> Self {
        Self::starting_at(model, model.start())
    }

    /// At the prior, which holds at `time`.
    pub fn starting_at(model: &Model, time: Time) -> Self {
        let prior = model.has_random_matrices().then(|| model.prior());
        let inputs = HeldInputs::new(model, time);
        Self {
            inputs,
            time,
            belief: model.prior(),
            prior,
            gates: Vec::new(),
            held: false,
            last: None,
        }
    }

    /// What random matrices scale their noise by: the prior, or failing that the estimate.
    pub fn prior(&self) -> &Gaussian {
        self.prior.as_ref().unwrap_or(&self.belief)
    }

    /// What the dynamics do from its own time to a later one, linearised along its estimate.
    pub fn transition(&self, model: &Model, to: Time) -> Result<Transition, Error> {
        self.prediction(model, to, to)
    }

    /// [`Centralized::transition`] as it is seen at `now`. An input that has not stopped by then is
    /// taken to keep its value.
    pub(crate) fn prediction(
        &self,
        model: &Model,
        now: Time,
        to: Time,
    ) -> Result<Transition, Error> {
        model.held_transition((self.time, to), now, &self.belief, self.prior(), &self.inputs)
    }

    /// A reading made linear about its estimate. `None` where the sensor is undefined.
    pub(crate) fn observe(
        &self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
    ) -> Option<Observation> {
        model.observe_with_inputs(sensor, reading, &self.belief, self.prior(), self.inputs.values())
    }

    /// Moves on to `time`, and gives the transition if any time passed.
    pub fn advance(&mut self, model: &Model, time: Time) -> Option<&Transition> {
        if time <= self.time {
            return None;
        }
        let span = Some(time.since(self.time)).filter(|_| model.depends_on_span_alone());
        if span.is_none() || self.last.as_ref().is_none_or(|last| last.0 != span) {
            let next = self.transition(model, time).ok().map(|transition| (span, transition));
            match (self.last.as_mut().and_then(Arc::get_mut), next) {
                (Some(last), Some(next)) => *last = next,
                (_, next) => self.last = next.map(Arc::new),
            }
        }
        self.held = !self.last.as_ref().is_some_and(|last| self.belief.predict(&last.1));
        if self.held {
            self.belief = self
                .belief
                .predicted(&self.last.insert(Arc::new((None, model.fallback_transition()))).1);
        }
        let transition = &self.last.as_ref()?.1;
        self.prior.take_if(|prior| !prior.predict(transition));
        model.wrap(&mut self.belief.mean);
        self.time = time;
        Some(transition)
    }

    /// Whether the last reading of this sensor made the filter widen its covariance.
    pub fn gave_way(&self, sensor: usize) -> bool {
        self.gates.get(sensor).is_some_and(Gate::has_just_opened)
    }

    /// Takes a reading, linearised at this filter's own estimate, and gives its normalised
    /// innovation squared. `None` where the sensor is undefined, and for an input.
    pub fn absorb(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        gating: Gating,
    ) -> Option<f64> {
        self.advance(model, reading.time);
        let settings = &model.sensors()[sensor];
        if let Some(input) = settings.input() {
            if gating != Gating::Ignored {
                self.inputs.hold(model, input, reading);
            }
            return None;
        }
        let is_ungated =
            gating == Gating::Ungated || gating == Gating::Gated && settings.gate.is_none();
        if is_ungated && let Some((matrix, noise)) = model.constant_linear(sensor, reading) {
            let innovation = &reading.values - &(matrix * &self.belief.mean);
            return innovation
                .is_in_range()
                .then(|| self.belief.correct(model, matrix, noise, &innovation).nis);
        }

        let observation = self.observe(model, sensor, reading)?;
        let mut after = self.belief.clone();
        let nis = observation.correct(model, &mut after).nis;
        let outcome = match gating {
            _ if is_ungated => Outcome::Applied,
            Gating::Ignored => Outcome::Rejected,
            _ => self.gate(sensor).test(settings, reading, nis),
        };
        match outcome {
            Outcome::Rejected => {}
            Outcome::Recovered => {
                Gate::widen(&mut self.belief, settings, nis);
                observation.correct(model, &mut self.belief);
            }
            _ => self.belief = after,
        }
        Some(nis)
    }

    fn gate(&mut self, sensor: usize) -> &mut Gate {
        self.gates.resize(self.gates.len().max(sensor + 1), Gate::default());
        &mut self.gates[sensor]
    }
}

stored_as!(struct Centralized => format1::Centralized {
    time, belief, prior, gates, held, inputs, } except { last });
