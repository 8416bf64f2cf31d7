//! Finding faulty sensors, and leaving sound ones alone.

use std::time::Duration;

use millman_engine::center::Moment;
use millman_estimation::{Action, Standing};
use millman_scenario::Scenario;
use millman_simulator::{
    Conditions, Origin, builtin,
    experiment::{Experiment, Summary},
};
use rayon::prelude::*;

use millman_testing::*;

const FAULT: (f64, f64) = (10.0, 30.0);

fn summary(scenario: Scenario) -> Summary {
    let (origin, rules) = (
        Origin::Simulated { duration: Some(Duration::from_secs(40)) },
        ["matrix", "centralized"].map(|rule| rule.parse().unwrap()),
    );
    Experiment::new(
        scenario.with("experiment.states", "['x', 'y']").unwrap(),
        origin,
        rules.into(),
        20,
        1,
    )
    .unwrap()
    .run(|| {})
    .unwrap()
}

/// Each rule's RMSE over the fault and the recovery, over that of a baseline.
fn ratios(faulty: &Summary, baseline: &Summary) -> [f64; 2] {
    let rmse = |summary: &Summary, track| {
        summary.score(track, |time| time.as_secs_f64() >= FAULT.0).rmse().unwrap()
    };
    [0, 1].map(|track| rmse(faulty, track) / rmse(baseline, track))
}

#[test]
fn one_faulty_sensor_of_five_costs_little_more_than_its_absence() {
    let healthy = summary(parse(&plane(4)));
    for (kind, details) in [
        ("bias", "size = [5, 0]"),
        ("drift", "rate = [0.25, 0]"),
        ("noise", "variance = 9"),
        ("noise", "variance = 99"),
        ("frozen", ""),
    ] {
        let faulty = summary(parse(&(plane(5) + &fault(kind, "e", FAULT, details))));
        let [matrix, centralized] = ratios(&faulty, &healthy);
        println!(
            "{kind} {details}: {matrix:.3} and {centralized:.3} times; detected in {:?} s at worst",
            faulty.detection.worst()
        );
        assert!(matrix < 1.10 && centralized < 1.25);
        assert_eq!(
            (faulty.detection.missed, faulty.tracks[0].recovery.missed, faulty.false_isolations),
            (0, 0, 0)
        );
        // Its tenth reading is 0.9 s after the first.
        assert!(kind != "bias" || faulty.detection.worst().unwrap() < 0.95);
    }
    let unguarded = parse(&(plane(5) + &fault("bias", "e", FAULT, "size = [5, 0]")))
        .with("estimator.isolation", "false")
        .unwrap();
    assert!(ratios(&summary(unguarded), &healthy).iter().all(|&ratio| ratio > 2.0));
}

#[test]
fn two_faulty_sensors_of_seven_are_both_found_even_if_they_agree() {
    for second in ["size = [5, 0]", "size = [0, -5]"] {
        let faulty = summary(parse(
            &(plane(7)
                + &fault("bias", "b", FAULT, "size = [5, 0]")
                + &fault("bias", "f", FAULT, second)),
        ));
        assert_eq!(
            (faulty.detection.count, faulty.detection.missed, faulty.false_isolations),
            (40, 0, 0)
        );
        assert!(faulty.detection.worst().unwrap() < 2.0);
    }
}

#[test]
fn no_sound_sensor_is_isolated_in_two_million_reports() {
    let named = |name| builtin::named(name).unwrap();
    for (scenario, runs, seconds) in [
        (parse(&plane(5)), 10, 1000.0),
        (named("power-supply"), 10, 300.0),
        (named("correlated-noise"), 150, 1000.0),
        (named("harbour"), 10, 1500.0),
    ] {
        let run = |seed| {
            let (mut engine, mut reports) = (engine(&scenario), 0);
            for sample in samples(&scenario, seconds, seed) {
                reports += sample.readings.len() as u64;
                engine.absorb_all(sample.readings).unwrap();
            }
            let health = engine.estimate(&ask("matrix")).unwrap().health;
            (health.iter().map(|health| health.isolations).sum::<u64>(), reports)
        };
        let (isolations, reports) =
            (0..runs).into_par_iter().map(run).reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
        println!("{}: {isolations} isolations in {reports} reports", scenario.name);
        assert!(isolations == 0 && reports > 100_000);
    }
}

#[test]
fn a_wrong_prior_is_not_blamed_on_a_sensor() {
    let world = parse(&plane(4))
        .edited([
            ("sensor.a.noise", Some("0.01")),
            ("sensor.c.period", Some("0.7")),
            ("sensor.d.noise", Some("100")),
        ])
        .unwrap();
    for mean in ["[300, 0, 3, 1]", "[1e5, -1e5, 0, 0]", "[0, 0, 40, 0]"] {
        let filter = world.with("state.mean", mean).unwrap();
        let (_, answers) =
            play(&filter, samples(&world, 30.0, 1), &[ask("matrix")]).last().unwrap();
        assert!((0..4).all(|sensor| answers[0].health[sensor].isolations == 0), "{mean}");
    }
}

