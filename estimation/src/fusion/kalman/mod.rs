//! Following Kalman nodes at the center.
//!
//! The center repeats each node's update, with the node's gain, on its own copy of the node's
//! estimate. For a linear model the copy is the node's estimate. It also stays consistent
//! with the joint covariance when a report is lost, and when the nodes linearised nonlinear
//! dynamics at different points.

mod estimate;
mod tracks;

use millman_records::{format1, stored_as};

use super::{
    Action, Health,
    joint::JointCovariance,
    monitor::{Evidence, Monitor},
    seats::{PRIOR_NODE, Seats},
    stack::KNOWN_ANGLE,
};
use crate::{
    Gaussian, Model, Report, Sensor, Time, Transition, Update, Vector,
    angle::whole_turns,
    local::{RUNAWAY, restart},
};

#[derive(Clone, Debug)]
pub(super) struct KalmanFusion {
    joint: JointCovariance,
    /// Holds the centralized filter, along whose path nonlinear dynamics are linearised.
    monitor: Monitor,
    /// A recent estimate, whose angles mark the turn that the joint estimates are on.
    turn: Vector,
    claims: Vec<Option<Claim>>,
}

/// What a node said of its own estimate at its last update.
#[derive(Clone, Debug)]
struct Claim {
    time: Time,
    belief: Gaussian,
    unguided: bool,
}

impl KalmanFusion {
    pub fn new(model: &Model, start: Time) -> Self {
        let (prior, monitor) = (model.prior(), Monitor::new(model, start));
        let is_seated = matches!(monitor.seats, Seats::All);
        let claim = |sensor: &Sensor| {
            (is_seated && !sensor.outside).then(|| Claim {
                time: start,
                belief: prior.clone(),
                unguided: false,
            })
        };
        Self {
            joint: JointCovariance::new(
                1 + if is_seated { model.sensors().len() } else { 0 },
                &prior,
            ),
            claims: model.sensors().iter().map(claim).collect(),
            turn: prior.mean,
            monitor,
        }
    }

    pub fn extend(&mut self, model: &Model) {
        if matches!(self.monitor.seats, Seats::All) {
            self.joint.extend(1 + model.sensors().len());
        }
        self.monitor.extend(model);
        self.claims.resize(model.sensors().len(), None);
    }

    /// Whether any sensor takes part.
    pub fn has_begun(&self) -> bool {
        !matches!(&self.monitor.seats, Seats::Taken(sensors) if sensors.is_empty())
            || self.claims.iter().any(Option::is_some)
    }

    pub fn time(&self) -> Time {
        self.monitor.centralized().time
    }

    pub fn reference(&self) -> &Gaussian {
        &self.monitor.reference().belief
    }

    pub fn health(&self, sensor: usize) -> Health {
        self.monitor.health(sensor).clone()
    }

