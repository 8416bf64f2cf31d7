//! The centralized filter, and its defences against being wrong with a small variance.
//!
//! Where the prior is too vague to linearise at, readings are solved together ([`acquisition`]). Where
//! they contradict the estimate, it starts afresh from them ([`divergence`]). Where a gate gives way, the
//! estimate from before is kept ([`old_track`]). [`symptoms`] has the evidence for each, and the caveats.

mod acquisition;
mod divergence;
mod old_track;
mod symptoms;

use std::{sync::Arc, time::Duration};

use millman_records::{format1, stored_as};

use self::{
    acquisition::Acquisition, divergence::Divergence, old_track::OldTrack, symptoms::Symptoms,
};
use crate::{
    Error, Gaussian, Matrix, Model, Observation, Outcome, Reading, Time, Transition, Vector,
    batch::{Batch, Solution},
    local::Gate,
    measurement::Measurement,
    model::HeldInputs,
    prefetch::prefetch,
};

/// One Kalman filter over the readings of every sensor.
#[derive(Clone, Debug)]
pub struct Centralized {
    /// The time that it has reached.
    pub time: Time,
    /// Its estimate at that time, followed by the error states up to those of the last sensor that has read.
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
    symptoms: Symptoms,
    /// While the state is ambiguous.
    acquisition: Option<Arc<Acquisition>>,
    /// While the readings contradict the estimate.
    divergence: Option<Arc<Divergence>>,
    /// For a while after a gate has given way.
    old_track: Option<Box<OldTrack>>,
    /// What the last reading did, if it was more than an update.
    pub(crate) revision: Option<Revision>,
}

/// A change to the estimate that no Kalman update makes.
#[derive(Clone, Debug)]
pub(crate) enum Revision {
    /// A gate gave way, and the covariance was widened.
    Widened,
    /// The estimate is the solution of a batch. If it `is_cut`, the batch began from a widened covariance.
    Solved { solved: Arc<(Batch, Solution)>, is_cut: bool },
    /// The readings came back to the old track, and so did the estimate.
    Reverted,
}

