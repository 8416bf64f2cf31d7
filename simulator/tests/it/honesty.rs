//! The reported covariance against the errors that seeded runs really make.

use std::time::Duration;

use millman_engine::center::Moment;
use millman_estimation::{Caveat, Predictor, Reading, Request, chi_square_quantile};
use millman_scenario::Scenario;
use millman_simulator::{Cluster, Conditions, Sample, Score, builtin};
use nalgebra::{DMatrix, DVector};

use millman_testing::*;

/// The last instants of independent runs are independent, so their NEES sums to a χ².
fn final_scores(scenario: &Scenario, requests: &[Request], runs: u64, seconds: f64) -> Vec<Score> {
    let (states, mut scores) = (
        (0..scenario.model.declared()).collect::<Vec<_>>(),
        vec![Score::default(); requests.len()],
    );
    for seed in 0..runs {
        let all: Vec<_> = samples(scenario, seconds, seed).collect();
        let mut engine = engine(scenario);
        let lead = requests[0].lead;
        all.iter()
            .filter(|sample| sample.time + lead <= at(seconds))
            .for_each(|sample| engine.absorb_all(sample.readings.clone()).unwrap());
        for (score, request) in scores.iter_mut().zip(requests) {
            score.add(&miss(
                scenario,
                &states,
                &all[all.len() - 1],
                &engine.estimate_at(&Default::default(), at(seconds) - lead, request).unwrap(),
            ));
        }
    }
    scores
}

fn assert_chi_square(score: &Score, states: usize) {
    let degrees = score.count as usize * states;
    let [low, high] = [0.0005, 0.9995]
        .map(|probability| chi_square_quantile(probability, degrees) / degrees as f64);
    assert_within(score.nees().unwrap(), low, high);
}

fn unlike_sensors() -> Scenario {
    let velocity =
        "[[sensor]]\nname = 'doppler'\nmatrix = [[0, 0, 0.6, 0.8]]\nnoise = 0.1\nperiod = 0.07\n";
    parse(&(plane(3) + velocity))
        .edited([
            ("sensor.b.period", Some("0.33")),
            ("sensor.c.period", Some("0.5")),
            ("sensor.c.noise", Some("[[4, 1], [1, 0.5]]")),
        ])
        .unwrap()
}

#[test]
fn nees_is_within_its_chi_square_bounds_at_any_mix_of_rates() {
    let rules =
        ["matrix", "diagonal", "scalar", "least-squares", "centralized", "local:b", "intersection"];
    let scores = final_scores(&unlike_sensors(), &rules.map(ask), 1500, 3.0);
    scores[..6].iter().for_each(|score| assert_chi_square(score, 4));
    assert!(scores[6].nees().unwrap() < 1.0, "covariance intersection is cautious");
    let claimed = [4, 3, 0, 1, 2, 5].map(|index| scores[index].predicted_rmse().unwrap());
    assert!(claimed.is_sorted(), "{claimed:?}");
}

#[test]
fn predictions_are_honest_under_both_predictors() {
    let correlated = builtin::named("correlated-noise").unwrap().edited(
        ["dynamics.matrix_noise", "sensor.*.matrix_noise", "sensor.*.scale"]
            .map(|key| (key, None::<&str>)),
    );
    for (scenario, seconds) in [
        (unlike_sensors(), 3.0),
        (correlated.unwrap().with("sensor.*.noise", "0.5").unwrap(), 12.0),
    ] {
        let requests = [Predictor::Pff, Predictor::Flp].map(|predictor| {
            let mut request = ask("diagonal");
            (request.lead, request.predictor) = (Duration::from_secs(1), predictor);
            request
        });
        final_scores(&scenario, &requests, 1500, seconds)
            .iter()
            .for_each(|score| assert_chi_square(score, scenario.model.declared()));
    }
}

