//! Data directories: resuming from them, and refusing them.

use std::fs;

use crate::support::*;

#[test]
fn a_node_with_an_empty_directory_recovers_the_drivers_backlog_and_repeats_nothing() {
    let sandbox = Sandbox::with(&plane(1));
    let simulator = sandbox.listen("simulate s.toml --duration 2 --speed 10");
    let [first, second] = [(); 2].map(|()| sandbox.listen("center s.toml"));
    // The driver has handed out every reading before the second center's nodes ask.
    for (center, data) in [(&first, "d1"), (&second, "d2"), (&second, "d3")] {
        let links = format!("--driver {} {}", simulator.address, center.flag());
        sandbox.ok(&format!("node s.toml --sensor a --data {data} {links}"));
        assert_eq!(sandbox.reports(center), 20);
    }
    let nodes = sandbox.json(&format!("nodes {}", second.flag()));
    assert_eq!(nodes[0][0]["losses"], serde_json::json!({}));
}

#[test]
fn a_directory_of_another_model_or_in_use_is_refused_untouched() {
    let sandbox = Sandbox::with(&walk(2));
    let center = sandbox.listen("center s.toml --data c");
    sandbox.feed(&center, "--sensor a --data n", &lines(1, 5));
    assert_says(
        &sandbox.refusal("center s.toml --data c --listen 127.0.0.1:0"),
        "the data directory c is in use",
    );
    let node = format!("node s.toml --stdin {}", center.flag());
    drop(center);
    let contents = || {
        ["c", "n"].map(|folder| {
            fs::read_dir(sandbox.path(folder))
                .unwrap()
                .map(|entry| fs::read(entry.unwrap().path()).unwrap())
                .collect::<Vec<_>>()
        })
    };
    let before = contents();
    for (line, says) in [
        (
            "center s.toml --listen 127.0.0.1:0 --data c --set dynamics.noise=7".into(),
            "differs in the dynamics",
        ),
        (
            "center s.toml --listen 127.0.0.1:0 --data c --set sensor.b.noise=7".into(),
            "differs in sensor `b`",
        ),
        (
            "center s.toml --listen 127.0.0.1:0 --data c --set state.time=7".into(),
            "differs in `state.time`",
        ),
        ("center s.toml --listen 127.0.0.1:0 --data n".into(), "belongs to a node"),
        (format!("{node} --sensor b --data n"), "belongs to the sensor `a`"),
        (format!("{node} --sensor a --data n --set state.mean=[1]"), "differs in the state"),
    ] {
        assert_says(&sandbox.refusal(&line), says);
    }
    assert!(contents() == before);
}

/// A limit on the size of the process's files stands in for the disk, since it can be lifted.
#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_nothing_is_acknowledged_queries_work_and_it_recovers() {
    let sandbox = Sandbox::with(&walk(1));
    let mut command = std::process::Command::new("sh");
    command.current_dir(sandbox.path("")).args([
        "-c",
        "trap '' XFSZ; exec \"$0\" center s.toml --data d --listen 127.0.0.1:0",
        MILLMAN,
    ]);
    let center = Running::of(command).listening();
    let limit = |size: &str| {
        let arguments = [format!("--pid={}", center.child.id()), format!("--fsize={size}:")];
        assert!(std::process::Command::new("prlimit").args(arguments).status().unwrap().success());
    };
    let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
    node.await_log("reporting to");
    limit("4096");
    node.type_in(&lines(1, 15));
    node.child.stdin = None;
    center.await_log("nothing is acknowledged");
    eventually(|| (sandbox.reports(&center) == 15).then_some(()));
    let during = sandbox.json(&format!("query --at 1 {}", center.flag())).remove(0);
    assert!(during["settled"] == false && node.child.try_wait().unwrap().is_none());
    limit("unlimited");
    assert!(node.wait().success());
    drop(center);
    assert_eq!(sandbox.reports(&sandbox.listen("center s.toml --data d")), 15);
}

#[cfg(unix)]
#[test]
fn a_clean_stop_leaves_one_file_and_a_killed_centers_damaged_log_is_refused() {
    let sandbox = Sandbox::with(&walk(1));
    let files = |folder| fs::read_dir(sandbox.path(folder)).unwrap().count();
    let mut center = sandbox.listen("center s.toml --data c");
    sandbox.feed(&center, "--sensor a --data n", &lines(1, 5));
    center.signal("TERM");
    assert!(center.ended().success());
    assert_eq!(["c", "n"].map(files), [1, 1]);

    let center = sandbox.listen("center s.toml --data c");
    (1..4).for_each(|round| {
        sandbox.feed(&center, "--sensor a --data n", &lines(10 * round, 10 * round + 5))
    });
    drop(center);
    let mut log = fs::read(sandbox.path("c/millman.sqlite-wal")).unwrap();
    log[1000] ^= 1;
    sandbox.write("c/millman.sqlite-wal", log);
    assert_says(
        &sandbox.refusal("center s.toml --data c --listen 127.0.0.1:0"),
        "damaged write-ahead log",
    );
}
