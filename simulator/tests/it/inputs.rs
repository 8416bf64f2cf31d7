//! Readings that drive the dynamics.

use millman_engine::{Engine, Run, center::Moment};
use millman_estimation::{
    Caveat, Estimate, Reading, Report, Rule, Target,
    nalgebra::{Matrix2, RowVector2, Vector2},
};
use millman_simulator::{Conditions, Sample, builtin};
use millman_testing::*;

use crate::stored::assert_storage_changes_no_bit;

const STATE: &str = "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ncovariance = 4\ntime = 0\n";
const SENSORS: &str = "[[sensor]]\nname = 'a'\nformulas = ['x']\nnoise = 1\nperiod = 0.5\n\
    [[sensor]]\nname = 'b'\nformulas = ['x + v']\nnoise = 2\nperiod = 0.3\n";
const CONTINUOUS: &str = "[dynamics]\nkind = 'continuous'\nformulas = ['v', 'push']\n";
const THRUST: &str = "[[input]]\nname = 'thrust'\ncolumns = ['push']\nnoise = 0.3\nperiod = 0.1\nsignal = '2 * sin(0.7 * t)'\n";

/// A cart on a line, whose acceleration is measured.
fn cart() -> String {
    [STATE, SENSORS, CONTINUOUS, THRUST].concat()
}

fn robot() -> String {
    builtin::named("wheeled-robot").unwrap().text
}

#[track_caller]
fn assert_alike(ours: &Estimate, theirs: &Estimate, tolerance: f64) {
    let covariance = ours.covariance.clone().unwrap() - theirs.covariance.as_ref().unwrap();
    assert!(
        (&ours.mean - &theirs.mean).iter().all(|gap| gap.abs() < tolerance)
            && covariance.largest() < tolerance,
        "{ours:?} is not {theirs:?}"
    );
}

#[test]
fn the_centralized_filter_is_the_textbook_one_with_a_held_input() {
    let discrete = "[dynamics]\nkind = 'discrete'\nstep = 0.1\nformulas = ['x + 0.1 * v + 0.005 * push', 'v + 0.1 * push']\n";
    for dynamics in [CONTINUOUS, discrete] {
        let (scenario, dt) = (parse(&[STATE, SENSORS, dynamics, THRUST].concat()), 0.1);
        let (phi, gain) = (Matrix2::new(1.0, dt, 0.0, 1.0), Vector2::new(dt * dt / 2.0, dt));
        let noise = 0.3
            * if dynamics == discrete {
                gain * gain.transpose()
            } else {
                Matrix2::new(dt * dt * dt / 3.0, dt * dt / 2.0, dt * dt / 2.0, dt)
            };
        let (mut x, mut p, mut push) =
            (Vector2::new(0.0, 1.0), Matrix2::<f64>::identity() * 4.0, None::<f64>);
        for (sample, answers) in play(&scenario, samples(&scenario, 20.0, 1), &[ask("centralized")])
        {
            if let Some(push) = push {
                (x, p) = (phi * x + gain * push, phi * p * phi.transpose() + noise);
            }
            for (sensor, reading) in &sample.readings {
                let Some((h, r)) =
                    [(RowVector2::new(1.0, 0.0), 1.0), (RowVector2::new(1.0, 1.0), 2.0)]
                        .get(*sensor)
                        .copied()
                else {
                    push = Some(reading.values[0]);
                    continue;
                };
                let k: Vector2<f64> = p * h.transpose() / ((h * p * h.transpose())[0] + r);
                (x, p) = (x + k * (reading.values[0] - (h * x)[0]), p - k * h * p);
            }
            assert_alike(
                &answers[0].estimate,
                &Estimate::new(sample.time, x.into(), Some(p.into())),
                1e-8,
            );
        }
    }
}

