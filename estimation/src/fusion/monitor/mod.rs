//! Fault detection and isolation.
//!
//! After each update, a node's estimate is tested against the other nodes' ([`agreement`]). If it
//! is outvoted several times in a row, and the other sensors' readings bear that out
//! ([`confirmation`]), its sensor is isolated and the centralized filter is run again without it
//! ([`reading_log`]). It is readmitted after a run of readings that fit ([`statistics`]).

mod agreement;
mod confirmation;
mod health;
mod reading_log;
mod statistics;

use millman_records::{Stored, format1, stored_as};

pub use self::health::{Action, Health, Reason, Standing};
use self::{
    agreement::{Agreement, distance_from_centralized, vote},
    confirmation::{FaultHypothesis, confirm, tail_allowance},
    reading_log::{Entry, ReadingLog},
    statistics::{NIS_CAP, READMISSION_READINGS, SensorStatistics},
};
use super::{
    centralized::{Centralized, Gating},
    joint::JointCovariance,
    node_index::NodeIndex,
};
use crate::{Model, Reading, Time, Transition, chi_square_quantile, prefetch::prefetch};

/// The share of sound estimates that pass one agreement test.
const CONFIDENCE: f64 = 1.0 - 1e-6;
/// Failed tests in a row before the readings are asked to confirm a fault. Fewer may be one outlier.
const FAILURES_TO_CONFIRM: u32 = 3;
/// Spaced confirmations come whenever the failures have grown by about one part in this many.
const CONFIRMATION_SPACING: u32 = 4;

/// A statistic of this many times the threshold counts as all those failures at once.
const GROSS_FAILURE_RATIO: f64 = 10.0;
/// The full test is skipped while a node's distance from the centralized estimate is below this
/// share of the threshold. That distance is cheap, but only approximates the test's statistic.
const SCREENING_RATIO: f64 = 0.6;
/// The full test costs O(L³), so it runs at most this often in one round of L sensors' reports,
const TESTS_PER_ROUND: usize = 8;
/// unless the sensor has just failed one, or its NIS per component has reached this: two sigma.
const URGENT_NIS: f64 = 4.0;
/// A node is tested against at most so many others, spread evenly over a larger fleet.
const MAX_COMPARED_NODES: usize = 64;
/// The factor on the threshold under random matrices, whose errors have heavy tails.
const RANDOM_MATRIX_RATIO: f64 = 2.0;
/// Rejected readings in a row that make a node suspect.
const REJECTIONS_TO_SUSPECT: u32 = 5;
/// An NIS per component that no noise explains: ten sigma.
const GROSS_NIS: f64 = 100.0;
/// The weight of a reading in the mean NIS, which so covers about the last hundred.
const MEAN_NIS_WEIGHT: f64 = 0.01;

/// Which sensors are trusted, and the statistics that decide it.
#[derive(Clone, Debug)]
pub(super) struct Monitor {
    subfilter: Option<Subfilter>,
    log: ReadingLog,
    sensors: Vec<SensorStatistics>,
    /// The χ² quantile that an agreement statistic may reach.
    pub threshold: f64,
    /// The trusted sensors' recent normalised innovation squared (NIS), per component.
    mean_nis: f64,
    /// Reports since the last full test.
    untested: usize,
    /// Sensors that were appended and have not reported. Counting them would change the past.
    awaited: Vec<usize>,
}

/// The centralized filter without a sensor that has just given a grossly wrong reading. It supplies
/// the guidance until that sensor is isolated or cleared, so that a lie spoils no other node.
#[derive(Clone, Debug)]
struct Subfilter {
    excluded: usize,
    filter: Centralized,
    /// How many of the excluded sensor's readings it has passed over.
    readings: u32,
}

/// A reading, and the nodes' estimates just after it.
pub(super) struct Evidence<'a> {
    pub joint: &'a JointCovariance,
    pub nodes: &'a NodeIndex,
    pub sensor: usize,
    pub reading: &'a Reading,
    /// Whether the node updated with it.
    pub applied: bool,
}

impl Monitor {
    pub fn new(model: &Model, start: Time) -> Self {
        Self {
            subfilter: None,
            log: ReadingLog::default(),
            sensors: vec![SensorStatistics::new(Health::new(start)); model.sensors().len()],
            threshold: chi_square_quantile(CONFIDENCE, model.size()),
            mean_nis: 1.0,
            untested: 0,
            awaited: Vec::new(),
        }
    }

    /// Makes room for sensors that were appended to the model at `time`.
    pub fn extend(&mut self, model: &Model, time: Time) {
        self.awaited.extend(self.sensors.len()..model.sensors().len());
        self.sensors.resize(model.sensors().len(), SensorStatistics::new(Health::new(time)));
    }

