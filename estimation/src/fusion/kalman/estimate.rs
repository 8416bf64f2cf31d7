//! Answering a request from the state of a Kalman fusion.

use std::borrow::Cow;

use super::{KalmanFusion, PRIOR_NODE, tracks::Weighted, unwrap_transition};
use crate::{
    Caveat, CostMethod, CostValue, Error, Estimate, Gaussian, Model, Predictor, Request, Rule,
    Time, Transition,
    fusion::{Stack, centralized::Centralized, rules::fuse},
    local::EXACT_RATIO,
};

/// Past this multiple of what is known, the prior's variance leaves too few digits for the rest.
const PRIOR_RANGE: f64 = 1e10;
/// Below this share of its prior, a variance may be what rounding has left of zero.
const ROUNDING_SHARE: f64 = 1e-12;
/// The largest prior variance that [`ROUNDING_SHARE`] is taken of. That share of a vaguer one could be a real variance.
const LARGEST_SCALE: f64 = 1e3;

impl KalmanFusion {
    pub fn estimate(
        &self,
        model: &Model,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        let target = time + request.lead;
        let (mut caveats, mut doubts) = (Vec::new(), Vec::new());
        let fused_at = if request.predictor == Predictor::Flp { target } else { time };
        let tracks = self.tracks(model, time, fused_at);
        let (belief, weights) = match &request.rule {
            Rule::Local(name) => {
                let sensor = model.sensor_index(name).ok_or(Error::NoEstimate)?;
                let weights = (0..self.reported.len()).map(|other| f64::from(other == sensor));
                (self.local_estimate(model, sensor, time, target)?, weights.collect())
            }
            Rule::Centralized if tracks.is_empty() => {
                (predict(model, &self.centralized, time, target)?, Vec::new())
            }
            rule if self.is_one_filter(model, rule, time) => {
                let weights = (0..self.reported.len()).map(|sensor| f64::from(sensor == 0));
                (predict(model, &self.centralized, time, target)?, weights.collect())
            }
            rule => {
                let own = self.fuse_nodes(model, rule, time, fused_at, &mut caveats);
                let (belief, weights) = self.join(model, own, &tracks, &mut caveats)?;
                (self.predict_fused(model, belief, fused_at, target)?, weights)
            }
        };

        let Gaussian { mean, mut covariance } = belief.into_leading(model.declared());
        self.add_caveats(model, time, &request.rule, &mut doubts);
        if !(caveats.is_empty() && doubts.is_empty())
            || (0..mean.len()).any(|i| covariance[(i, i)] < 0.0)
        {
            covariance = covariance.repaired();
        }
        let mut belief =
            Gaussian { mean: model.wrapped(mean), covariance: model.published(covariance) };
        if !belief.is_in_range() {
            return Err(Error::Overflow(target.seconds_since(self.time())));
        }
        caveats.extend(model.state().truncate(&mut belief));
        let costs = self.costs(model, &belief, time, request, &mut caveats)?;
        doubts.retain(|doubt| *doubt != Caveat::DigitsLost || !caveats.contains(doubt));
        caveats.append(&mut doubts);
        Ok(Estimate {
            time: target,
            mean: belief.mean,
            covariance: Some(belief.covariance),
            costs,
            weights,
            caveats,
            sensor_errors: match request.sensor_errors {
                true => model
                    .error_estimates(&self.centralized.belief, target.seconds_since(self.time())),
                false => Vec::new(),
            },
            existence: None,
            modes: Vec::new(),
        })
    }

    /// What a rule makes of our own nodes that take part at `time`, for the time `at`.
    fn fuse_nodes(
        &self,
        model: &Model,
        rule: &Rule,
        time: Time,
        at: Time,
        caveats: &mut Vec<Caveat>,
    ) -> Result<Weighted, Error> {
        // Before any sensor has seen a target, its inputs alone move it.
        if *rule == Rule::Centralized || model.has_inputs() && self.nodes.is_empty() {
            return Ok((predict(model, &self.centralized, time, at)?, Vec::new()));
        }
        let with_prior = *rule == Rule::LeastSquares && self.keeps_prior(model, caveats);
        let fused = self.stack(model, time, at, with_prior).and_then(|(nodes, stack)| {
            Ok((nodes, fuse(model, stack, rule).ok_or(Error::NoEstimate)?))
        });
        let (nodes, fused) = match fused {
            // A wild reading can leave the joint covariance with no digits, or out of range.
            Err(Error::NoEstimate)
                if self.monitor.trusted_nodes(model, &self.nodes, time).next().is_some() =>
            {
                caveats.push(Caveat::DigitsLost);
                return Ok((predict(model, &self.centralized, time, at)?, Vec::new()));
            }
            fused => fused?,
        };
        let mut weights = vec![0.0; self.reported.len()];
        for (node, share) in
            nodes.into_iter().zip(fused.shares).filter(|(node, _)| *node != PRIOR_NODE)
        {
            weights[self.nodes.sensor_of(node)] = share;
        }
        Ok((fused.belief, weights))
    }

