//! The position and the attitude that a state stands for, as other tools want them.

use millman_estimation::{Formula, nalgebra::UnitQuaternion};

use crate::Frame;

/// Which states are a body's coordinates, and how it is turned.
#[derive(Clone, Debug)]
pub struct Pose {
    /// One to three.
    coordinates: Vec<usize>,
    /// Roll, pitch and yaw.
    attitude: Option<[Formula; 3]>,
}

impl Pose {
    /// `body` is what the dynamics say of the coordinates and the attitude. East and north come first if there is
    /// no attitude, so that the axes are right-handed.
    pub(crate) fn new(
        names: &[String],
        frame: Option<&Frame>,
        body: Option<(&[usize], Option<[Formula; 3]>)>,
    ) -> Option<Self> {
        let find = |name: &str| names.iter().position(|own| own == name);
        let plane = frame
            .map(|frame| frame.states)
            .or(find("east").zip(find("north")))
            .or(find("x").zip(find("y")));
        let (positions, attitude) =
            body.map_or((&[][..], None), |(positions, attitude)| (positions, attitude));
        let coordinates = match plane.filter(|_| attitude.is_none()) {
            Some((x, y)) => [x, y]
                .into_iter()
                .chain(["z", "up", "altitude"].into_iter().find_map(find))
                .collect(),
            None => positions.to_vec(),
        };
        (1..=3).contains(&coordinates.len()).then_some(Self { coordinates, attitude })
    }

    /// x, y and z, of which those that the state lacks are zero.
    pub fn position(&self, state: &[f64]) -> [f64; 3] {
        std::array::from_fn(|axis| self.coordinates.get(axis).map_or(0.0, |&own| state[own]))
    }

    /// The quaternion x, y, z, w from the body's axes to the world's.
    pub fn orientation(&self, state: &[f64]) -> [f64; 4] {
        let [roll, pitch, yaw] = self
            .attitude
            .as_ref()
            .map_or([0.0; 3], |angles| angles.each_ref().map(|own| own.value(state, 0.0)));
        UnitQuaternion::from_euler_angles(roll, pitch, yaw).coords.into()
    }
}
