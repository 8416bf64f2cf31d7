//! One run, as someone who kept asking the center would have seen it.

use std::time::Duration;

use millman_engine::center::{Center, Moment, NodeStatus, Now};
use millman_estimation::{Health, Request, Target, Time};

use super::{Experiment, SCORED_TARGETS, Standing, votes::Votes};
use crate::{
    Cluster, Conditions, EstimateError, Gospa, RunError, Sample, Samples, TrackEstimate,
    TrackScorer,
};

pub struct Trial {
    pub(super) snapshots: Vec<Snapshot>,
    pub(super) reports: u64,
}

/// What the center said at one instant. It said nothing while it was down.
pub(super) struct Snapshot {
    pub elapsed: Duration,
    /// For each rule, one per scored target whose truth is known.
    pub errors: Vec<Vec<Option<EstimateError>>>,
    /// For each rule, if the scenario has tracks. The errors are then those of the tracks that have a target.
    pub gospa: Vec<Gospa>,
    /// One per sensor, or none at all while the center is down.
    pub nodes: Vec<NodeSnapshot>,
}

pub(super) struct NodeSnapshot {
    pub standing: Standing,
    /// When that standing began.
    pub since: Duration,
    pub isolations: u64,
}

impl Experiment {
    pub(super) fn virtual_trial(&self, run: u32) -> Result<Trial, RunError> {
        let samples = Samples::with_faults(&self.scenario, &self.origin, self.seed_of(run))?;
        let start = samples.start;
        let mut cluster =
            Cluster::new(&self.scenario, start, Conditions::default(), self.seed_of(run));
        let requests: Vec<_> = self.rules.iter().cloned().map(Request::new).collect();
        let (mut trial, mut votes) =
            (Trial { snapshots: Vec::new(), reports: 0 }, Votes::default());
        let mut scorers = self.track_scorers();
        for (index, instant) in samples.instants().enumerate() {
            let instant = instant?;
            cluster.absorb_all(&instant);
            trial.count(&instant);
            if (index + 1) % self.stride != 0 {
                continue;
            }
            let mut snapshot = Snapshot::new(instant[0].time.since(start), requests.len());
            for (rule, scorer) in scorers.iter_mut().enumerate() {
                let tracks = cluster.with_center(|center, now| {
                    tracks(center, now, instant[0].time, &requests[rule])
                });
                snapshot.add_tracks(scorer, &instant, tracks.flatten());
            }
            let scored = instant.iter().take(if scorers.is_empty() { SCORED_TARGETS } else { 0 });
            let healths: Vec<_> = scored
                .map(|sample| self.score(&mut cluster, sample, &requests, &mut snapshot))
                .collect();
            let statuses = cluster.with_center(|center, _| center.nodes()).unwrap_or_default();
            for (sensor, NodeStatus { health, silent, .. }) in statuses.into_iter().enumerate() {
                let own = healths
                    .first()
                    .and_then(|own| own.get(sensor))
                    .filter(|_| self.scenario.model.targets().is_none());
                let Some(health) = own.cloned().or(health) else { break };
                let (standing, since) = match (standing_of(&health), silent) {
                    (Standing::Healthy | Standing::Suspect, Some((_, since))) => {
                        (Standing::Silent, since)
                    }
                    (standing, _) => (standing, health.since),
                };
                snapshot.nodes.push(NodeSnapshot {
                    standing,
                    since: since.since(start),
                    isolations: health.isolations,
                });
            }
            if self.scenario.model.targets().is_some() {
                let standings: Vec<_> =
                    healths.iter().map(|own| own.iter().map(standing_of).collect()).collect();
                votes.apply(snapshot.elapsed, &standings, &mut snapshot.nodes);
            }
            trial.snapshots.push(snapshot);
        }
        Ok(trial)
    }

    /// Adds each rule's error for one target, and gives each sensor's health for it if there was an estimate.
    fn score(
        &self,
        cluster: &mut Cluster,
        sample: &Sample,
        requests: &[Request],
        snapshot: &mut Snapshot,
    ) -> Vec<Health> {
        let (model, mut fusion) = (&self.scenario.model, None);
        for (request, errors) in requests.iter().zip(&mut snapshot.errors) {
            let answer = cluster
                .with_center(|center, now| {
                    center.answer_for(now, &sample.target, Moment::At(sample.time), request).ok()
                })
                .flatten();
            errors.extend(sample.truth.as_ref().map(|truth| {
                let estimate = &answer.as_ref()?.estimate;
                Some(EstimateError::new(
                    model,
                    &self.states,
                    &estimate.mean,
                    estimate.covariance.as_ref(),
                    truth,
                ))
            }));
            fusion = answer.map(|answer| answer.fusion).or(fusion);
        }
        fusion
            .iter()
            .flat_map(|fusion| (0..model.sensors().len()).map(|sensor| fusion.health(sensor)))
            .collect()
    }
}

impl Trial {
    pub(super) fn count(&mut self, instant: &[Sample]) {
        self.reports += instant.iter().map(|sample| sample.readings.len() as u64).sum::<u64>();
    }
}

impl Snapshot {
    pub fn new(elapsed: Duration, rules: usize) -> Self {
        Self {
            elapsed,
            errors: (0..rules).map(|_| Vec::new()).collect(),
            gospa: Vec::new(),
            nodes: Vec::new(),
        }
    }

    /// Scores the next rule's tracks. A center that gave no answer has missed every target.
    pub fn add_tracks(
        &mut self,
        scorer: &mut TrackScorer,
        instant: &[Sample],
        tracks: Option<Vec<TrackEstimate>>,
    ) {
        let (gospa, errors) = scorer.score(instant, tracks.as_deref().unwrap_or_default());
        self.errors[self.gospa.len()] =
            errors.into_iter().map(Some).chain(tracks.is_none().then_some(None)).collect();
        self.gospa.push(gospa);
    }
}

fn tracks(
    center: &mut Center,
    now: Now,
    time: Time,
    request: &Request,
) -> Option<Vec<TrackEstimate>> {
    let mut job = center.ask(now, &Target::default(), Moment::At(time)).ok()?;
    let names = job.subjects().ok()?;
    let estimate = |name| {
        let estimate = job.answer_for(&name, request).ok()?.estimate;
        Some(TrackEstimate { name, mean: estimate.mean, covariance: estimate.covariance })
    };
    let tracks = names.into_iter().filter_map(estimate).collect();
    center.handle_answered(job);
    Some(tracks)
}

fn standing_of(health: &Health) -> Standing {
    match health.standing {
        millman_estimation::Standing::Isolated => Standing::Isolated,
        millman_estimation::Standing::Suspect => Standing::Suspect,
        _ => Standing::Healthy,
    }
}
