//! The interacting multiple model filter.

use millman_estimation::{Caveat, Reading, Report};
use millman_scenario::Scenario;
use millman_simulator::{Sample, Score, builtin};
use millman_testing::*;

use crate::stored::assert_storage_changes_no_bit;

const CALM_AND_LIVELY: &str = "[[mode]]\nname = 'calm'\nduration = 20\nnoise = 0.01\n[[mode]]\nname = 'lively'\nduration = 5\nnoise = 4\n";

/// The figures are those of FilterPy's `IMMEstimator`, with its transition matrix from SciPy's `expm`.
#[test]
fn it_agrees_with_filterpy() {
    let text = "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ncovariance = [4, 1]\ntime = 0\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 1\n\
                [[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 0.25\n";
    let mut engine = engine(&parse(&(text.to_owned() + CALM_AND_LIVELY)));
    // The reading, x, v, the variance of x, its covariance with v, and the probability of `lively`.
    let steps = [
        [1.2, 1.190833476031, 1.047920590849, 0.238542397047, 0.059915918789, 0.182669589589],
        [1.9, 1.950254746846, 0.812153069954, 0.212341303675, 0.172674629947, 0.113410356998],
        [3.1, 3.031768401650, 0.984200234398, 0.197806678925, 0.123620375757, 0.079895028072],
        [4.0, 4.000768320053, 0.969900577946, 0.177435428482, 0.090284156942, 0.055496533661],
        [7.5, 7.030147174885, 2.829218145196, 0.324366626411, 0.502874604468, 0.631681787530],
        [12.8, 12.659683730782, 5.413153203367, 0.239846078715, 0.253639365141, 0.934777862263],
        [19.0, 18.933515401356, 6.247989312123, 0.233393057335, 0.232257657221, 0.762193247805],
        [25.3, 25.282531101059, 6.326318970282, 0.225664060364, 0.203592911278, 0.539648579382],
    ];
    for (second, [value, expected @ ..]) in (1..).zip(steps) {
        engine.absorb("a", Reading::new(at(second.into()), [value])).unwrap();
        let estimate = engine.estimate(&engine.request()).unwrap().estimate;
        let covariance = estimate.covariance.unwrap();
        let ours = [
            estimate.mean[0],
            estimate.mean[1],
            covariance[(0, 0)],
            covariance[(0, 1)],
            estimate.modes[1],
        ];
        assert!(
            ours.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10),
            "{ours:?} at {second}"
        );
    }
}

/// The position's score on targets that move as in `truth`.
fn score(filter: &Scenario, truth: &Scenario, seconds: f64) -> Score {
    let (mut score, requests) = (Score::default(), [ask("centralized")]);
    for (sample, rows) in
        (0..20).flat_map(|seed| play(filter, samples(truth, seconds, seed), &requests))
    {
        score.add(&miss(filter, &[0, 1], &sample, &rows[0]));
    }
    score
}

fn best_single_model(scenario: &Scenario, truth: &Scenario, seconds: f64) -> f64 {
    let single = |exponent| {
        scenario
            .without("mode")
            .unwrap()
            .with("dynamics.noise", &2f64.powi(exponent).to_string())
            .unwrap()
    };
    let errors = Vec::from_iter(
        (0..12).map(|exponent| score(&single(exponent), truth, seconds).rmse().unwrap()),
    );
    let best = errors.iter().copied().fold(f64::MAX, f64::min);
    assert!(best < errors[0].min(errors[11]), "the best noise is outside those tried: {errors:?}");
    best
}

#[test]
fn it_is_honest_and_beats_the_best_single_model_on_a_target_that_turns_at_random() {
    let scenario = builtin::named("manoeuvres").unwrap();
    let (ours, single) =
        (score(&scenario, &scenario, 200.0), best_single_model(&scenario, &scenario, 200.0));
    println!("RMSE {:?} against {single}, NEES {:?}", ours.rmse(), ours.nees());
    assert!(ours.rmse().unwrap() < 0.9 * single);
    assert_within(ours.nees().unwrap(), 0.85, 1.15);
}