/// What a filter does with a reading, beyond measuring its normalised innovation squared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gating {
    /// It updates if the reading passes its sensor's gate, and it [recovers](crate::Estimator::recovery).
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
            symptoms: Symptoms::default(),
            acquisition: None,
            divergence: None,
            old_track: None,
            revision: None,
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
        self.measurement(model, sensor, reading).observe(&self.belief)
    }

    pub(crate) fn measurement<'a>(
        &'a self,
        model: &'a Model,
        sensor: usize,
        reading: &'a Reading,
    ) -> Measurement<'a> {
        Measurement { model, sensor, reading, prior: self.prior(), inputs: self.inputs.values() }
    }

    /// The same filter with another estimate, and with no doubts about it.
    pub(crate) fn with_belief(&self, belief: Gaussian) -> Self {
        Self {
            belief,
            symptoms: Symptoms::default(),
            acquisition: None,
            divergence: None,
            old_track: None,
            revision: None,
            ..self.clone()
        }
    }

    /// Whether the last reading left an estimate that no run of Kalman updates leads to.
    pub(crate) fn has_restarted(&self) -> bool {
        self.is_ambiguous()
            || matches!(self.revision, Some(Revision::Solved { .. } | Revision::Reverted))
    }

    pub(crate) fn prefetch(&self) {
        prefetch(&self.gates[..]);
        self.last.as_deref().into_iter().for_each(prefetch);
    }

    pub(crate) fn gates(&self) -> &[Gate] {
        &self.gates
    }

    /// Moves on to `time`, and gives the transition if any time passed.
    #[inline]
    pub fn advance(&mut self, model: &Model, time: Time) -> Option<&Transition> {
        if time <= self.time {
            return None;
        }
        self.watch_angles(model);
        self.move_on(model, time)
    }

    fn move_on(&mut self, model: &Model, time: Time) -> Option<&Transition> {
        let span = Some(time.since(self.time)).filter(|_| model.depends_on_span_alone());
        if span.is_none() || self.last.as_ref().is_none_or(|last| last.0 != span) {
            self.renew_transition(model, time, span);
        }
        self.held = !self.last.as_ref().is_some_and(|last| self.belief.predict(&last.1));
        if self.held {
            self.belief = self
                .belief
                .predicted(&self.last.insert(Arc::new((None, model.fallback_transition()))).1);
        }
        let transition = &self.last.as_ref()?.1;
        self.prior.take_if(|prior| !prior.predict(transition));
        if !model.error_states().is_empty() {
            self.belief
                .wander(model.wanders_in(self.belief.mean.len()), time.seconds_since(self.time));
        }
        model.wrap(&mut self.belief.mean);
        self.time = time;
        self.respect_bounds(model);
        if let Some(old) = &mut self.old_track {
            old.filter.advance(model, time);
        }
        self.last_transition()
    }

    /// Makes the transition to `time` its last one, in the memory of the one before where it can.
    fn renew_transition(&mut self, model: &Model, time: Time, span: Option<Duration>) {
        if span.is_some()
            && let Some(last) = self.last.as_mut().and_then(Arc::get_mut)
            && model.rewrite_transition(&mut last.1, time.seconds_since(self.time))
        {
            last.0 = span;
            return;
        }
        let next = self.transition(model, time).ok().map(|transition| (span, transition));
        match (self.last.as_mut().and_then(Arc::get_mut), next) {
            (Some(last), Some(next)) => *last = next,
            (_, next) => self.last = next.map(Arc::new),
        }
    }

    /// [`Centralized::advance`] with the dynamics linearised at a nominal state, and with no batch begun.
    pub(crate) fn advance_along(&mut self, model: &Model, time: Time, nominal: Option<&Vector>) {
        if time <= self.time {
            return;
        }
        let Some(nominal) = nominal else {
            self.move_on(model, time);
            return;
        };
        let deviation = model.difference(&self.belief.mean[..nominal.len()].into(), nominal);
        self.belief.mean[..nominal.len()].copy_from_slice(nominal);
        if let Some(moved) =
            self.move_on(model, time).map(|transition| &transition.matrix * &deviation)
        {
            crate::algebra::add_scaled(&mut self.belief.mean, 1.0, &moved);
        }
    }

    /// Call it before a sensor's reading is looked at. Error states join only then, so that a sensor which is
    /// added to the model changes no bit of the past.
    #[inline]
    pub(crate) fn include_errors_of(&mut self, model: &Model, sensor: usize) {
        if !model.error_states().is_empty() && !model.wanders_of(sensor).is_empty() {
            self.pad(model, model.places_of_errors(sensor).end);
        }
    }

    /// Takes on error states, up to this size of its estimate.
    pub(crate) fn pad(&mut self, model: &Model, size: usize) {
        if size > self.belief.mean.len() {
            model.pad(&mut self.belief, size);
            self.acquisition.iter_mut().for_each(|own| Arc::make_mut(own).batch.pad(model, size));
            let restart =
                self.divergence.as_mut().and_then(|own| Arc::make_mut(own).batch.as_mut());
            restart.into_iter().for_each(|batch| batch.pad(model, size));
            self.old_track.iter_mut().for_each(|old| old.filter.pad(model, size));
        }
    }

    pub(crate) fn last_transition(&self) -> Option<&Transition> {
        self.last.as_ref().map(|last| &last.1)
    }

    /// Nonlinear formulas may be undefined outside the bounds, so the mean is brought back. The covariance
    /// stays, since counting a bound at every reading would count it many times.
    #[inline]
    fn respect_bounds(&mut self, model: &Model) {
        let state = model.state();
        if !state.bounds.is_empty() && !state.contains(&self.belief.mean) && !model.is_linear() {
            let mut truncated = self.belief.clone();
            state.truncate(&mut truncated);
            self.belief.mean = truncated.mean;
        }
    }

    /// Takes a reading, linearised at this filter's own estimate, and gives its normalised
    /// innovation squared. `None` where the sensor is undefined, and for an input.
    #[inline]
    pub fn absorb(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        gating: Gating,
    ) -> Option<f64> {
        self.advance(model, reading.time);
        if gating == Gating::Gated
            && let Some((matrix, noise)) = self.plain_form(model, sensor, reading)
        {
            let nis = self.belief.correct_by_values(matrix, noise, &reading.values)?;
            self.watch_divergence(model, sensor, reading, nis);
            return Some(nis);
        }
        self.absorb_any(model, sensor, reading, gating)
    }

    #[inline(never)]
    fn absorb_any(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        gating: Gating,
    ) -> Option<f64> {
        self.include_errors_of(model, sensor);
        self.revision = None;
        if let Some(input) = model.sensors()[sensor].input() {
            if gating != Gating::Ignored {
                self.hold(model, (sensor, input), reading);
            }
            return None;
        }
        let nis = match gating {
            Gating::Gated => self.absorb_gated(model, sensor, reading),
            Gating::Ungated => self.update(model, sensor, reading),
            Gating::Ignored => {
                self.symptoms.forget(sensor);
                Some(self.trial(model, &self.observe(model, sensor, reading)?).0)
            }
        };
        self.respect_bounds(model);
        nis
    }

    /// H and R, if a reading needs no more than the plainest update, as most do.
    #[inline(always)]
    fn plain_form<'a>(
        &self,
        model: &'a Model,
        sensor: usize,
        reading: &Reading,
    ) -> Option<(&'a Matrix, &'a Matrix)> {
        let is_calm =
            self.old_track.is_none() && self.acquisition.is_none() && self.revision.is_none();
        let is_free = model.sensors()[sensor].gate.is_none()
            && model.state().angles.is_empty()
            && model.state().bounds.is_empty();
        let form = model.constant_linear(sensor, reading, self.belief.mean.len());
        form.filter(|(_, noise)| {
            is_calm && is_free && !symptoms::may_lose_digits(&self.belief, noise)
        })
    }

    fn hold(&mut self, model: &Model, (sensor, input): (usize, usize), reading: &Reading) {
        self.inputs.hold(model, input, reading);
        if let Some(old) = &mut self.old_track {
            old.filter.hold(model, (sensor, input), reading);
        }
        self.keep_for_acquisition(model, sensor, reading);
        self.keep_for_restart(model, sensor, reading);
    }

    fn absorb_gated(&mut self, model: &Model, sensor: usize, reading: &Reading) -> Option<f64> {
        let settings = &model.sensors()[sensor];
        if settings.outside {
            return None;
        }
        self.follow_old_track(model, sensor, reading);
        self.symptoms.check_units(sensor, settings, reading);
        let is_simple =
            settings.gate.is_none() && settings.nonlinear_in.is_empty() && !self.is_ambiguous();
        let (nis, is_applied) = if is_simple {
            (self.update(model, sensor, reading)?, true)
        } else {
            self.gate_and_update(model, sensor, reading)?
        };
        if is_applied {
            self.watch_divergence(model, sensor, reading, nis);
        }
        Some(nis)
    }

    /// Gives the NIS, and whether the reading was applied.
    fn gate_and_update(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
    ) -> Option<(f64, bool)> {
        let (settings, observation) =
            (&model.sensors()[sensor], self.observe(model, sensor, reading));
        let mut attempt = self.attempt(model, sensor, reading, observation.as_ref(), true)?;
        let nis = attempt.nis;
        let outcome = match settings.gate {
            Some(_) => self.gate(sensor).test(settings, reading, nis),
            None => Outcome::Applied,
        };
        if outcome == Outcome::Rejected {
            self.symptoms.note_rejection(sensor, reading, nis);
            return Some((nis, false));
        }
        if outcome == Outcome::Recovered {
            self.keep_old_track(model, sensor);
            Gate::widen(model, &mut self.belief, settings, nis);
            (self.acquisition, self.revision) = (None, Some(Revision::Widened));
            attempt = self.attempt(model, sensor, reading, observation.as_ref(), false)?;
        }
        self.commit(attempt);
        Some((nis, outcome == Outcome::Applied))
    }

    /// The NIS of an observation, and the estimate that it would give.
    fn trial(&self, model: &Model, observation: &Observation) -> (f64, Gaussian) {
        let mut after = self.belief.clone();
        (observation.correct(model, &mut after), after)
    }

    /// A plain Kalman update. Gives the NIS.
    #[inline]
    fn update(&mut self, model: &Model, sensor: usize, reading: &Reading) -> Option<f64> {
        if let Some((matrix, noise)) =
            model.constant_linear(sensor, reading, self.belief.mean.len())
        {
            let innovation = &reading.values - &(matrix * &self.belief.mean);
            return innovation
                .is_in_range()
                .then(|| self.correct(model, (matrix, noise), &innovation));
        }
        let Observation { matrix, noise, residual, .. } = self.observe(model, sensor, reading)?;
        Some(self.correct(model, (&matrix, &noise), &residual))
    }

    #[inline]
    fn correct(
        &mut self,
        model: &Model,
        (matrix, noise): (&Matrix, &Matrix),
        innovation: &Vector,
    ) -> f64 {
        let before = symptoms::may_lose_digits(&self.belief, noise).then(|| self.belief.clone());
        let nis = self.belief.correct(model, matrix, noise, innovation);
        before.iter().for_each(|before| {
            self.symptoms.check_digits(before, &mut self.belief, innovation.len())
        });
        nis
    }

    fn gate(&mut self, sensor: usize) -> &mut Gate {
        self.gates.resize(self.gates.len().max(sensor + 1), Gate::default());
        &mut self.gates[sensor]
    }
}

stored_as!(struct Centralized => format1::Centralized {
    time, belief, prior, gates, held, inputs, symptoms, acquisition, divergence, old_track, } except { last, revision });