    /// Those that were appended count once they have reported.
    pub fn sensor_count(&self) -> usize {
        self.sensors.len() - self.awaited.len()
    }

    /// [`Centralized::include_errors_of`] for the subfilter.
    pub fn include_errors_of(&mut self, model: &Model, sensor: usize) {
        self.subfilter.iter_mut().for_each(|own| own.filter.include_errors_of(model, sensor));
    }

    /// The filter that stands in for the centralized one while a sensor is in doubt.
    pub fn subfilter(&self) -> Option<&Centralized> {
        self.subfilter.as_ref().map(|subfilter| &subfilter.filter)
    }

    pub fn prefetch(&self) {
        prefetch(&self.sensors[..]);
    }

    pub fn health(&self, sensor: usize) -> &Health {
        &self.sensors[sensor].health
    }

    /// Whether a sensor is neither isolated nor retired.
    pub fn is_trusted(&self, model: &Model, sensor: usize, time: Time) -> bool {
        !self.health(sensor).is_isolated() && !model.sensors()[sensor].is_retired_at(time)
    }

    /// The nodes of the joint covariance that take part in fusion.
    pub fn trusted_nodes(
        &self,
        model: &Model,
        nodes: &NodeIndex,
        time: Time,
    ) -> impl Iterator<Item = usize> {
        (0..self.sensors.len())
            .filter(move |&sensor| {
                self.is_trusted(model, sensor, time)
                    && !model.sensors()[sensor].outside
                    && !self.awaited.contains(&sensor)
            })
            .filter_map(|sensor| nodes.node_of(sensor))
    }

    /// Whether this node has kept disagreeing, yet cannot be blamed.
    pub fn is_in_conflict(&self, sensor: usize) -> bool {
        self.sensors[sensor].failures >= FAILURES_TO_CONFIRM
    }

    /// Call it before the centralized filter moves on to `time`. Gives the subfilter's transition.
    pub fn advance(
        &mut self,
        model: &Model,
        centralized: &Centralized,
        time: Time,
    ) -> Option<&Transition> {
        if model.estimator().isolation && !centralized.is_ambiguous() {
            self.log.make_room(model, self.sensor_count(), centralized);
        }
        self.subfilter.as_mut()?.filter.advance(model, time)
    }

    /// Gives a reading to the centralized filter unless its sensor is isolated, and tests that
    /// sensor. True if it is readmitted.
    pub fn absorb(
        &mut self,
        model: &Model,
        centralized: &mut Centralized,
        evidence: &Evidence,
    ) -> bool {
        let Evidence { sensor, reading, applied, .. } = *evidence;
        self.awaited.retain(|&other| other != sensor);
        let trusted = !self.health(sensor).is_isolated();
        let gating = if trusted { Gating::Gated } else { Gating::Ignored };
        if !model.estimator().isolation {
            centralized.absorb(model, sensor, reading, gating);
            return false;
        }
        let nis = self.filter(model, centralized, evidence, gating);
        if centralized.has_restarted() {
            self.forget(reading.time);
            return false;
        }
        let within_gate = nis.is_some_and(|nis| model.sensors()[sensor].passes(reading, nis));
        self.log.push(|| Entry::new(sensor, reading, trusted, within_gate));
        let Some(nis) = nis.map(|nis| nis / reading.degrees() as f64) else { return false };
        if !trusted {
            return self.consider_readmission(model, centralized, sensor, nis);
        }
        self.mean_nis += MEAN_NIS_WEIGHT * (nis.min(NIS_CAP) - self.mean_nis);
        let statistics = &mut self.sensors[sensor];
        statistics.observe(reading.time, nis, self.mean_nis, applied);
        if applied {
            self.test(model, centralized, evidence);
        } else if statistics.rejections >= REJECTIONS_TO_SUSPECT {
            statistics.health.set(reading.time, Standing::Suspect, Some(Reason::Outliers));
        }
        false
    }

    /// Drops all evidence against the trusted sensors, since the estimate that they were judged by is gone.
    fn forget(&mut self, time: Time) {
        (self.log, self.subfilter) = (ReadingLog::default(), None);
        for statistics in
            self.sensors.iter_mut().filter(|statistics| !statistics.health.is_isolated())
        {
            if statistics.failures > 0 || statistics.health.standing == Standing::Suspect {
                statistics.health.set(time, Standing::Healthy, None);
            }
            statistics.reset();
        }
    }

