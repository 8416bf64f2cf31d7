//! An estimate as standard ROS 2 messages, for a file or for live topics.

use std::collections::HashMap;

use millman_estimation::{Matrix, Target};
use millman_ros::{Encoded, Fix, Odometry, text};
use millman_scenario::{Frame, Pose, Scenario};

use crate::{Outcome, commands::Row};

pub const NAMESPACE: &str = "millman";
pub const BODY_FRAME: &str = "base_link";
pub const TRANSFORMS: &str = "/tf";

pub struct RosMessages {
    pub namespace: String,
    pub world_frame: String,
    /// That of an only target. Each of many has its own name for one.
    pub body_frame: String,
    pose: Pose,
    frame: Option<Frame>,
    /// The state of that name.
    altitude: Option<usize>,
    /// Each target's name as ROS can spell it.
    names: HashMap<Target, String>,
}

impl RosMessages {
    pub fn new(scenario: &Scenario) -> Outcome<Self> {
        let why =
            "ROS messages need a position: name two states `x` and `y`, or give `dynamics.pose`";
        Ok(Self {
            namespace: NAMESPACE.into(),
            // In ROS a pose in `odom` drifts, and one in `map` is tied to the Earth.
            world_frame: if scenario.frame.is_some() { "map" } else { "odom" }.into(),
            body_frame: BODY_FRAME.into(),
            pose: scenario.pose.clone().ok_or(why)?,
            frame: scenario.frame.clone(),
            altitude: scenario.model.state().names.iter().position(|name| name == "altitude"),
            names: HashMap::new(),
        })
    }

    /// Each message with its topic.
    pub fn of(&mut self, row: &Row) -> Result<Vec<(String, Encoded)>, String> {
        let nanos = row.time.nanos();
        let seconds = i32::try_from(nanos / 1_000_000_000).ok().filter(|_| nanos >= 0);
        let seconds = seconds.ok_or_else(|| {
            format!("ROS has no stamp for the time {}: shift it with `time_offset`", row.time)
        })?;
        let stamp = (seconds, (nanos % 1_000_000_000) as u32);
        let namespace = format!("/{}", self.namespace.trim_matches('/'));
        let (prefix, body_frame) = match self.name(&row.target) {
            Some(name) => (format!("{namespace}/{name}"), name),
            None => (namespace, self.body_frame.clone()),
        };
        // A covariance of zero is one that is unknown.
        let unknown = Matrix::zeros(row.mean.len(), row.mean.len());
        let covariance = row.covariance.as_ref().unwrap_or(&unknown);
        let (twist, twist_covariance) = self.pose.twist(&row.mean, covariance);
        let odometry = Odometry {
            stamp,
            world_frame: &self.world_frame,
            body_frame: &body_frame,
            position: self.pose.position(&row.mean),
            orientation: self.pose.orientation(&row.mean),
            pose_covariance: self.pose.covariance(&row.mean, covariance),
            twist,
            twist_covariance,
        };
        let caveats =
            Vec::from_iter(row.caveats.iter().map(|(code, words)| format!("{code}: {words}")));
        let mut messages = vec![
            (format!("{prefix}/odometry"), odometry.encode()),
            (TRANSFORMS.into(), odometry.transform()),
            (format!("{prefix}/caveats"), text(&caveats.join("\n"))),
        ];
        if let Some(frame) = &self.frame {
            let ((latitude, longitude), (east, north)) =
                (frame.to_geodetic(&row.mean), frame.states());
            let axes = [Some(east), Some(north), self.altitude];
            let fix = Fix {
                stamp,
                body_frame: &body_frame,
                place: [
                    latitude,
                    longitude,
                    self.altitude.map_or(f64::NAN, |state| row.mean[state]),
                ],
                covariance: axes
                    .map(|i| axes.map(|j| i.zip(j).map_or(0.0, |entry| covariance[entry]))),
            };
            messages.push((format!("{prefix}/fix"), fix.encode()));
        }
        Ok(messages)
    }

    /// ROS names have only ASCII letters, digits and `_`, and start with a letter.
    fn name(&mut self, target: &Target) -> Option<String> {
        if !target.is_unnamed() && !self.names.contains_key(target) {
            let mut name =
                target.as_str().replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
            if !name.starts_with(|first: char| first.is_ascii_alphabetic()) {
                name.insert_str(0, "target_");
            }
            while self.names.values().any(|other| *other == name) {
                name += &format!("_{}", self.names.len());
            }
            self.names.insert(target.clone(), name);
        }
        self.names.get(target).cloned()
    }
}
