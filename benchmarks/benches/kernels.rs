//! The kernels one by one: `cargo bench -p millman-benchmarks`.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot start should stop")]

use std::{hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use millman_benchmarks::{Joint, filter_and_fuse, gain_problems, scenario, simulated};
use millman_estimation::{
    LocalFilter, Reading, Request, Rule, Time,
    kernels::{Centralized, Gating, bounded_gain},
};

fn filters(criterion: &mut Criterion) {
    let (model, mut time) = (scenario(1, 2).unwrap().model, Time::ZERO);
    let mut next = move || {
        time = time + Duration::from_millis(100);
        Reading::new(time, [0.5, -0.5])
    };
    let (mut local, mut centralized) = (LocalFilter::new(&model, 0), Centralized::new(&model));
    criterion.bench_function("local filter", |bencher| {
        bencher.iter(|| local.absorb(&model, next(), None))
    });
    criterion.bench_function("centralized filter", |bencher| {
        bencher.iter(|| centralized.absorb(&model, 0, &next(), Gating::Gated))
    });
}

fn joint_update(criterion: &mut Criterion) {
    for nodes in [16, 64, 256] {
        let mut joint = Joint::new(nodes).unwrap();
        criterion.bench_function(&format!("joint update/{nodes}"), |bencher| {
            bencher.iter(|| joint.step(false))
        });
    }
}

fn rules(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("rule");
    for nodes in [4, 16] {
        let scenario = scenario(nodes, 2).unwrap();
        let scans: Vec<_> = simulated(&scenario, 50).unwrap().map(Result::unwrap).collect();
        let (fusion, _) = filter_and_fuse(&scenario.model, &scans).unwrap();
        for request in Rule::fusing(&scenario.model).into_iter().map(Request::new) {
            let name = BenchmarkId::new(request.rule.to_string(), nodes);
            group.bench_function(name, |bencher| {
                bencher.iter(|| fusion.estimate(&scenario.model, fusion.time(), &request))
            });
        }
    }
}

/// Ten sensors that each have two wandering offsets, beside ten white ones on 4 states and on 24.
fn offsets(criterion: &mut Criterion) {
    let hidden = scenario(10, 2)
        .unwrap()
        .with("sensor.*.offset", "{ variance = 1, time_constant = 30 }")
        .unwrap();
    let mut general = scenario(10, 12).unwrap();
    for sensor in 0..10 {
        general = general
            .with(&format!("sensor.s{sensor}.states"), &format!("['p0', 'p{}']", sensor + 2))
            .unwrap();
    }
    let mut group = criterion.benchmark_group("offsets");
    for (name, scenario) in
        [("none", scenario(10, 2).unwrap()), ("hidden", hidden), ("24 states", general)]
    {
        let scans: Vec<_> = simulated(&scenario, 20).unwrap().map(Result::unwrap).collect();
        group.bench_function(name, |bencher| {
            bencher.iter(|| filter_and_fuse(&scenario.model, &scans))
        });
    }
}

fn gain(criterion: &mut Criterion) {
    let problems = gain_problems().unwrap();
    let solve_all = || {
        problems.iter().for_each(|(transition, observation)| {
            drop(black_box(bounded_gain(transition, observation, 0.99)))
        })
    };
    criterion
        .benchmark_group("bounded")
        .throughput(Throughput::Elements(problems.len() as u64))
        .bench_function("gain", |bencher| bencher.iter(solve_all));
}

criterion_group!(kernels, filters, joint_update, rules, offsets, gain);
criterion_main!(kernels);
