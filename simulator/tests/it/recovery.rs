//! Filters that start far off, lose the state or are misled, and what they say meanwhile.

use millman_engine::{Row, center::Moment};
use millman_estimation::{Caveat, Fusion, LocalFilter, Reading, Smoother};
use millman_scenario::Scenario;
use millman_simulator::{Conditions, Sample, builtin};
use millman_testing::{sweep::*, *};

fn is_wrong(scenario: &Scenario, sample: &Sample, row: &Row) -> bool {
    let (estimate, variances) =
        (&row.estimate, row.estimate.covariance.as_ref().unwrap().diagonal());
    let error = scenario.model.difference(&estimate.mean, sample.truth.as_ref().unwrap());
    is_beyond_five_sigma(
        &vec![0.0; error.len()],
        error.iter().copied().zip(variances.iter().copied()),
    )
}

/// Asserts that no row is wrong without a caveat or isolates a sensor, and gives the times of those with one.
#[track_caller]
fn flagged(scenario: &Scenario, samples: &[Sample], rule: &str) -> Vec<f64> {
    let (requests, mut times) = ([ask(rule)], Vec::new());
    for (sample, rows) in play(scenario, samples.iter().cloned(), &requests)
        .filter(|(sample, _)| !sample.readings.is_empty())
    {
        let is_flagged = !rows[0].estimate.caveats.is_empty();
        assert!(is_flagged || !is_wrong(scenario, &sample, &rows[0]), "{rule} at {}", sample.time);
        assert_eq!(rows[0].isolated().count(), 0, "{rule} at {}", sample.time);
        times.extend(is_flagged.then_some(sample.time.seconds()));
    }
    times
}

/// From 10 s on, the target of [`plane`] is so far east of where its dynamics would have it.
fn jumped(scenario: &Scenario, jump: f64) -> Vec<Sample> {
    let shift = |mut sample: Sample| {
        let jump = jump * f64::from(sample.time > at(10.0));
        sample.truth.as_mut().unwrap()[0] += jump;
        sample.readings.iter_mut().for_each(|(_, reading)| reading.values[0] += jump);
        sample
    };
    samples(scenario, 30.0, 1).map(shift).collect()
}

#[test]
fn a_filter_that_has_lost_the_state_says_so_and_starts_afresh() {
    for (sensors, rule) in [(1, "matrix"), (3, "matrix"), (3, "centralized")] {
        let scenario = parse(&plane(sensors)).with("dynamics.noise", "1e-4").unwrap();
        let samples = jumped(&scenario, 50.0);
        let times = flagged(&scenario, &samples, rule);
        assert!(times[0] == 10.1 && times.len() < 6, "{times:?}");

        let (plain, requests) =
            (scenario.with("estimator.recovery", "false").unwrap(), [ask(rule)]);
        let wrong = play(&plain, samples.into_iter(), &requests)
            .filter(|(sample, rows)| is_wrong(&plain, sample, &rows[0]));
        assert!(wrong.count() > 100);
    }
}

#[test]
fn after_a_real_jump_a_gates_old_track_is_dropped_in_the_end() {
    let scenario = parse(&(plane(1) + "gate = 0.9999\n"));
    let times = flagged(&scenario, &jumped(&scenario, 500.0), "matrix");
    assert_eq!((times[0], *times.last().unwrap()), (10.1, 21.9));
}

/// The wheeled robot with only its radio, which ranges one beacon after another.
fn robot() -> Scenario {
    let robot = builtin::named("wheeled-robot").unwrap();
    robot
        .edited([
            ("fault", None),
            ("sensor.ceiling-camera", None),
            ("simulation.initial", Some("[0, 0, 0]")),
        ])
        .unwrap()
}

#[test]
fn a_robot_with_inputs_finds_itself_from_anywhere_and_facing_any_way() {
    let truth = robot();
    for (seed, mean, covariance) in [
        (1, "[700, -400, 3]", "[1e6, 1e6, 3.3]"),
        (2, "[-30, 50, -2]", "[1e4, 1e4, 3.3]"),
        (3, "[0, 9000, 1.5]", "[1e8, 1e8, 3.3]"),
        // This prior is sure of itself, and wrong.
        (4, "[6, -5, 2.5]", "[0.01, 0.01, 0.01]"),
    ] {
        let scenario = truth
            .edited([("state.mean", Some(mean)), ("state.covariance", Some(covariance))])
            .unwrap();
        let samples: Vec<_> =
            samples(&truth, 40.0, seed).skip_while(|sample| sample.time < at(0.5)).collect();
        for rule in ["centralized", "matrix"] {
            let times = flagged(&scenario, &samples, rule);
            assert!(times.last() < Some(&15.0), "seed {seed}: {times:?}");
        }
    }
}

