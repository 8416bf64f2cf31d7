//! One run, as someone who kept asking the center would have seen it.

use std::time::Duration;

use millman_engine::center::{Moment, NodeStatus};
use millman_estimation::Request;

use super::{Experiment, Standing};
use crate::{Cluster, Conditions, EstimateError, RunError, Samples};

pub struct Trial {
    pub(super) snapshots: Vec<Snapshot>,
    pub(super) reports: u64,
}

/// What the center said at one instant. It said nothing while it was down.
pub(super) struct Snapshot {
    pub elapsed: Duration,
    /// One per rule, or none at all where the truth is unknown.
    pub errors: Vec<Option<EstimateError>>,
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
        let (start, model) = (samples.start, &self.scenario.model);
        let mut cluster =
            Cluster::new(&self.scenario, start, Conditions::default(), self.seed_of(run));
        let requests: Vec<_> = self.rules.iter().cloned().map(Request::new).collect();
        let mut trial = Trial { snapshots: Vec::new(), reports: 0 };
        for (index, sample) in samples.enumerate() {
            let sample = sample?;
            cluster.absorb(&sample);
            trial.reports += sample.readings.len() as u64;
            if (index + 1) % self.stride != 0 {
                continue;
            }
            let mut snapshot = Snapshot {
                elapsed: sample.time.since(start),
                errors: Vec::new(),
                nodes: Vec::new(),
            };
            let mut fusion = None;
            for request in &requests {
                let answer = cluster
                    .with_center(|center, now| {
                        center.answer(now, Moment::At(sample.time), request).ok()
                    })
                    .flatten();
                snapshot.errors.extend(sample.truth.as_ref().map(|truth| {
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
            let statuses = cluster.with_center(|center, _| center.nodes()).unwrap_or_default();
            for (sensor, NodeStatus { health, silent, .. }) in statuses.into_iter().enumerate() {
                let Some(health) = fusion.as_ref().map(|fusion| fusion.health(sensor)).or(health)
                else {
                    break;
                };
                let (standing, since) = match (health.standing, silent) {
                    (millman_estimation::Standing::Isolated, _) => {
                        (Standing::Isolated, health.since)
                    }
                    (_, Some((_, since))) => (Standing::Silent, since),
                    (millman_estimation::Standing::Suspect, _) => (Standing::Suspect, health.since),
                    _ => (Standing::Healthy, health.since),
                };
                snapshot.nodes.push(NodeSnapshot {
                    standing,
                    since: since.since(start),
                    isolations: health.isolations,
                });
            }
            trial.snapshots.push(snapshot);
        }
        Ok(trial)
    }
}