#[test]
fn errors_match_the_variances_under_random_matrices_and_correlated_noises() {
    // The state of `correlated-noise` has heavy tails, which widen with time and slow the average.
    for (name, seconds) in [("power-supply", 0.36), ("correlated-noise", 12.0)] {
        for score in scores(
            &builtin::named(name).unwrap(),
            ["matrix", "least-squares", "centralized"],
            3000,
            (0.0, seconds),
        ) {
            assert_within(
                (score.rmse().unwrap() / score.predicted_rmse().unwrap()).powi(2),
                0.95,
                1.05,
            );
        }
    }
}

#[test]
fn continuous_dynamics_may_vary_be_random_or_be_nonlinear() {
    let random = parse(&walk(2)).with("dynamics", "{kind = 'continuous', matrix = -1, noise = 1, matrix_noise = [{matrix = 1, variance = 0.3}]}");
    let turn = "[state]\nnames = ['x', 'y', 'vx', 'vy', 'turn']\nmean = [50, 0, 0, 10, 0.2]\ncovariance = [1, 1, 0.1, 0.1, 1e-4]\ntime = 0\n\
        [dynamics]\nmodel = 'coordinated-turn'\nnoise = [0.1, 0.1, 1e-4]\n\
        [[sensor]]\nname = 'radar'\nmodel = 'range-bearing'\nat = [60, 0]\nnoise = [0.25, 1e-4]\nperiod = 0.5\n\
        [[sensor]]\nname = 'beacon'\nmodel = 'range'\nat = [0, 90, 10]\nnoise = 0.04\nperiod = 0.3\n";
    let unscented = parse(turn).with("estimator.filter", "unscented").unwrap();
    for scenario in
        [builtin::named("time-varying").unwrap(), random.unwrap(), parse(turn), unscented]
    {
        scores(&scenario, ["matrix", "centralized"], 150, (0.0, 3.0))
            .iter()
            .for_each(|score| assert_within(score.nees().unwrap(), 0.88, 1.12));
    }
}

#[test]
fn a_robot_whose_nodes_each_read_one_range_is_honest_and_near_the_centralized_filter() {
    let robot = builtin::named("kalman-robot").unwrap();
    let landmarks = [(5, 10), (10, 10), (10, 5), (5, 5)];
    let ranges = landmarks.map(|(x, y)| {
        format!(
            "[[sensor]]\nname = '{x},{y}'\nformulas = ['hypot({x} - x, {y} - y)']\nnoise = 0.01\n"
        )
    });
    let text = robot.text.split("[[sensor]]").next().unwrap().to_owned() + &ranges.concat();
    for filter in ["extended", "unscented"] {
        let scenario = parse(&text)
            .edited([("estimator.filter", Some(filter)), ("state.angles", Some("['heading']"))])
            .unwrap();
        let [fused, centralized] = scores(&scenario, ["matrix", "centralized"], 100, (0.0, 300.0));
        let ratio = fused.rmse().unwrap() / centralized.rmse().unwrap();
        println!(
            "{filter}: NEES per state {:.3}, RMSE {ratio:.3} times the centralized filter's",
            fused.nees().unwrap()
        );
        assert_within(fused.nees().unwrap(), 0.8, 1.3);
        assert_within(ratio, 0.95, 1.25);
    }
}

fn oblique() -> Scenario {
    let sensor = |degrees: f64| {
        let (sin, cos) = degrees.to_radians().sin_cos();
        format!(
            "[[sensor]]\nname = '{degrees}'\nmatrix = [[{cos}, {sin}, 0, 0]]\nnoise = 0.25\nperiod = 0.1\n"
        )
    };
    parse(&(plane(0) + &[20.0, 65.0, 110.0, 155.0].map(sensor).concat()))
}

