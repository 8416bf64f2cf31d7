//! What the kinds of model mean.

use millman_estimation::{Caveat, Fingerprint};
use millman_simulator::builtin;
use millman_testing::*;

#[test]
fn named_blocks_and_affine_formulas_equal_their_matrices() {
    let head = "[state]\nnames = ['x', 'v', 'a']\nmean = [0, 1, 0]\ncovariance = 1\ntime = 0\n[dynamics]\nnoise = 0.3\n";
    let tail =
        "noise_gain = [[0], [0], [1]]\nkind = 'continuous'\n[[sensor]]\nname = 'a'\nnoise = 1\n";
    let forms = [
        format!("{head}matrix = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]\n{tail}matrix = [[1, 0, 0]]"),
        format!("{head}formulas = ['v', '2*a/2', 0]\n{tail}formulas = ['(x + 1) - 1']"),
        format!(
            "{head}model = 'constant-acceleration'\n[[sensor]]\nname = 'a'\nnoise = 1\nmodel = 'position'"
        ),
    ];
    let estimates = forms.map(|text| {
        let scenario = parse(&text);
        assert!(!scenario.model.is_guided(0));
        play(&scenario, samples(&scenario, 3.0, 1), &[ask("matrix")])
            .last()
            .unwrap()
            .1
            .remove(0)
            .estimate
    });
    for other in &estimates[1..] {
        assert!((&other.mean - &estimates[0].mean).iter().all(|gap| gap.abs() < 1e-12));
        assert_eq!(other.covariance, estimates[0].covariance);
    }
}

#[test]
fn a_bounded_sensor_that_cannot_contract_is_named_and_keeps_running() {
    let scenario = builtin::named("bounded-tracking")
        .unwrap()
        .with("sensor.mixed.matrix", "[[0, 1]]")
        .unwrap();
    for (sample, answers) in play(&scenario, samples(&scenario, 30.0, 1), &[ask("bounded")]) {
        assert_eq!(answers[0].estimate.caveats, [Caveat::Uncontracted("mixed".into())]);
        assert!(
            miss(&scenario, &[0, 1], &sample, &answers[0])
                .error
                .iter()
                .all(|error| error.abs() < 3.0)
        );
    }
}

#[test]
fn a_bounded_sensor_that_skips_steps_equals_one_on_the_longer_step() {
    let text = |step, matrix, gain| {
        let head = "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ntime = 0\n[estimator]\nkind = 'bounded'\n[dynamics]\nkind = 'discrete'\n";
        format!(
            "{head}step = {step}\nmatrix = {matrix}\nnoise_gain = {gain}\n[[sensor]]\nname = 'a'\nmatrix = [[1, 0.5]]\nperiod = 2\n"
        )
    };
    // Two steps have A² and the noise gain [AB, B].
    let [fine, coarse] = [
        text(1, "[[1, 0.5], [0, 1]]", "[[0.1], [0.5]]"),
        text(2, "[[1, 1], [0, 1]]", "[[0.35, 0.1], [0.5, 0.5]]"),
    ]
    .map(|text| parse(&text));
    let last = |filter| {
        play(filter, samples(&fine, 40.0, 1), &[ask("bounded")])
            .last()
            .unwrap()
            .1
            .remove(0)
            .estimate
            .mean
    };
    assert!((last(&fine) - &last(&coarse)).iter().all(|gap| gap.abs() < 1e-6));
}

#[test]
fn dynamics_that_are_undefined_hold_the_state_and_say_so() {
    let scenario = parse(&walk(2))
        .with("dynamics", "{kind = 'discrete', step = 1, formulas = ['sqrt(x)'], noise = 0.1}")
        .unwrap()
        .with("state.mean", "[-3]")
        .unwrap();
    let answers: Vec<_> = play(
        &scenario,
        (1..4).map(|step| instant(step.into(), &[(0, 1.0), (1, 1.0)])),
        &[ask("matrix")],
    )
    .map(|(_, mut all)| all.remove(0).estimate)
    .collect();
    assert!(
        answers[0].caveats == [Caveat::StateHeld]
            && answers[2].caveats.is_empty()
            && (answers[2].mean[0] - 1.0).abs() < 0.01
    );
}

/// Nodes and centers of different releases must agree on these.
#[test]
fn fingerprints_are_stable() {
    let fingerprint = |name, sensor| builtin::named(name).unwrap().model.fingerprint(sensor);
    assert_eq!(
        fingerprint("correlated-noise", 3),
        Fingerprint {
            state: 16936969633164908998,
            dynamics: 7749765971887885195,
            sensor: 18419828139746728917
        }
    );
    assert_eq!(
        fingerprint("kalman-robot", 0),
        Fingerprint {
            state: 8114149579629005820,
            dynamics: 12981285133697050200,
            sensor: 18102135574585998400
        }
    );
}
