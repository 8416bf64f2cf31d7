//! Millman's side of `scripts/compare`. Each command prints one JSON object.

mod acknowledgement;
#[cfg(feature = "algebra")]
mod algebra;
mod bare;
mod latency;
mod load;
mod traffic;

use std::{hint::black_box, time::Instant};

use millman_benchmarks::{
    Joint, Outcome, filter_and_fuse, gain_problems, scenario, scenario_text, simulated,
};
use millman_estimation::{
    Fusion, Report, Request, Rule,
    kernels::{Centralized, Gating, bounded_gain},
};
use millman_scenario::Scenario;
use millman_simulator::{Origin, Sample, Samples};
use serde_json::{Value, json};

fn main() -> Outcome {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let runtime = tokio::runtime::Runtime::new;
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["scenario", nodes] => scenario_text(nodes.parse()?, 2).into(),
        ["scenario", nodes, axes] => scenario_text(nodes.parse()?, axes.parse()?).into(),
        #[cfg(feature = "algebra")]
        ["algebra", size] => algebra::compare(size.parse()?)?,
        ["round-trip", address] => runtime()?.block_on(acknowledgement::round_trip(address))?,
        ["write-and-sync", folder] => acknowledgement::write_and_sync(folder)?,
        ["fusion", path] => {
            recorded(path).and_then(|(scenario, scans)| fusion(&scenario, &scans))?
        }
        ["growth", nodes, axes, scans] => {
            growth(&scenario(nodes.parse()?, axes.parse()?)?, scans.parse()?)?
        }
        ["centralized", path] => centralized(path)?,
        ["joint", nodes, way] => joint(nodes.parse()?, way == "every-block")?,
        ["gain"] => gain()?,
        ["tracker", path] => tracker(path)?,
        ["echo-server"] => runtime()?.block_on(bare::echo_server())?,
        ["echo", address, batch] => runtime()?.block_on(bare::echo(address, batch.parse()?))?,
        ["ingest", address, way] => runtime()?.block_on(load::ingest(address, way.parse()?))?,
        ["fleet", address, nodes, seconds] => {
            runtime()?.block_on(load::fleet(address, nodes.parse()?, seconds.parse()?))?
        }
        ["crowd", address, path, filling, live, ref processes @ ..] => runtime()?
            .block_on(load::crowd(address, path, (filling.parse()?, live.parse()?), processes))?,
        ["latency", way] => runtime()?.block_on(latency::measure(way == "relay"))?,
        _ => return Err("scripts/compare runs this program".into()),
    };
    println!("{result}");
    Ok(())
}

/// Microseconds for each of so many things, and the result.
fn timed<T>(count: usize, work: impl FnOnce() -> T) -> (f64, T) {
    let began = Instant::now();
    let result = black_box(work());
    (began.elapsed().as_secs_f64() * 1e6 / count as f64, result)
}

fn recorded(path: &str) -> Outcome<(Scenario, Vec<Sample>)> {
    let scenario = Scenario::load(path)?;
    let scans = Samples::new(&scenario, &Origin::Recorded(scenario.logs()?), 0)?
        .collect::<Result<_, _>>()?;
    Ok((scenario, scans))
}

/// Small workloads are repeated, so that the clock's grain and cold caches do not count.
fn repeats(scans: &[Sample]) -> usize {
    (100_000
        / (scans.len() * scans[0].readings.len().pow(2).div_ceil(16).max(scans[0].readings.len())))
    .max(1)
}

fn fusion(scenario: &Scenario, scans: &[Sample]) -> Outcome<Value> {
    let (model, repeats) = (&scenario.model, repeats(scans));
    let (microseconds, last) = timed(repeats * scans.len() * model.sensors().len(), || {
        (0..repeats).map(|_| filter_and_fuse(model, scans)).reduce(|_, last| last)
    });
    let (fusion, fused) = last.ok_or("no run")??;
    let own = |rule| Ok(fusion.estimate(model, fusion.time(), &Request::new(rule))?.mean.to_vec());
    let locals: Vec<_> = Rule::locals(model).into_iter().map(own).collect::<Outcome<_>>()?;
    Ok(
        json!({"value": microseconds, "fused": fused.map(|estimate| estimate.mean.to_vec()), "locals": locals}),
    )
}

