//! `tune` on simulated logs, whose offsets and lags are known.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use millman_estimation::{ErrorKind, Reading};
use millman_scenario::Scenario;
use millman_simulator::Score;
use millman_testing::*;
use millman_workbench::{Scope, Tuned, tune};
use rayon::prelude::*;

const SECONDS: f64 = 30.0;

/// Sensors on a target that moves along a line and changes its speed a good deal.
fn line(sensors: usize) -> Scenario {
    let head = "[state]\nnames = ['x', 'v']\nmean = [0, 3]\ncovariance = [1e4, 4]\ntime = 0\n\
        [dynamics]\nmodel = 'constant-velocity'\nnoise = 2\n[estimator]\nrule = 'centralized'\n";
    let sensor = |(k, name): (usize, char)| {
        format!(
            "[[sensor]]\nname = '{name}'\nmodel = 'position'\nnoise = {}\nperiod = {}\n",
            0.2 + 0.1 * k as f64,
            0.2 + 0.03 * k as f64
        )
    };
    parse(&(head.to_owned() + &String::from_iter(('a'..).take(sensors).enumerate().map(sensor))))
}

fn edited(scenario: &Scenario, keys: &[(&str, &str)]) -> Scenario {
    scenario.edited(keys.iter().map(|(key, value)| (key, Some(value)))).unwrap()
}

/// Tunes white sensors with wrong noises to one run of a world, with its lags in the logs' times.
fn tuned(world: &Scenario, seed: u64, scope: Scope) -> Tuned {
    let (folder, sensors) = (tempfile::tempdir().unwrap(), world.model.sensors());
    let (mut logs, mut truth) = (vec![String::new(); sensors.len()], "time,x\n".to_owned());
    for sample in samples(world, SECONDS, seed) {
        truth += &format!("{},{}\n", sample.time, sample.truth.unwrap()[0]);
        for (sensor, reading) in sample.readings {
            logs[sensor] += &format!(
                "{},{}\n",
                reading.time.plus(sensors[sensor].known_lag()),
                reading.values[0]
            );
        }
    }
    let mut scenario =
        edited(&line(sensors.len()), &[("sensor.*.noise", "5"), ("dynamics.noise", "0.1")]);
    let keys = sensors
        .iter()
        .map(|sensor| format!("sensor.{}.log", sensor.name))
        .chain(["truth.log".into()]);
    for (key, text) in keys.zip(logs.into_iter().chain([truth])) {
        std::fs::write(folder.path().join(&key), text).unwrap();
        scenario = scenario.with(&key, &format!("{:?}", folder.path().join(&key))).unwrap();
    }
    tune(&scenario, &scenario.logs().unwrap(), scope, &|_| {}).unwrap()
}

/// Its score for `x` on a run of a world, whose readings come as late as they would.
fn score(tuned: &Scenario, world: &Scenario, seed: u64) -> Score {
    let (mut readings, mut truths) = (Vec::new(), Vec::new());
    for sample in samples(world, SECONDS, seed) {
        let stamp = |(sensor, mut reading): (usize, Reading)| {
            reading.time = reading.time.plus(world.model.sensors()[sensor].known_lag());
            (sensor, reading)
        };
        readings.extend(sample.readings.iter().cloned().map(stamp));
        truths.push(sample);
    }
    let (mut engine, mut score) = (millman_engine::Engine::new(tuned), Score::default());
    let lag = |sensor: usize| tuned.model.sensors()[sensor].known_lag();
    readings.sort_by_key(|(sensor, reading)| reading.time.minus(lag(*sensor)));
    let mut readings =
        readings.into_iter().filter(|(_, reading)| reading.time > at(2.0)).peekable();
    for sample in truths.iter().filter(|sample| sample.time > at(5.0)).step_by(10) {
        let is_due =
            |(sensor, reading): &(usize, Reading)| reading.time.minus(lag(*sensor)) <= sample.time;
        engine.absorb_all(std::iter::from_fn(|| readings.next_if(is_due))).unwrap();
        let row = engine.estimate_at(&sample.target, sample.time, &engine.request()).unwrap();
        score.add(&miss(tuned, &[0], sample, &row));
    }
    score
}

#[test]
fn white_sensors_stay_white() {
    for sensors in [2, 3] {
        let is_white = |seed: &u64| {
            let model = tuned(&line(sensors), *seed, Scope::Differences).scenario.model;
            model.sensors().iter().all(|sensor| sensor.errors.is_empty())
                && model.estimator().allowance.is_none()
        };
        let white = (0..40).into_par_iter().filter(is_white).count();
        println!("{white} of 40 runs of {sensors} white sensors stay white");
        assert!(white >= 38);
    }
}

