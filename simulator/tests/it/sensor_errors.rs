//! Offsets, scale errors and lags as hidden states.

use millman_engine::{Engine, Run};
use millman_estimation::{LocalFilter, Reading, Request};
use millman_scenario::Scenario;
use rayon::prelude::*;

use millman_testing::*;

use crate::stored::assert_storage_changes_no_bit;

const WANDERING: &str = "{ variance = [4, 1], time_constant = 3 }";

/// Three sensors on a plane: one wanders, one has a constant offset, and one is white but coarse.
fn mixed() -> Scenario {
    let keys = [
        ("sensor.a.offset", WANDERING),
        ("sensor.b.offset", "{ mean = [3, -1], variance = 2 }"),
        ("sensor.b.period", "0.3"),
        ("sensor.c.noise", "25"),
    ];
    parse(&plane(3)).edited(keys.map(|(key, value)| (key, Some(value)))).unwrap()
}

fn with_errors(rule: &str) -> Request {
    let mut request = ask(rule);
    request.sensor_errors = true;
    request
}

/// Each rule's NEES per state at one time, over independent runs.
fn nees<const N: usize>(
    scenario: &Scenario,
    rules: [&str; N],
    seconds: f64,
    runs: u64,
) -> [f64; N] {
    let (requests, states) = (rules.map(ask), Vec::from_iter(0..scenario.model.declared()));
    let run = |seed| {
        let (mut engine, mut last) = (engine(scenario), None);
        for sample in samples(scenario, seconds, seed) {
            engine.absorb_all(sample.readings.clone()).unwrap();
            last = Some(sample);
        }
        let last = last.unwrap();
        requests.each_ref().map(|request| {
            let row = engine.estimate_at(&last.target, last.time, request).unwrap();
            assert_eq!(row.isolated().count(), 0, "seed {seed}");
            miss(scenario, &states, &last, &row).nees.unwrap().0
                / (states.len() as u64 * runs) as f64
        })
    };
    let all: Vec<_> = (0..runs).into_par_iter().map(run).collect();
    let means = std::array::from_fn(|rule| all.iter().map(|own| own[rule]).sum());
    println!("{rules:?} at {seconds} s: {means:.3?}");
    means
}

#[test]
fn hidden_offsets_equal_the_same_offsets_as_general_states() {
    let general = parse(
        "[state]\nnames = ['x', 'v', 'b', 'c']\nmean = [0, 1, 0, 3]\ncovariance = [25, 1, 4, 2]\ntime = 0\n\
         [dynamics]\nkind = 'continuous'\nformulas = ['v', '0', '-b / 3', '0']\nnoise = [0, 0.5, '2 * 4 / 3', 0]\n\
         [[sensor]]\nname = 'a'\nformulas = ['x + b']\nnoise = 1\n[[sensor]]\nname = 'b'\nformulas = ['1.1 * x + c']\nnoise = 2\nperiod = 0.3\n",
    );
    let hidden = parse(
        "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ncovariance = [25, 1]\ntime = 0\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 0.5\n\
         [[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 1\noffset = { variance = 4, time_constant = 3 }\n\
         [[sensor]]\nname = 'b'\nmodel = 'position'\nnoise = 2\noffset = { mean = 3, variance = 2 }\nscale_error = 0.1\n",
    );
    let mut ahead = with_errors("centralized");
    ahead.lead = std::time::Duration::from_secs(2);
    let requests = [with_errors("centralized"), ahead, ask("local:a"), ask("local:b")];
    let [ours, theirs] = [&hidden, &general].map(|scenario| {
        play(scenario, samples(&general, 10.0, 1), &requests).flat_map(|(_, rows)| rows)
    });
    let logs = || {
        [0, 1].map(|own| {
            Some(Vec::from_iter(
                samples(&general, 10.0, 1)
                    .flat_map(|sample| sample.readings)
                    .filter(|(sensor, _)| *sensor == own)
                    .map(|(_, reading)| reading),
            ))
        })
    };
    let [our_past, their_past] = [&hidden, &general].map(|scenario| {
        let mut rows = Vec::new();
        Run::new(scenario, logs()).unwrap().smooth(&mut rows).unwrap();
        rows
    });
    let mut errors = 0;
    for (ours, theirs) in
        ours.chain(our_past).zip(theirs.chain(their_past)).map(|(a, b)| (a.estimate, b.estimate))
    {
        let own = (0..2).map(|i| (ours.mean[i], ours.covariance.as_ref().unwrap()[(i, i)]));
        let own =
            own.chain(ours.sensor_errors.iter().map(|error| (error.mean, error.variance.unwrap())));
        for (i, (mean, variance)) in own.enumerate() {
            assert_within(mean - theirs.mean[i], -1e-7, 1e-7);
            assert_within(
                variance / theirs.covariance.as_ref().unwrap()[(i, i)],
                1.0 - 1e-7,
                1.0 + 1e-7,
            );
        }
        errors += ours.sensor_errors.len();
    }
    assert_eq!(errors, 600);
}

