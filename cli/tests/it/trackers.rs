//! Outside trackers in logs, over gRPC and as child centers.

use millman_proto::v1::{self, tracker_service_client::TrackerServiceClient};

use tonic::{Code, Status};

use crate::support::*;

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
    // A child reports each time once, perhaps before all its nodes have. So the parent is away until they have.
    let address = parent.address.clone();
    drop(parent);
    let simulator = sandbox.listen("simulate s.toml --duration 1");
    let mut nodes = ["a", "b"].map(|name| {
        sandbox.start(&format!(
            "node s.toml --sensor {name} --driver {} {}",
            simulator.address,
            child.flag()
        ))
    });
    nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    let parent = sandbox
        .start(&format!("center parent.toml --tls certs/center --listen {address}"))
        .listening();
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
