//! Outside trackers, whose errors are correlated with ours in ways that nobody knows.

use millman_estimation::{
    Cholesky, Fusion, Gaussian, LocalFilter, Reading, Report, chi_square_quantile,
};
use millman_proto::v1::{self, tracker_service_client::TrackerServiceClient};
use millman_simulator::{EstimateError, Score};
use tonic::{Code, Status};

use crate::support::*;

const TRACKER: &str = "[[sensor]]\nname = 'vendor'\nmodel = 'tracker'\n";

/// What fusing two estimates as if they were independent would give.
fn naive(a: &Gaussian, b: &Gaussian) -> Gaussian {
    let [ya, yb] = [a, b].map(|belief| Cholesky::semidefinite(&belief.covariance).inverse());
    let covariance = Cholesky::semidefinite(&(ya.clone() + &yb)).inverse();
    Gaussian { mean: &covariance * &(&ya * &a.mean + &(&yb * &b.mean)), covariance }
}

/// The tracker filters the very readings of our sensor `a`, and those of one that we lack. We see
/// well across and it sees well along. It reports twice a second.
#[test]
fn nees_stays_within_its_bound_with_a_tracker_that_shares_our_readings() {
    const RUNS: usize = 1000;
    let edits = [("sensor.b.noise", Some("[0.1, 25]")), ("sensor.c.noise", Some("[25, 0.1]"))];
    let world = parse(&plane(3)).edited(edits).unwrap();
    let (ours, theirs) = (
        parse(&(world.without("sensor.c").unwrap().text + TRACKER)).model,
        world.without("sensor.b").unwrap().model,
    );
    let rules = ["matrix", "diagonal", "scalar", "least-squares", "centralized", "intersection"];
    let (mut joined, mut alone, mut trusting) = (
        vec![[Score::default(), Score::default()]; rules.len()],
        Score::default(),
        Score::default(),
    );

    for seed in 0..RUNS as u64 {
        let mut filters = [(&ours, 0), (&ours, 1), (&theirs, 0), (&theirs, 1)]
            .map(|(model, sensor)| LocalFilter::new(model, sensor));
        let (mut fusion, mut unaided, mut tracker) =
            (Fusion::new(&ours), Fusion::new(&ours), Fusion::new(&theirs));
        for (index, sample) in (1..).zip(samples(&world, 3.4, seed)) {
            for (filter, (model, sensor, read)) in filters.iter_mut().zip([
                (&ours, 0, 0),
                (&ours, 1, 1),
                (&theirs, 0, 0),
                (&theirs, 1, 2),
            ]) {
                let report = filter.absorb(model, sample.readings[read].1.clone(), None).unwrap();
                let fusions = if std::ptr::eq(model, &ours) {
                    vec![&mut fusion, &mut unaided]
                } else {
                    vec![&mut tracker]
                };
                fusions.into_iter().for_each(|fusion| fusion.absorb(model, sensor, &report));
            }
            let track = tracker.guidance().unwrap();
            if index % 5 == 0 {
                fusion.absorb(
                    &ours,
                    2,
                    &Report::of_track(
                        Reading::new(sample.time, track.mean.clone()),
                        track.covariance.clone(),
                    ),
                );
            }
            let miss = |mean, covariance| {
                EstimateError::new(
                    &ours,
                    &[0, 1, 2, 3],
                    mean,
                    covariance,
                    sample.truth.as_ref().unwrap(),
                )
            };
            // Just after a track, and just before the next.
            let Some(phase) = [30, 34].iter().position(|&wanted| wanted == index) else { continue };
            let estimates =
                rules.map(|rule| fusion.estimate(&ours, sample.time, &ask(rule)).unwrap());
            let (own, careless) = (
                unaided.estimate(&ours, sample.time, &ask("matrix")).unwrap(),
                naive(unaided.guidance().unwrap(), track),
            );
            for (scores, estimate) in joined.iter_mut().zip(&estimates) {
                assert!(estimate.caveats.is_empty());
                scores[phase].add(&miss(&estimate.mean, estimate.covariance.as_ref()));
            }
            if phase == 0 {
                alone.add(&miss(&own.mean, own.covariance.as_ref()));
                trusting.add(&miss(&careless.mean, Some(&careless.covariance)));
            }
        }
    }
    let bound = chi_square_quantile(0.999, 4 * RUNS) / (4 * RUNS) as f64;
    for (rule, scores) in rules.iter().zip(&joined) {
        println!(
            "{rule}: NEES {:?}, RMSE {:?}",
            scores.each_ref().map(Score::nees),
            scores[0].rmse()
        );
        scores.iter().for_each(|score| assert_within(score.nees().unwrap(), 0.4, bound));
    }
    println!(
        "bound {bound}; alone, RMSE {:?}; as if independent, NEES {:?}",
        alone.rmse(),
        trusting.nees()
    );
    assert!(trusting.nees().unwrap() > 1.2 * bound && joined[0][0].rmse() < alone.rmse());
}