    /// Gives an input's reading to the filters, unless an operator has isolated it. An input has no
    /// estimate that could be outvoted, so it is never tested.
    pub fn absorb_input(
        &mut self,
        model: &Model,
        centralized: &mut Centralized,
        sensor: usize,
        reading: &Reading,
    ) {
        self.awaited.retain(|&other| other != sensor);
        let trusted = !self.health(sensor).is_isolated();
        let subfilter = self.subfilter.as_mut().map(|subfilter| &mut subfilter.filter);
        for filter in subfilter.into_iter().chain([centralized]).filter(|_| trusted) {
            filter.absorb(model, sensor, reading, Gating::Ungated);
        }
        if model.estimator().isolation {
            self.log.push(|| Entry::new(sensor, reading, trusted, true));
        }
    }

    /// Carries out an operator's action. True if that readmits the sensor.
    pub fn act(
        &mut self,
        model: &Model,
        centralized: &mut Centralized,
        (sensor, time, action): (usize, Time, Action),
    ) -> bool {
        let statistics = &mut self.sensors[sensor];
        let was_isolated = statistics.health.is_isolated();
        let onset = (statistics.failures > 0).then(|| statistics.onset());
        statistics.health.obey(time, action);
        statistics.reset();
        if let Some(onset) = onset.filter(|_| action == Action::Isolate) {
            self.retract(model, centralized, sensor, onset);
        }
        was_isolated && action == Action::Readmit
    }

    /// Updates the centralized filter and the subfilter. Gives the NIS at the subfilter, if there
    /// was one, and else at the centralized filter.
    fn filter(
        &mut self,
        model: &Model,
        centralized: &mut Centralized,
        &Evidence { nodes, sensor, reading, .. }: &Evidence,
        gating: Gating,
    ) -> Option<f64> {
        let is_gross = |nis: Option<f64>| nis > Some(GROSS_NIS * reading.degrees() as f64);
        // Two sensors cannot outvote each other.
        let before = (self.subfilter.is_none() && self.sensors.len() > 2)
            .then(|| centralized.belief.clone());
        let nis = centralized.absorb(model, sensor, reading, gating);
        let Some(subfilter) = &mut self.subfilter else {
            if let Some(before) = before
                && is_gross(nis)
                && centralized.belief != before
                && self.trusted_nodes(model, nodes, reading.time).count() > 2
            {
                let filter = centralized.with_belief(before);
                self.subfilter = Some(Subfilter { excluded: sensor, filter, readings: 0 });
            }
            return nis;
        };
        let is_excluded = subfilter.excluded == sensor;
        let gating = if is_excluded { Gating::Ignored } else { gating };
        let nis = subfilter.filter.absorb(model, sensor, reading, gating);
        subfilter.readings += u32::from(is_excluded);
        // If a second sensor is far off too, it is likelier that the state did jump.
        if subfilter.readings > READMISSION_READINGS || gating == Gating::Gated && is_gross(nis) {
            self.subfilter = None;
        }
        nis
    }

    /// Tests a node that has just updated, and isolates its sensor if that is due.
    fn test(&mut self, model: &Model, centralized: &mut Centralized, evidence: &Evidence) {
        let (sensor, time) = (evidence.sensor, evidence.reading.time);
        let Some((agreement, is_gross)) = self.compare(model, centralized, evidence) else {
            return;
        };
        let statistics = &mut self.sensors[sensor];
        if matches!(agreement, Agreement::Agrees) {
            if statistics.failures > 0 || statistics.health.standing == Standing::Suspect {
                statistics.failures = 0;
                statistics.health.set(time, Standing::Healthy, None);
            }
            return;
        }
        statistics.fail(time, if is_gross { FAILURES_TO_CONFIRM } else { 1 });
        let Agreement::Outvoted(outvoted) = agreement else {
            return statistics.health.set(time, Standing::Healthy, Some(Reason::Conflict));
        };
        statistics.health.set(time, Standing::Suspect, Some(Reason::Disagrees));
        let hypothesis = FaultHypothesis {
            sensor,
            outvoted: &outvoted,
            since: statistics.failing_since,
            peak_nis: statistics.peak_nis,
        };
        if is_confirmation_due(model, sensor, statistics.failures, is_gross)
            && let Some(reason) = confirm(model, &self.log, &hypothesis)
        {
            let onset = statistics.onset();
            statistics.health.set(time, Standing::Isolated, Some(reason));
            statistics.reset();
            self.retract(model, centralized, sensor, onset);
        }
    }