#[test]
fn a_robot_that_stands_with_an_unknown_heading_is_ambiguous_until_it_drives() {
    let text = "[state]\nnames = ['x', 'y', 'h']\nmean = 0\ncovariance = [1e4, 1e4, 10]\ntime = 0\n\
        [[input]]\nname = 'wheels'\ncolumns = ['v', 'w']\nnoise = [1e-4, 1e-5]\nperiod = 0.1\nsignal = ['min(max(t - 150, 0), 2)', '0']\n\
        [dynamics]\nmodel = 'differential-drive'\n[[sensor]]\nname = 'gnss'\nmodel = 'position'\nnoise = 0.25\nperiod = 1\ngate = 0.9999\n";
    for (seed, heading) in [(1, 1.6), (2, 3.1), (3, -2.4)] {
        let scenario = parse(&format!("{text}[simulation]\ninitial = [30, -20, {heading}]"));
        let times =
            flagged(&scenario, &Vec::from_iter(samples(&scenario, 180.0, seed)), "centralized");
        assert!(times.contains(&149.0) && times.last() < Some(&156.0), "{:?}", times.last());
    }
}

#[test]
fn differences_of_ranges_are_honest_from_far_starts_and_far_from_their_anchors() {
    let range = |(x, y): (f64, f64)| format!("hypot(x - ({x}), y - ({y}))");
    let sensors = [(44.0, 46.0), (-88.6, -99.8), (53.9, 4.5)].map(|place| {
        let formula = format!("{} - {}", range(place), range((3.7, -37.3)));
        format!(
            "[[sensor]]\nname = '{place:?}'\nformulas = ['{formula}']\nnoise = 0.09\nperiod = 1\n"
        )
    });
    let scenario = parse(&format!(
        "[state]\nnames = ['x', 'y', 'vx', 'vy']\nmean = [5e3, 5e3, 0, 0]\ncovariance = [1e8, 1e8, 25, 25]\ntime = 0\n\
         [dynamics]\nmodel = 'constant-velocity'\nnoise = 0.01\n[simulation]\ninitial = [-13, 68, 0.4, -0.6]\n{}",
        sensors.concat()
    ));
    for seed in 0..20 {
        let samples = samples(&scenario, 700.0, seed)
            .filter(|sample| !(at(40.0)..at(660.0)).contains(&sample.time));
        let times = flagged(&scenario, &Vec::from_iter(samples), "centralized");
        assert!(!times.contains(&10.0), "seed {seed}");
    }
}

#[test]
fn each_of_many_targets_is_acquired_at_its_birth() {
    let text = Case::new(LAYOUTS[3], 1e3, 0.0, 1).text("extended") + "[targets]\n";
    let scenario = parse(&text)
        .edited([("simulation.initial", None), ("simulation.targets", Some("40"))])
        .unwrap();
    let samples: Vec<_> = samples(&scenario, 8.0, 1).collect();
    assert!(flagged(&scenario, &samples, "matrix").len() < samples.len() / 10);
}

#[test]
fn an_outlier_among_the_first_readings_is_found_out() {
    for (seed, sensor) in (0..12).zip((0..4).cycle()) {
        let case = Case::new(LAYOUTS[3], 1e3, 0.0, seed);
        let (scenario, mut samples) =
            (case.scenario("extended").with("sensor.*.gate", "0.9999").unwrap(), case.samples());
        samples[0].readings[sensor].1.values[0] += 300.0;
        let times = flagged(&scenario, &samples, "centralized");
        assert!(times.last() < Some(&10.0), "seed {seed}: {times:?}");
    }
}

#[test]
fn a_state_that_stays_ambiguous_stays_flagged_beyond_the_readings_that_are_kept() {
    let scenario = Case::new(LAYOUTS[1], 1e4, 0.0, 3)
        .scenario("extended")
        .with("dynamics.noise", "1e-6")
        .unwrap();
    let samples: Vec<_> =
        samples(&scenario, 400.0, 1).filter(|sample| !sample.readings.is_empty()).collect();
    assert_eq!(flagged(&scenario, &samples, "centralized").len(), samples.len());
}

