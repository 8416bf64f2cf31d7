//! A real center's memory and restart time do not grow with its uptime.

use std::io::{BufWriter, Write};

use millman_testing::guarantees::setting;

use crate::support::*;

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn the_guarantees_hold() {
    let total = setting("REPORTS", 10_000_000);
    if total == 0 {
        return;
    }
    let [(short_peak, short_restart), (long_peak, long_restart)] = [total / 10, total].map(measure);
    assert!(long_peak <= 1.2 * short_peak);
    // A restart that read all that was ever stored would take ten times as long.
    assert!(long_restart <= 2.0 * short_restart);
}

/// A center's peak megabytes over so many reports, and its seconds of processor time from a restart
/// to its first answer.
fn measure(total: u64) -> (f64, f64) {
    let sandbox = Sandbox::with(&plane(4));
    let serve = || sandbox.listen("center s.toml --data center");
    let mut center = serve();
    let mut nodes = ['a', 'b', 'c', 'd'].map(|name| {
        sandbox.start(&format!("node s.toml --sensor {name} --stdin --speed max {}", center.flag()))
    });

    std::thread::scope(|scope| {
        for (sensor, node) in nodes.iter_mut().enumerate() {
            let mut input = BufWriter::new(node.child.stdin.take().unwrap());
            scope.spawn(move || {
                for sample in samples(&parse(&plane(4)), total as f64 / 40.0, 1) {
                    let values = &sample.readings[sensor].1.values;
                    writeln!(input, "{},{:.4},{:.4}", sample.time, values[0], values[1]).unwrap();
                }
            });
        }
        let mut taken = 0;
        while taken < total {
            std::thread::sleep(std::time::Duration::from_millis(200));
            let nodes = sandbox.json(&format!("nodes {}", center.flag())).remove(0);
            taken = nodes
                .as_array()
                .unwrap()
                .iter()
                .map(|node| node["reports"].as_u64().unwrap())
                .sum();
        }
    });
    nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    let peak = kilobytes(center.child.id(), "VmHWM").unwrap() / 1024.0;
    center.signal("KILL");
    center.ended();

    center = serve();
    sandbox.ok(&format!("query {}", center.flag()));
    let restart = processor_seconds(center.child.id());
    let disk: u64 = std::fs::read_dir(sandbox.path("center"))
        .unwrap()
        .map(|entry| entry.unwrap().metadata().unwrap().len())
        .sum();
    println!(
        "after {total} reports: peak memory {peak:.1} MB, {} MB on disk, {restart:.2} s of processor time from a restart to the first answer",
        disk >> 20
    );
    (peak, restart)
}

/// The time that all of a process's threads have run.
fn processor_seconds(process: u32) -> f64 {
    let nanoseconds = |thread: std::io::Result<std::fs::DirEntry>| {
        let statistics = std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?;
        statistics.split(' ').next()?.parse::<f64>().ok()
    };
    let total: f64 =
        std::fs::read_dir(format!("/proc/{process}/task")).unwrap().filter_map(nanoseconds).sum();
    assert!(total > 0.0, "this kernel keeps no scheduler statistics");
    total / 1e9
}