    /// Whether rounding has made a node's variance negative where not even all the readings fix the state. The rules
    /// would take that node to know it exactly.
    fn has_lost_a_variance(&self, model: &Model, stack: &Stack) -> bool {
        let is_uncertain = |state: usize| {
            let prior = &model.state().prior.covariance;
            let own =
                (state < prior.rows()).then(|| prior[(state, state)]).filter(|&own| own > 0.0);
            let scale = own.unwrap_or(1.0).min(LARGEST_SCALE);
            self.centralized.belief.covariance[(state, state)].abs() > ROUNDING_SHARE * scale
        };
        (0..stack.members()).any(|member| {
            (0..stack.states())
                .any(|state| stack.variance(member, state) < 0.0 && is_uncertain(state))
        })
    }

    /// The dynamics from the last report to `to`, as seen at `now`, for the joint estimates.
    fn onward(&self, model: &Model, now: Time, to: Time) -> Result<Option<Transition>, Error> {
        let reference = self.reference();
        let transition =
            (to > self.time()).then(|| reference.prediction(model, now, to)).transpose()?;
        Ok(transition.map(|transition| {
            unwrap_transition(model, &self.branch, &reference.belief.mean, Cow::Owned(transition))
                .into_owned()
        }))
    }

    /// The nodes that take part at `time`, and their estimates for the time `at`. There is no estimate if there
    /// are no nodes, or if one has lost its digits.
    fn stack(
        &self,
        model: &Model,
        time: Time,
        at: Time,
        with_prior: bool,
    ) -> Result<(Vec<usize>, Stack), Error> {
        let sensors = self.monitor.trusted_nodes(model, &self.nodes, time);
        let mut nodes = with_prior.then_some(PRIOR_NODE).into_iter().chain(sensors).collect();
        let stack = self.joint.stack(&mut nodes, self.onward(model, time, at)?.as_ref());
        if nodes.len() <= usize::from(with_prior)
            || with_prior && nodes[0] != PRIOR_NODE
            || self.has_lost_a_variance(model, &stack)
        {
            return Err(Error::NoEstimate);
        }
        Ok((nodes, stack))
    }

    fn predict_fused(
        &self,
        model: &Model,
        mut belief: Gaussian,
        from: Time,
        to: Time,
    ) -> Result<Gaussian, Error> {
        if to == from {
            return Ok(belief);
        }
        belief.mean = model.wrapped(belief.mean);
        let reference = self.reference();
        let prior = reference.prior().predicted(&reference.transition(model, from)?);
        Ok(belief.predicted(&model.held_transition(
            (from, to),
            from,
            &belief,
            &prior,
            &reference.inputs,
        )?))
    }

    /// A node's own estimate, predicted from its last update to `time`, as seen at `now`.
    pub(super) fn local_estimate(
        &self,
        model: &Model,
        sensor: usize,
        now: Time,
        time: Time,
    ) -> Result<Gaussian, Error> {
        if self.runs_filter_of(model, sensor) {
            let own = self
                .nodes
                .node_of(sensor)
                .and_then(|node| self.joint.belief(node))
                .ok_or(Error::NoEstimate)?
                .into_leading(model.size());
            return Ok(self
                .onward(model, now, time)?
                .iter()
                .fold(own, |own, onward| own.predicted(onward)));
        }
        let reported = self.reported[sensor].as_ref().ok_or(Error::NoEstimate)?;
        let reference = self.reference();
        // The prior at the report's time is gone, but its effect on the noise since is known.
        let is_random =
            !model.dynamics().matrix_noise.is_empty() && !model.sensors()[sensor].outside;
        let node = self.nodes.node_of(sensor).filter(|_| is_random);
        let since = node.and_then(|node| self.joint.pending(node));
        let (belief, from) = match since {
            Some(since) => (reported.belief.predicted(since), self.time()),
            None => (reported.belief.clone(), reported.time),
        };
        Ok(belief.predicted(&model.held_transition(
            (from, time),
            now,
            &belief,
            reference.prior(),
            &reference.inputs,
        )?))
    }

    /// Whether the prior node is still of use. If not, a caveat says so.
    fn keeps_prior(&self, model: &Model, caveats: &mut Vec<Caveat>) -> bool {
        let (initial, known) =
            (&model.state().prior.covariance, &self.reference().belief.covariance);
        let keeps = self.joint.belief(PRIOR_NODE).is_some_and(|prior| {
            (0..model.declared()).all(|i| {
                let (variance, scale) =
                    (prior.covariance[(i, i)], initial[(i, i)].max(known[(i, i)]));
                variance <= PRIOR_RANGE * scale || scale <= EXACT_RATIO * variance
            })
        });
        if !keeps {
            add_once(caveats, Caveat::PriorRetired);
        }
        keeps
    }

