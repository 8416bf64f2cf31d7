//! Following Kalman nodes at the center.
//!
//! The center repeats each node's update, with the node's gain, on its own copy of the node's
//! estimate. For a linear model the copy is the node's estimate. It also stays consistent
//! with the joint covariance when a report is lost, and when the nodes linearised nonlinear
//! dynamics at different points.

mod estimate;
mod relayed;
mod single;
mod tracks;

use std::borrow::Cow;

use millman_records::{Stored, format1, stored_as};

use self::relayed::RelayedFilter;

use super::{
    Action,
    centralized::Centralized,
    joint::JointCovariance,
    monitor::{Evidence, Monitor},
    node_index::{NodeIndex, PRIOR_NODE},
};
use crate::{
    Gaussian, Model, Report, Sensor, Time, Transition, Update, Vector,
    angle::Angles,
    local::{RUNAWAY_RATIO, restart},
    prefetch::{Part, prefetch},
};

#[derive(Clone, Debug)]
pub(super) struct KalmanFusion {
    /// The center's copy of each node's estimate, and the covariances between their errors.
    joint: JointCovariance,
    nodes: NodeIndex,
    /// One filter over all trusted readings. Nonlinear dynamics are linearised along its path.
    centralized: Centralized,
    monitor: Monitor,
    /// A recent estimate. Angles in `joint` are not wrapped, and are kept within ±π of this one's.
    branch: Vector,
    /// One per sensor.
    reported: Vec<Option<Reported>>,
    /// Where the center runs the local filters: one per sensor, up to the last that has read.
    relayed: Vec<RelayedFilter>,
    /// Whether it does so because the nodes' own updates have gone astray.
    has_taken_over: bool,
}

/// A node's own estimate, as it reported it at its last update.
#[derive(Clone, Debug)]
struct Reported {
    time: Time,
    belief: Gaussian,
    unguided: bool,
}

impl KalmanFusion {
    pub fn new(model: &Model, start: Time) -> Self {
        let (prior, nodes) = (model.prior(), NodeIndex::new(model));
        let mut joint = JointCovariance::new(nodes.len(model), &prior);
        for node in PRIOR_NODE + 1..nodes.len(model) {
            joint.append_wanders(node, model.wanders_of(nodes.sensor_of(node)));
        }
        Self::around(model, start, joint)
    }

    fn around(model: &Model, start: Time, joint: JointCovariance) -> Self {
        let (prior, nodes) = (model.prior(), NodeIndex::new(model));
        let at_prior = |(index, sensor): (usize, &Sensor)| {
            (nodes.node_of(index).is_some() && !sensor.outside && !model.is_relayed(index))
                .then(|| Reported { time: start, belief: prior.clone(), unguided: false })
        };
        Self {
            joint,
            reported: model.sensors().iter().enumerate().map(at_prior).collect(),
            nodes,
            centralized: Centralized::starting_at(model, start),
            monitor: Monitor::new(model, start),
            branch: prior.mean,
            relayed: Vec::new(),
            has_taken_over: false,
        }
    }

    /// For a track, whose local filters all start from what was known of it when it was confirmed.
    pub fn from_belief(model: &Model, time: Time, belief: Gaussian) -> Self {
        let mut fusion = Self::new(model, time);
        // The estimate's error is correlated with these sensors' error states, so they cannot join later.
        for sensor in 0..model.sensors().len() {
            let places = model.places_of_errors(sensor);
            if !places.is_empty() && places.end <= belief.mean.len() {
                fusion.nodes.insert(sensor);
            }
        }
        fusion.centralized.belief = belief;
        fusion.share_estimate(model);
        fusion
    }

    pub fn extend(&mut self, model: &Model) {
        self.joint.extend(self.nodes.len(model));
        self.monitor.extend(model, self.time());
        self.reported.resize(model.sensors().len(), None);
    }

    /// Whether any sensor takes part.
    pub fn has_begun(&self) -> bool {
        !self.nodes.is_empty()
            || self.reported.iter().any(Option::is_some)
            || self.centralized.inputs.has_readings()
    }

    /// Whether a sensor has a node in the joint covariance.
    pub fn follows(&self, sensor: usize) -> bool {
        self.nodes.node_of(sensor).is_some()
    }

    pub fn time(&self) -> Time {
        self.centralized.time
    }