#[test]
fn differences_of_offsets_and_of_lags_are_found_within_their_stated_errors() {
    let world = edited(
        &line(3),
        &[
            ("sensor.a.offset", "-1"),
            ("sensor.b.offset", "0.5"),
            ("sensor.c.offset", "2.5"),
            ("sensor.b.lag", "0.7"),
            ("sensor.c.lag", "0.2"),
        ],
    );
    let right = |kind, sensor: usize| {
        if kind == ErrorKind::Lag { [0.0, 0.7, 0.2][sensor] } else { [-2.5, -0.25, 2.75][sensor] }
    };
    let runs: Vec<_> = (0..20)
        .into_par_iter()
        .map(|seed| tuned(&world, seed, Scope::Differences).differences)
        .collect();
    for (kind, count) in [(ErrorKind::Offset, 60), (ErrorKind::Lag, 40)] {
        let own = runs.iter().flatten().filter(|own| own.kind == kind);
        let misses =
            Vec::from_iter(own.map(|own| (own.value - right(kind, own.sensor)) / own.deviation));
        let spread =
            (misses.iter().map(|miss| miss * miss).sum::<f64>() / misses.len() as f64).sqrt();
        println!(
            "{} differences of {kind:?} miss by {spread:.2} of their standard errors",
            misses.len()
        );
        assert!(
            misses.len() == count && misses.iter().all(|miss| miss.abs() < 4.0),
            "{misses:.1?}"
        );
        assert_within(spread, 0.7, 1.35);
    }
    let words = String::from_iter(runs[0].iter().map(|own| own.words.clone() + "\n"));
    assert!(words.contains("s behind `a`") && words.contains("higher than the others"), "{words}");
}

#[test]
fn a_tuned_scenario_is_honest() {
    for (sensors, keys) in [
        (3, [("sensor.*.offset", "{ variance = 2, time_constant = 4 }"), ("sensor.b.lag", "0.5")]),
        (6, [("sensor.*.offset", "{ variance = 4 }"), ("sensor.b.lag", "0")]),
    ] {
        let world = edited(&line(sensors), &keys);
        let run = |seed| {
            score(&tuned(&world, seed, Scope::Differences).scenario, &world, seed).nees().unwrap()
        };
        let runs = if sensors == 3 { 20 } else { 60 };
        let nees = (0..runs).into_par_iter().map(run).sum::<f64>() / runs as f64;
        println!("NEES {nees:.2} with {keys:?}");
        assert_within(nees, 0.7, 1.4);
    }
}

#[test]
fn only_the_sensor_that_is_off_gets_an_offset() {
    let tuned = tuned(&edited(&line(4), &[("sensor.c.offset", "3")]), 1, Scope::Differences);
    assert_eq!(
        Vec::from_iter(tuned.scenario.model.error_states().iter().map(|own| own.sensor)),
        [2]
    );
}

#[test]
fn on_a_steady_course_or_at_rest_an_offset_is_not_taken_for_a_lag() {
    for speed in ["[0, 15]", "[0, 0]"] {
        let keys = [
            ("state.mean", speed),
            ("state.covariance", "[1e4, 0]"),
            ("dynamics.noise", "0"),
            ("sensor.a.offset", "-3"),
            ("sensor.b.offset", "3"),
        ];
        let world = edited(&line(2), &keys);
        for seed in 0..3 {
            let tuned = tuned(&world, seed, Scope::Differences);
            assert!(
                tuned.differences.iter().all(|own| own.kind == ErrorKind::Offset),
                "{:?}",
                tuned.differences
            );
            assert!(score(&tuned.scenario, &world, seed).nees() < Some(1.0));
        }
    }
}

#[test]
fn a_scale_error_is_told_from_an_offset() {
    let tuned =
        tuned(&edited(&line(2), &[("sensor.b.scale_error", "0.03")]), 1, Scope::Differences);
    let [only] = &tuned.differences[..] else { panic!("{:?}", tuned.differences) };
    assert!(only.kind == ErrorKind::Scale && (only.value + 0.03).abs() < 0.003, "{only:?}");
}

#[test]
fn a_truth_shows_what_all_the_sensors_share_and_that_holds_on_other_runs() {
    let world = edited(&line(2), &[("sensor.*.offset", "2"), ("sensor.*.lag", "0.3")]);
    let [blind, told] = [Scope::Differences, Scope::Truth].map(|scope| tuned(&world, 1, scope));
    assert!(blind.differences.is_empty() && told.differences.len() == 4, "{:?}", told.differences);
    for own in &told.differences {
        let right = if own.kind == ErrorKind::Lag { 0.3 } else { 2.0 };
        assert!(
            (own.value - right).abs() < 4.0 * own.deviation && own.deviation < 0.1 * right,
            "{own:?}"
        );
    }
    let nees = |tuned: &Tuned| {
        (2..12).map(|seed| score(&tuned.scenario, &world, seed).nees().unwrap()).sum::<f64>() / 10.0
    };
    assert!(nees(&blind) > 20.0);
    assert_within(nees(&told), 0.7, 1.4);
}