#[test]
fn the_smoother_is_honest_at_the_start_and_across_an_outage() {
    let (mut squares, mut count) = (0.0, 0.0);
    for seed in 0..40 {
        let case = Case::new(LAYOUTS[[2, 3, 6, 7][seed as usize % 4]], 1e4, 600.0, seed);
        let (model, samples) = (case.scenario("extended").model, case.samples());
        let mut smoother = Smoother::new(&model);
        // The sensors take turns, so that the first rows are ambiguous to the filter.
        for (turn, sample) in samples.iter().enumerate() {
            let (sensor, reading) = &sample.readings[turn % sample.readings.len()];
            smoother.absorb(*sensor, reading).unwrap();
        }
        let estimates = smoother.estimates();
        for sample in [&samples[0], &samples[STRETCH as usize]] {
            let estimate = estimates.iter().find(|estimate| estimate.time == sample.time).unwrap();
            if estimate.caveats.is_empty() {
                let variance = estimate.covariance.as_ref().unwrap()[(0, 0)];
                squares +=
                    (estimate.mean[0] - sample.truth.as_ref().unwrap()[0]).powi(2) / variance;
                count += 1.0;
            }
        }
    }
    assert!(count > 70.0);
    assert_within(squares / count, 0.6, 1.5);
}

#[test]
fn a_fusion_in_doubt_that_is_stored_between_any_two_readings_carries_on_to_the_bit() {
    let (case, gated) =
        (Case::new(LAYOUTS[1], 1e3, 0.0, 1), parse(&(plane(1) + "gate = 0.9999\n")));
    let mut seen = std::collections::BTreeSet::new();
    for (scenario, samples) in [
        (case.scenario("extended"), case.samples()[..20].to_vec()),
        (parse(&plane(2)), jumped(&parse(&plane(2)), 50.0)[90..120].to_vec()),
        (gated.clone(), jumped(&gated, 500.0)[90..130].to_vec()),
    ] {
        let (model, request) = (&scenario.model, ask("matrix"));
        let mut nodes: Vec<_> =
            (0..model.sensors().len()).map(|sensor| LocalFilter::new(model, sensor)).collect();
        let (mut kept, mut stored) = (Fusion::new(model), Fusion::new(model));
        for (sensor, reading) in samples.into_iter().flat_map(|sample| sample.readings) {
            let report = nodes[sensor].absorb(model, reading, None).unwrap();
            stored = serde_json::from_str(&serde_json::to_string(&stored).unwrap()).unwrap();
            let [kept, stored] = [&mut kept, &mut stored].map(|fusion| {
                fusion.absorb(model, sensor, &report);
                fusion.estimate(model, report.reading.time, &request).unwrap()
            });
            assert_eq!(kept, stored);
            seen.extend(kept.caveats.iter().map(Caveat::code));
        }
    }
    assert!(["ambiguous", "lost", "outliers"].iter().all(|code| seen.contains(code)), "{seen:?}");
}

#[test]
fn live_nodes_with_late_guidance_find_a_target_from_a_wide_prior() {
    for layout in [2, 6, 7, 10] {
        let mut live = Live::new(
            &Case::new(LAYOUTS[layout], 1e4, 0.0, 5).text("extended"),
            Conditions::default(),
        );
        let truth = live.run_to(20.0);
        live.run_to(22.0);
        let estimate = live.answer(Moment::At(at(20.0))).estimate;
        assert!(estimate.caveats.is_empty() && variance(&estimate) < 25.0);
        assert!((estimate.mean[0] - truth).powi(2) < 16.0 * variance(&estimate));
    }
}

