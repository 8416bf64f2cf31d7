use std::time::Duration;

use millman_records::{format1, stored_as};

use super::{
    Gate, Guidance,
    anchoring::{anchor, cancels, restart},
};
use crate::{Gaussian, Model, Observation, Outcome, Reading, Report, Time, Update, Vector};

/// Guidance older than this many seconds is not fresh.
const FRESH_SECONDS: f64 = 5.0;
/// A linear node consults guidance only when a variance has grown by this factor.
const GROWTH: f64 = 4.0;

/// A linear, extended or unscented Kalman filter over one sensor's readings.
#[derive(Clone, Debug)]
pub(super) struct KalmanFilter {
    pub time: Time,
    belief: Gaussian,
    /// The state's distribution without any reading, if a random matrix needs it.
    prior: Option<Gaussian>,
    /// Where a guided node gates and linearises: the last guidance and its own readings since.
    guide: Option<Gaussian>,
    /// Up to when the guidance in `guide` was current.
    guided_until: Option<Time>,
    gate: Gate,
    /// The variances when the need to anchor was last judged.
    judged: Vector,
    /// Whether the last update left variances that cancel.
    cancelling: bool,
    /// Whether the filter must restart from guidance.
    lost: bool,
}

impl KalmanFilter {
    pub fn new(model: &Model, sensor: usize, time: Time) -> Self {
        let prior = model.prior();
        Self {
            time,
            prior: model.needs_prior(sensor).then(|| prior.clone()),
            guide: model.is_guided(sensor).then(|| prior.clone()),
            // A target that has just appeared has missed no guidance yet.
            guided_until: (time > model.start()).then(|| time - Duration::from_nanos(1)),
            gate: Gate::default(),
            judged: prior.covariance.diagonal(),
            cancelling: false,
            lost: false,
            belief: prior,
        }
    }

    pub fn rejoin(&mut self, time: Time) {
        (self.time, self.lost, self.guided_until) = (time, true, None);
    }

    pub fn prepare(&mut self, model: &Model, sensor: usize, time: Time) -> bool {
        // The scenario's `guidance` may have changed since the filter was stored.
        if self.guide.is_some() != model.is_guided(sensor) {
            self.guide = model.is_guided(sensor).then(|| self.belief.clone());
        }
        if self.guide.is_some() {
            return true;
        }
        self.advance(model, time);
        let grown = (self.judged.iter().enumerate())
            .any(|(i, judged)| self.belief.covariance[(i, i)] > GROWTH * judged);
        self.lost || model.estimator().anchoring && (grown || self.cancelling)
    }

    pub fn absorb(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: Reading,
        guidance: Option<&Guidance>,
    ) -> Report {
        let wanted = self.prepare(model, sensor, reading.time);
        let guidance = guidance.filter(|_| wanted);
        if let Some(guidance) = guidance {
            self.follow(model, guidance);
        }
        self.advance(model, reading.time);
        let anchor = guidance.and_then(|guidance| self.anchor(model, guidance));

        let around = self.guide.as_ref().unwrap_or(&self.belief);
        let observation =
            model.observe(sensor, &reading, around, self.prior.as_ref().unwrap_or(around));
        let (outcome, innovation, update) = match observation {
            Some(observation) => self.update(model, sensor, &reading, observation),
            None => (Outcome::Undefined, 0.0, None),
        };
        let stale = |until| reading.time.seconds_since(until) > FRESH_SECONDS;
        Report {
            unguided: self.guide.is_some() && stale(self.guided_until.unwrap_or(model.start())),
            reading,
            mean: self.belief.mean.clone(),
            covariance: Some(self.belief.covariance.clone().repaired()),
            anchor: anchor.map(Box::new),
            update,
            outcome,
            innovation,
        }
    }

    /// Replaces the guide with newer guidance.
    fn follow(&mut self, model: &Model, guidance: &Guidance) {
        if self.guide.is_some() && self.guided_until < Some(guidance.current_until) {
            self.advance(model, guidance.time);
            if let Some(guide) = self.predict_guidance(model, guidance) {
                (self.guide, self.guided_until) = (Some(guide), Some(guidance.current_until));
            }
        }
    }