    /// The filter to linearise at and to guide the nodes by: the centralized one, less any sensor
    /// that is in doubt.
    pub fn reference(&self) -> &Centralized {
        self.monitor.subfilter().unwrap_or(&self.centralized)
    }

    #[inline]
    pub fn prefetch(&self, part: Part) {
        match part {
            Part::Fields => prefetch(self),
            Part::Covariance => self.centralized.belief.covariance.prefetch(),
            Part::Nodes => {
                self.joint.prefetch_nodes();
                self.nodes.prefetch();
                self.centralized.prefetch();
                self.monitor.prefetch();
                prefetch(&self.relayed[..]);
            }
            Part::Blocks => {
                self.joint.prefetch_blocks();
                self.centralized.last_transition().into_iter().for_each(Transition::prefetch);
            }
        }
    }

    pub fn absorb(&mut self, model: &Model, sensor: usize, report: &Report) {
        let reading = &report.reading;
        let outside = model.sensors()[sensor].outside;
        self.advance(model, reading.time);
        if model.sensors()[sensor].input().is_some() {
            return self.absorb_input(model, sensor, reading);
        }
        self.centralized.include_errors_of(model, sensor);
        self.monitor.include_errors_of(model, sensor);
        self.joint.catch_up();
        if !outside && self.nodes.insert(sensor) {
            self.add_node(model, sensor);
        }
        self.audit(model, sensor, report);
        if let Some(anchor) = report.anchor.as_ref().filter(|_| !self.has_taken_over) {
            self.repeat_update(model, sensor, anchor, Angles::NONE);
        }
        if let Some(update) = report.update.as_ref().filter(|_| !self.has_taken_over) {
            self.repeat_update(model, sensor, update, model.sensors()[sensor].angle_units());
        }
        let is_new = outside || report.anchor.is_some() || report.update.is_some();
        if let Some(covariance) = report.covariance.clone().filter(|_| is_new) {
            let belief = Gaussian { mean: report.mean.clone(), covariance };
            self.reported[sensor] =
                Some(Reported { time: reading.time, belief, unguided: report.unguided });
        }
        let applied = if self.runs_filter_of(model, sensor) {
            self.filter_reading(model, sensor, reading)
        } else {
            report.update.is_some()
        };
        let evidence =
            Evidence { joint: &self.joint, nodes: &self.nodes, sensor, reading, applied };
        if self.monitor.absorb(model, &mut self.centralized, &evidence) {
            self.restart(model, sensor);
        }
        if self.centralized.has_restarted() {
            self.restart_all(model);
        }
    }

    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) {
        if self.monitor.act(model, &mut self.centralized, (sensor, time, action)) {
            self.joint.catch_up();
            self.restart(model, sensor);
        }
    }

    /// A sensor that sees the target for the first time knows what the prior does. Once that is
    /// too vague to compute with, it starts from the center's estimate instead.
    fn add_node(&mut self, model: &Model, sensor: usize) {
        let node = self.joint.append_twin(PRIOR_NODE);
        self.joint.append_wanders(node, model.wanders_of(sensor));
        let initial = &model.state().prior.covariance;
        let known = &self.reference().belief.covariance;
        let is_usable = self.joint.belief(node).is_some_and(|own| {
            (0..model.declared()).all(|i| {
                own.covariance[(i, i)] <= RUNAWAY_RATIO * initial[(i, i)].max(known[(i, i)])
            })
        });
        if !is_usable {
            self.restart(model, sensor);
        }
    }

    /// Moves every filter on to `time`, and the joint estimates by the reference's transition.
    fn advance(&mut self, model: &Model, time: Time) {
        let from = Vector::from(&self.reference().belief.mean[..self.branch.len()]);
        if !model.error_states().is_empty() {
            self.joint.age(time.seconds_since(self.time()).max(0.0));
        }
        let of_subfilter = self.monitor.advance(model, &self.centralized, time);
        let of_centralized = self.centralized.advance(model, time);
        let Some(transition) = of_subfilter.or(of_centralized) else { return };
        let transition = unwrap_transition(model, &self.branch, &from, Cow::Borrowed(transition));
        if model.has_inputs() {
            self.joint.defer(&transition);
        } else {
            self.joint.advance(&transition);
        }
        self.branch = transition.move_mean(&unwrapped(model, &self.branch, from));
    }

    /// Forgets a node's past, as anchoring with K = I does. Its error states go back to their prior.
    fn restart(&mut self, model: &Model, sensor: usize) {
        let Some(node) = self.nodes.node_of(sensor) else { return };
        let anchor = restart(&model.without_errors(&self.reference().belief)).observation;
        let belief = Gaussian {
            mean: unwrapped(model, &self.branch, anchor.point),
            covariance: anchor.noise,
        };
        self.joint.restart(node, belief);
        self.joint.append_wanders(node, model.wanders_of(sensor));
    }

    /// x ← x + K(r + H(point − x)), P ← APAᵀ + KRKᵀ. The listed components of r are angles.
    fn repeat_update(&mut self, model: &Model, sensor: usize, update: &Update, angles: Angles) {
        let Some(node) = self.nodes.node_of(sensor) else { return };
        let before = self.joint.belief(node).or_else(|| {
            self.restart(model, sensor);
            self.joint.belief(node)
        });
        let Some(before) = before else { return };
        let (Gaussian { mut mean, covariance }, error_map) =
            update.shift(&before, &self.innovation(model, update, angles, &before));
        for (angle, turn) in model.state().angle_units().iter() {
            if turn.is_known(covariance[(angle, angle)]) {
                mean[angle] += turn.whole(self.branch[angle] - mean[angle]);
            }
        }
        self.joint.update(node, &error_map, Gaussian { mean, covariance });
    }

    /// r + H(point − x), with its angles unwrapped.
    ///
    /// A node that hardly knows an angle may be wrong by more than π, and wrapping that error
    /// would break its correlations. So such an angle is unwrapped about the center's estimate instead.
    fn innovation(
        &self,
        model: &Model,
        update: &Update,
        angles: Angles,
        belief: &Gaussian,
    ) -> Vector {
        let observation = &update.observation;
        if model.state().angles.is_empty() && angles.0.is_empty() {
            return &observation.matrix * &(&observation.point - &belief.mean)
                + &observation.residual;
        }
        let (mut point, mut residual) = (observation.point.clone(), observation.residual.clone());
        let mut near = residual.clone();
        for (angle, turn) in model.state().angle_units().iter() {
            let known = turn.is_known(belief.covariance[(angle, angle)]);
            let pivot = if known { belief.mean[angle] } else { self.branch[angle] };
            point[angle] += turn.whole(pivot - point[angle]);
            near.add_scaled(point[angle] - pivot, &observation.matrix.column(angle));
        }
        for (component, turn) in angles.iter() {
            residual[component] -= turn.whole(near[component]);
        }
        &observation.matrix * &(point - &belief.mean) + &residual
    }
}

