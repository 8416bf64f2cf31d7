//! A moving body as formulas of the state: what the ready sensors are mounted on.
//!
//! A body's axes are forward, left and up. The world's are right-handed too, with the third up.

use std::array;

use millman_estimation::Formula;

use super::term::{self, ONE, Term, Triple, ZERO, number, padded, state};

/// The matrix, row by row, that takes a vector from one set of axes to another.
#[derive(Clone)]
pub(super) struct Rotation([Triple; 3]);

impl Rotation {
    /// Rz(yaw) Ry(pitch) Rx(roll)
    pub fn from_euler([roll, pitch, yaw]: &Triple) -> Self {
        let about = |axis: usize, angle: &Term| {
            let ((sin, cos), next, last) = (angle.sin_cos(), (axis + 1) % 3, (axis + 2) % 3);
            let mut rows = [[ZERO; 3], [ZERO; 3], [ZERO; 3]];
            (rows[axis][axis], rows[next][next], rows[last][last]) = (ONE, cos.clone(), cos);
            (rows[next][last], rows[last][next]) = (ZERO - &sin, sin);
            Self(rows)
        };
        about(2, yaw).times(&about(1, pitch)).times(&about(0, roll))
    }

    /// I + 2(w[v]× + [v]×²)/|q|², for a quaternion q = (w, v) of any length.
    pub fn from_quaternion(quaternion: &[Term; 4]) -> Self {
        let ([w, v @ ..], scale) = (quaternion, number(2.0) / term::dot(quaternion, quaternion));
        Self(array::from_fn(|i| {
            let (next, last) = ((i + 1) % 3, (i + 2) % 3);
            let mut row = [ZERO; 3];
            row[i] = ONE - &scale * (&v[next] * &v[next] + &v[last] * &v[last]);
            row[next] = &scale * (&v[i] * &v[next] - w * &v[last]);
            row[last] = &scale * (&v[i] * &v[last] + w * &v[next]);
            row
        }))
    }

    pub fn apply(&self, vector: &Triple) -> Triple {
        array::from_fn(|i| term::dot(&self.0[i], vector))
    }

    pub fn inverse(&self) -> Self {
        Self(array::from_fn(|i| array::from_fn(|j| self.0[j][i].clone())))
    }

    pub fn times(&self, other: &Self) -> Self {
        let columns = other.inverse();
        Self(array::from_fn(|i| columns.apply(&self.0[i])))
    }

    /// Roll, pitch and yaw.
    pub fn euler(&self) -> Triple {
        let [first, second, last] = &self.0;
        [
            last[1].atan2(&last[2]),
            (ZERO - &last[0]).atan2(&last[1].hypot(&last[2])),
            second[0].atan2(&first[0]),
        ]
    }
}

/// What the dynamics say of the states' meaning.
#[derive(Clone)]
pub(super) struct Body {
    /// The indices of the position's coordinates.
    pub positions: Vec<usize>,
    /// On the world's axes, one per coordinate.
    pub velocity: Option<Vec<Term>>,
    /// From the body's axes to the world's.
    pub rotation: Option<Rotation>,
    /// On the body's axes.
    pub angular_velocity: Option<Triple>,
}

impl Body {
    /// Roll, pitch and yaw as formulas of the state, if it has an attitude.
    pub fn attitude(&self) -> Option<[Formula; 3]> {
        Some(self.rotation.as_ref()?.euler().map(|angle| angle.0))
    }

    /// The velocity on its own axes and then the turn rates, as far as the state alone gives them.
    pub fn twist(&self) -> [Option<Formula>; 6] {
        let linear = self.velocity.clone().map(padded).map(|world| match &self.rotation {
            Some(rotation) => rotation.inverse().apply(&world),
            None => world,
        });
        let parts = [&linear, &self.angular_velocity];
        array::from_fn(|k| {
            Some(parts[k / 3].as_ref()?[k % 3].0.clone()).filter(|own| own.givens().is_empty())
        })
    }

    /// A point whose first states are its coordinates, and whose next may be their rates.
    pub fn point(coordinates: usize, has_velocity: bool) -> Self {
        let velocity = has_velocity.then(|| (coordinates..2 * coordinates).map(state).collect());
        Self {
            positions: (0..coordinates).collect(),
            velocity,
            rotation: None,
            angular_velocity: None,
        }
    }

    /// A body whose states at these indices are x, y and yaw, or x, y, z, roll, pitch and yaw. `rates`
    /// has the derivative of every state, if the dynamics give that.
    pub fn with_pose(pose: &[usize], rates: Option<&[Formula]>) -> Self {
        let (positions, angles) = pose.split_at(if pose.len() == 3 { 2 } else { 3 });
        let euler = |of: &dyn Fn(usize) -> Term| match *angles {
            [yaw] => [ZERO, ZERO, of(yaw)],
            _ => padded(angles.iter().map(|&angle| of(angle))),
        };
        let attitude = euler(&state);
        // ω = (φ̇ − ψ̇ sin θ, θ̇ cos φ + ψ̇ cos θ sin φ, ψ̇ cos θ cos φ − θ̇ sin φ)
        let angular_velocity = rates.map(|rates| {
            let [roll, pitch, yaw] = euler(&|angle| Term(rates[angle].clone()));
            let ((sin_roll, cos_roll), (sin_pitch, cos_pitch)) =
                (attitude[0].sin_cos(), attitude[1].sin_cos());
            [
                roll - &yaw * sin_pitch,
                &pitch * &cos_roll + &yaw * &cos_pitch * &sin_roll,
                yaw * cos_pitch * cos_roll - pitch * sin_roll,
            ]
        });
        Self {
            positions: positions.into(),
            velocity: rates
                .map(|rates| positions.iter().map(|&i| Term(rates[i].clone())).collect()),
            rotation: Some(Rotation::from_euler(&attitude)),
            angular_velocity,
        }
    }
}

#[cfg(test)]
mod tests {
    use millman_estimation::nalgebra::{Quaternion, UnitQuaternion};

    use super::*;

    #[test]
    fn rotations_agree_with_nalgebra() {
        let angles = [0.4, -1.1, 2.5];
        let theirs = UnitQuaternion::from_euler_angles(angles[0], angles[1], angles[2]);
        let long: Quaternion<f64> = theirs.into_inner() * 1.7;
        let ours = [
            Rotation::from_euler(&angles.map(number)),
            Rotation::from_quaternion(&[long.w, long.i, long.j, long.k].map(number)),
        ];
        for rotation in ours {
            let gap = |term: &Term, expected: f64| (term.0.value(&[], 0.0) - expected).abs();
            for (i, j) in (0..9).map(|k| (k / 3, k % 3)) {
                assert!(gap(&rotation.0[i][j], theirs.to_rotation_matrix()[(i, j)]) < 1e-14);
            }
            assert!(
                rotation.euler().iter().zip(angles).all(|(term, angle)| gap(term, angle) < 1e-14)
            );
        }
    }
}