    /// What the other nodes' estimates say of this one, with the outvoted as sensors' indices, and
    /// whether it fails grossly. `None` if the test is put off.
    fn compare(
        &mut self,
        model: &Model,
        centralized: &Centralized,
        &Evidence { joint, nodes, sensor, reading, .. }: &Evidence,
    ) -> Option<(Agreement, bool)> {
        // A fusion without nodes has only one sensor to test.
        if joint.is_empty() {
            return Some((Agreement::Agrees, false));
        }
        let node = nodes.node_of(sensor)?;
        let own = joint.belief(node)?;
        let distance = match model.error_states().is_empty() {
            true => distance_from_centralized(model, &own, &centralized.belief),
            false => distance_from_centralized(
                model,
                &model.without_errors(&own),
                &model.without_errors(&centralized.belief),
            ),
        };
        self.untested += 1;
        if distance < SCREENING_RATIO * self.threshold {
            return Some((Agreement::Agrees, false));
        }
        let statistics = &self.sensors[sensor];
        let can_wait = statistics.failures == 0 && statistics.peak_nis < URGENT_NIS;
        if can_wait && self.untested < self.sensor_count() / TESTS_PER_ROUND {
            return None;
        }
        self.untested = 0;
        let mut members: Vec<_> = self.trusted_nodes(model, nodes, reading.time).collect();
        let (stride, mut place) = (members.len().div_ceil(MAX_COMPARED_NODES).max(1), 0..);
        members.retain(|&other| {
            place.next().is_some_and(|place| place % stride == 0) || other == node
        });
        let stack = joint.stack(&mut members, None);
        let subject = members.iter().position(|&other| other == node)?;
        let threshold =
            self.threshold * if model.has_random_matrices() { RANDOM_MATRIX_RATIO } else { 1.0 };
        let (mut agreement, statistic) = vote(model, &stack, subject, threshold);
        if let Agreement::Outvoted(outvoted) = &mut agreement {
            outvoted.iter_mut().for_each(|member| *member = nodes.sensor_of(members[*member]));
        }
        Some((agreement, statistic > GROSS_FAILURE_RATIO * threshold))
    }

    /// Runs the centralized filter again without a sensor, from the onset of its fault.
    fn retract(
        &mut self,
        model: &Model,
        centralized: &mut Centralized,
        sensor: usize,
        onset: Time,
    ) {
        if let Some(filter) = self.log.retract(model, sensor, onset) {
            (*centralized, self.subfilter) = (filter, None);
            self.sensors[sensor].health.retracted_from = Some(onset);
        }
    }

    /// An isolated sensor is tested by its readings, since its node may never forget the fault.
    fn consider_readmission(
        &mut self,
        model: &Model,
        centralized: &Centralized,
        sensor: usize,
        nis: f64,
    ) -> bool {
        let scale = self.mean_nis.max(1.0)
            * tail_allowance(model, &centralized.belief, centralized.prior());
        let statistics = &mut self.sensors[sensor];
        let is_readmitted = statistics.health.reason != Some(Reason::Operator)
            && statistics.observe_isolated(nis / scale);
        if is_readmitted {
            statistics.health.set(centralized.time, Standing::Healthy, Some(Reason::AgreesAgain));
            statistics.reset();
        }
        is_readmitted
    }

    /// Format 1 keeps the centralized filter and the node index in the monitor's record.
    pub fn to_record(&self, centralized: &Centralized, nodes: &NodeIndex) -> format1::Monitor {
        let Self { subfilter, log, sensors, threshold, mean_nis, untested, awaited } = self;
        format1::Monitor {
            centralized: centralized.to_record(),
            shadow: subfilter.to_record(),
            trail: log.to_record(),
            records: sensors.to_record(),
            seats: nodes.to_record(),
            threshold: *threshold,
            typical: *mean_nis,
            untested: *untested,
            awaited: awaited.clone(),
        }
    }

    pub fn from_record(record: format1::Monitor) -> (Self, Centralized, NodeIndex) {
        let monitor = Self {
            subfilter: Stored::from_record(record.shadow),
            log: Stored::from_record(record.trail),
            sensors: Stored::from_record(record.records),
            threshold: record.threshold,
            mean_nis: record.typical,
            untested: record.untested,
            awaited: record.awaited,
        };
        (monitor, Stored::from_record(record.centralized), Stored::from_record(record.seats))
    }
}

/// Each confirmation filters all the readings since the first failure. A sensor that shares no state with the
/// others drifts from them as a matter of course, so its confirmations are spaced ever further apart.
fn is_confirmation_due(model: &Model, sensor: usize, failures: u32, is_gross: bool) -> bool {
    let is_shared = |state| {
        let mut readers = model.sensors().iter().filter(|reader| reader.mapping.reads(state));
        model.sensors()[sensor].mapping.reads(state) && readers.nth(1).is_some()
    };
    if (0..model.declared()).any(is_shared) {
        return failures >= FAILURES_TO_CONFIRM;
    }
    let spacing = (failures / CONFIRMATION_SPACING).max(1).next_power_of_two();
    failures >= FAILURES_TO_CONFIRM
        && failures % spacing < if is_gross { FAILURES_TO_CONFIRM } else { 1 }
}

stored_as!(struct Subfilter => format1::Shadow { excluded as sensor, filter, readings });