/// The same state with its angles unwrapped, to within ±π of those of `branch`.
fn unwrapped(model: &Model, branch: &Vector, mut state: Vector) -> Vector {
    for (angle, turn) in model.state().angle_units().iter() {
        state[angle] += turn.whole(branch[angle] - state[angle]);
    }
    state
}

/// Prefixes a transition, linearised at `point`, with the multiples of 2π that bring angles near those
/// of `branch` to that point's.
fn unwrap_transition<'a>(
    model: &Model,
    branch: &Vector,
    point: &Vector,
    mut transition: Cow<'a, Transition>,
) -> Cow<'a, Transition> {
    for (angle, turn) in model.state().angle_units().iter() {
        let turns = turn.whole(point[angle] - branch[angle]);
        if turns != 0.0 {
            let Transition { matrix, offset, .. } = transition.to_mut();
            offset.add_scaled(turns, &matrix.column(angle));
        }
    }
    transition
}

impl Stored for KalmanFusion {
    type Record = format1::KalmanFusion;

    fn to_record(&self) -> Self::Record {
        let Self { joint, nodes, centralized, monitor, branch, reported, relayed, has_taken_over } =
            self;
        format1::KalmanFusion {
            joint: joint.to_record(),
            monitor: monitor.to_record(centralized, nodes),
            turn: branch.to_record(),
            claims: reported.to_record(),
            relayed: relayed.to_record(),
            has_taken_over: *has_taken_over,
        }
    }

    fn from_record(record: Self::Record) -> Self {
        let (monitor, centralized, nodes) = Monitor::from_record(record.monitor);
        Self {
            joint: Stored::from_record(record.joint),
            nodes,
            centralized,
            monitor,
            branch: Stored::from_record(record.turn),
            reported: Stored::from_record(record.claims),
            relayed: Stored::from_record(record.relayed),
            has_taken_over: record.has_taken_over,
        }
    }
}

stored_as!(struct Reported => format1::Claim { time, belief, unguided });