#[test]
fn settled_dynamics_cross_any_gap_as_their_linear_twins_do() {
    for (kind, formulas, linear) in [
        ("kind = 'continuous'", "['v', '2 - 4*v - 1e-12*v^3']", "['v', '2 - 4*v']"),
        ("kind = 'continuous'", "['v - 3*x', '-5*v - 1e-12*sin(t)*v']", "['v - 3*x', '-5*v']"),
        (
            "kind = 'discrete'\nstep = 0.1",
            "['x + v', '1 + 0.5*v - 1e-15*v^2']",
            "['x + v', '1 + 0.5*v']",
        ),
    ] {
        let [ours, exact] = [formulas, linear].map(|formulas| {
            let scenario = parse(&format!(
                "[state]\nnames = ['x', 'v']\nmean = [1, 1]\ncovariance = 1\ntime = 0\n[dynamics]\n{kind}\nformulas = {formulas}\n\
                 noise = 0.1\n[[sensor]]\nname = 'a'\nformulas = ['v']\nnoise = 1"
            ));
            let mut engine = engine(&scenario);
            engine.absorb("a", Reading::new(at(1_000_000.3), [0.5])).unwrap();
            engine.estimate(&ask("matrix")).unwrap().estimate
        });
        assert!(ours.caveats.is_empty(), "{formulas}");
        assert!(
            (ours.mean[0] - exact.mean[0]).powi(2) < 1e-6 * variance(&exact),
            "{ours:?} {exact:?}"
        );
        assert_within(variance(&ours) / variance(&exact), 0.999, 1.001);
    }
}

#[test]
fn a_gap_is_not_crossed_where_the_dynamics_have_two_resting_places() {
    let scenario = parse(&walk(1).replace(
        "model = 'random-walk'\nnoise = 0.1",
        "kind = 'continuous'\nformulas = ['x - x^3']\nnoise = 1e-4",
    ));
    let mut engine = engine(&scenario);
    engine.absorb("a", Reading::new(at(0.0), [-0.2])).unwrap();
    engine.absorb("a", Reading::new(at(3e6), [1.0])).unwrap();
    let estimate = engine.estimate(&ask("centralized")).unwrap().estimate;
    assert!(estimate.mean[0] > 0.9 && estimate.caveats == [Caveat::StateHeld], "{estimate:?}");
}

#[test]
fn a_bound_keeps_a_nonlinear_sensor_defined() {
    let tank = "[state]\nnames = ['level']\nmean = 1\ncovariance = 1\ntime = 0\nbounds.level.min = 0\n\
        [dynamics]\nmodel = 'random-walk'\nnoise = 0.01\n\
        [[sensor]]\nname = 'gauge'\nmodel = 'position'\nnoise = 0.04\n[[sensor]]\nname = 'flow'\nformulas = ['sqrt(level)']\nnoise = 0.04";
    for filter in ["extended", "unscented"] {
        let scenario = parse(tank).with("estimator.filter", filter).unwrap();
        let empty = (1..60).map(|tick| instant(f64::from(tick), &[(0, -0.1), (1, 0.1)]));
        // Then only the nonlinear sensor sees it fill.
        let filling = (0..100)
            .map(|tick| instant(f64::from(60 + tick), &[(1, (0.04 * f64::from(tick)).sqrt())]));
        let requests = [ask("matrix")];
        let levels: Vec<_> = play(&scenario, empty.chain(filling), &requests)
            .map(|(_, rows)| rows[0].estimate.mean[0])
            .collect();
        levels[5..59].iter().for_each(|&level| assert_within(level, 0.0, 0.2));
        assert_within(levels[158], 3.3, 4.0);
    }
}

#[test]
fn a_gated_range_that_lies_is_isolated_and_not_taken_for_a_jump() {
    let anchors = [(2.2, 0.2), (-0.4, -0.5), (0.7, -0.9), (0.0, 0.9)].iter().enumerate().map(|(k, (x, y))| {
        format!("[[sensor]]\nname = 'r{k}'\nformulas = ['hypot(x - ({x}), y - ({y}))']\nnoise = 0.02\ngate = 0.9999\n")
    });
    let text = "[state]\nnames = ['x', 'y', 'vx', 'vy']\nmean = [6, -5, 0, 0]\ncovariance = [0.1, 0.1, 0.01, 0.01]\ntime = 0\n\
        [dynamics]\nmodel = 'constant-velocity'\nnoise = 0.01\n".to_owned() + &String::from_iter(anchors);
    for liar in 0..4 {
        let scenario =
            parse(&(text.clone() + &fault("bias", &format!("r{liar}"), (5.0, 20.0), "size = 3")));
        let requests = [ask("matrix")];
        let (sample, rows) =
            play(&scenario, samples(&scenario, 10.0, 1), &requests).last().unwrap();
        assert_eq!(Vec::from_iter(rows[0].isolated()), [liar]);
        assert!(!is_wrong(&scenario, &sample, &rows[0]));
    }
}
