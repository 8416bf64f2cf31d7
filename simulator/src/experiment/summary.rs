//! What many trials add up to.

use std::time::Duration;

use millman_estimation::{Rule, chi_square_quantile};
use millman_scenario::{Fault, FaultKind};

use super::{Experiment, Trial, trial::Snapshot};
use crate::{EstimateError, Gospa, Score};

/// An isolation this long after a fault's end is still that fault's doing.
const ISOLATION_GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Healthy,
    Suspect,
    Isolated,
    Silent,
}

impl Standing {
    pub const ALL: [Self; 4] = [Self::Healthy, Self::Suspect, Self::Isolated, Self::Silent];
}

/// How long something took, over all faults and runs.
#[derive(Clone, Debug, Default)]
pub struct Delays {
    pub count: u64,
    /// How often it never happened.
    pub missed: u64,
    total: f64,
    worst: f64,
}

impl Delays {
    fn add(&mut self, delay: Option<Duration>) {
        match delay.map(|delay| delay.as_secs_f64()) {
            Some(seconds) => {
                (self.count, self.total, self.worst) =
                    (self.count + 1, self.total + seconds, self.worst.max(seconds))
            }
            None => self.missed += 1,
        }
    }

    /// Seconds.
    pub fn mean(&self) -> Option<f64> {
        (self.count > 0).then(|| self.total / self.count as f64)
    }

    /// Seconds.
    pub fn worst(&self) -> Option<f64> {
        (self.count > 0).then_some(self.worst)
    }
}

/// One rule's results.
#[derive(Clone, Debug)]
pub struct Track {
    pub rule: Rule,
    /// One per instant, over all runs.
    pub scores: Vec<Score>,
    /// One per instant too, if the scenario has tracks.
    pub gospa: Vec<Gospa>,
    /// From a fault's end until its subject is healthy and the estimate is honest again.
    pub recovery: Delays,
    /// Instants with a truth but no estimate, over all runs.
    pub unanswered: u64,
}

#[derive(Clone, Debug)]
pub struct Summary {
    pub runs: u32,
    /// The instants, since the start.
    pub times: Vec<Duration>,
    pub tracks: Vec<Track>,
    /// For each sensor and instant, in how many runs it had each of [`Standing::ALL`].
    pub standings: Vec<Vec<[u32; 4]>>,
    /// From a fault's start until its sensor is isolated, or is seen to be silent.
    pub detection: Delays,
    /// Isolations of a sensor whose readings were sound, over all runs.
    pub false_isolations: u64,
    pub reports: u64,
}

impl Summary {
    pub fn new(experiment: &Experiment) -> Self {
        let track = |rule: &Rule| Track {
            rule: rule.clone(),
            scores: Vec::new(),
            gospa: Vec::new(),
            recovery: Delays::default(),
            unanswered: 0,
        };
        Self {
            runs: 0,
            times: Vec::new(),
            tracks: experiment.rules.iter().map(track).collect(),
            standings: vec![Vec::new(); experiment.scenario.sources.len()],
            detection: Delays::default(),
            false_isolations: 0,
            reports: 0,
        }
    }

    pub fn add(&mut self, experiment: &Experiment, trial: &Trial) {
        let (faults, snapshots) = (&experiment.scenario.faults, &trial.snapshots);
        (self.runs, self.reports) = (self.runs + 1, self.reports + trial.reports);
        self.times = snapshots.iter().map(|snapshot| snapshot.elapsed).collect();
        let bound = chi_square_quantile(0.99, experiment.states.len());
        for (rule, track) in self.tracks.iter_mut().enumerate() {
            track.scores.resize(snapshots.len(), Score::default());
            for (instant, gospa) in
                snapshots.iter().filter_map(|snapshot| snapshot.gospa.get(rule)).enumerate()
            {
                track.gospa.resize(snapshots.len(), Gospa::default());
                track.gospa[instant].merge(gospa);
            }
            for (score, snapshot) in track.scores.iter_mut().zip(snapshots) {
                for error in &snapshot.errors[rule] {
                    match error {
                        Some(error) => score.add(error),
                        None => track.unanswered += 1,
                    }
                }
            }
            for fault in faults
                .iter()
                .filter(|fault| self.times.last().is_some_and(|&last| fault.end < last))
            {
                track.recovery.add(recovery(fault, snapshots, rule, bound));
            }
        }
        for (sensor, counts) in self.standings.iter_mut().enumerate() {
            counts.resize(snapshots.len(), [0; 4]);
            for (count, node) in counts
                .iter_mut()
                .zip(snapshots)
                .filter_map(|(count, snapshot)| Some((count, snapshot.nodes.get(sensor)?)))
            {
                count[node.standing as usize] += 1;
            }
            self.false_isolations += false_isolations(faults, snapshots, sensor);
        }
        let is_detectable =
            |fault: &&Fault| !matches!(fault.kind, FaultKind::Delay { .. } | FaultKind::Resets(_));
        for (fault, sensor) in
            faults.iter().filter(is_detectable).filter_map(|fault| Some((fault, fault.sensor?)))
        {
            self.detection.add(detection(fault, snapshots, sensor));
        }
    }

