//! Backups of journals that are in use, restored into either kind.

use serde_json::Value;

use crate::support::*;

const TARGETS: [&str; 3] = ["t01", "t07", "t20"];

/// The settled estimates of some targets.
fn settled(sandbox: &Sandbox, center: &Running) -> [Vec<Value>; 3] {
    TARGETS.map(|target| {
        let rows = sandbox.json(&format!("query --target {target} --from 0 {}", center.flag()));
        let settled = rows.into_iter().filter(|row| row["settled"] == true);
        settled
            .map(|row| ["time", "mean", "covariance", "nodes"].map(|key| row[key].clone()).into())
            .collect()
    })
}

/// Backs a journal up while nodes report to it, and restores that into each of the others. All are given by their flags.
fn round_trips(source: &str, tuning: &str, destinations: &[String]) {
    let sandbox = Sandbox::with(&crowd(3, 20));
    let (center, simulator) = (
        sandbox.listen(&format!("center s.toml {source} {tuning}")),
        sandbox.listen("simulate s.toml --duration 300"),
    );
    let nodes = ["a", "b", "c"].map(|name| {
        sandbox.start(&format!(
            "node s.toml --sensor {name} --driver {} {}",
            simulator.address,
            center.flag()
        ))
    });
    for (reports, action) in [(100, "isolate c"), (200, "readmit c"), (300, "isolate b")] {
        eventually(|| (sandbox.reports(&center) > reports).then_some(()));
        sandbox.ok(&format!("{action} {}", center.flag()));
    }
    let decided = sandbox.reports(&center);
    eventually(|| (sandbox.reports(&center) > decided + 100).then_some(()));
    let before = settled(&sandbox, &center);
    sandbox.ok(&format!("backup b {source}"));
    let after = settled(&sandbox, &center);
    drop((nodes, center));
    assert_says(&sandbox.refusal(&format!("backup b {source}")), "has data already");
    for flags in destinations {
        sandbox.ok(&format!("restore b {flags}"));
        assert_says(&sandbox.refusal(&format!("restore b {flags}")), "has data already");
        let center = sandbox.listen(&format!("center s.toml {flags}"));
        for ((restored, before), after) in
            settled(&sandbox, &center).iter().zip(&before).zip(&after)
        {
            assert!(
                before.len() > 10 && restored.starts_with(before) && after.starts_with(restored),
                "{flags}"
            );
        }
        assert_eq!(sandbox.node(&center, 1)["standing"], "isolated");
        // It goes on from there.
        let (reports, _node) = (
            sandbox.reports(&center),
            sandbox.start(&format!(
                "node s.toml --sensor a --driver {} {}",
                simulator.address,
                center.flag()
            )),
        );
        eventually(|| (sandbox.reports(&center) > reports).then_some(()));
    }
}

#[test]
fn a_directory_in_use_is_backed_up_and_restored() {
    round_trips("--data d", "", &["--data r".into()]);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_and_directories_restore_into_each_other() {
    let nats = Nats::start("");
    let named = |name| format!("{} --journal-name {name}", nats.flags());
    round_trips("--data d", "", &[named("grown")]);
    round_trips(&named("live"), "--checkpoint-after 1", &[named("again"), "--data r".into()]);
    assert_says(&Sandbox::new().refusal(&format!("backup b {}", named("none"))), "--journal-name");
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_keeps_the_window_and_the_retired_sensors_of_a_restored_directory() {
    let (nats, sandbox) = (Nats::start(""), Sandbox::with(&walk(2)));
    let center = sandbox.listen("center s.toml --data d --window 5000");
    sandbox.feed(&center, "--sensor b --speed max", "1,3\n");
    sandbox.feed(
        &center,
        "--sensor a --speed max",
        &(2..2000).map(|second| format!("{second},{}\n", second % 7)).collect::<String>(),
    );
    drop(center);
    sandbox.write("s.toml", walk(1));
    let before = sandbox
        .history(&sandbox.listen("center s.toml --data d --window 5000 --retire b"), "--from 0");
    sandbox.ok(&format!("restore d {}", nats.flags()));
    let center = sandbox.listen(&format!("center s.toml --window 5000 {}", nats.flags()));
    assert_eq!((before.len(), sandbox.history(&center, "--from 0")), (1999, before));
    assert_eq!(sandbox.node(&center, 1)["standing"], "retired");
}

#[test]
fn what_is_no_sound_directory_is_not_backed_up() {
    let sandbox = Sandbox::with(&walk(1));
    assert_says(&sandbox.refusal("backup b --data none"), "has no millman.sqlite");
    let mut center = sandbox.listen("center s.toml --data d");
    sandbox.feed(&center, "--sensor a --data n", &lines(1, 5));
    sandbox.ok("backup of-node --data n");
    center.signal("TERM");
    center.ended();
    let mut bytes = std::fs::read(sandbox.path("d/millman.sqlite")).unwrap();
    let place = bytes.windows(11).position(|part| part == b"random-walk").unwrap();
    bytes[place] ^= 1;
    sandbox.write("d/millman.sqlite", bytes);
    assert_says(&sandbox.refusal("backup b --data d"), "d is damaged");
    assert_eq!(std::fs::read_dir(sandbox.path("b")).unwrap().count(), 0);
    // This is what an interrupted one leaves.
    std::fs::create_dir(sandbox.path("b/unfinished")).unwrap();
    for line in ["center s.toml --listen 127.0.0.1:0 --data b", "backup b --data n"] {
        assert_says(&sandbox.refusal(line), "has not finished");
    }
}

#[test]
fn a_restored_node_does_not_report_again_what_the_center_has() {
    let sandbox = Sandbox::with(&walk(1));
    let center = sandbox.listen("center s.toml");
    let play = |to, data: &str| {
        sandbox.write("a.csv", lines(1, to));
        sandbox.ok(&format!("node s.toml --sensor a --log a.csv --data {data} {}", center.flag()));
    };
    play(5, "n");
    sandbox.ok("backup b --data n");
    play(10, "n");
    sandbox.ok("restore b --data r");
    play(10, "r");
    play(15, "r");
    assert_eq!(
        (sandbox.reports(&center), sandbox.node(&center, 0)["losses"].take()),
        (15, serde_json::json!({}))
    );
}

#[test]
fn a_restored_node_gives_its_new_readings_new_numbers() {
    // It makes fewer reports before it is welcomed than it had made since its backup, or more.
    for last in [25, 60] {
        let (sandbox, runtime) = (Sandbox::with(&walk(1)), tokio::runtime::Runtime::new().unwrap());
        let center = sandbox.listen("center s.toml");
        sandbox.feed(&center, "--sensor a --data n", &lines(1, 5));
        sandbox.ok("backup b --data n");
        sandbox.feed(&center, "--sensor a --data n", &lines(6, 20));
        let proxy = runtime.block_on(millman_simulator::fleet::Proxy::new("")).unwrap();
        let mut node = sandbox
            .start(&format!("node s.toml --sensor a --stdin --data b --center {}", proxy.address));
        node.type_in(&(lines(21, last) + "no reading\n"));
        node.await_log("skipped a reading");
        proxy.state.send_modify(|link| link.target = center.address.clone());
        assert!(node.wait().success());
        sandbox.feed(&center, "--sensor a --data b", &lines(last + 1, last + 1));
        assert_eq!(sandbox.reports(&center), u64::from(last) + 1);
        assert_eq!(sandbox.node(&center, 0)["losses"], serde_json::json!({"skipped": 1}));
    }
}
