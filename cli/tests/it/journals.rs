//! One suite for both journals: a data directory, and JetStream on a real NATS server.

use millman_proto::v1::{self, tracker_service_client::TrackerServiceClient};
use tokio_stream::StreamExt;

use crate::support::*;

enum Journal {
    Directory,
    /// And whether a center is killed only once everything is in checkpoints.
    JetStream(Nats, bool),
}

impl Journal {
    fn flags(&self) -> String {
        match self {
            Self::Directory => "--data d".into(),
            Self::JetStream(nats, false) => nats.flags(),
            Self::JetStream(nats, true) => nats.flags() + " --checkpoint-after 1",
        }
    }

    fn center(&self, sandbox: &Sandbox, arguments: &str) -> Running {
        sandbox.listen(&format!("center s.toml {} {arguments}", self.flags()))
    }

    fn kill(&self, center: Running) {
        if let Self::JetStream(nats, true) = self {
            nats.await_checkpoints();
        }
        drop(center);
    }
}

macro_rules! on_both_journals {
    ($($test:ident),* $(,)?) => {
        mod directory {
            $(#[test]
            fn $test() {
                super::$test(&super::Journal::Directory);
            })*
        }

        mod jetstream {
            $(#[test]
            #[ignore = "needs nats-server"]
            fn $test() {
                for from_checkpoints in [false, true] {
                    super::$test(&super::Journal::JetStream(super::Nats::start(""), from_checkpoints));
                }
            })*
        }
    };
}

on_both_journals!(
    when_only_the_center_restarts_the_nodes_reconnect_and_nothing_is_lost,
    the_start_and_an_operators_decisions_outlive_the_center,
    another_model_is_refused_and_changes_nothing,
    sensors_can_be_added_and_retired_without_losing_the_history,
    a_sensor_with_an_offset_can_be_added_too,
    an_older_scenario_retires_nobody,
    a_tracker_may_finish_an_instant_on_another_connection,
    retention_is_bounded_by_the_window,
    many_targets_of_any_name_outlive_the_center_and_their_node,
    a_forgotten_target_stays_forgotten,
);

fn when_only_the_center_restarts_the_nodes_reconnect_and_nothing_is_lost(journal: &Journal) {
    let sandbox = Sandbox::with(&walk(1));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let center = journal.center(&sandbox, "");
    let proxy = runtime.block_on(millman_simulator::fleet::Proxy::new(&center.address)).unwrap();
    let mut node =
        sandbox.start(&format!("node s.toml --sensor a --stdin --center {}", proxy.address));
    node.type_in(&lines(1, 10));
    eventually(|| (sandbox.reports(&center) > 0).then_some(()));
    journal.kill(center);
    node.type_in(&lines(11, 20));
    node.await_log("trying again");
    let center = journal.center(&sandbox, "");
    proxy.state.send_modify(|link| link.target = center.address.clone());
    assert!(node.wait().success());
    sandbox.write("a.csv", lines(1, 20));
    let means: Vec<_> = sandbox
        .history(&center, "--from 0")
        .iter()
        .map(|row| row[1][0].as_f64().unwrap())
        .collect();
    assert_eq!(means, sandbox.ok("run s.toml --set sensor.a.log=a.csv").column("x"));
}

fn sensors_can_be_added_and_retired_without_losing_the_history(journal: &Journal) {
    add_and_retire(journal, None, (0.49, 0.51));
}

fn a_sensor_with_an_offset_can_be_added_too(journal: &Journal) {
    add_and_retire(journal, Some("{ variance = 4, time_constant = 1000 }"), (0.001, 0.1));
}

/// The new sensor has this offset, and ends with a weight in this range.
fn add_and_retire(journal: &Journal, offset: Option<&str>, weight: (f64, f64)) {
    let sandbox = Sandbox::with(&walk(2));
    let center = journal.center(&sandbox, "");
    ["a", "b"]
        .iter()
        .for_each(|name| sandbox.feed(&center, &format!("--sensor {name}"), &lines(1, 15)));
    let before = sandbox.history(&center, "--to 1.5");
    journal.kill(center);

    let later = parse(&walk(3)).without("sensor.a").unwrap();
    sandbox.write(
        "s.toml",
        offset.map_or(later.clone(), |own| later.with("sensor.c.offset", own).unwrap()).text,
    );
    for _ in 0..2 {
        let center = journal.center(&sandbox, "--retire a");
        if sandbox.json(&format!("nodes {}", center.flag()))[0][2]["reports"] == 0 {
            let mut nodes = ["b", "c"].map(|name| {
                sandbox.start(&format!(
                    "node s.toml --sensor {name} --stdin --speed max {}",
                    center.flag()
                ))
            });
            nodes.iter().for_each(|node| node.await_log("reporting to"));
            nodes.iter_mut().for_each(|node| node.type_in(&lines(16, 200)));
            nodes.iter_mut().for_each(|node| node.child.stdin = None);
            nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
        }
        assert_eq!(sandbox.history(&center, "--to 1.5"), before);
        let now = sandbox.json(&format!("query {}", center.flag())).remove(0);
        assert!(
            now["settled"] == true
                && now["nodes"][0]["standing"] == "retired"
                && now["nodes"][0]["weight"] == 0.0
        );
        assert_within(now["nodes"][2]["weight"].as_f64().unwrap(), weight.0, weight.1);
    }
}