#[test]
fn a_trackers_log_is_joined_and_its_lie_is_flagged() {
    let sandbox = Sandbox::with(
        &(walk(1) + "log = 'a.csv'\n" + TRACKER + "log = 'v.csv'\nnoise_columns = ['v']\n"),
    );
    sandbox.write("a.csv", "1,0\n2,0\n3,0\n");
    sandbox.write("v.csv", "time,x,v\n2,0.5,0.01\n3,50,0.01\n");
    let [offline, network] =
        ["", "--network"].map(|way| sandbox.ok(&format!("run s.toml --flags {way}")));
    assert_eq!(
        (column(&offline.out, "flags"), &offline.out),
        (["", "", "conflict"].map(String::from).into(), &network.out)
    );
    // In one dimension, covariance intersection takes the better estimate.
    assert!(
        (offline.column("x")[1] - 0.5).abs() < 1e-6
            && (offline.column("x_var")[1] - 0.01).abs() < 1e-6
    );

    sandbox.write("s.toml", walk(1) + TRACKER + "log = 'a.csv'\n");
    assert_says(
        &sandbox.run("run s.toml").err,
        "needs every state, and `noise` or `noise_columns`",
    );
    assert_says(
        &sandbox.refusal("run s.toml --set sensor.vendor.gate=0.9"),
        "no meaning for an outside tracker",
    );
    sandbox.write(
        "s.toml",
        millman_simulator::builtin::named("bounded-tracking").unwrap().text + TRACKER,
    );
    assert_says(&sandbox.refusal("run s.toml"), "cannot be joined to bounded");
}

/// How many tracks a center acknowledges.
async fn send(center: &Running, request: v1::TrackRequest) -> Result<u64, Status> {
    let mut client =
        TrackerServiceClient::connect(format!("http://{}", center.address)).await.unwrap();
    let (mut responses, mut acknowledged) =
        (client.track(tokio_stream::iter([request])).await?.into_inner(), 0);
    while let Some(response) = responses.message().await? {
        acknowledged = response.acknowledged;
    }
    Ok(acknowledged)
}

#[tokio::test]
async fn tracks_come_by_grpc_and_are_durable_once_acknowledged() {
    let sandbox = Sandbox::with(&(walk(1) + TRACKER));
    let center = sandbox.listen("center s.toml --data d");
    let track = |micros: i64, mean: &[f64], covariance: &[f64]| v1::Track {
        time_ns: Some(1000 * micros),
        mean: mean.into(),
        covariance: covariance.into(),
        ..Default::default()
    };
    let from = |sensor: &str, tracks| v1::TrackRequest {
        sensor: sensor.into(),
        tracks,
        ..Default::default()
    };
    for (request, code, says) in [
        (from("nobody", vec![]), Code::NotFound, "no sensor `nobody`"),
        (from("a", vec![]), Code::FailedPrecondition, "model = \"tracker\""),
        (
            v1::TrackRequest { states: vec!["y".into()], ..from("vendor", vec![]) },
            Code::FailedPrecondition,
            "states are x",
        ),
        (
            from("vendor", vec![track(1, &[1.0, 2.0], &[1.0])]),
            Code::InvalidArgument,
            "wrong number of values",
        ),
        (from("vendor", vec![track(1, &[f64::NAN], &[1.0])]), Code::InvalidArgument, "not finite"),
        (from("vendor", vec![track(1, &[1.0], &[])]), Code::InvalidArgument, "covariance is"),
        (from("vendor", vec![track(1, &[1.0], &[0.0])]), Code::InvalidArgument, "all zero"),
        (
            from("vendor", vec![track(1, &[1.0], &[-1.0])]),
            Code::InvalidArgument,
            "negative variance",
        ),
        (
            from("vendor", vec![v1::Track { target: "t".into(), ..track(1, &[1.0], &[1.0]) }]),
            Code::InvalidArgument,
            "no [targets]",
        ),
    ] {
        let status = send(&center, request).await.unwrap_err();
        assert_eq!(status.code(), code, "{status}");
        assert_says(status.message(), says);
    }
    let many = from("vendor", (1..=3000).map(|micros| track(micros, &[1.5], &[0.25])).collect());
    assert_eq!(send(&center, many.clone()).await.unwrap(), 3000);
    // Here the first of them fix the start, and are acknowledged with the welcome.
    sandbox.write("open.toml", walk(1).replace("time = 0\n", "") + TRACKER);
    assert_eq!(send(&sandbox.listen("center open.toml"), many).await.unwrap(), 3000);
    drop(center);
    let center = sandbox.listen("center s.toml --data d");
    let estimate = sandbox.json(&format!("query --moment latest {}", center.flag())).remove(0);
    assert_within(estimate["mean"][0].as_f64().unwrap(), 1.499, 1.501);
    assert_within(estimate["nodes"][1]["weight"].as_f64().unwrap(), 0.999, 1.0);
}

#[test]
fn a_center_reports_its_targets_to_a_parent_over_tls() {
    let sandbox = Sandbox::with(&crowd(2, 3));
    sandbox.write("parent.toml", crowd(0, 3) + TRACKER);
    sandbox.ok("certs parent.toml");
    let parent = sandbox.listen("center parent.toml --tls certs/center");
    let child = sandbox.listen(&format!("center s.toml --parent {} --parent-sensor vendor --parent-tls certs/node-vendor --parent-period 0.05", parent.address));
    let simulator = sandbox.listen("simulate s.toml --duration 1");
    let mut nodes = ["a", "b"].map(|name| {
        sandbox.start(&format!(
            "node s.toml --sensor {name} --driver {} {}",
            simulator.address,
            child.flag()
        ))
    });
    nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    for target in ["t1", "t2", "t3"] {
        let own = sandbox.history(&child, &format!("--target {target} --at 1"));
        let question =
            format!("query --target {target} --at 1 --json --tls certs/reader {}", parent.flag());
        eventually(|| {
            let row: serde_json::Value = serde_json::from_str(&sandbox.run(&question).out).ok()?;
            (row["mean"] == own[0][1] && row["covariance"] == own[0][2]).then_some(())
        });
    }
}