    pub fn absorb(&mut self, model: &Model, sensor: usize, report: &Report) {
        let reading = &report.reading;
        let outside = model.sensors()[sensor].outside;
        self.advance(model, reading.time);
        if !outside {
            self.seat(model, sensor);
        }
        if let Some(anchor) = &report.anchor {
            self.follow(model, sensor, anchor, &[]);
        }
        if let Some(update) = &report.update {
            self.follow(model, sensor, update, &model.sensors()[sensor].angles);
        }
        if let Some(covariance) = report
            .covariance
            .clone()
            .filter(|_| outside || report.anchor.is_some() || report.update.is_some())
        {
            let belief = Gaussian { mean: report.mean.clone(), covariance };
            self.claims[sensor] =
                Some(Claim { time: reading.time, belief, unguided: report.unguided });
        }
        let evidence =
            Evidence { joint: &self.joint, sensor, reading, applied: report.update.is_some() };
        if self.monitor.absorb(model, &evidence) {
            self.restart(model, sensor);
        }
    }

    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) {
        if self.monitor.act(model, sensor, time, action) {
            self.restart(model, sensor);
        }
    }

    /// A sensor that sees the target for the first time knows what the prior does. Once that is
    /// too vague to compute with, it starts from the center's estimate instead.
    fn seat(&mut self, model: &Model, sensor: usize) {
        let Seats::Taken(seated) = &mut self.monitor.seats else { return };
        if seated.contains(&sensor) {
            return;
        }
        seated.push(sensor);
        let node = self.joint.append_twin(PRIOR_NODE);
        let (initial, known) = (&model.state().prior.covariance, &self.reference().covariance);
        let is_usable = self.joint.belief(node).is_some_and(|own| {
            (0..model.declared())
                .all(|i| own.covariance[(i, i)] <= RUNAWAY * initial[(i, i)].max(known[(i, i)]))
        });
        if !is_usable {
            self.restart(model, sensor);
        }
    }

    fn advance(&mut self, model: &Model, time: Time) {
        let from = self.reference().mean.clone();
        if let Some(transition) = self.monitor.advance(model, time) {
            let transition = self.onto_turn(model, &from, transition);
            self.joint.advance(&transition);
            self.turn = transition.move_mean(&self.on_turn(model, from));
        }
    }

    /// The same state with its angles on the joint estimates' turn.
    fn on_turn(&self, model: &Model, mut state: Vector) -> Vector {
        for &angle in &model.state().angles {
            state[angle] += whole_turns(self.turn[angle] - state[angle]);
        }
        state
    }

    /// Prefixes a transition, linearised at `point`, with the whole turns that bring the joint
    /// estimates to that point's side of ±π.
    fn onto_turn(&self, model: &Model, point: &Vector, mut transition: Transition) -> Transition {
        for &angle in &model.state().angles {
            let turns = whole_turns(point[angle] - self.turn[angle]);
            transition.offset.add_scaled(turns, &transition.matrix.column(angle));
        }
        transition
    }

    /// Forgets a node's past, as anchoring with K = I does.
    fn restart(&mut self, model: &Model, sensor: usize) {
        let Some(node) = self.monitor.seats.node_of(sensor) else { return };
        let anchor = restart(self.reference()).observation;
        let belief = Gaussian { mean: self.on_turn(model, anchor.point), covariance: anchor.noise };
        self.joint.restart(node, belief);
    }

    /// x ← x + K(r + H(point − x)), P ← APAᵀ + KRKᵀ. The listed components of r are angles.
    fn follow(&mut self, model: &Model, sensor: usize, update: &Update, angles: &[usize]) {
        let Some(node) = self.monitor.seats.node_of(sensor) else { return };
        let before = self.joint.belief(node).or_else(|| {
            self.restart(model, sensor);
            self.joint.belief(node)
        });
        let Some(before) = before else { return };
        let (Gaussian { mut mean, covariance }, error_map) =
            update.shift(&before, &self.innovation(model, update, angles, &before));
        for &angle in
            model.state().angles.iter().filter(|&&angle| covariance[(angle, angle)] < KNOWN_ANGLE)
        {
            mean[angle] += whole_turns(self.turn[angle] - mean[angle]);
        }
        self.joint.update(node, &error_map, Gaussian { mean, covariance });
    }

    /// r + H(point − x), on the right turn.
    ///
    /// A node that hardly knows an angle may be wrong by more than π, and wrapping that error
    /// would break its correlations. So such an angle takes its turn from the center instead.
    fn innovation(
        &self,
        model: &Model,
        update: &Update,
        angles: &[usize],
        belief: &Gaussian,
    ) -> Vector {
        let observation = &update.observation;
        let (mut point, mut residual) = (observation.point.clone(), observation.residual.clone());
        let mut near = residual.clone();
        for &angle in &model.state().angles {
            let known = belief.covariance[(angle, angle)] < KNOWN_ANGLE;
            let pivot = if known { belief.mean[angle] } else { self.turn[angle] };
            point[angle] += whole_turns(pivot - point[angle]);
            near.add_scaled(point[angle] - pivot, &observation.matrix.column(angle));
        }
        for &component in angles {
            residual[component] -= whole_turns(near[component]);
        }
        &observation.matrix * &(point - &belief.mean) + &residual
    }
}

stored_as!(struct KalmanFusion => format1::KalmanFusion { joint, monitor, turn, claims });
stored_as!(struct Claim => format1::Claim { time, belief, unguided });
