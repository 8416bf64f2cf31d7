//! The questions that the centralized filter answers by itself, and a fusion that runs nothing else.

use super::{JointCovariance, KalmanFusion};
use crate::{
    CostMethod, Gaussian, Model, Outcome, Reading, Request, Rule, Sensor, Time,
    fusion::{Gating, monitor::Evidence},
};

impl Sensor {
    /// Whether every filter applies each of its readings, whatever that filter's estimate is.
    fn is_always_applied(&self) -> bool {
        self.gate.is_none() && self.mapping.is_linear() && self.noise.is_constant()
    }
}

impl Model {
    /// Whether this rule gives the centralized estimate as long as the first sensor is the only one. Its local
    /// filter then does just what the centralized filter does.
    fn is_centralized_alone(&self, rule: &Rule) -> bool {
        let (estimator, first) = (self.estimator(), self.sensors().first());
        matches!(rule, Rule::Matrix | Rule::Diagonal | Rule::Scalar | Rule::Intersection)
            && first.is_some_and(|own| own.is_always_applied() && !own.outside && !self.is_relayed(0))
            && !self.has_nonlinear_dynamics()
            // Only guidance takes a restart of the centralized filter to the node.
            && (estimator.guidance || !estimator.recovery)
    }
}

impl KalmanFusion {
    /// Whether the answer to a request depends on the local filters, if only through which sensors are isolated.
    pub fn needs_nodes(model: &Model, request: &Request) -> bool {
        let sensors =
            || model.sensors().iter().enumerate().filter(|(_, own)| own.input().is_none());
        // The center gates a relayed sensor's readings anyway.
        let is_gated_here =
            |(index, own): (usize, &Sensor)| model.is_relayed(index) || own.is_always_applied();
        let is_answered = match &request.rule {
            Rule::Centralized => {
                sensors().count() <= 1
                    || !model.estimator().isolation && sensors().all(is_gated_here)
            }
            rule => model.sensors().len() == 1 && model.is_centralized_alone(rule),
        };
        !is_answered
            || request.cost_method == CostMethod::Local
            || sensors().any(|(_, own)| own.outside || own.retired.is_some())
    }

    /// Whether one sensor takes part at `time`, and the rule makes the centralized estimate of it.
    pub(super) fn is_one_filter(&self, model: &Model, rule: &Rule, time: Time) -> bool {
        self.monitor.sensor_count() == 1
            && model.is_centralized_alone(rule)
            && self.follows(0)
            && self.monitor.is_trusted(model, 0, time)
    }

    /// For requests that [need no nodes](KalmanFusion::needs_nodes). It takes only [`KalmanFusion::absorb_reading`].
    pub fn without_nodes(model: &Model, start: Time) -> Self {
        Self::around(model, start, JointCovariance::new(0, &model.prior()))
    }

    pub fn has_nodes(&self) -> bool {
        !self.joint.is_empty()
    }

    /// Does to the centralized filter and the sensor's health what [`KalmanFusion::absorb`] would.
    #[inline]
    pub fn absorb_reading(&mut self, model: &Model, sensor: usize, reading: &Reading) -> Outcome {
        let settings = &model.sensors()[sensor];
        self.centralized.advance(model, reading.time);
        if settings.input().is_some() {
            self.monitor.absorb_input(model, &mut self.centralized, sensor, reading);
            return Outcome::Applied;
        }
        self.centralized.include_errors_of(model, sensor);
        self.nodes.insert(sensor);
        let outcome = if settings.is_always_applied() && !model.is_relayed(sensor) {
            // With no gate and no vote, nothing can change its health.
            self.centralized.absorb(model, sensor, reading, Gating::Gated);
            Outcome::Applied
        } else {
            self.absorb_gated(model, sensor, reading)
        };
        if self.centralized.has_restarted() && (model.has_inputs() || model.estimator().guidance) {
            self.copy_gates();
        }
        outcome
    }

    fn absorb_gated(&mut self, model: &Model, sensor: usize, reading: &Reading) -> Outcome {
        let outcome = self
            .gate_reading(model, sensor, reading)
            .map_or(Outcome::Undefined, |gated| gated.outcome);
        let applied = !matches!(outcome, Outcome::Rejected | Outcome::Undefined);
        let evidence =
            Evidence { joint: &self.joint, nodes: &self.nodes, sensor, reading, applied };
        self.monitor.absorb(model, &mut self.centralized, &evidence);
        outcome
    }

    /// The centralized filter's belief, if [`KalmanFusion::estimate`] would publish just that, with no caveat.
    #[inline]
    pub fn plain_belief(&self, model: &Model) -> Option<&Gaussian> {
        let (belief @ Gaussian { mean, covariance }, states) =
            (&self.centralized.belief, model.declared());
        let mut is_plain = mean.len() == states
            && model.state().bounds.is_empty()
            && model.estimator().allowance.is_none()
            && model
                .state()
                .angle_units()
                .iter()
                .all(|(angle, turn)| turn.whole(mean[angle]) == 0.0)
            && (0..states).all(|i| covariance.as_slice()[i * (states + 1)] >= 0.0);
        if is_plain {
            self.centralized.for_each_caveat(model, self.time(), |_| true, |_| is_plain = false);
        }
        is_plain.then_some(belief)
    }
}