/// It flies straight, and from 60 s to 80 s turns at a rate that no mode has.
#[test]
fn two_levels_of_noise_beat_the_best_single_model_on_one_turn() {
    let base = builtin::named("manoeuvres").unwrap().without("mode").unwrap();
    let rate = "0.08 * max(0, min(1, 10 * (10 - abs(t - 70))))";
    let turn = format!(
        "{{ kind = 'continuous', noise = 0, formulas = ['v_east', 'v_north', '-{rate} * v_north', '{rate} * v_east'] }}"
    );
    let truth = base
        .edited([("dynamics", Some(&turn[..])), ("sensor.*.states", Some("['east', 'north']"))])
        .unwrap();
    let modes = "[[mode]]\nname = 'calm'\nduration = 60\n[[mode]]\nname = 'turning'\nduration = 20\nnoise = 100\n";
    let filter = parse(&(base.text.clone() + modes));
    let (ours, single) =
        (score(&filter, &truth, 140.0).rmse().unwrap(), best_single_model(&filter, &truth, 140.0));
    println!("RMSE {ours} against {single}");
    assert!(ours < 0.9 * single);
    let requests = [ask("centralized")];
    let rows = Vec::from_iter(
        play(&filter, samples(&truth, 140.0, 1), &requests)
            .map(|(_, rows)| rows[0].estimate.modes[1]),
    );
    assert!(rows[50] < 0.3 && rows[75] > 0.7, "{} and {}", rows[50], rows[75]);
}

/// Equal modes must give the plain filter's numbers, whatever else the model has.
#[test]
fn equal_modes_change_nothing_for_inputs_offsets_gates_and_named_targets() {
    let equal = "\n[[mode]]\nname = 'a'\nduration = 3\n[[mode]]\nname = 'b'\nduration = 7\n";
    let wild = fault("outliers", "a", (2.0, 9.0), "size = 50\nprobability = 0.2");
    let robot = builtin::named("wheeled-robot").unwrap().text;
    for text in [
        crowd(2, 3),
        plane(2) + "offset = { variance = 4, time_constant = 5 }",
        plane(1) + "gate = 0.999\n" + &wild,
        robot,
    ] {
        let (plain, requests) =
            (parse(&text).with("estimator.isolation", "false").unwrap(), [ask("centralized")]);
        let samples: Vec<Sample> = samples(&plain, 10.0, 1).collect();
        let [plain, mixed] = [plain, parse(&(text + equal))]
            .map(|own| Vec::from_iter(play(&own, samples.iter().cloned(), &requests)));
        for ((_, plain), (_, mixed)) in plain.iter().zip(&mixed) {
            let (plain, mixed) = (&plain[0].estimate, &mixed[0].estimate);
            assert!(
                (plain.mean[0] - mixed.mean[0]).abs() < 1e-6 * variance(plain).sqrt()
                    && (variance(mixed) / variance(plain) - 1.0).abs() < 1e-6
            );
            assert!((mixed.modes[0] - 0.3).abs() < 1e-6 && mixed.caveats == plain.caveats);
        }
    }
}

#[test]
fn a_vague_prior_is_flagged_until_the_ranges_fix_the_state_and_storage_changes_no_bit() {
    let range = |name: &str, place: &str| {
        format!(
            "[[sensor]]\nname = '{name}'\nmodel = 'range'\nat = {place}\nnoise = 0.01\nperiod = 0.5\n"
        )
    };
    let text = plane(0)
        + &range("a", "[-300, 40]")
        + &range("b", "[50, 400]")
        + &range("c", "[200, -300]")
        + CALM_AND_LIVELY;
    let (truth, requests) = (parse(&text), [ask("centralized")]);
    let filter = truth
        .with("state.covariance", "[1e8, 1e8, 25, 25]")
        .unwrap()
        .with("state.mean", "[3000, 2000, 0, 0]")
        .unwrap();
    let (sample, rows) = play(&filter, samples(&truth, 20.0, 1), &requests).last().unwrap();
    assert!(
        miss(&filter, &[0, 1], &sample, &rows[0]).nees.unwrap().0 < 20.0
            && variance(&rows[0].estimate) < 0.1
    );

    let mut engine = engine(&filter);
    engine
        .absorb_all(samples(&truth, 1.0, 1).next().unwrap().readings.into_iter().take(1))
        .unwrap();
    assert!(engine.estimate(&requests[0]).unwrap().estimate.caveats.contains(&Caveat::Ambiguous));
    let reports = samples(&truth, 20.0, 1)
        .flat_map(|sample| sample.readings)
        .map(|(sensor, reading)| (sensor, Report::relaying(reading)));
    assert_storage_changes_no_bit(&filter.model, reports, at(21.0), &requests[0]);
}

/// A turn of 63 s is a full circle, after which modes that never mixed would all agree.
#[test]
fn a_long_lead_allows_for_many_switches() {
    let (scenario, mut request, mut score) =
        (builtin::named("manoeuvres").unwrap(), ask("centralized"), Score::default());
    request.lead = std::time::Duration::from_secs(63);
    for seed in 0..150 {
        let samples = Vec::from_iter(samples(&scenario, 73.0, seed));
        let (_, rows) =
            play(&scenario, samples[..10].iter().cloned(), std::slice::from_ref(&request))
                .last()
                .unwrap();
        score.add(&miss(&scenario, &[0, 1, 2, 3], &samples[72], &rows[0]));
    }
    assert_within(score.nees().unwrap(), 0.7, 1.3);
}
