//! Scans and tracks, from logs to a cluster.

use serde_json::Value;

use crate::support::*;

const LOGS: &str = "logs/scenario.toml";

fn simulated(scenario: &str, seconds: u32) -> Sandbox {
    let sandbox = Sandbox::with(scenario);
    sandbox.ok(&format!("simulate s.toml --duration {seconds} --out logs"));
    sandbox
}

/// A number of the first sensor's table in a scenario file.
fn key(text: &str, name: &str) -> f64 {
    let mut lines = text.split("[[sensor]]").nth(1).unwrap().lines();
    let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(" = ")).unwrap();
    value.trim_start_matches('[').split([',', ' ']).next().unwrap().parse().unwrap()
}

#[test]
fn a_run_gives_the_same_tracks_and_scores_over_the_network() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate crossing --duration 30 --out logs");
    for options in ["--flags", "--every 1 --rule matrix --lead 2 --covariance"] {
        let [offline, network] =
            ["", "--network"].map(|way| sandbox.ok(&format!("run {LOGS} {options} {way}")));
        assert!(
            offline.out == network.out && offline.err == network.err,
            "{}\n{}",
            offline.err,
            network.err
        );
        assert!(
            offline.column("existence").len() > 100 && offline.err.contains("identity switches")
        );
    }
    let name = column(&sandbox.ok(&format!("run {LOGS}")).out, "target").remove(0);
    let one = sandbox.ok(&format!("run {LOGS} --smooth --target {name} --report r.html"));
    assert!(
        column(&one.out, "target").iter().all(|own| *own == name) && !one.err.contains("GOSPA")
    );
}

#[test]
fn rows_of_one_time_are_one_scan_in_any_order_and_a_bad_row_is_named() {
    let sandbox = Sandbox::with(&(clutter(1, 1) + "log = 'a.csv'\n"));
    let rows = |x: u32| String::from_iter((1..=8).map(|second| format!("{second},{x},{second}\n")));
    let empty = "9,,\n10,,\n11,,\n";
    sandbox.write("a.csv", format!("time,x,y\n{}{}{empty}5,7,\n", rows(0), rows(50)));
    let printed = sandbox.ok("run s.toml");
    assert_says(&printed.err, "line 21 is skipped: it lacks a value");
    assert_eq!(
        printed.column("time"),
        [3, 4, 5, 6, 7, 8, 9].map(|second| [f64::from(second); 2]).concat()
    );
    assert_eq!(column(&printed.out, "target")[..2], ["a-1", "a-2"]);
}

#[test]
fn scans_from_standard_input_give_tracks_that_can_be_listed_queried_and_predicted() {
    let sandbox = Sandbox::with(&clutter(1, 1));
    let center = sandbox.listen("center s.toml");
    assert_says(&sandbox.ok(&format!("query {}", center.flag())).out, "no tracks");
    let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
    // The last scan is ended by its row without values, while the stream stays open.
    node.type_in(
        &(String::from_iter(
            (1..=6).map(|second| format!("{second},{second},0\n{second},90,{second}\n")),
        ) + "6,,\n"),
    );
    eventually(|| (sandbox.reports(&center) == 6).then_some(()));

    let listed = sandbox.json(&format!("targets {}", center.flag())).remove(0);
    assert!(listed[1]["name"] == "a-2" && listed[1]["existence"].as_f64() > Some(0.5), "{listed}");
    assert_eq!(sandbox.json(&format!("query --at 6 {}", center.flag()))[0][1]["target"], "a-2");
    let ahead = sandbox
        .json(&format!("query --target a-1 --at 6 --lead 4 --cost x+1 {}", center.flag()))
        .remove(0);
    assert_within(ahead["costs"][0]["mean"].as_f64().unwrap(), 10.3, 11.0);
    assert_says(
        &sandbox.ok(&format!("watch --target a-2 --count 1 {}", center.flag())).out,
        "existence",
    );
    assert_says(&sandbox.refusal(&format!("watch {}", center.flag())), "follows one track");
    assert_says(
        &sandbox.refusal(&format!("query --target a-9 {}", center.flag())),
        "no recent reading",
    );
}

/// Every track's name, existence and estimate at every scan.
fn assert_tracks_are_offline(sandbox: &Sandbox, center: &Running) {
    let offline = sandbox.ok(&format!("run {LOGS} --format jsonl")).out;
    let parts = |row: Value| {
        [&row["target"], &row["existence"], &row["x"], &row["vy_var"]].map(Value::clone)
    };
    let offline =
        Vec::from_iter(offline.lines().map(|line| parts(serde_json::from_str(line).unwrap())));
    let parts = |row: &Value| {
        [&row["target"], &row["existence"], &row["mean"][0], &row["covariance"][3][3]]
            .map(Value::clone)
    };
    assert!(offline.len() > 100);
    eventually(|| {
        let rows = sandbox.json(&format!("query --from 0 {}", center.flag()));
        let is_whole =
            rows.last().is_some_and(|last| last["time"] == "60.0" && last["settled"] == true);
        is_whole.then(|| assert_eq!(Vec::from_iter(rows.iter().map(parts)), offline))
    });
}