fn an_older_scenario_retires_nobody(journal: &Journal) {
    let sandbox = Sandbox::with(&walk(2));
    sandbox.write("old.toml", walk(1));
    journal.kill(journal.center(&sandbox, ""));
    let center = sandbox.listen(&format!("center old.toml {}", journal.flags()));
    sandbox.feed(&center, "--sensor b", &lines(1, 5));
    assert_says(&center.log(), "--retire b");
    journal.kill(center);
    assert_eq!(sandbox.node(&journal.center(&sandbox, ""), 1)["reports"], 5);
    for (name, says) in [("a", "remove it from the scenario"), ("z", "no sensor `z` to retire")] {
        assert_says(
            &sandbox.refusal(&format!(
                "center old.toml --listen 127.0.0.1:0 {} --retire {name}",
                journal.flags()
            )),
            says,
        );
    }
}

fn a_tracker_may_finish_an_instant_on_another_connection(journal: &Journal) {
    let (sandbox, runtime) = (
        Sandbox::with(&(walk(0) + TRACKER + "[targets]\n")),
        tokio::runtime::Runtime::new().unwrap(),
    );
    // It breaks off once its tracks are acknowledged, so it never says that it has finished.
    let send = |center: &Running, targets: &[&str]| {
        let track = |target: &&str| v1::Track {
            time_ns: Some(1_000_000_000),
            mean: vec![1.0],
            covariance: vec![1.0],
            target: (*target).into(),
        };
        let request = v1::TrackRequest {
            sensor: "vendor".into(),
            tracks: targets.iter().map(track).collect(),
            ..Default::default()
        };
        let proxy =
            runtime.block_on(millman_simulator::fleet::Proxy::new(&center.address)).unwrap();
        let _open = runtime.block_on(async {
            let mut client =
                TrackerServiceClient::connect(format!("http://{}", proxy.address)).await.unwrap();
            let mut responses = client
                .track(tokio_stream::iter([request]).chain(tokio_stream::pending()))
                .await
                .unwrap()
                .into_inner();
            while responses.message().await.unwrap().unwrap().acknowledged < targets.len() as u64 {}
            responses
        });
        proxy.state.send_modify(|link| link.resets += 1);
        eventually(|| (sandbox.node(center, 0)["connected"] == false).then_some(()));
        let node = sandbox.node(center, 0);
        (node["reports"].as_u64().unwrap(), node["losses"]["late"].as_u64())
    };
    let center = journal.center(&sandbox, "");
    assert_eq!(send(&center, &["a", "b"]), (2, None));
    assert_eq!(send(&center, &["c", "d", "e"]), (5, None));
    journal.kill(center);
    assert_eq!(send(&journal.center(&sandbox, ""), &["a", "e", "f"]), (6, Some(2)));
}

fn retention_is_bounded_by_the_window(journal: &Journal) {
    let sandbox = Sandbox::with(&walk(1));
    let center = journal.center(&sandbox, "--window 20");
    sandbox.feed(&center, "--sensor a --speed max", &lines(1, 3000));
    eventually(|| {
        sandbox
            .run(&format!("query --at 270 {}", center.flag()))
            .err
            .contains("before the center's history")
            .then_some(())
    });
    let recent = sandbox.history(&center, "--from 280");
    journal.kill(center);
    assert_eq!(sandbox.history(&journal.center(&sandbox, "--window 20"), "--from 280"), recent);
}