#[test]
fn a_steady_input_gives_what_a_constant_in_the_dynamics_does_under_every_rule() {
    let driven = parse(&cart().replace("'2 * sin(0.7 * t)'", "0.5"))
        .with("input.thrust.noise", "0")
        .unwrap()
        .with("dynamics.noise", "0.2")
        .unwrap();
    let plain =
        parse(&[STATE, SENSORS, &CONTINUOUS.replace("'push'", "0.5"), "noise = 0.2"].concat());
    let mut requests: Vec<_> = [Rule::fusing(&plain.model), Rule::locals(&plain.model)]
        .concat()
        .iter()
        .map(|rule| ask(&rule.to_string()))
        .collect();
    requests.extend(requests.clone().into_iter().map(|mut request| {
        request.lead = std::time::Duration::from_secs(2);
        request
    }));
    let all: Vec<_> = samples(&driven, 10.0, 2).collect();
    let mut bare = all.clone();
    bare.iter_mut().for_each(|sample| sample.readings.retain(|(sensor, _)| *sensor < 2));
    for ((sample, ours), (_, theirs)) in
        play(&driven, all.iter().cloned(), &requests).zip(play(&plain, bare.into_iter(), &requests))
    {
        // Until both nodes have read, their errors are equal and the weights are arbitrary.
        ours.iter()
            .zip(&theirs)
            .filter(|_| sample.time >= at(1.0))
            .for_each(|(a, b)| assert_alike(&a.estimate, &b.estimate, 1e-5));
    }

    let log = |sensor| {
        Some(Vec::from_iter(
            all.iter()
                .flat_map(|sample| &sample.readings)
                .filter(|(own, _)| *own == sensor)
                .map(|(_, reading)| reading.clone()),
        ))
    };
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    Run::new(&driven, (0..3).map(log)).unwrap().smooth(&mut ours).unwrap();
    Run::new(&plain, (0..2).map(log)).unwrap().smooth(&mut theirs).unwrap();
    assert!(theirs.len() > 40);
    for row in theirs {
        assert_alike(
            &ours.iter().find(|own| own.estimate.time == row.estimate.time).unwrap().estimate,
            &row.estimate,
            1e-7,
        );
    }
}

#[test]
fn an_input_that_stops_is_named_and_the_estimate_stays_honest() {
    let blind = fault("silence", "thrust", (20.0, 26.0), "");
    let scenario = parse(&(cart() + &blind));
    let [stopped] = scores(&scenario, ["centralized"], 100, (20.0, 25.9));
    let trusting = scenario.with("input.thrust.timeout", "100").unwrap();
    let [held] = scores(&trusting, ["centralized"], 100, (20.0, 25.9));
    assert_within(stopped.nees().unwrap(), 0.3, 2.0);
    assert!(held.nees().unwrap() > 5.0, "the outage does not test anything");

    for (sample, answers) in play(&scenario, samples(&scenario, 30.0, 1), &[ask("matrix")]) {
        let is_named = answers[0].estimate.caveats.contains(&Caveat::InputStopped("thrust".into()));
        assert_eq!(is_named, (at(20.45)..at(25.95)).contains(&sample.time), "at {}", sample.time);
    }
}

#[test]
fn a_faulty_sensor_is_isolated_and_an_input_only_by_an_operator() {
    let isolated = |subject, size| {
        let scenario = parse(&(robot() + &fault("bias", subject, (10.0, 30.0), size)));
        let requests = [ask("matrix")];
        let rows =
            play(&scenario, samples(&scenario, 30.0, 1), &requests).flat_map(|(_, rows)| rows);
        std::collections::BTreeSet::from_iter(rows.flat_map(|row| Vec::from_iter(row.isolated())))
    };
    assert_eq!(isolated("ceiling-camera", "size = 8"), [2].into());
    assert_eq!(isolated("odometry", "size = [0.3, 0.1]"), [].into());

    let scenario = parse(&cart());
    let mut engine = engine(&scenario);
    for sample in samples(&scenario, 10.0, 1) {
        engine.absorb_all(sample.readings).unwrap();
        if sample.time == at(5.0) {
            engine.isolate("thrust").unwrap();
        }
    }
    assert_eq!(
        engine.estimate(&ask("matrix")).unwrap().estimate.caveats,
        [Caveat::InputStopped("thrust".into())]
    );
    assert_says(&engine.estimate(&ask("local:thrust")).unwrap_err().to_string(), "is an input");
}

