//! Strapdown inertial navigation over a flat Earth that does not turn.
//!
//! A scenario declares roll, pitch and yaw, which have no derivatives at 90 degrees of pitch. So the
//! state holds a quaternion in their place, and they become expressions and costs of it.

use std::array;

use millman_estimation::{
    Formula, Gaussian, Mapping, Matrix, State, Vector,
    nalgebra::{Quaternion, UnitQuaternion, Vector3},
};

use super::{
    body::{Body, Rotation},
    field::{Field, Parsed},
    term::{self, ONE, Term, Triple, ZERO, number, state},
};
use crate::formula::Expression;

/// The first index of each part of the state, with the quaternion in it.
const VELOCITY: usize = 3;
pub(super) const ATTITUDE: usize = 6;
const ACCELEROMETER_BIAS: usize = 10;
const GYRO_BIAS: usize = 13;
const DECLARED: usize = 15;
pub(super) const QUATERNION: [&str; 4] = ["qw", "qx", "qy", "qz"];
/// m/s²
pub(super) const STANDARD_GRAVITY: f64 = 9.80665;
/// The rate per second at which the quaternion's length returns to one.
const RESTORING_RATE: f64 = 1.0;
/// The least and the most standard deviation of that length.
const LENGTH_DEVIATION: (f64, f64) = (1e-3, 0.1);

/// What the state's declaration means for an inertial model.
pub(super) struct Declaration {
    pub state: State,
    /// Roll, pitch and yaw, under their declared names.
    pub angles: Vec<Expression>,
    /// The variance of the quaternion's length. It stands for the error of δθ²/8 along the quaternion
    /// that goes with an error of δθ in the attitude, and keeps the covariance invertible.
    pub length_variance: f64,
}

/// Puts a quaternion in place of the declared roll, pitch and yaw.
pub(super) fn declare(model: &Field, declared: &State) -> Parsed<Declaration> {
    let State { names, prior, angles, .. } = declared;
    model.require(names.len() >= DECLARED, format!("does not fit {} states: the first {DECLARED} must be three each of position, velocity, attitude (roll, pitch, yaw), accelerometer bias and gyro bias", names.len()))?;
    model.require(
        names.iter().all(|name| !QUATERNION.contains(&name.as_str())),
        "adds the states `qw`, `qx`, `qy` and `qz`, so no other may have those names",
    )?;

    let mean = with_quaternion(&prior.mean);
    let tilt: f64 = (ATTITUDE..ATTITUDE + 3).map(|i| prior.covariance[(i, i)]).sum();
    let length_variance = (tilt / 8.0).clamp(LENGTH_DEVIATION.0, LENGTH_DEVIATION.1).powi(2);
    let along: Vector = mean
        .iter()
        .enumerate()
        .map(|(i, &q)| if (ATTITUDE..ACCELEROMETER_BIAS).contains(&i) { q } else { 0.0 })
        .collect();
    let mut covariance = error_map(&prior.mean).sandwich(&prior.covariance);
    covariance.add_scaled(length_variance, &Matrix::outer(&along, &along));

    let mut all = names.clone();
    let euler: Vec<_> = all.splice(ATTITUDE..ATTITUDE + 3, QUATERNION.map(str::to_owned)).collect();
    let mut state = State::new(all, Gaussian { mean, covariance: covariance.symmetrized() });
    state.angles =
        angles.iter().filter(|&&angle| angle >= DECLARED).map(|angle| angle + 1).collect();
    let (sin_roll, cos_roll) = ("2*(qw*qx + qy*qz)", "qw^2 - qx^2 - qy^2 + qz^2");
    let texts = [
        format!("atan2({sin_roll}, {cos_roll})"),
        format!("atan2(2*(qw*qy - qx*qz), hypot({sin_roll}, {cos_roll}))"),
        "atan2(2*(qw*qz + qx*qy), qw^2 + qx^2 - qy^2 - qz^2)".to_owned(),
    ];
    let angles =
        euler.into_iter().zip(texts).map(|(name, text)| Expression { name, text }).collect();
    Ok(Declaration { state, angles, length_variance })
}