    /// A rule's GOSPA over all instants.
    pub fn gospa(&self, track: usize) -> Gospa {
        let mut total = Gospa::default();
        self.tracks[track].gospa.iter().for_each(|own| total.merge(own));
        total
    }

    /// A rule's score over the instants that `chosen` picks by their time since the start.
    pub fn score(&self, track: usize, chosen: impl Fn(Duration) -> bool) -> Score {
        let mut total = Score::default();
        self.tracks[track]
            .scores
            .iter()
            .zip(&self.times)
            .filter(|(_, time)| chosen(**time))
            .for_each(|(score, _)| total.merge(score));
        total
    }
}

fn detection(fault: &Fault, snapshots: &[Snapshot], sensor: usize) -> Option<Duration> {
    let during =
        snapshots.iter().filter(|snapshot| (fault.start..=fault.end).contains(&snapshot.elapsed));
    let mut nodes = during.filter_map(|snapshot| snapshot.nodes.get(sensor));
    // A sensor that floods a scene is named, but not isolated.
    let named = if matches!(fault.kind, FaultKind::Clutter(_)) {
        Standing::Suspect
    } else {
        Standing::Isolated
    };
    Some(
        nodes
            .find(|node| node.standing == named || node.standing == Standing::Silent)?
            .since
            .saturating_sub(fault.start),
    )
}

/// `bound` is the largest mean NEES over the targets that counts as honest.
fn recovery(fault: &Fault, snapshots: &[Snapshot], rule: usize, bound: f64) -> Option<Duration> {
    let has_recovered = |snapshot: &&Snapshot| {
        let mut subjects = snapshot
            .nodes
            .iter()
            .enumerate()
            .filter(|(sensor, _)| fault.sensor.is_none_or(|own| own == *sensor));
        let errors = &snapshot.errors[rule];
        let nees = |error: &Option<EstimateError>| {
            Some(error.as_ref()?.nees.map_or(0.0, |(nees, _)| nees))
        };
        let total = errors.iter().map(nees).sum::<Option<f64>>().filter(|_| !errors.is_empty());
        subjects.all(|(_, node)| node.standing == Standing::Healthy)
            && total.is_some_and(|total| total <= bound * errors.len() as f64)
    };
    Some(
        snapshots
            .iter()
            .filter(|snapshot| snapshot.elapsed >= fault.end)
            .find(has_recovered)?
            .elapsed
            - fault.end,
    )
}

fn false_isolations(faults: &[Fault], snapshots: &[Snapshot], sensor: usize) -> u64 {
    let is_deserved = |time: Duration| {
        faults.iter().any(|fault| {
            fault.sensor == Some(sensor)
                && fault.kind.corrupts()
                && (fault.start..fault.end + ISOLATION_GRACE).contains(&time)
        })
    };
    let (mut seen, mut undeserved) = (0, 0);
    for (snapshot, node) in
        snapshots.iter().filter_map(|snapshot| Some((snapshot, snapshot.nodes.get(sensor)?)))
    {
        if !is_deserved(snapshot.elapsed) && !is_deserved(node.since) {
            undeserved += node.isolations.saturating_sub(seen);
        }
        seen = node.isolations;
    }
    undeserved
}