#[test]
fn every_rule_is_honest_about_offsets() {
    let rules =
        ["matrix", "diagonal", "scalar", "least-squares", "centralized", "local:a", "local:b"];
    for (text, seconds) in [("", 0.7), ("", 8.0), ("[targets]\n", 8.0)] {
        // The mean of 1,600 squared normals is within 0.12 of 1, but for one time in a thousand.
        nees(&parse(&(mixed().text + text)), rules, seconds, 400)
            .into_iter()
            .for_each(|own| assert_within(own, 0.88, 1.12));
    }
    let white =
        mixed().without("sensor.a.offset").unwrap().with("sensor.b.offset", "[3, -1]").unwrap();
    let requests = [ask("centralized")];
    let last = |seed| play(&white, samples(&mixed(), 3.0, seed), &requests).last().unwrap();
    let ignored: f64 = (0..20)
        .map(last)
        .map(|(sample, rows)| miss(&white, &[0, 1], &sample, &rows[0]).nees.unwrap().0 / 40.0)
        .sum();
    assert!(ignored > 5.0, "the offsets are too small to matter: {ignored}");
}

#[test]
fn scale_errors_and_lags_are_estimated_honestly() {
    for (key, value) in [
        ("scale_error", "{ variance = 4e-4 }"),
        ("lag", "{ variance = 0.04 }"),
        ("lag", "{ variance = 0.04, time_constant = 20 }"),
    ] {
        let scenario = parse(&plane(3)).with("state.mean", "[100, -50, 10, 4]").unwrap();
        let scenario = ["a", "b"]
            .iter()
            .fold(scenario, |own, name| own.with(&format!("sensor.{name}.{key}"), value).unwrap());
        nees(&scenario, ["centralized", "matrix"], 10.0, 200)
            .into_iter()
            .for_each(|own| assert_within(own, 0.8, 1.25));
        let requests = [with_errors("matrix")];
        let (_, rows) = play(&scenario, samples(&scenario, 10.0, 1), &requests).last().unwrap();
        let (error, declared) =
            (rows[0].estimate.sensor_errors[0], scenario.model.error_states()[0].variance);
        assert!(error.variance.unwrap() < 0.1 * declared, "{key}: {error:?}");
    }
}

#[test]
fn ranges_with_offsets_are_honest_from_a_vague_prior_and_with_inputs() {
    let anchor = |(k, (x, y)): (usize, &(i32, i32))| {
        format!(
            "[[sensor]]\nname = 'r{k}'\nformulas = ['hypot(x - ({x}), y - ({y}))']\nnoise = 0.01\nperiod = 0.5\noffset.variance = 0.09\ngate = 0.99999\n"
        )
    };
    let anchors =
        String::from_iter([(0, 0), (60, 5), (55, 70), (-5, 50)].iter().enumerate().map(anchor));
    let vague = "[state]\nnames = ['x', 'y', 'vx', 'vy']\nmean = [500, 900, 0, 0]\ncovariance = [1e6, 1e6, 1, 1]\ntime = 0\n\
        [dynamics]\nmodel = 'constant-velocity'\nnoise = 0.05\n[simulation]\ninitial = [20, 30, 1, 0]\n";
    let driven = "[state]\nnames = ['x', 'y', 'h']\nmean = [20, 30, 0]\ncovariance = [1, 1, 0.01]\ntime = 0\n\
        [[input]]\nname = 'wheels'\ncolumns = ['v', 'w']\nnoise = [1e-3, 1e-4]\nsignal = [1, 0.1]\n[dynamics]\nmodel = 'differential-drive'\n";
    for text in [vague, driven] {
        nees(&parse(&(text.to_owned() + &anchors)), ["centralized", "matrix"], 10.0, 200)
            .into_iter()
            .for_each(|own| assert_within(own, 0.8, 1.2));
    }
}

#[test]
fn a_declared_offset_is_no_fault_and_a_new_one_is() {
    let declare = |text: &str| parse(text).with("sensor.*.offset", "{ variance = 25 }").unwrap();
    let isolated = |filter: &Scenario, world: &Scenario, seed| {
        let requests = [ask("matrix")];
        let rows = play(filter, samples(world, 20.0, seed), &requests);
        std::collections::BTreeSet::from_iter(
            rows.flat_map(|(_, rows)| Vec::from_iter(rows[0].isolated())),
        )
    };
    let (sound, faulty) =
        (declare(&plane(5)), declare(&(plane(5) + &fault("bias", "b", (10.0, 20.0), "size = 8"))));
    for seed in 0..10 {
        assert_eq!(isolated(&sound, &sound, seed), [].into());
        assert_eq!(isolated(&sound, &faulty, seed), [1].into());
    }
    let one_off = parse(&plane(5)).with("sensor.b.offset", "8").unwrap();
    assert_eq!(isolated(&parse(&plane(5)), &one_off, 1), [1].into());
    assert_eq!(isolated(&one_off, &one_off, 1), [].into());
}