#[test]
fn anchoring_keeps_half_blind_nodes_useful_for_40_000_steps() {
    let ends = |scenario: &Scenario| {
        let mut ends = [Score::default(), Score::default()];
        for (step, (sample, answers)) in
            play(scenario, samples(scenario, 4400.0, 1), &[ask("matrix")]).enumerate()
        {
            if let Some(end) =
                [100..4100, 40_000..44_000].iter().position(|range| range.contains(&step))
            {
                ends[end].add(&miss(scenario, &[0, 1], &sample, &answers[0]));
            }
        }
        println!(
            "RMSE {:.4} at the start and {:.4} at the end",
            ends[0].rmse().unwrap(),
            ends[1].rmse().unwrap()
        );
        (ends[1].rmse().unwrap() / ends[0].rmse().unwrap(), ends[1].nees().unwrap())
    };
    let (growth, nees) = ends(&oblique());
    assert_within(growth, 0.9, 1.1);
    assert_within(nees, 0.85, 1.15);
    assert!(
        ends(&oblique().with("estimator.anchoring", "false").unwrap()).1 < 0.5,
        "the test does not need anchoring"
    );
}

#[test]
fn a_node_that_first_joins_after_30_days_improves_the_estimate() {
    const MONTH: f64 = 30.0 * 86_400.0;
    let scenario = parse(
        &(oblique().text
            + "[[sensor]]\nname = 'late'\nmodel = 'position'\nnoise = 0.04\nperiod = 0.1\n"),
    );
    // The target's path over the last minutes is a fresh simulation, shifted to the month's end.
    let month = Duration::from_secs_f64(MONTH);
    let mut sparse: Vec<_> = (1..3000)
        .map(|k| Sample {
            target: Default::default(),
            time: at(864.0 * f64::from(k)),
            truth: None,
            readings: (0..4)
                .map(|sensor| (sensor, Reading::new(at(864.0 * f64::from(k)), [0.0])))
                .collect(),
        })
        .collect();
    sparse.extend(samples(&scenario, 200.0, 1).map(|mut sample| {
        sample.time = sample.time + month;
        sample.readings.retain(|(sensor, _)| *sensor < 4 || sample.time > at(MONTH + 100.0));
        sample.readings.iter_mut().for_each(|(_, reading)| reading.time = sample.time);
        sample
    }));
    let mut halves = [Score::default(), Score::default()];
    let requests = [ask("matrix"), ask("least-squares")];
    for (sample, answers) in play(&scenario, sparse.into_iter(), &requests)
        .filter(|(sample, _)| sample.time > at(MONTH + 10.0))
    {
        halves[usize::from(sample.time > at(MONTH + 100.0))].add(&miss(
            &scenario,
            &[0, 1],
            &sample,
            &answers[0],
        ));
        assert_eq!(answers[1].estimate.caveats, [Caveat::PriorRetired]);
    }
    println!(
        "RMSE {:.4} without it and {:.4} with it",
        halves[0].rmse().unwrap(),
        halves[1].rmse().unwrap()
    );
    assert!(halves[1].rmse().unwrap() < 0.6 * halves[0].rmse().unwrap());
    assert_within(halves[1].nees().unwrap(), 0.8, 1.2);
}

#[test]
fn a_node_without_fresh_guidance_carries_on_and_says_so() {
    let harbour = parse(
        &(builtin::named("harbour").unwrap().text + &fault("partition", "radar", (10.0, 30.0), "")),
    );
    let mut cluster =
        Cluster::new(&harbour, at(0.0), Conditions { traced: true, ..Conditions::default() }, 1);
    samples(&harbour, 40.0, 1).for_each(|sample| cluster.absorb(&sample));
    let log = cluster.trace().log.join("\n");
    assert_says(&log, "radar: no fresh guidance");
    assert_says(&log, "radar: guidance is fresh again");
    let mut caveats = |seconds| {
        cluster
            .with_center(|center, now| center.answer(now, Moment::At(at(seconds)), &ask("matrix")))
            .unwrap()
            .unwrap()
            .estimate
            .caveats
    };
    assert_eq!((caveats(25.0), caveats(39.0)), (vec![Caveat::Unguided("radar".into())], vec![]));
    assert_eq!(cluster.with_center(|center, _| center.nodes()[3].reports), Some(80));
}

