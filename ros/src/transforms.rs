//! Where a robot's frames are fixed to each other, as `/tf_static` tells it.

use std::collections::HashMap;

use nalgebra::Isometry3;

use crate::{Value, standard::rotation};

/// A tree of frames.
#[derive(Clone, Debug, Default)]
pub struct Transforms {
    /// Each frame's parent, and its pose in that parent.
    parents: HashMap<String, (String, Isometry3<f64>)>,
}

impl Transforms {
    /// A later pose of the same child takes the place of an earlier one.
    pub fn insert(&mut self, parent: &str, child: &str, pose: Isometry3<f64>) {
        self.parents.insert(child.into(), (parent.into(), pose));
    }

    pub fn extend(&mut self, other: Self) {
        self.parents.extend(other.parents);
    }

    /// Takes in the sound transforms of a `tf2_msgs/TFMessage`.
    pub fn read(&mut self, message: &Value) {
        let all = message.at("transforms");
        let Some(Value::List(all)) = all.as_deref() else { return };
        let parts = |one: &Value| {
            let translation = one.vector::<3>("transform.translation");
            let pose = Isometry3::from_parts(
                translation.filter(|own| own.iter().all(|axis| axis.is_finite()))?.into(),
                rotation(one.vector("transform.rotation")?)?,
            );
            Some((one.frame("header.frame_id")?, one.frame("child_frame_id")?, pose))
        };
        for (parent, child, pose) in all.iter().filter_map(parts) {
            self.insert(&parent, &child, pose);
        }
    }

    /// The pose of `frame` in `base`, if the tree joins them.
    pub fn pose(&self, base: &str, frame: &str) -> Option<Isometry3<f64>> {
        let ((root, of_base), (other, of_frame)) = (self.rooted(base)?, self.rooted(frame)?);
        (root == other).then(|| of_base.inverse() * of_frame)
    }

    /// A frame's root, and its pose in that. `None` if the parents go round in a circle.
    fn rooted<'a>(&'a self, mut frame: &'a str) -> Option<(&'a str, Isometry3<f64>)> {
        let mut pose = Isometry3::identity();
        for _ in 0..=self.parents.len() {
            let Some((parent, step)) = self.parents.get(frame) else { return Some((frame, pose)) };
            (frame, pose) = (parent, step * pose);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_PI_2;

    use nalgebra::Vector3;

    use super::*;

    #[test]
    fn a_pose_is_found_through_a_common_parent() {
        let mut tree = Transforms::default();
        tree.insert("base", "mast", Isometry3::new(Vector3::x(), Vector3::z() * FRAC_PI_2));
        tree.insert("mast", "gps", Isometry3::translation(2.0, 0.0, 1.0));
        tree.insert("base", "imu", Isometry3::translation(0.0, 1.0, 0.0));
        let arm = tree.pose("imu", "gps").unwrap().translation.vector;
        assert!((arm - Vector3::new(1.0, 1.0, 1.0)).norm() < 1e-12);
        assert!(tree.pose("imu", "camera").is_none());
        tree.insert("gps", "base", Isometry3::identity());
        assert!(tree.pose("imu", "gps").is_none());
    }
}