fn attitude(declared: &[f64]) -> Quaternion<f64> {
    UnitQuaternion::from_euler_angles(
        declared[ATTITUDE],
        declared[ATTITUDE + 1],
        declared[ATTITUDE + 2],
    )
    .into_inner()
}

/// A value of the declared states as one of the model's.
pub(super) fn with_quaternion(declared: &[f64]) -> Vector {
    let q = attitude(declared);
    declared[..ATTITUDE]
        .iter()
        .chain(&[q.w, q.i, q.j, q.k])
        .chain(&declared[ATTITUDE + 3..])
        .copied()
        .collect()
}

/// The matrix from the declared states' errors to the model's, with δq = ½ δθ ⊗ q.
///
/// δθ is about the level forward axis, the level left axis and the vertical. For a level body those are
/// the errors of roll, pitch and yaw, and unlike them they span every rotation at any pitch.
fn error_map(declared: &[f64]) -> Matrix {
    let (sin, cos) = declared[ATTITUDE + 2].sin_cos();
    let axes = [Vector3::new(cos, sin, 0.0), Vector3::new(-sin, cos, 0.0), Vector3::z()];
    let turns = axes
        .map(|axis| Quaternion::from_imag(0.5 * axis) * attitude(declared))
        .map(|q| [q.w, q.i, q.j, q.k]);
    Matrix::from_fn(declared.len() + 1, declared.len(), |row, column| {
        match (row, column.wrapping_sub(ATTITUDE)) {
            (ATTITUDE..ACCELEROMETER_BIAS, axis @ 0..3) => turns[axis][row - ATTITUDE],
            (..ATTITUDE, _) => f64::from(row == column),
            (ACCELEROMETER_BIAS.., _) => f64::from(row == column + 1),
            _ => 0.0,
        }
    })
}

/// ṗ = v, v̇ = R(q)(a − bₐ) − g and q̇ = ½ q ⊗ (ω − b_ω) + (½k(1 − |q|²) + n)q.
///
/// The last term holds the quaternion's length near one, and turns nothing. Its noise n is the given
/// value with the index `noise`.
pub(super) fn motion(imu: [Term; 6], gravity: f64, states: usize, noise: usize) -> (Mapping, Body) {
    let triple = |first: usize| -> Triple { array::from_fn(|i| state(first + i)) };
    let corrected = |first: usize, bias| {
        term::difference(&array::from_fn(|i| imu[first + i].clone()), &triple(bias))
    };
    let (force, rate) = (corrected(0, ACCELEROMETER_BIAS), corrected(3, GYRO_BIAS));
    let quaternion = array::from_fn(|i| state(ATTITUDE + i));
    let rotation = Rotation::from_quaternion(&quaternion);
    let acceleration = term::difference(&rotation.apply(&force), &[ZERO, ZERO, number(gravity)]);

    let [w, v @ ..] = &quaternion;
    let turn = term::sum(&array::from_fn(|i| w * &rate[i]), &term::cross(v, &rate));
    let stretch = number(0.5 * RESTORING_RATE) * (ONE - term::dot(&quaternion, &quaternion))
        + Term(Formula::Given(noise));
    let spin = [ZERO - term::dot(v, &rate)]
        .into_iter()
        .chain(turn)
        .zip(&quaternion)
        .map(|(turn, q)| number(0.5) * turn + &stretch * q);

    let rates =
        triple(VELOCITY).into_iter().chain(acceleration).chain(spin).chain(std::iter::repeat(ZERO));
    let mapping = Mapping::formulas(term::formulas(rates.take(states)));
    (
        mapping,
        Body { rotation: Some(rotation), angular_velocity: Some(rate), ..Body::point(3, true) },
    )
}

/// The intensity of n that keeps the length at this variance.
pub(super) fn length_noise(variance: f64) -> f64 {
    2.0 * RESTORING_RATE * variance
}

/// The process noise drives the biases, and any further states.
pub(super) fn noise_gain(states: usize) -> Matrix {
    Matrix::from_fn(states, states - ACCELEROMETER_BIAS, |state, noise| {
        f64::from(state == noise + ACCELEROMETER_BIAS)
    })
}
