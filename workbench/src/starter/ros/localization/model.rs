//! robot_localization's motion model as formulas, and what a sensor on such a body reads.

use std::array;

use millman_estimation::nalgebra::Isometry3;

use super::settings::STATES;
use crate::starter::ros::weighted_sum;

/// The states. They are also the columns of the standard messages.
pub(super) const NAMES: [&str; STATES] =
    ["x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "wx", "wy", "wz", "ax", "ay", "az"];
/// Those of `two_d_mode`.
const PLANAR: [usize; 8] = [0, 1, 5, 6, 7, 11, 12, 13];

const PLANAR_DYNAMICS: &str = r#"pose = ["x", "y", "yaw"]
formulas = ["vx * cos(yaw) - vy * sin(yaw)", "vx * sin(yaw) + vy * cos(yaw)", "wz", "ax", "ay", "0", "0", "0"]
"#;
const DYNAMICS: &str = r#"pose = ["x", "y", "z", "roll", "pitch", "yaw"]
formulas = [
    "r11 * vx + r12 * vy + r13 * vz",
    "r21 * vx + r22 * vy + r23 * vz",
    "r31 * vx + r32 * vy + r33 * vz",
    "wx + (wy * sin(roll) + wz * cos(roll)) * tan(pitch)",
    "wy * cos(roll) - wz * sin(roll)",
    "(wy * sin(roll) + wz * cos(roll)) / cos(pitch)",
    "ax", "ay", "az",
    "0", "0", "0",
    "0", "0", "0",
]
"#;
const ROTATION: &str = r#"
# The rotation from the body's axes to the world's.
[expressions]
r11 = "cos(yaw) * cos(pitch)"
r12 = "cos(yaw) * sin(pitch) * sin(roll) - sin(yaw) * cos(roll)"
r13 = "cos(yaw) * sin(pitch) * cos(roll) + sin(yaw) * sin(roll)"
r21 = "sin(yaw) * cos(pitch)"
r22 = "sin(yaw) * sin(pitch) * sin(roll) + cos(yaw) * cos(roll)"
r23 = "sin(yaw) * sin(pitch) * cos(roll) - cos(yaw) * sin(roll)"
r31 = "-sin(pitch)"
r32 = "cos(pitch) * sin(roll)"
r33 = "cos(pitch) * cos(roll)"
"#;

#[derive(Clone, Copy)]
pub(super) struct Model {
    pub is_planar: bool,
}

impl Model {
    /// The indices of the states that it has.
    pub fn states(self) -> Vec<usize> {
        if self.is_planar { PLANAR.into() } else { (0..STATES).collect() }
    }

    /// Its tables, of which `[dynamics]` is the last and lacks its noise.
    pub fn tables(self) -> String {
        let (expressions, dynamics) =
            if self.is_planar { ("", PLANAR_DYNAMICS) } else { (ROTATION, DYNAMICS) };
        format!("{expressions}\n[dynamics]\nkind = \"continuous\"\n{dynamics}")
    }

    /// Three states from the `first` on, with `0` for any that it lacks.
    fn triple(self, first: usize) -> [&'static str; 3] {
        array::from_fn(
            |k| if self.states().contains(&(first + k)) { NAMES[first + k] } else { "0" },
        )
    }

    fn rotation(self) -> [[&'static str; 3]; 3] {
        match self.is_planar {
            true => {
                [["cos(yaw)", "-sin(yaw)", "0"], ["sin(yaw)", "cos(yaw)", "0"], ["0", "0", "1"]]
            }
            false => [["r11", "r12", "r13"], ["r21", "r22", "r23"], ["r31", "r32", "r33"]],
        }
    }

    /// Every quantity as a sensor gives it that has the lever arm l and the mounting M: p + Rl, the angles of RM,
    /// Mᵀ(v + ω × l), Mᵀω and Mᵀ(a + ω × v + Rᵀg). `gravity` is zero if the sensor has taken it off.
    pub fn readings(self, pose: &Isometry3<f64>, gravity: f64) -> [String; STATES] {
        let (arm, mounting) =
            (pose.translation.vector, pose.rotation.to_rotation_matrix().into_inner());
        let ([position, angles, velocity, rate, acceleration], rotation) =
            ([0, 3, 6, 9, 12].map(|k| self.triple(k)), self.rotation());
        let on_own_axes = |body: [String; 3]| {
            array::from_fn(|i| weighted_sum((0..3).map(|k| (mounting[(k, i)], body[k].as_str()))))
        };
        let others = |i: usize| ((i + 1) % 3, (i + 2) % 3);

        let place = array::from_fn(|i| {
            weighted_sum(
                [(1.0, position[i])].into_iter().chain((0..3).map(|k| (arm[k], rotation[i][k]))),
            )
        });
        let turned =
            |i: usize, j: usize| weighted_sum((0..3).map(|k| (mounting[(k, j)], rotation[i][k])));
        let attitude = match pose.rotation.angle() < 1e-6 {
            true => angles.map(str::to_owned),
            false => [
                format!("atan2({}, {})", turned(2, 1), turned(2, 2)),
                format!("atan2(-({}), hypot({}, {}))", turned(2, 0), turned(2, 1), turned(2, 2)),
                format!("atan2({}, {})", turned(1, 0), turned(0, 0)),
            ],
        };
        let swing = array::from_fn(|i| {
            let (j, k) = others(i);
            weighted_sum([(1.0, velocity[i]), (arm[k], rate[j]), (-arm[j], rate[k])])
        });
        let product = |j: usize, k: usize| {
            if rate[j] == "0" || velocity[k] == "0" {
                "0".into()
            } else {
                format!("{}*{}", rate[j], velocity[k])
            }
        };
        let force = array::from_fn(|i| {
            let (j, k) = others(i);
            weighted_sum([
                (1.0, acceleration[i]),
                (1.0, &product(j, k)),
                (-1.0, &product(k, j)),
                (gravity, rotation[2][i]),
            ])
        });
        let parts: [[String; 3]; 5] = [
            place,
            attitude,
            on_own_axes(swing),
            on_own_axes(rate.map(str::to_owned)),
            on_own_axes(force),
        ];
        array::from_fn(|k| parts[k / 3][k % 3].clone())
    }
}

#[cfg(test)]
mod tests {
    use millman_estimation::nalgebra::{UnitQuaternion, Vector3};
    use millman_scenario::Scenario;

    use super::*;
    use crate::starter::list;

    #[test]
    fn a_mounted_sensors_formulas_agree_with_the_geometry() {
        let pose = Isometry3::from_parts(
            [0.3, -0.2, 0.5].into(),
            UnitQuaternion::from_euler_angles(1.2, -0.4, 2.0),
        );
        for model in [false, true].map(|is_planar| Model { is_planar }) {
            let text = format!(
                "[state]\nnames = {}\nmean = 0\ncovariance = 1\n{}noise = 1\n[[sensor]]\nname = 'a'\nnoise = 1\nformulas = {}",
                list(model.states().into_iter().map(|k| NAMES[k])),
                model.tables(),
                list(model.readings(&pose, 9.8))
            );
            let all: [f64; STATES] = array::from_fn(|k| {
                if model.states().contains(&k) { (k as f64 + 1.0).sin() } else { 0.0 }
            });
            let state = model.states().into_iter().map(|k| all[k]).collect();
            let ours = Scenario::parse("", &text, "".as_ref()).unwrap().model.sensors()[0]
                .mapping
                .value(&state, 0.0);

            let [place, angles, velocity, rate, acceleration] =
                [0, 3, 6, 9, 12].map(|k| Vector3::from_row_slice(&all[k..k + 3]));
            let (body, arm) = (
                UnitQuaternion::from_euler_angles(angles.x, angles.y, angles.z),
                pose.translation.vector,
            );
            let expected = [
                place + body * arm,
                <[f64; 3]>::from((body * pose.rotation).euler_angles()).into(),
                pose.rotation.inverse() * (velocity + rate.cross(&arm)),
                pose.rotation.inverse() * rate,
                pose.rotation.inverse()
                    * (acceleration + rate.cross(&velocity) + body.inverse() * Vector3::z() * 9.8),
            ];
            (0..STATES).for_each(|k| {
                assert!((ours[k] - expected[k / 3][k % 3]).abs() < 1e-4, "{}", NAMES[k])
            });
        }
    }
}