fn growth(scenario: &Scenario, scans: u32) -> Outcome<Value> {
    let scans: Vec<_> = simulated(scenario, scans)?.collect::<Result<_, _>>()?;
    let (microseconds, fused) =
        timed(scans.len() * scenario.sources.len(), || filter_and_fuse(&scenario.model, &scans));
    fused?;
    Ok(json!({"value": microseconds, "status": std::fs::read_to_string("/proc/self/status")?}))
}

fn centralized(path: &str) -> Outcome<Value> {
    let (scenario, scans) = recorded(path)?;
    // In one array, as the peers have theirs. Fetching each from its own scan would take as long as a small filter.
    let readings = Vec::from_iter(scans.into_iter().flat_map(|scan| scan.readings));
    let run = |_| {
        let mut filter = Centralized::new(&scenario.model);
        for (sensor, reading) in &readings {
            filter.absorb(&scenario.model, *sensor, reading, Gating::Gated);
        }
        black_box(filter.belief.mean.to_vec())
    };
    let (microseconds, mean) =
        timed(100 * readings.len(), || (0..100).map(run).reduce(|_, last| last));
    Ok(json!({"value": microseconds, "mean": mean}))
}

/// Takes each scan, and then gives every track's estimate.
fn tracker(path: &str) -> Outcome<Value> {
    const REPEATS: usize = 100;
    let (scenario, samples) = recorded(path)?;
    let (model, request) = (&scenario.model, Request::new(Rule::Centralized));
    let scans = || samples.iter().flat_map(|sample| &sample.readings);
    let run = |_| -> Outcome<_> {
        let (mut scene, mut rows) = (Fusion::new(model), Vec::new());
        for (sensor, scan) in scans() {
            scene.absorb(model, *sensor, &Report::relaying(scan.clone()));
            for track in scene.tracks(model, scan.time) {
                let mean = scene.estimate_of(model, &track.name, scan.time, &request)?.mean;
                rows.push([scan.time.seconds(), mean[0], mean[1]]);
            }
        }
        Ok(black_box(rows))
    };
    let detections: usize = scans().map(|(_, scan)| scan.detections().len()).sum();
    let (microseconds, rows) =
        timed(REPEATS * detections, || (0..REPEATS).map(run).reduce(|_, last| last));
    Ok(json!({"value": microseconds, "rows": rows.transpose()?}))
}

fn joint(nodes: usize, every_block: bool) -> Outcome<Value> {
    let mut joint = Joint::new(nodes)?;
    let (microseconds, _) =
        timed(8000, || (0..8000).for_each(|_| drop(black_box(joint.step(every_block)))));
    let between = joint.joint.between(1, nodes - 1);
    Ok(json!({"value": microseconds, "block": between.as_slice()}))
}

fn gain() -> Outcome<Value> {
    let problems = gain_problems()?;
    let solve = |_| {
        problems
            .iter()
            .map(|(transition, observation)| bounded_gain(transition, observation, 0.99))
            .collect::<Vec<_>>()
    };
    let (microseconds, gains) =
        timed(100 * problems.len(), || (0..100).map(solve).reduce(|_, last| last));
    let described = problems.iter().zip(gains.into_iter().flatten()).map(|((transition, observation), gain)| {
        let matrices = [&transition.matrix, &transition.noise, &observation.matrix, &observation.noise].map(|matrix| matrix.as_slice());
        json!({"A": matrices[0], "Q": matrices[1], "C": matrices[2], "R": matrices[3], "K": gain.map(|(gain, _)| gain.as_slice().to_vec())})
    });
    Ok(json!({"value": microseconds, "problems": described.collect::<Vec<_>>()}))
}