#[test]
fn a_gross_lie_does_not_spoil_guided_nodes() {
    let ranges = [(-60, 0), (200, 30), (0, 150), (40, -120)].map(|(x, y)| {
        format!("[[sensor]]\nname = '{x}'\nmodel = 'range'\nat = [{x}, {y}]\nnoise = 0.25\n")
    });
    let text = plane(1) + &ranges.concat();
    let absent = summary(parse(&(text.clone() + &fault("silence", "a", FAULT, ""))));
    let faulty = summary(parse(&(text + &fault("bias", "a", FAULT, "size = 1e6"))));
    let later = |summary: &Summary, track| {
        summary.score(track, |time| time.as_secs_f64() > 11.0).rmse().unwrap()
    };
    assert_eq!((faulty.detection.missed, faulty.false_isolations), (0, 0));
    (0..2).for_each(|track| assert_within(later(&faulty, track) / later(&absent, track), 0.9, 1.1));
}

#[test]
fn the_centralized_filter_forgets_a_fault_from_its_onset() {
    let [faulty, absent] = [("bias", "size = [8, 0]"), ("silence", "")]
        .map(|(kind, details)| parse(&(plane(5) + &fault(kind, "e", FAULT, details))));
    let requests = [ask("centralized")];
    let both = play(&faulty, samples(&faulty, 20.0, 1), &requests).zip(play(
        &absent,
        samples(&absent, 20.0, 1),
        &requests,
    ));
    let gaps: Vec<_> = both
        .map(|((_, a), (_, b))| {
            (a[0].health[4].is_isolated(), (a[0].estimate.mean[0] - b[0].estimate.mean[0]).abs())
        })
        .collect();
    let first = gaps.iter().position(|(isolated, _)| *isolated).unwrap();
    assert!(gaps[first].1 < 0.2 * gaps[first - 1].1, "{:?}", &gaps[first - 1..=first]);
}

#[test]
fn an_operators_decisions_hold_and_survive_a_restart() {
    let mut live =
        Live::new(&(walk(3) + &fault("crash", "center", (12.0, 14.0), "")), Conditions::default());
    live.run_to(10.0);
    let act = |live: &mut Live, action| {
        live.cluster
            .with_center(|center, now| center.handle_action(now, "b", action))
            .unwrap()
            .unwrap()
    };
    act(&mut live, Action::Isolate);
    live.run_to(30.0);
    let [before, after] = [9.0, 29.0].map(|seconds| live.answer(Moment::At(at(seconds))));
    assert!(before.estimate.weights[1] > 0.3 && after.estimate.weights[1] == 0.0);
    act(&mut live, Action::Readmit);
    live.run_to(45.0);
    assert!(
        live.answer(Moment::Now).estimate.weights[1] > 0.3
            && live.node(1).health.unwrap().standing == Standing::Healthy
    );
}

#[test]
fn the_only_sensor_that_sees_a_manoeuvre_is_not_blamed_for_it() {
    let text = "[state]\nnames = ['x', 'v']\nmean = 0\ncovariance = 1\ntime = 0\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 0.01\n\
        [[sensor]]\nname = 'wheel'\nformulas = ['v']\nnoise = 1e-4\n";
    let fixes: String = ('a'..='c')
        .map(|name| format!("[[sensor]]\nname = '{name}'\nmodel = 'position'\nnoise = 0.01\n"))
        .collect();
    let scenario = parse(&(text.to_owned() + &fixes));
    let isolations = |wheel_error: f64| {
        let mut engine = engine(&scenario);
        for step in 1..300 {
            // From 10 s on the cart shakes five times as hard as its process noise allows.
            let (t, shake) = (0.1 * f64::from(step), f64::from(step >= 100));
            let phase = 5.0 * (t - 10.0);
            let (x, v) = (shake * 0.1 * (1.0 - phase.cos()), shake * 0.5 * phase.sin());
            let wheel = v + wheel_error * shake * (t - 10.0);
            engine.absorb_all(instant(t, &[(0, wheel), (1, x), (2, x), (3, x)]).readings).unwrap();
        }
        engine
            .estimate(&ask("matrix"))
            .unwrap()
            .health
            .iter()
            .map(|health| health.isolations.min(1))
            .collect::<Vec<_>>()
    };
    assert_eq!((isolations(0.0), isolations(0.1)), (vec![0; 4], vec![1, 0, 0, 0]));
}