#[test]
fn after_an_inputs_node_is_cut_off_and_the_center_crashes_the_settled_estimates_are_the_offline_ones()
 {
    let text = robot()
        + &fault("partition", "odometry", (10.0, 30.0), "")
        + &fault("crash", "center", (35.0, 37.0), "")
        + &fault("crash", "odometry", (42.0, 44.0), "");
    let (scenario, mut live) = (parse(&text), Live::new(&text, Conditions::default()));
    live.run_to(25.0);
    let provisional = live.answer(Moment::Latest);
    assert!(
        !provisional.settled
            && provisional.estimate.caveats.contains(&Caveat::InputStopped("odometry".into()))
    );
    live.run_to(60.0);
    let requests = [ask("centralized"), ask("matrix")];
    for (sample, offline) in play(&scenario, samples(&scenario, 55.0, 1), &requests) {
        for (request, offline) in requests.iter().zip(offline) {
            let answer = live
                .cluster
                .with_center(|center, now| center.answer(now, Moment::At(sample.time), request))
                .unwrap()
                .unwrap();
            assert!(answer.settled);
            assert_eq!(answer.estimate, offline.estimate);
        }
    }
}

#[test]
fn each_of_many_targets_has_its_own_inputs() {
    let (one, many) = (parse(&cart()), parse(&(cart() + "[targets]\n[simulation]\ntargets = 3\n")));
    let (all, requests): (Vec<_>, _) =
        (samples(&many, 10.0, 1).collect(), [ask("matrix"), ask("centralized")]);
    let chosen: Target = "t2".parse().unwrap();
    let unnamed = |mut sample: Sample| {
        sample.readings.iter_mut().for_each(|(_, reading)| reading.target = Target::default());
        Sample { target: Target::default(), ..sample }
    };
    let alone = all.iter().filter(|sample| sample.target == chosen).cloned().map(unnamed);
    let among =
        play(&many, all.iter().cloned(), &requests).filter(|(sample, _)| sample.target == chosen);
    let pairs = among
        .zip(play(&one, alone, &requests))
        .flat_map(|((_, ours), (_, theirs))| ours.into_iter().zip(theirs));
    assert_eq!(pairs.map(|(a, b)| assert_alike(&a.estimate, &b.estimate, 1e-6)).count(), 202);

    // A target may be driven before any sensor has seen it.
    let (mut engine, mut reading) = (engine(&many), Reading::new(at(1.0), [2.0]));
    reading.target = chosen.clone();
    engine.absorb("thrust", reading).unwrap();
    assert_within(
        engine.estimate_at(&chosen, at(2.0), &requests[0]).unwrap().estimate.mean[0],
        1.999_999,
        2.000_001,
    );
}

#[test]
fn a_fusion_that_is_stored_between_any_two_readings_carries_on_to_the_bit() {
    let scenario = parse(&robot()).with("sensor.radio.gate", "0.9").unwrap();
    let readings = samples(&scenario, 6.0, 1).flat_map(|sample| sample.readings);
    let reports = readings.map(|(sensor, reading)| (sensor, Report::relaying(reading)));
    assert_storage_changes_no_bit(&scenario.model, reports, at(9.0), &ask("matrix"));
}

#[test]
fn readings_that_the_centers_gate_rejects_are_counted() {
    let scenario = parse(&(cart() + &fault("bias", "a", (5.1, 7.1), "size = 100")))
        .with("sensor.a.gate", "0.999999")
        .unwrap();
    let mut engine = engine(&scenario);
    engine.absorb_all(samples(&scenario, 10.0, 1).flat_map(|sample| sample.readings)).unwrap();
    assert_eq!(engine.losses(), [[("outlier".to_owned(), 4)].into(), [].into(), [].into()]);
}

#[test]
fn an_outside_trackers_estimate_moves_with_the_inputs() {
    let scenario = parse(&[STATE, TRACKER, "noise = 1\n", CONTINUOUS, THRUST].concat());
    let mut engine = Engine::new(&scenario);
    engine.absorb("vendor", Reading::new(at(0.0), [0.0, 0.0])).unwrap();
    for (seconds, push) in [(0.0, 2.0), (1.0, -2.0), (2.0, 0.0)] {
        engine.absorb("thrust", Reading::new(at(seconds), [push])).unwrap();
    }
    let mean = engine.estimate(&ask("local:vendor")).unwrap().estimate.mean;
    assert!((mean[0] - 2.0).abs() < 1e-9 && mean[1].abs() < 1e-9, "{mean:?}");
}