#[test]
fn the_unscented_update_equals_the_textbook_one() {
    let text = "[state]\nnames = ['x', 'y']\nmean = [1, 2]\ncovariance = [[0.5, 0.2], [0.2, 0.3]]\ntime = 0\n[estimator]\nfilter = 'unscented'\nrecovery = false\n\
        [dynamics]\nkind = 'discrete'\nstep = 1\nmatrix = 1\n[[sensor]]\nname = 'a'\nformulas = ['x^2 * sin(y)']\nnoise = 0.1\n";
    let (mean, covariance) =
        (DVector::from_vec(vec![1.0, 2.0]), DMatrix::from_vec(2, 2, vec![0.5, 0.2, 0.2, 0.3]));
    let root = (&covariance * 3.0_f64).cholesky().unwrap().l();
    let sides = root
        .column_iter()
        .flat_map(|column| [(1.0 / 6.0, &mean + column), (1.0 / 6.0, &mean - column)]);
    let points: Vec<(f64, DVector<f64>)> = sides.chain([(1.0 / 3.0, mean.clone())]).collect();
    let read = |x: &DVector<f64>| x[0].powi(2) * x[1].sin();
    let expected: f64 = points.iter().map(|(weight, x)| weight * read(x)).sum();
    let spread =
        0.1 + points.iter().map(|(weight, x)| weight * (read(x) - expected).powi(2)).sum::<f64>();
    let gain = points
        .iter()
        .map(|(weight, x)| (x - &mean) * (weight * (read(x) - expected)))
        .sum::<DVector<f64>>()
        / spread;

    let ours = play(&parse(text), [instant(0.0, &[(0, 1.7)])].into_iter(), &[ask("matrix")])
        .next()
        .unwrap()
        .1
        .remove(0)
        .estimate;
    assert!(
        (DVector::from_row_slice(&ours.mean) - (mean + &gain * (1.7 - expected))).amax() < 1e-12
    );
    let posterior = covariance - &gain * gain.transpose() * spread;
    assert!(
        (DMatrix::from_row_slice(2, 2, ours.covariance.unwrap().as_slice()) - posterior).amax()
            < 1e-12
    );
}

#[test]
fn exact_sensors_and_singular_priors_keep_their_zero_variances() {
    let scenario = parse(&plane(3))
        .edited([
            ("state.covariance", Some("[25, 25, 0, 1]")),
            ("dynamics.noise", Some("[0, 0.5]")),
            ("sensor.a.noise", Some("[1, 0]")),
        ])
        .unwrap();
    let rules = ["matrix", "diagonal", "least-squares", "centralized", "intersection"].map(ask);
    for (sample, answers) in play(&scenario, samples(&scenario, 3.0, 1), &rules) {
        for miss in answers.iter().map(|answer| miss(&scenario, &[1, 2], &sample, answer)) {
            assert!(
                miss.error.iter().all(|error| error.abs() < 1e-9)
                    && miss
                        .variances
                        .as_ref()
                        .unwrap()
                        .iter()
                        .all(|variance| (0.0..1e-18).contains(variance)),
                "{miss:?}"
            );
        }
    }
}

#[test]
fn large_coordinates_keep_their_digits() {
    let (near, far) =
        (parse(&plane(3)), parse(&plane(3)).with("state.mean", "[7e6, -4e6, 3, 1]").unwrap());
    let last = |scenario| {
        play(scenario, samples(scenario, 5.0, 1), &[ask("matrix")])
            .last()
            .unwrap()
            .1
            .remove(0)
            .estimate
    };
    assert!((last(&far).mean[0] - 7e6 - last(&near).mean[0]).abs() < 1e-6);
}
