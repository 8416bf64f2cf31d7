//! Which directions of the state some sensors can see: the row space of H, HF, HF², ….

use millman_estimation::{Context, Matrix, Model, Vector};

/// A direction adds nothing if less than this share of it is new.
const NEGLIGIBLE: f64 = 1e-9;

/// Completes "it would …" or "they …".
pub(super) fn describe(model: &Model, sensors: &[usize]) -> String {
    let (names, basis) = (&model.state().names, observed_directions(model, sensors));
    let seen = |state: usize| basis.iter().map(|direction| direction[state].powi(2)).sum::<f64>();
    let those = |chosen: &dyn Fn(f64) -> bool| {
        (0..names.len())
            .filter(|&state| chosen(seen(state)))
            .map(|state| names[state].as_str())
            .collect::<Vec<_>>()
            .join(", ")
    };
    let clauses = [
        ("observe ", those(&|share| share > 1.0 - NEGLIGIBLE)),
        (
            "see only combinations of ",
            those(&|share| (NEGLIGIBLE..=1.0 - NEGLIGIBLE).contains(&share)),
        ),
        ("not observe ", those(&|share| share < NEGLIGIBLE)),
    ];
    let clauses: Vec<_> = clauses
        .into_iter()
        .filter(|(_, states)| !states.is_empty())
        .map(|(verb, states)| format!("{verb}{states}"))
        .collect();
    let linear = model.dynamics().mapping.is_linear()
        && sensors.iter().all(|&sensor| model.sensors()[sensor].mapping.is_linear());
    let verdict = if basis.len() == names.len() {
        "observe the whole state".into()
    } else {
        clauses.join("; and would ")
    };
    verdict + if linear { "" } else { ", judged near the prior's mean" }
}

/// An orthonormal basis. A model that varies with time is sampled at a few times.
fn observed_directions(model: &Model, sensors: &[usize]) -> Vec<Vector> {
    let (prior, mut basis) = (&model.state().prior, Vec::new());
    // The mean itself may be a special point, such as a velocity of zero.
    let nudge = |(i, mean): (usize, &f64)| {
        mean + 0.01 * prior.covariance[(i, i)].sqrt().clamp(1e-3, 1e3) * (1.0 + i as f64).sin()
    };
    let point: Vector = prior.mean.iter().enumerate().map(nudge).collect();
    let times = [0.0, 1.0, 2.0, 5.0].map(|steps| steps * model.dynamics().step.unwrap_or(0.37));
    // Inputs and known values differ from one time to the next, as they would on the move.
    let initial = model.dynamics().initial_given();
    let jacobian = |mapping: &millman_estimation::Mapping, time: f64| {
        let varied = |i: usize| {
            initial.get(i).unwrap_or(&0.0) + (1.0 + 2.3 * i as f64 + (3.0 + i as f64) * time).sin()
        };
        let given: Vector =
            (0..mapping.givens().last().map_or(0, |last| last + 1)).map(varied).collect();
        mapping.evaluate_with_jacobian(Context::new(&point, time).with_given(&given)).1
    };
    for (time, &sensor) in
        times.into_iter().flat_map(|time| sensors.iter().map(move |sensor| (time, sensor)))
    {
        let jacobian = jacobian(&model.sensors()[sensor].mapping, time);
        (0..jacobian.rows()).for_each(|row| extend(&mut basis, jacobian.row(row).into()));
    }
    let jacobians: Vec<Matrix> =
        times.iter().map(|&time| jacobian(&model.dynamics().mapping, time).transpose()).collect();
    let mut done = 0;
    while let Some(direction) = basis.get(done).cloned() {
        jacobians.iter().for_each(|jacobian| extend(&mut basis, jacobian * &direction));
        done += 1;
    }
    basis
}

/// Gram–Schmidt, twice over so that rounding is not taken for a new direction.
fn extend(basis: &mut Vec<Vector>, mut direction: Vector) {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let before = dot(&direction, &direction).sqrt();
    for known in basis.iter().chain(basis.iter()) {
        direction.add_scaled(-dot(known, &direction), known);
    }
    let after = dot(&direction, &direction).sqrt();
    if after > NEGLIGIBLE * before && basis.len() < direction.len() {
        basis.push(direction.scaled(1.0 / after));
    }
}