    fn costs(
        &self,
        model: &Model,
        belief: &Gaussian,
        time: Time,
        request: &Request,
        caveats: &mut Vec<Caveat>,
    ) -> Result<Vec<Option<CostValue>>, Error> {
        let target = time + request.lead;
        // The nodes' own estimates know nothing of bounds.
        let local = request.cost_method == CostMethod::Local
            && !request.costs.is_empty()
            && !request.costs.iter().any(|cost| cost.meets_bounds(model.state()));
        let has_nodes = || self.monitor.trusted_nodes(model, &self.nodes, time).next().is_some();
        if local && has_nodes() && self.keeps_prior(model, caveats) {
            match self.stack(model, time, target, true) {
                Ok((_, mut stack)) => {
                    let (allowance, elapsed) =
                        (&model.estimator().allowance, model.elapsed(target));
                    allowance.iter().for_each(|allowance| stack.allow_after_first(allowance));
                    return request
                        .costs
                        .iter()
                        .map(|cost| cost.fuse_local(&stack, elapsed))
                        .collect();
                }
                Err(Error::NoEstimate) => add_once(caveats, Caveat::DigitsLost),
                Err(error) => return Err(error),
            }
        }
        Ok(request
            .costs
            .iter()
            .map(|cost| cost.within(model.state(), belief, model.elapsed(target)))
            .collect())
    }

    fn add_caveats(&self, model: &Model, time: Time, rule: &Rule, caveats: &mut Vec<Caveat>) {
        for node in self.monitor.trusted_nodes(model, &self.nodes, time) {
            let sensor = self.nodes.sensor_of(node);
            let name = &model.sensors()[sensor].name;
            if matches!(rule, Rule::Local(chosen) if chosen != name) {
                continue;
            }
            if self.monitor.is_in_conflict(sensor) {
                caveats.push(Caveat::Conflict(name.clone()));
            }
            if *rule != Rule::Centralized
                && !self.has_taken_over
                && self.reported[sensor].as_ref().is_some_and(|reported| reported.unguided)
            {
                caveats.push(Caveat::Unguided(name.clone()));
            }
        }
        let counts = |sensor| self.monitor.is_trusted(model, sensor, time);
        self.centralized.for_each_caveat(model, time, counts, |caveat| caveats.push(caveat));
    }
}

fn predict(model: &Model, filter: &Centralized, now: Time, time: Time) -> Result<Gaussian, Error> {
    let belief = model.without_errors(&filter.belief);
    if time == filter.time {
        return Ok(belief.into_owned());
    }
    Ok(belief.predicted(&filter.prediction(model, now, time)?))
}

pub(super) fn add_once(caveats: &mut Vec<Caveat>, caveat: Caveat) {
    if !caveats.contains(&caveat) {
        caveats.push(caveat);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Cost, Dynamics, Estimator, Formula, LocalFilter, Mapping, Matrix, Operator, Reading,
        Sensor, State,
    };

    /// The prior 10¹² is so vague that the true variance, ½, is less than what rounding leaves of it.
    #[test]
    fn a_node_with_a_negative_variance_is_not_taken_to_be_exact() {
        let scalar = |value| Matrix::from_diagonal(&[value]);
        let x = || Formula::Variable(0);
        let square = Cost::new("square", &Formula::binary(Operator::Multiply, x(), x())).unwrap();
        for prior in [1e4, 1e12] {
            let belief = Gaussian { mean: [0.0].into(), covariance: scalar(prior) };
            let sensor = |name| Sensor::new(name, Mapping::matrix(scalar(1.0)), scalar(1.0).into());
            let model = Model::new(
                State::new(vec!["x".into()], belief),
                Dynamics::continuous(Mapping::matrix(scalar(0.0)), scalar(1.0).into()),
                vec![sensor("a"), sensor("b")],
                Vec::new(),
                Estimator::default(),
            )
            .unwrap();
            let (time, mut fusion) = (model.start(), KalmanFusion::new(&model, model.start()));
            for (sensor, value) in [(0, 2.0), (1, 4.0)] {
                let mut filter = LocalFilter::new(&model, sensor);
                let report = filter.absorb(&model, Reading::new(time, [value]), None).unwrap();
                fusion.absorb(&model, sensor, &report);
            }
            let wild = Gaussian { mean: [500.0].into(), covariance: scalar(-3.0) };
            fusion.joint.restart(fusion.nodes.node_of(1).unwrap(), wild);

            let mut request = Request::new(Rule::Matrix);
            (request.costs, request.cost_method) = (vec![square.clone()], CostMethod::Local);
            let estimate = fusion.estimate(&model, time, &request).unwrap();
            assert!(estimate.caveats.contains(&Caveat::DigitsLost), "{prior}");
            assert!((estimate.mean[0] - 3.0).abs() < 1e-3, "{prior}");
            assert!((estimate.covariance.unwrap()[(0, 0)] - 0.5).abs() < 1e-3, "{prior}");
            // For N(3, ½), E[x²] = 9½ and Var[x²] = 18½.
            let CostValue { mean, variance } = estimate.costs[0].unwrap();
            assert!(
                (mean - 9.5).abs() < 0.01 && (variance.unwrap() - 18.5).abs() < 0.01,
                "{prior}"
            );
        }
    }
}
