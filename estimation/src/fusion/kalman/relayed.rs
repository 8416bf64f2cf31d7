//! Running the local filters at the center.
//!
//! Only the center has the inputs, so in a model with inputs only it can move an estimate from one reading
//! to the next. Nodes then relay their readings, and each local filter lives in the joint covariance. It
//! gates, linearises and anchors at the reference filter, as a node with perfect guidance would.
//!
//! A sensor with error states is relayed too, so that the other nodes need not know of those states.
//!
//! The center also takes over once a node has linearised far from the state, since that node's
//! covariance, and so every later gain of it, is then wrong.

use millman_records::{format1, stored_as};

use super::{JointCovariance, KalmanFusion, PRIOR_NODE};
use crate::{
    Model, Observation, Outcome, Reading, Time, Update,
    angle::Angles,
    local::{Gate, anchor, is_ill_conditioned},
};

/// The weight of a reading in a [`Tally`]'s NIS, which so covers about the last twenty.
const NIS_WEIGHT: f64 = 0.05;
/// NIS per component above this counts as this, so that one wild reading fades from the mean.
const NIS_CAP: f64 = 1e6;

/// What has become of one sensor's readings, where the center runs its filter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tally {
    /// How many failed the outlier gate.
    pub rejected: u64,
    /// How many came where the sensor's formula or noise was undefined.
    pub undefined: u64,
    /// When the estimate last gave way to readings that kept failing the gate.
    pub recovered: Option<Time>,
    /// The recent normalised innovation squared per component, of those that were applied.
    pub nis: Option<f64>,
}

impl Tally {
    fn count(&mut self, reading: &Reading, outcome: Outcome, nis: f64) {
        if outcome == Outcome::Rejected {
            self.rejected += 1;
            return;
        }
        if outcome == Outcome::Recovered {
            self.recovered = Some(reading.time);
        }
        let own = (nis / reading.degrees() as f64).min(NIS_CAP);
        self.nis = Some(self.nis.map_or(own, |mean| mean + NIS_WEIGHT * (own - mean)));
    }
}

/// What a local filter keeps beside its estimate.
#[derive(Clone, Debug, Default)]
pub(super) struct RelayedFilter {
    gate: Gate,
    pub tally: Tally,
}

impl KalmanFusion {
    pub fn tallies(&self) -> Vec<Tally> {
        self.relayed.iter().map(|filter| filter.tally).collect()
    }

    pub(super) fn runs_filter_of(&self, model: &Model, sensor: usize) -> bool {
        model.is_relayed(sensor) || self.has_taken_over && !model.sensors()[sensor].outside
    }

    /// Whether a node has linearised a reading so far from the reference that its update is wrong.
    pub(super) fn is_astray(
        &self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        update: &Update,
    ) -> bool {
        let (reference, estimator) = (self.reference(), model.estimator());
        !self.has_taken_over
            && estimator.recovery
            && estimator.guidance
            && reference
                .measurement(model, sensor, reading)
                .is_astray(&update.observation, &model.without_errors(&reference.belief))
    }

    pub(super) fn take_over(&mut self) {
        self.has_taken_over = true;
        self.copy_gates();
    }

    fn copy_gates(&mut self) {
        let gates = self.centralized.gates();
        self.relayed.resize(self.relayed.len().max(gates.len()), RelayedFilter::default());
        self.relayed.iter_mut().zip(gates).for_each(|(filter, gate)| filter.gate = gate.clone());
    }

    /// Starts every local filter from the centralized estimate, as from a new prior that they all share.
    pub(super) fn restart_all(&mut self, model: &Model) {
        if !model.has_inputs() && !model.estimator().guidance {
            return;
        }
        self.has_taken_over = !model.has_inputs();
        self.copy_gates();
        let mut belief = self.centralized.belief.clone();
        let sensors =
            (PRIOR_NODE + 1..self.nodes.len(model)).map(|node| self.nodes.sensor_of(node));
        let prior = (Vec::from_iter(0..model.size()), &[][..]);
        let locals = sensors.map(|sensor| (model.local_states(sensor), model.wanders_of(sensor)));
        model.pad(&mut belief, model.full_size());
        self.joint =
            JointCovariance::sharing(&belief, &Vec::from_iter([prior].into_iter().chain(locals)));
        self.branch = belief.mean.resized(model.size());
    }