#[test]
fn a_fusion_with_offsets_that_is_stored_between_any_two_readings_carries_on_to_the_bit() {
    let scenario = mixed();
    let (model, request) = (&scenario.model, with_errors("matrix"));
    let mut filters = [0, 1, 2].map(|sensor| LocalFilter::new(model, sensor));
    let readings = samples(&scenario, 3.0, 1).flat_map(|sample| sample.readings);
    let reports = readings
        .map(|(sensor, reading)| (sensor, filters[sensor].absorb(model, reading, None).unwrap()));
    assert_storage_changes_no_bit(model, reports, at(4.0), &request);
}

#[test]
fn a_node_with_an_offset_is_anchored_where_it_cannot_see() {
    let blind = "[[sensor]]\nname = 'fence'\nmatrix = [[1, 1, 0, 0]]\nnoise = 1\nperiod = 20\noffset = { variance = 4, time_constant = 100 }\n";
    let scenario = parse(&(plane(1) + blind)).with("sensor.a.period", "20").unwrap();
    nees(&scenario, ["matrix"], 10_000.0, 100)
        .into_iter()
        .for_each(|own| assert_within(own, 0.75, 1.25));
    let requests = [ask("local:fence")];
    let (_, rows) = play(&scenario, samples(&scenario, 40_000.0, 1), &requests).last().unwrap();
    assert!(variance(&rows[0].estimate) < 1e9);
}

#[test]
fn a_known_lag_comes_off_the_times_of_readings_from_code() {
    let scenario = parse(&walk(1)).with("sensor.a.lag", "1.5").unwrap();
    let (reading, mut engine, mut rows) =
        (Reading::new(at(4.0), [1.0]), Engine::new(&scenario), Vec::new());
    engine.absorb("a", reading.clone()).unwrap();
    Run::new(&scenario, [Some(vec![reading])])
        .unwrap()
        .filter(&[ask("matrix")], &mut rows)
        .unwrap();
    assert_eq!((engine.time(), rows[0].estimate.time), (Some(at(2.5)), at(2.5)));
}

#[test]
fn an_allowance_widens_every_covariance_and_moves_no_estimate() {
    let plain = parse(&(plane(2) + "[[cost]]\nname = 'east'\nformula = 'x'\n"));
    let wide = parse(&(plain.text.clone() + "[allowance]\nfactor = 2\nvariance.x = 9\n"));
    let mut requests = ["matrix", "centralized", "local:a", "scalar"].map(ask);
    requests.iter_mut().for_each(|request| request.costs = plain.costs.clone());
    let [before, after] = [&plain, &wide]
        .map(|scenario| play(scenario, samples(&plain, 2.0, 1), &requests).last().unwrap().1);
    for (before, after) in before.iter().zip(&after).map(|(a, b)| (&a.estimate, &b.estimate)) {
        assert_eq!((&after.mean, variance(after)), (&before.mean, 2.0 * variance(before) + 9.0));
        assert_within(after.costs[0].unwrap().variance.unwrap() - variance(after), -1e-9, 1e-9);
    }
    requests[0].cost_method = millman_estimation::CostMethod::Local;
    let (_, rows) = play(&wide, samples(&plain, 2.0, 1), &requests[..1]).last().unwrap();
    assert!(rows[0].estimate.costs[0].unwrap().variance.unwrap() > 5.0);
}

#[test]
fn errors_that_make_no_sense_are_refused_with_their_cause() {
    for (key, value, cause) in [
        ("sensor.a.offset", "[1, 2, 3]", "one per component"),
        ("sensor.a.offset", "{ variance = -1 }", "zero or more"),
        ("sensor.a.offset", "{ time_constant = 5 }", "needs `variance`"),
        ("sensor.a.offset", "{ varience = 5 }", "`variance`"),
        ("sensor.a.scale_error", "-1", "above -1"),
        ("sensor.a.lag", "[1, 2]", "not a list"),
        ("sensor.a.lag", "1e30", "within"),
        ("allowance.variance.z", "1", "unknown key"),
        ("allowance.factor", "0", "above zero"),
    ] {
        assert_says(&parse(&plane(1)).with(key, value).unwrap_err().to_string(), cause);
    }
}
