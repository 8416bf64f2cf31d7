//! Finding faulty nodes, and keeping them out of the centralized filter.
//!
//! A node is isolated when its estimate is outvoted on several readings in a row and the other
//! sensors' readings confirm it. It is readmitted after a run of readings that fit.

mod agreement;
mod examination;
mod health;
mod trail;

use millman_records::{format1, stored_as};

pub use self::health::{Action, Health, Reason, Standing};
use self::{
    agreement::{Verdict, distance_from_centralized, judge},
    examination::{Accusation, examine, tail_allowance},
    trail::{Entry, Trail},
};
use super::{
    centralized::{Centralized, Intake},
    joint::JointCovariance,
    seats::Seats,
};
use crate::{Model, Reading, Target, Time, Transition, chi_square_quantile};

/// The share of sound estimates that pass one test.
const CONFIDENCE: f64 = 1.0 - 1e-6;
/// Failed tests in a row before a node is examined.
const STRIKES: u32 = 3;
/// A statistic of this many times the threshold counts as all the strikes.
const GROSS: f64 = 10.0;
/// A node is tested against at most so many others, spread evenly over a larger fleet.
const JURY: usize = 64;
/// Readings in a row that must fit before a node is readmitted.
const PROBATION: u32 = 20;
/// Rejected readings in a row that make a node suspect.
const REJECTIONS: u32 = 5;
/// A normalised innovation squared per component that no noise explains: ten sigma.
const SHOCK: f64 = 100.0;

#[derive(Clone, Debug)]
pub(super) struct Monitor {
    centralized: Centralized,
    shadow: Option<Shadow>,
    trail: Trail,
    records: Vec<Record>,
    pub seats: Seats,
    pub threshold: f64,
    /// The trusted sensors' recent normalised innovation squared, per component.
    typical: f64,
    /// Reports since the last full test.
    untested: usize,
    /// Sensors that were appended and have not reported. Counting them would change the past.
    awaited: Vec<usize>,
}

/// The centralized filter without a sensor that has just given a shocking reading. It supplies
/// the guidance until that sensor is isolated or cleared, so that a lie spoils no other node.
#[derive(Clone, Debug)]
struct Shadow {
    sensor: usize,
    filter: Centralized,
    readings: u32,
}

#[derive(Clone, Debug)]
struct Record {
    health: Health,
    /// Failed tests in a row, and when the first of them was.
    strikes: (u32, Time),
    /// The largest surprise during the strikes.
    surprise: f64,
    rejections: u32,
    /// Page's cumulative sum of excess surprise, and when it last left zero: the likely onset.
    excess: (f64, Time),
    /// Readings that have fitted since isolation, and the sum of their surprises per component.
    probation: (u32, f64),
}

/// A reading, and the nodes' estimates just after it.
pub(super) struct Evidence<'a> {
    pub joint: &'a JointCovariance,
    pub sensor: usize,
    pub reading: &'a Reading,
    /// Whether the node updated with it.
    pub applied: bool,
}

impl Record {
    fn new(health: Health) -> Self {
        let time = health.since;
        Self {
            health,
            strikes: (0, time),
            surprise: 0.0,
            rejections: 0,
            excess: (0.0, time),
            probation: (0, 0.0),
        }
    }
}

impl Monitor {
    pub fn new(model: &Model, start: Time) -> Self {
        Self {
            centralized: Centralized::starting_at(model, start),
            shadow: None,
            trail: Trail::default(),
            records: vec![Record::new(Health::new(start)); model.sensors().len()],
            seats: model.targets().map_or(Seats::All, |_| Seats::Taken(Vec::new())),
            threshold: chi_square_quantile(CONFIDENCE, model.size()),
            typical: 1.0,
            untested: 0,
            awaited: Vec::new(),
        }
    }

    pub fn extend(&mut self, model: &Model) {
        self.awaited.extend(self.records.len()..model.sensors().len());
        self.records.resize(model.sensors().len(), Record::new(Health::new(self.centralized.time)));
    }

    fn sensors(&self) -> usize {
        self.records.len() - self.awaited.len()
    }

    pub fn centralized(&self) -> &Centralized {
        &self.centralized
    }

    /// The filter to steer by.
    pub fn reference(&self) -> &Centralized {
        self.shadow.as_ref().map_or(&self.centralized, |shadow| &shadow.filter)
    }

    pub fn health(&self, sensor: usize) -> &Health {
        &self.records[sensor].health
    }

