//! The Dormand–Prince 5(4) method, with error control and a bound on its work.

use crate::{Transition, limits};

const TOLERANCE: f64 = 1e-9;
/// The first step is short, so that it cannot jump over a feature of time-varying dynamics.
const FIRST_STEP: f64 = 0.05;

const NODES: [f64; 6] = [0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0];
const STAGES: [&[f64]; 6] = [
    &[0.2],
    &[3.0 / 40.0, 9.0 / 40.0],
    &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0],
    &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0],
    &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0],
    &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];
/// The fifth-order weights less the fourth-order ones.
const ERROR: [f64; 7] = [
    71.0 / 57600.0,
    0.0,
    -71.0 / 16695.0,
    71.0 / 1920.0,
    -17253.0 / 339200.0,
    22.0 / 525.0,
    -1.0 / 40.0,
];

pub(super) enum Failure {
    /// The derivative is undefined just after this many seconds.
    Undefined(f64),
    TooManySteps,
}

/// Solves ẏ = `rate`(s, y) for s from 0 to `span`, where y holds a matrix, a vector and a
/// covariance that are each held to their own scale.
pub(super) fn integrate(
    mut value: Transition,
    span: f64,
    rate: impl Fn(f64, &Transition) -> Option<Transition>,
) -> Result<Transition, Failure> {
    let rate = |time, value: &Transition| rate(time, value).filter(Transition::is_in_range);
    let mut rates = vec![rate(0.0, &value).ok_or(Failure::Undefined(0.0))?];
    let (mut time, mut step) = (0.0, FIRST_STEP);
    for _ in 0..limits::INTEGRATION_STEPS {
        let last = step >= span - time;
        step = step.min(span - time);
        let mut next = value.clone();
        rates.truncate(1);
        for (node, weights) in NODES.into_iter().zip(STAGES) {
            next = combine(value.clone(), step, weights, &rates);
            let Some(rate) = rate(time + node * step, &next) else { break };
            rates.push(rate);
        }
        let error = if rates.len() == ERROR.len() {
            relative_error(&value, &next, &combine(next.clone(), step, &ERROR, &rates))
        } else {
            f64::INFINITY
        };
        if error <= 1.0 {
            if last {
                return Ok(next);
            }
            (time, value) = (time + step, next);
            rates.swap(0, ERROR.len() - 1);
        } else if step < 1e-12 * time.max(span.min(1e-3)) {
            return Err(Failure::Undefined(time));
        }
        step *= (0.9 * error.powf(-0.2)).clamp(0.2, 5.0);
    }
    Err(Failure::TooManySteps)
}

/// y + h Σ wₖ ẏₖ
fn combine(mut value: Transition, step: f64, weights: &[f64], rates: &[Transition]) -> Transition {
    for (weight, rate) in weights.iter().zip(rates) {
        value.matrix.add_scaled(step * weight, &rate.matrix);
        value.offset.add_scaled(step * weight, &rate.offset);
        value.noise.add_scaled(step * weight, &rate.noise);
    }
    value
}

/// The largest gap between two estimates of the next value, as a share of what is allowed.
fn relative_error(before: &Transition, after: &Transition, other: &Transition) -> f64 {
    let part = |before: &[f64], after: &[f64], other: &[f64], smallest: f64| {
        let largest = before.iter().chain(after).fold(smallest, |a, b| a.max(b.abs()));
        (before.iter().zip(after).zip(other))
            .map(|((b, a), o)| (a - o).abs() / (a.abs().max(b.abs()) + 1e-3 * largest))
            .fold(0.0, f64::max)
    };
    let matrix =
        part(before.matrix.as_slice(), after.matrix.as_slice(), other.matrix.as_slice(), 1e-6);
    let offset = part(&before.offset, &after.offset, &other.offset, 1e-9);
    // A covariance is small or large beside the variances of its two states.
    let (size, variances) = (after.noise.rows(), after.noise.diagonal());
    let negligible = 1e-6 * variances.iter().fold(1e-30, |a, b| b.max(a));
    let gaps = after.noise.as_slice().iter().zip(other.noise.as_slice()).enumerate();
    let scale = |index: usize| {
        ((variances[index / size].abs() + negligible)
            * (variances[index % size].abs() + negligible))
            .sqrt()
    };
    let noise = gaps.map(|(index, (a, o))| (a - o).abs() / scale(index)).fold(0.0, f64::max);
    matrix.max(offset).max(noise) / TOLERANCE
}