    /// Goes on counting from where an earlier life of the target stopped.
    pub fn carry_tallies(&mut self, earlier: &Self) {
        let carry = |old: &RelayedFilter| RelayedFilter { gate: Gate::default(), tally: old.tally };
        self.relayed = earlier.relayed.iter().map(carry).collect();
    }

    /// Takes a reading of an input. The centralized filter holds its values.
    pub(super) fn absorb_input(&mut self, model: &Model, sensor: usize, reading: &Reading) {
        // A tracker's estimate has moved by the values that are about to be replaced.
        for tracker in (0..self.reported.len()).filter(|&other| model.sensors()[other].outside) {
            if self.reported[tracker].is_some() {
                let moved = self.local_estimate(model, tracker, reading.time, reading.time).ok();
                self.reported[tracker] =
                    self.reported[tracker].take().zip(moved).map(|(mut track, belief)| {
                        (track.time, track.belief) = (reading.time, belief);
                        track
                    });
            }
        }
        self.monitor.absorb_input(model, &mut self.centralized, sensor, reading);
    }

    /// Updates a sensor's local filter with its reading. False if it was not applied.
    pub(super) fn filter_reading(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
    ) -> bool {
        self.relayed.resize(self.relayed.len().max(sensor + 1), RelayedFilter::default());
        let (reference, settings) = (self.reference(), &model.sensors()[sensor]);
        let Some(observation) = reference.observe(model, sensor, reading) else {
            self.relayed[sensor].tally.undefined += u64::from(model.is_relayed(sensor));
            return false;
        };
        let nis = observation.correct(model, &mut reference.belief.clone()).nis;
        let RelayedFilter { gate, tally } = &mut self.relayed[sensor];
        let outcome = gate.test(settings, reading, nis);
        // After a takeover, a node's own reports still tell what became of its readings.
        if model.is_relayed(sensor) {
            tally.count(reading, outcome, nis);
        }
        if outcome == Outcome::Rejected {
            return false;
        }

        let observation = model.localized(sensor, observation);
        self.anchor_node(model, sensor, &observation);
        let belief = self.nodes.node_of(sensor).and_then(|node| self.joint.belief(node));
        let gain = belief.and_then(|mut belief| {
            if outcome == Outcome::Recovered {
                Gate::widen(model, &mut belief, settings, nis);
            }
            observation.correct(model, &mut belief).gain
        });
        let Some(gain) = gain else { return false };
        self.repeat_update(model, sensor, &Update { gain, observation }, settings.angle_units());
        true
    }

    /// Anchors or restarts a local filter whose variances have run away.
    fn anchor_node(&mut self, model: &Model, sensor: usize, observation: &Observation) {
        let Some(belief) = self.nodes.node_of(sensor).and_then(|node| self.joint.belief(node))
        else {
            return self.restart(model, sensor);
        };
        let ill_conditioned = is_ill_conditioned(observation, &belief.covariance);
        let [own, guidance] =
            [&belief, &self.reference().belief].map(|belief| model.without_errors(belief));
        if model.estimator().anchoring
            && let Some(Update { gain, mut observation }) =
                anchor(model, &own, &guidance, ill_conditioned)
        {
            // An anchor leaves the error states alone.
            let (rows, size) = (model.size(), belief.mean.len());
            (observation.point, observation.matrix) =
                (observation.point.resized(size), observation.matrix.resized(rows, size));
            self.repeat_update(
                model,
                sensor,
                &Update { gain: gain.resized(size, rows), observation },
                Angles::NONE,
            );
        }
    }
}

stored_as!(struct RelayedFilter => format1::RelayedFilter { gate, tally });
stored_as!(struct Tally => format1::Tally { rejected, undefined, recovered, nis });