fn the_start_and_an_operators_decisions_outlive_the_center(journal: &Journal) {
    let sandbox = Sandbox::with(&walk(2).replace("time = 0\n", ""));
    let center = journal.center(&sandbox, "");
    sandbox.feed(&center, "--sensor a", &lines(3, 15));
    sandbox.ok(&format!("isolate b {}", center.flag()));
    let before = sandbox.history(&center, "--to 1.5");
    assert_eq!((before.len(), before[0][0].as_str()), (13, Some("0.3")));
    journal.kill(center);

    let center = journal.center(&sandbox, "");
    assert_eq!(sandbox.history(&center, "--to 1.5"), before);
    assert_says(&sandbox.refusal(&format!("query --at 0.2 {}", center.flag())), "starts at 0.3");
    eventually(|| (sandbox.node(&center, 1)["standing"] == "isolated").then_some(()));
}

fn another_model_is_refused_and_changes_nothing(journal: &Journal) {
    let sandbox = Sandbox::with(&walk(2));
    let center = journal.center(&sandbox, "");
    sandbox.feed(&center, "--sensor a", &lines(1, 5));
    let before = sandbox.history(&center, "--from 0");
    journal.kill(center);
    for (setting, says) in [
        ("dynamics.noise=7", "differs in the dynamics"),
        ("sensor.b.noise=7", "differs in sensor `b`"),
        ("state.time=7", "differs in `state.time`"),
        ("targets.idle=7", "[targets]"),
    ] {
        assert_says(
            &sandbox.refusal(&format!(
                "center s.toml --listen 127.0.0.1:0 {} --set {setting}",
                journal.flags()
            )),
            says,
        );
    }
    assert_eq!(sandbox.history(&journal.center(&sandbox, ""), "--from 0"), before);
}

fn many_targets_of_any_name_outlive_the_center_and_their_node(journal: &Journal) {
    let names = ["a.b", ">", "*", "x y", "millman.default.log", "'; --", "target/", "ü"];
    let rows = |to: u32| {
        let row = |(tenth, name): (u32, usize)| {
            format!(
                "{},{},{},{name}\n",
                f64::from(tenth) / 10.0,
                names[name],
                f64::from(tenth).sin()
            )
        };
        "time,target,x,y\n".to_owned()
            + &(0..to)
                .flat_map(|tenth| (0..8).map(move |name| (tenth, name)))
                .map(row)
                .collect::<String>()
    };
    let sandbox = Sandbox::with(&crowd(2, 1).replace("name = 'a'", "name = 'a'\nlog = 'a.csv'"));
    let node = |center: &Running| {
        sandbox.start(&format!("node s.toml --sensor a --stdin --data n {}", center.flag()))
    };
    let center = journal.center(&sandbox, "");
    let mut first = node(&center);
    first.type_in(&rows(15));
    eventually(|| (sandbox.reports(&center) == 120).then_some(()));
    drop(first);
    journal.kill(center);

    let center = journal.center(&sandbox, "");
    sandbox.write("a.csv", rows(90));
    sandbox.write("none.csv", "");
    let _other = sandbox
        .start(&format!("node s.toml --sensor b --log none.csv --speed max {}", center.flag()));
    sandbox.ok(&format!("node s.toml --sensor a --speed max --data n {}", center.flag()));
    journal.kill(center);
    assert_eq!(
        sandbox.assert_equals_offline(&journal.center(&sandbox, ""), "s.toml").len(),
        names.len()
    );
}

fn a_forgotten_target_stays_forgotten(journal: &Journal) {
    let sandbox = Sandbox::with(&(walk(1) + "[targets]\nidle = 1\nlimit = 2\n"));
    let listed = |center: &Running| {
        let targets = sandbox.json(&format!("targets {}", center.flag())).remove(0);
        targets
            .as_array()
            .unwrap()
            .iter()
            .map(|target| target["name"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let center = journal.center(&sandbox, "");
    // `c` takes the place of `a`, which comes back to take that of `b`.
    sandbox.feed(&center, "--sensor a --speed max", "0,a,1\n0.1,b,2\n3,b,2\n5,b,2\n");
    sandbox.feed(&center, "--sensor a --speed max", "6,c,3\n7,c,3\n");
    assert_eq!(listed(&center), ["b", "c"]);
    sandbox.feed(&center, "--sensor a --speed max", "7.5,a,9\n");
    let before = sandbox.history(&center, "--target a --from 0");
    assert_eq!((before.len(), before[0][1][0].as_f64()), (1, Some(9.0 * 0.8)));
    journal.kill(center);

    let center = journal.center(&sandbox, "");
    assert_eq!(
        (listed(&center), sandbox.history(&center, "--target a --from 0")),
        (vec!["a".into(), "c".into()], before)
    );
}