    /// Whether a sensor is neither isolated nor retired.
    pub fn is_trusted(&self, model: &Model, sensor: usize, time: Time) -> bool {
        !self.health(sensor).is_isolated() && !model.sensors()[sensor].is_retired_at(time)
    }

    /// The nodes of the joint covariance that take part in fusion.
    pub fn trusted_nodes(&self, model: &Model, time: Time) -> impl Iterator<Item = usize> {
        (0..self.records.len())
            .filter(move |&sensor| {
                self.is_trusted(model, sensor, time)
                    && !model.sensors()[sensor].outside
                    && !self.awaited.contains(&sensor)
            })
            .filter_map(|sensor| self.seats.node_of(sensor))
    }

    /// Whether this node has kept disagreeing, yet cannot be blamed.
    pub fn is_in_conflict(&self, sensor: usize) -> bool {
        self.records[sensor].strikes.0 >= STRIKES
    }

    /// Moves on to `time`, and gives the reference's transition if any time passed.
    pub fn advance(&mut self, model: &Model, time: Time) -> Option<Transition> {
        if model.estimator().isolation {
            self.trail.make_room(model, self.sensors(), &self.centralized);
        }
        let transition = self.centralized.advance(model, time);
        self.shadow
            .as_mut()
            .map_or(transition, |shadow| shadow.filter.advance(model, time))
            .cloned()
    }

    /// Takes a reading at the present time. True if that readmits its node.
    pub fn absorb(&mut self, model: &Model, evidence: &Evidence) -> bool {
        let Evidence { sensor, reading, .. } = *evidence;
        self.awaited.retain(|&other| other != sensor);
        let trusted = !self.health(sensor).is_isolated();
        let intake = if trusted { Intake::Gated } else { Intake::Ignored };
        if !model.estimator().isolation {
            self.centralized.absorb(model, sensor, reading, intake);
            return false;
        }
        let surprise = self.filter(model, sensor, reading, intake);
        let plausible =
            surprise.is_some_and(|surprise| model.sensors()[sensor].passes(reading, surprise));
        let kept = Reading { target: Target::default(), ..reading.clone() };
        self.trail.push(Entry { sensor, reading: kept, trusted, plausible });
        let Some(surprise) = surprise.map(|surprise| surprise / reading.degrees() as f64) else {
            return false;
        };
        if !trusted {
            return self.consider_readmission(model, sensor, reading.time, surprise);
        }
        self.typical += 0.01 * (surprise.min(10.0) - self.typical);
        let record = &mut self.records[sensor];
        if record.excess.0 == 0.0 {
            record.excess.1 = reading.time;
        }
        record.excess.0 =
            (record.excess.0 + surprise.min(10.0) - 1.25 * self.typical.max(1.0)).max(0.0);
        record.surprise =
            if record.strikes.0 == 0 { surprise } else { record.surprise.max(surprise) };
        record.rejections = if evidence.applied { 0 } else { record.rejections.saturating_add(1) };
        if evidence.applied {
            self.test(model, evidence);
        } else if record.rejections >= REJECTIONS {
            record.health.set(reading.time, Standing::Suspect, Some(Reason::Outliers));
        }
        false
    }

