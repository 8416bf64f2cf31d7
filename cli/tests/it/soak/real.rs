//! Random kills, pauses and link cuts of real processes on loopback.

use std::{path::Path, time::Duration};

use millman_estimation::{Matrix, Time};
use millman_proto::v1::{self, get_estimate_request::When};
use millman_simulator::fleet::{Deployment, Fleet, Process};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use millman_testing::guarantees::*;

use crate::support::*;

/// Seconds between the starts of two faults.
const SPACING: f64 = 0.5;

/// A sensor, or none for the center, and the seconds for which its process stands still.
type Pause = (Option<usize>, std::ops::Range<f64>);

fn seen(estimate: &v1::Estimate) -> Seen {
    Seen {
        time: Time::from_nanos(estimate.time_ns),
        mean: estimate.mean[..].into(),
        covariance: Matrix::from_row_major(2, 2, &estimate.covariance).unwrap(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_guarantees_hold() {
    let data = Sandbox::new();
    soak("a data directory", &[format!("--data={}", data.path("center").display())]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn on_jetstream_the_guarantees_hold() {
    let nats = Nats::start("");
    let flags = nats.flags() + " --checkpoint-after 200000";
    soak("JetStream", &Vec::from_iter(flags.split(' ').map(String::from))).await;
}

/// Stops and continues processes as the plan says, and gives those that are stopped.
fn pause(deployment: &Deployment, plan: &[Pause], elapsed: f64, stopped: Vec<u32>) -> Vec<u32> {
    let due = plan.iter().filter(|(_, span)| span.contains(&elapsed));
    let due: Vec<_> = due.filter_map(|(sensor, _)| deployment.process(*sensor)?.id()).collect();
    let alive = [None, Some(0), Some(1), Some(2)]
        .into_iter()
        .filter_map(|sensor| deployment.process(sensor)?.id());
    for process in alive.filter(|process| due.contains(process) != stopped.contains(process)) {
        signal(process, if due.contains(&process) { "STOP" } else { "CONT" });
    }
    due
}

async fn soak(name: &str, journal: &[String]) {
    let (seed, count) = (setting("SEED", 0), setting("FAULTS", 12));
    let (mut random, seconds) = (ChaCha8Rng::seed_from_u64(seed), SPACING * count as f64 + 2.0);
    let (mut text, mut pauses, mut kinds) = (line(&[0.01, 0.025, 0.1]), Vec::new(), [0; 3]);
    for index in 0..count {
        let start = 0.5 + SPACING * (index as f64 + random.random_range(0.0..1.0));
        let span = (start, start + random.random_range(0.05..0.6));
        // The center and each node take their turns at each kind.
        let subject = ["center", "0", "1", "2"][index as usize % 4];
        let kind = [0, 1, 2, 0][index as usize / 4 % 4];
        kinds[kind] += 1;
        match kind {
            0 => text += &fault("crash", subject, span, ""),
            1 => {
                text += &(fault("partition", subject, span, "")
                    + &fault("resets", subject, (span.1, span.1 + 0.01), "period = 1"))
            }
            _ => pauses.push((subject.parse().ok(), span.0..span.1)),
        }
    }
    let (sandbox, scenario) = (Sandbox::with(&text), parse(&text));
    let samples: Vec<_> = samples(&scenario, seconds, seed).collect();
    let fleet = Fleet::new(Path::new(MILLMAN), vec![sandbox.path("s.toml").into()]).unwrap();
    let simulation = [format!("--seed={seed}"), format!("--duration={seconds}")];
    let mut deployment = Deployment::start_on(
        journal,
        fleet,
        ["0", "1", "2"].map(String::from).into(),
        1.0,
        &simulation,
    )
    .await
    .unwrap();

    let (mut auditor, mut stopped, mut oldest) = (Auditor::default(), Vec::new(), 0.0_f64);
    while deployment.pace.elapsed().as_secs_f64() < seconds || !deployment.is_done().unwrap() {
        let elapsed = deployment.pace.elapsed();
        assert!(
            elapsed < Duration::from_secs_f64(seconds) + PATIENCE,
            "the nodes never handed over everything"
        );
        deployment.impose(&scenario.faults, elapsed).await.unwrap();
        stopped = pause(&deployment, &pauses, elapsed.as_secs_f64(), stopped);
        let is_paused = deployment
            .process(None)
            .and_then(Process::id)
            .is_some_and(|center| stopped.contains(&center));
        if let Some(mut client) = deployment.client().filter(|_| !is_paused) {
            // "Never waiting": the present estimate has the newest report of any node, whatever the others are doing.
            let nodes =
                client.list_nodes(v1::ListNodesRequest {}).await.unwrap().into_inner().nodes;
            let newest = nodes.iter().filter_map(|node| node.last_report_ns).max().unwrap_or(0);
            let earlier = samples[random.random_range(
                0..=samples
                    .partition_point(|sample| sample.time.since(at(0.0)) < elapsed)
                    .min(samples.len() - 1),
            )]
            .time;
            for when in [When::Moment(v1::Moment::Now.into()), When::TimeNs(earlier.nanos())] {
                let answered = tokio::time::timeout(
                    PATIENCE,
                    client.get_estimate(v1::GetEstimateRequest { query: None, when: Some(when) }),
                )
                .await;
                let estimate = answered.unwrap().unwrap().into_inner().estimate.unwrap();
                auditor.observe(seen(&estimate), estimate.settled).unwrap();
                if matches!(when, When::Moment(_)) {
                    let last = estimate.time_ns - estimate.age_ns as i64;
                    assert!(
                        last >= newest,
                        "the present estimate lacks the report for {newest}: {estimate:?}"
                    );
                    oldest = oldest
                        .max(elapsed.as_secs_f64().min(seconds) - Time::from_nanos(last).seconds());
                }
            }
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    // On a machine that does nothing else, the soak's script also holds the answers' ages to real time.
    Auditor::check_fresh(oldest, setting("AGE", PATIENCE.as_secs()) as f64).unwrap();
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
        "On {name}: {} kills, {} link cuts and {} pauses, {} reports each taken once, {} answers checked, none older than {oldest:.2} s, equal to the offline run, NEES {:.3}, 0 violations",
        kinds[0],
        kinds[1],
        kinds[2],
        nodes.iter().map(|node| node.reports).sum::<u64>(),
        auditor.answers,
        score.nees().unwrap()
    );
}