    fn predict_guidance(&self, model: &Model, guidance: &Guidance) -> Option<Gaussian> {
        let estimate = &guidance.estimate;
        let prior = self.prior.as_ref().unwrap_or(estimate);
        let transition = model.transition(guidance.time, self.time, estimate, prior).ok()?;
        Some(estimate.predicted(&transition)).filter(Gaussian::is_bounded)
    }

    fn advance(&mut self, model: &Model, time: Time) {
        if time <= self.time {
            return;
        }
        let around = self.guide.as_ref().unwrap_or(&self.belief);
        let transition =
            model.transition(self.time, time, around, self.prior.as_ref().unwrap_or(around));
        let transition = transition.unwrap_or_else(|_| {
            (self.lost, self.prior) = (true, None);
            model.forgetting()
        });
        self.time = time;
        if let Some(guide) = &self.guide {
            // The transition is only valid on the guide's side of ±π.
            self.belief.mean = model.difference(&self.belief.mean, &guide.mean) + &guide.mean;
        }
        let predict = |belief: &mut Gaussian| {
            let is_bounded = belief.predict(&transition);
            model.wrap(&mut belief.mean);
            is_bounded
        };
        self.prior.take_if(|prior| !predict(prior));
        if let Some(guide) = &mut self.guide
            && !predict(guide)
        {
            *guide = model.prior();
        }
        if !predict(&mut self.belief) {
            (self.belief, self.lost) = (model.prior().predicted(&model.forgetting()), true);
        }
    }

    fn anchor(&mut self, model: &Model, guidance: &Guidance) -> Option<Update> {
        let reference = self.guide.clone().or_else(|| self.predict_guidance(model, guidance))?;
        let update = match (self.lost, model.estimator().anchoring) {
            (true, _) => Some(restart(&reference)),
            (false, true) => anchor(model, &self.belief, &reference, self.cancelling),
            (false, false) => None,
        };
        let update =
            update.filter(|update| update.observation.is_bounded() && update.gain.is_bounded());
        if let Some(update) = &update {
            if self.lost {
                self.belief.mean = reference.mean;
            }
            (self.belief, self.lost) = (update.apply(model, &self.belief), false);
        }
        self.judged = self.belief.covariance.diagonal();
        update
    }

    /// Gates at the guide if there is one, and updates both the guide and the belief.
    fn update(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        observation: Observation,
    ) -> (Outcome, f64, Option<Update>) {
        let sensor = &model.sensors()[sensor];
        let mut outcome = Outcome::Applied;
        // Trying the reading on a copy is needless unless its surprise is wanted first.
        let tried = (sensor.gate.is_some() || self.guide.is_some()).then(|| {
            observation
                .correct(model, &mut self.guide.as_ref().unwrap_or(&self.belief).clone())
                .surprise
        });
        if let Some(innovation) = tried {
            outcome = self.gate.judge(sensor, reading, innovation);
            match outcome {
                Outcome::Rejected => return (outcome, innovation, None),
                Outcome::Recovered => [&mut self.belief]
                    .into_iter()
                    .chain(&mut self.guide)
                    .for_each(|belief| Gate::widen(belief, sensor, innovation)),
                _ => {}
            }
        }
        let own = observation.correct(model, &mut self.belief);
        let innovation = tried.unwrap_or(own.surprise);
        let Some(gain) = own.gain else { return (Outcome::Undefined, innovation, None) };
        if let Some(guide) = &mut self.guide {
            observation.correct(model, guide);
        }
        self.cancelling = cancels(&observation, &self.belief.covariance);
        (outcome, innovation, Some(Update { gain, observation }))
    }
}

stored_as!(struct KalmanFilter => format1::KalmanFilter {
    time, belief, prior, guide, guided_until, gate, judged, cancelling, lost,
});
