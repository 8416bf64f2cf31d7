//! Random kills and link cuts of real processes on loopback.

use std::{path::Path, time::Duration};

use millman_estimation::{Matrix, Time};
use millman_proto::v1::{self, get_estimate_request::When};
use millman_simulator::fleet::{Deployment, Fleet};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use millman_testing::guarantees::*;

use crate::support::*;

/// Seconds between the starts of two faults.
const SPACING: f64 = 0.5;

fn seen(estimate: &v1::Estimate) -> Seen {
    Seen {
        time: Time::from_nanos(estimate.time_ns),
        mean: estimate.mean[..].into(),
        covariance: Matrix::from_row_major(2, 2, &estimate.covariance).unwrap(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_guarantees_hold() {
    let (seed, count) = (setting("SEED", 0), setting("FAULTS", 12));
    let (mut random, seconds) = (ChaCha8Rng::seed_from_u64(seed), SPACING * count as f64 + 2.0);
    let mut text = line(&[0.01, 0.025, 0.1]);
    for index in 0..count {
        let start = 0.5 + SPACING * (index as f64 + random.random_range(0.0..1.0));
        let span = (start, start + random.random_range(0.05..0.6));
        // The center and each node take their turns at each kind.
        let subject = ["center", "0", "1", "2"][index as usize % 4];
        text += &if index / 4 % 3 == 1 {
            fault("partition", subject, span, "")
                + &fault("resets", subject, (span.1, span.1 + 0.01), "period = 1")
        } else {
            fault("crash", subject, span, "")
        };
    }
    let (sandbox, scenario) = (Sandbox::with(&text), parse(&text));
    let samples: Vec<_> = samples(&scenario, seconds, seed).collect();
    let fleet = Fleet::new(Path::new(MILLMAN), vec![sandbox.path("s.toml").into()]).unwrap();
    let simulation = [format!("--seed={seed}"), format!("--duration={seconds}")];
    let mut deployment =
        Deployment::start(fleet, ["0", "1", "2"].map(String::from).into(), 1.0, &simulation)
            .await
            .unwrap();

    let mut auditor = Auditor::default();
    while deployment.pace.elapsed().as_secs_f64() < seconds || !deployment.is_done().unwrap() {
        let elapsed = deployment.pace.elapsed();
        assert!(
            elapsed < Duration::from_secs_f64(seconds) + PATIENCE,
            "the nodes never handed over everything"
        );
        deployment.impose(&scenario.faults, elapsed).await.unwrap();
        if let Some(mut client) = deployment.client() {
            let earlier = samples[random.random_range(
                0..=samples
                    .partition_point(|sample| sample.time.since(at(0.0)) < elapsed)
                    .min(samples.len() - 1),
            )]
            .time;
            for when in [When::Moment(v1::Moment::Now.into()), When::TimeNs(earlier.nanos())] {
                // "Never waiting": whatever the nodes are doing, the center answers.
                let answered = tokio::time::timeout(
                    PATIENCE,
                    client.get_estimate(v1::GetEstimateRequest { query: None, when: Some(when) }),
                )
                .await;
                let estimate = answered.unwrap().unwrap().into_inner().estimate.unwrap();
                auditor.observe(seen(&estimate), estimate.settled).unwrap();
            }
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let mut client = deployment.client().unwrap();
    let mut pages =
        client.get_history(v1::GetHistoryRequest::default()).await.unwrap().into_inner();
    while let Some(page) = pages.message().await.unwrap() {
        page.estimates
            .iter()
            .for_each(|estimate| auditor.observe(seen(estimate), estimate.settled).unwrap());
    }
    let nodes = client.list_nodes(v1::ListNodesRequest {}).await.unwrap().into_inner().nodes;
    check_counts(
        &samples,
        &nodes.iter().map(|node| (node.reports, node.losses.values().sum())).collect::<Vec<_>>(),
    )
    .unwrap();
    auditor.check_offline(&scenario, &samples).unwrap();
    let score = auditor.score(&scenario, &samples);
    check_exact(&score, 100.0).unwrap();
    println!(
        "{count} kills and link cuts, {} reports each taken once, {} answers checked, equal to the offline run, NEES {:.3}, 0 violations",
        nodes.iter().map(|node| node.reports).sum::<u64>(),
        auditor.answers,
        score.nees().unwrap()
    );
}
