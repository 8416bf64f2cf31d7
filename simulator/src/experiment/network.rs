//! The same run on real processes, with real kills and a proxy on each link.

use std::time::Duration;

use millman_estimation::{Matrix, Rule, Time};
use millman_proto::v1::{self, get_estimate_request::When};
use tokio::time::{sleep, timeout};

use super::{
    Experiment, SCORED_TARGETS, Standing, Trial,
    trial::{NodeSnapshot, Snapshot},
    votes::Votes,
};
use crate::{
    EstimateError, Origin, RunError, Sample, Samples, TrackEstimate, TrackScorer,
    fleet::{Deployment, Fleet},
};

/// Real time that an instant's readings get to reach the center before it is asked about them.
const TRANSIT: Duration = Duration::from_millis(30);
/// Real time between looks at the fault plan.
const POLL: Duration = Duration::from_millis(10);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

impl Experiment {
    /// One run at so many times real speed. Dropping the future ends its processes.
    pub async fn network_trial(
        &self,
        run: u32,
        fleet: Fleet,
        speed: f64,
        progress: impl Fn(Duration),
    ) -> Result<Trial, RunError> {
        let samples = Samples::with_faults(&self.scenario, &self.origin, self.seed_of(run))?;
        let start = samples.start;
        let origin = match &self.origin {
            Origin::Simulated { duration } => {
                format!("--duration={}", Time::ZERO + duration.unwrap_or_default())
            }
            Origin::Recorded(_) => "--recorded".into(),
        };
        let sensors =
            self.scenario.model.sensors().iter().map(|sensor| sensor.name.clone()).collect();
        let mut deployment = Deployment::start(
            fleet,
            sensors,
            speed,
            &[origin, format!("--seed={}", self.seed_of(run))],
        )
        .await?;
        let (mut trial, mut votes) =
            (Trial { snapshots: Vec::new(), reports: 0 }, Votes::default());
        let mut scorers = self.track_scorers();
        for (index, instant) in samples.instants().enumerate() {
            let instant = instant?;
            trial.count(&instant);
            if (index + 1) % self.stride != 0 {
                continue;
            }
            let elapsed = instant[0].time.since(start);
            loop {
                deployment.impose(&self.scenario.faults, deployment.pace.elapsed()).await?;
                deployment.is_done()?;
                match deployment.pace.until(elapsed + TRANSIT.mul_f64(speed)) {
                    Duration::ZERO => break,
                    wait => sleep(wait.min(POLL)).await,
                }
            }
            trial
                .snapshots
                .push(self.snapshot(&deployment, &instant, start, &mut votes, &mut scorers).await);
            progress(elapsed);
        }
        Ok(trial)
    }

    async fn snapshot(
        &self,
        deployment: &Deployment,
        instant: &[Sample],
        start: Time,
        votes: &mut Votes,
        scorers: &mut [TrackScorer<'_>],
    ) -> Snapshot {
        let (mut snapshot, mut standings) =
            (Snapshot::new(instant[0].time.since(start), self.rules.len()), Vec::new());
        for (rule, scorer) in self.rules.iter().zip(scorers.iter_mut()) {
            let tracks = ask(deployment, &instant[0], rule)
                .await
                .map(|response| response.tracks.into_iter().map(located).collect());
            snapshot.add_tracks(scorer, instant, tracks);
        }
        for sample in instant.iter().take(if scorers.is_empty() { SCORED_TARGETS } else { 0 }) {
            let (Some(truth), mut own) = (&sample.truth, Vec::new()) else { continue };
            for (rule, errors) in self.rules.iter().zip(&mut snapshot.errors) {
                errors.push(
                    ask(deployment, sample, rule).await.and_then(|response| response.estimate).map(
                        |estimate| {
                            own = estimate
                                .nodes
                                .iter()
                                .map(|node| standing_of(node.standing(), false))
                                .collect();
                            let TrackEstimate { mean, covariance, .. } = located(estimate);
                            EstimateError::new(
                                &self.scenario.model,
                                &self.states,
                                &mean,
                                covariance.as_ref(),
                                truth,
                            )
                        },
                    ),
                );
            }
            standings.push(own);
        }
        let call = async {
            Some(
                deployment
                    .client()?
                    .list_nodes(v1::ListNodesRequest {})
                    .await
                    .ok()?
                    .into_inner()
                    .nodes,
            )
        };
        let nodes = timeout(CALL_TIMEOUT, call).await.ok().flatten().unwrap_or_default();
        snapshot.nodes.extend(nodes.iter().map(|node| NodeSnapshot {
            standing: standing_of(node.standing(), node.finished),
            since: Time::from_nanos(node.since_ns.unwrap_or_default()).since(start),
            isolations: node.isolations,
        }));
        if self.scenario.model.targets().is_some() {
            votes.apply(snapshot.elapsed, &standings, &mut snapshot.nodes);
        }
        snapshot
    }
}

/// Asks about a sample's target at its time.
async fn ask(
    deployment: &Deployment,
    sample: &Sample,
    rule: &Rule,
) -> Option<v1::GetEstimateResponse> {
    let query = Some(v1::Query {
        rule: rule.to_string(),
        target: sample.target.to_string(),
        ..Default::default()
    });
    let request = v1::GetEstimateRequest { query, when: Some(When::TimeNs(sample.time.nanos())) };
    Some(
        timeout(CALL_TIMEOUT, deployment.client()?.get_estimate(request))
            .await
            .ok()?
            .ok()?
            .into_inner(),
    )
}

fn located(v1::Estimate { target, mean, covariance, .. }: v1::Estimate) -> TrackEstimate {
    TrackEstimate {
        name: target.parse().unwrap_or_default(),
        covariance: Matrix::from_row_major(mean.len(), mean.len(), &covariance),
        mean: mean[..].into(),
    }
}

fn standing_of(standing: v1::Standing, is_finished: bool) -> Standing {
    match standing {
        v1::Standing::Suspect => Standing::Suspect,
        v1::Standing::Isolated => Standing::Isolated,
        v1::Standing::Silent if !is_finished => Standing::Silent,
        _ => Standing::Healthy,
    }
}
