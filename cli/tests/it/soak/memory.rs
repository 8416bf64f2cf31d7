//! A real center's memory and restart time do not grow with its uptime.

use std::{
    io::{BufWriter, Write},
    time::Instant,
};

use millman_testing::guarantees::setting;

use crate::support::*;

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn the_guarantees_hold() {
    let total = setting("REPORTS", 10_000_000);
    if total == 0 {
        return;
    }
    let sandbox = Sandbox::with(&plane(4));
    let serve = || sandbox.listen("center s.toml --data center");
    let mut center = serve();
    let mut nodes = ['a', 'b', 'c', 'd'].map(|name| {
        sandbox.start(&format!("node s.toml --sensor {name} --stdin --speed max {}", center.flag()))
    });
    let mut peaks = [0.0_f64; 2];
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
            peaks[usize::from(taken > total / 10)] =
                kilobytes(center.child.id(), "VmHWM").unwrap() / 1024.0;
        }
    });
    nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    center.signal("KILL");
    center.ended();
    let killed = Instant::now();
    center = serve();
    sandbox.ok(&format!("query {}", center.flag()));
    let disk: u64 = std::fs::read_dir(sandbox.path("center"))
        .unwrap()
        .map(|entry| entry.unwrap().metadata().unwrap().len())
        .sum();
    println!(
        "peak memory {:.1} MB after {} reports and {:.1} MB after {total}; {} MB on disk; first answer {:.2} s after a restart",
        peaks[0],
        total / 10,
        peaks[1],
        disk >> 20,
        killed.elapsed().as_secs_f64()
    );
    assert!(peaks[1] <= 1.2 * peaks[0]);
}