/// The center is killed while a driver feeds its nodes, and `next` takes over.
fn kill_in_mid_run(sandbox: &Sandbox, first: Running, next: impl FnOnce() -> Running) -> Running {
    let simulator = sandbox.listen("simulate s.toml --duration 60 --speed 15");
    let node = |name: &str, center: &Running| {
        sandbox.start(&format!(
            "node s.toml --sensor {name} --data {name} --driver {} {}",
            simulator.address,
            center.flag()
        ))
    };
    let nodes = ["a", "b"].map(|name| node(name, &first));
    eventually(|| (sandbox.reports(&first) > 15).then_some(()));
    drop((first, nodes));
    let next = next();
    for mut node in ["a", "b"].map(|name| node(name, &next)) {
        assert!(node.wait().success(), "{}", node.log());
    }
    next
}

#[test]
fn after_kills_of_the_center_and_its_nodes_the_tracks_are_the_offline_runs() {
    let sandbox = simulated(&clutter(2, 4), 60);
    let center = || sandbox.listen("center s.toml --data center");
    assert_tracks_are_offline(&sandbox, &kill_in_mid_run(&sandbox, center(), center));
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_replicas_agree_on_tracks_and_shards_are_refused() {
    let (nats, sandbox) = (Nats::start(""), simulated(&clutter(2, 4), 60));
    let center = || sandbox.listen(&format!("center s.toml {} --checkpoint-after 1", nats.flags()));
    let (first, second) = (center(), center());
    let second = kill_in_mid_run(&sandbox, first, || second);
    nats.await_checkpoints();
    [&second, &center()].into_iter().for_each(|center| assert_tracks_are_offline(&sandbox, center));
    assert_says(
        &sandbox.refusal(&format!("center s.toml {} --partitions 0-7", nats.flags())),
        "run replicas",
    );
}

#[test]
fn init_notices_scans_and_tune_finds_their_settings() {
    let sandbox = simulated(&clutter(1, 5), 100);
    assert_says(&sandbox.ok("init logs/a.csv --out new.toml").out, "one scan's detections");
    sandbox.ok("tune new.toml");
    let tuned = sandbox.read("new.tuned.toml");
    assert_within(key(&tuned, "detection_probability"), 0.86, 0.94);
    assert_within(key(&tuned, "clutter_density"), 4e-5, 6e-5);
    assert_within(key(&tuned, "noise"), 0.75, 1.25);
    let times = sandbox.ok("run new.tuned.toml").column("time");
    assert_within(times.len() as f64, 450.0, 520.0);
    assert_says(&sandbox.ok("check new.tuned.toml").out, "Its scans start tracks");
}

#[test]
fn init_does_not_take_a_coarse_clock_for_scans() {
    let sandbox = simulated(&plane(1), 60);
    let rows = sandbox.read("logs/a.csv");
    let whole = rows.lines().skip(1).map(|line| {
        format!("{},{}\n", line.split('.').next().unwrap(), line.split_once(',').unwrap().1)
    });
    sandbox.write("coarse.csv", "time,x,y\n".to_owned() + &String::from_iter(whole));
    assert_says(&sandbox.ok("init coarse.csv --out new.toml").out, "pass --scans");
    assert!(!sandbox.read("new.toml").contains("[tracks]"));
}

#[test]
fn an_experiment_scores_by_gospa_and_the_demo_shows_tracks() {
    let sandbox =
        Sandbox::with(&(clutter(2, 3) + &fault("clutter", "a", (10.0, 25.0), "factor = 50")));
    let printed = sandbox.run(
        "experiment s.toml --runs 3 --set simulation.duration=40 --set experiment.max_gospa=1",
    );
    assert_says(&printed.out, "MISSED: for centralized, the GOSPA");
    assert_within(
        column(&sandbox.read("experiment/gospa.csv"), "gospa")[0].parse().unwrap(),
        2.0,
        8.0,
    );
    assert_eq!(column(&sandbox.read("experiment/summary.csv"), "detection_delay")[0], "7");
    assert_says(&sandbox.ok("demo crossing --duration 12 --speed 6").out, "identity switches");
}

#[test]
fn modes_are_in_the_output_with_and_without_the_network() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate manoeuvres --duration 40 --out logs");
    let [offline, network] = ["", "--network"].map(|way| sandbox.ok(&format!("run {LOGS} {way}")));
    let total: f64 = ["straight", "left", "right"]
        .map(|mode| offline.column(&format!("{mode}_probability"))[20])
        .iter()
        .sum();
    assert!(offline.out == network.out && (total - 1.0).abs() < 1e-12);
    assert_says(
        &sandbox.refusal(&format!("run {LOGS} --rule matrix")),
        "use the rule `centralized`",
    );
    assert_says(&sandbox.refusal(&format!("run {LOGS} --smooth")), "has modes");
}

#[test]
fn a_scenario_that_cannot_make_tracks_says_why() {
    let sandbox = Sandbox::with(&clutter(1, 1));
    for (setting, why) in [
        ("targets.idle=5", "cannot be used with named targets"),
        ("tracks.hide=0.99", "drop ≤ hide ≤ confirm"),
        ("sensor.a.noise=0", "the noise is singular"),
        ("sensor.a.detection_probability=0", "above 0, and at most 1"),
        ("sensor.a.field_of_view.formula=x", "needs `min` or `max`"),
        ("sensor.a.scale.bernoulli=0.5", "random matrices"),
        ("tracks.position=['x','y','vx']", "one per coordinate"),
    ] {
        assert_says(&sandbox.refusal(&format!("check s.toml --set {setting}")), why);
    }
    sandbox.write("p.toml", plane(1) + "clutter_density = 1");
    assert_says(&sandbox.refusal("check p.toml"), "needs a [tracks] table");
}