    /// Carries out an operator's action. True if that readmits the node.
    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) -> bool {
        let Record { mut health, strikes, excess, .. } = self.records[sensor].clone();
        let was_isolated = health.is_isolated();
        health.obey(time, action);
        self.records[sensor] = Record::new(health);
        if action == Action::Isolate && strikes.0 > 0 {
            self.retract(model, sensor, excess.1.min(strikes.1));
        }
        was_isolated && action == Action::Readmit
    }

    /// Runs the centralized filter and its shadow, and gives the surprise to the reference.
    fn filter(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        intake: Intake,
    ) -> Option<f64> {
        let shocks = |surprise: Option<f64>| surprise > Some(SHOCK * reading.degrees() as f64);
        let before = self.centralized.belief.clone();
        let surprise = self.centralized.absorb(model, sensor, reading, intake);
        let Some(shadow) = &mut self.shadow else {
            if shocks(surprise)
                && self.centralized.belief != before
                && self.trusted_nodes(model, reading.time).count() > 2
            {
                let mut filter = self.centralized.clone();
                filter.belief = before;
                self.shadow = Some(Shadow { sensor, filter, readings: 0 });
            }
            return surprise;
        };
        let own = shadow.sensor == sensor;
        let surprise = shadow.filter.absorb(
            model,
            sensor,
            reading,
            if own { Intake::Ignored } else { intake },
        );
        shadow.readings += u32::from(own);
        // A second sensor that is shocked too suggests that the state did jump.
        if shadow.readings > PROBATION || !own && intake == Intake::Gated && shocks(surprise) {
            self.shadow = None;
        }
        surprise
    }

    fn test(&mut self, model: &Model, evidence: &Evidence) {
        let (sensor, time) = (evidence.sensor, evidence.reading.time);
        let Some(node) = self.seats.node_of(sensor) else { return };
        let Some(own) = evidence.joint.belief(node) else { return };
        self.untested += 1;
        if distance_from_centralized(model, &own, &self.centralized.belief) < 0.6 * self.threshold {
            return self.clear(sensor, time);
        }
        // The full test costs O(L³), so a large fleet gets a few per round.
        if self.untested < self.sensors() / 8
            && self.records[sensor].strikes.0 == 0
            && self.records[sensor].surprise < 4.0
        {
            return;
        }
        self.untested = 0;
        let mut nodes: Vec<_> = self.trusted_nodes(model, time).collect();
        let (stride, mut place) = (nodes.len().div_ceil(JURY).max(1), 0..);
        nodes.retain(|&other| {
            place.next().is_some_and(|place| place % stride == 0) || other == node
        });
        let stack = evidence.joint.stack(&mut nodes, None);
        let Some(subject) = nodes.iter().position(|&other| other == node) else { return };
        let threshold = self.threshold * if model.has_random_matrices() { 2.0 } else { 1.0 };
        let (verdict, statistic) = judge(model, &stack, subject, threshold);
        if matches!(verdict, Verdict::Agrees) {
            return self.clear(sensor, time);
        }
        let record = &mut self.records[sensor];
        if record.strikes.0 == 0 {
            record.strikes.1 = time;
        }
        record.strikes.0 = record.strikes.0.saturating_add(if statistic > GROSS * threshold {
            STRIKES
        } else {
            1
        });
        let Verdict::Outvoted(members) = verdict else {
            return record.health.set(time, Standing::Healthy, Some(Reason::Conflict));
        };
        record.health.set(time, Standing::Suspect, Some(Reason::Disagrees));
        let doubted: Vec<_> =
            members.iter().map(|&member| self.seats.sensor_of(nodes[member])).collect();
        let accusation = Accusation {
            sensor,
            doubted: &doubted,
            since: record.strikes.1,
            surprise: record.surprise,
        };
        if record.strikes.0 >= STRIKES
            && let Some(reason) = examine(model, &self.trail, &accusation)
        {
            let onset = record.excess.1.min(record.strikes.1);
            record.health.set(time, Standing::Isolated, Some(reason));
            *record = Record::new(record.health.clone());
            self.retract(model, sensor, onset);
        }
    }

    fn clear(&mut self, sensor: usize, time: Time) {
        let record = &mut self.records[sensor];
        if record.strikes.0 > 0 || record.health.standing == Standing::Suspect {
            record.strikes.0 = 0;
            record.health.set(time, Standing::Healthy, None);
        }
    }

    /// Replays the centralized filter without a sensor, from the onset of its fault.
    fn retract(&mut self, model: &Model, sensor: usize, onset: Time) {
        if let Some(filter) = self.trail.retract(model, sensor, onset) {
            (self.centralized, self.shadow) = (filter, None);
        }
    }

    /// Judges an isolated node by its readings, since its estimate may never forget the fault.
    fn consider_readmission(
        &mut self,
        model: &Model,
        sensor: usize,
        time: Time,
        surprise: f64,
    ) -> bool {
        let scale = self.typical.max(1.0)
            * tail_allowance(model, &self.centralized.belief, self.centralized.prior());
        let record = &mut self.records[sensor];
        if record.health.reason == Some(Reason::Operator) {
            return false;
        }
        let (count, sum) = (record.probation.0 + 1, record.probation.1 + surprise / scale);
        // Twice the declared noise is tolerated, with room for chance in the first readings.
        record.probation =
            if sum <= 2.0 * f64::from(count) + 8.0 { (count, sum) } else { (0, 0.0) };
        if record.probation.0 >= PROBATION {
            record.health.set(time, Standing::Healthy, Some(Reason::AgreesAgain));
            *record = Record::new(record.health.clone());
        }
        !record.health.is_isolated()
    }
}

stored_as!(struct Monitor => format1::Monitor {
    centralized, shadow, trail, records, seats, threshold, typical, untested, awaited,
});
stored_as!(struct Shadow => format1::Shadow { sensor, filter, readings });
stored_as!(struct Record => format1::SensorRecord {
    health, strikes, surprise, rejections, excess, probation,
});
