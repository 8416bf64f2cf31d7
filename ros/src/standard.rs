//! What the common sensor messages measure, under ROS's conventions.

use nalgebra::{Quaternion, UnitQuaternion};

use crate::Value;

const POSE: &[&str] = &["x", "y", "z", "roll", "pitch", "yaw"];
const TWIST: &[&str] = &["vx", "vy", "vz", "wx", "wy", "wz"];
const ACCELERATION: &[&str] = &["ax", "ay", "az"];
/// In the order of the covariance, which is in metres east, north and up.
const PLACE: &[&str] = &["longitude", "latitude", "altitude"];

/// Some quantities that share a covariance. Each has the path of its values, and then of that covariance.
#[derive(Clone, Copy, Debug)]
enum Part {
    Point(&'static str),
    Pose(&'static str, &'static str),
    Twist(&'static str, &'static str),
    Attitude,
    TurnRate,
    Acceleration,
    Fix,
    Range,
}

const ODOMETRY: [Part; 2] =
    [Part::Pose("pose.pose", "pose.covariance"), Part::Twist("twist.twist", "twist.covariance")];
const TYPES: [(&str, &[Part]); 13] = [
    ("nav_msgs/Odometry", &ODOMETRY),
    ("sensor_msgs/Imu", &[Part::Attitude, Part::TurnRate, Part::Acceleration]),
    ("sensor_msgs/NavSatFix", &[Part::Fix]),
    ("sensor_msgs/Range", &[Part::Range]),
    ("geometry_msgs/PointStamped", &[Part::Point("point")]),
    ("geometry_msgs/Pose", &[Part::Pose("", "")]),
    ("geometry_msgs/PoseStamped", &[Part::Pose("pose", "")]),
    ("geometry_msgs/PoseWithCovariance", &[Part::Pose("pose", "covariance")]),
    ("geometry_msgs/PoseWithCovarianceStamped", &[ODOMETRY[0]]),
    ("geometry_msgs/Twist", &[Part::Twist("", "")]),
    ("geometry_msgs/TwistStamped", &[Part::Twist("twist", "")]),
    ("geometry_msgs/TwistWithCovariance", &[Part::Twist("twist", "covariance")]),
    ("geometry_msgs/TwistWithCovarianceStamped", &[ODOMETRY[1]]),
];

/// A message type whose quantities have short names, such as `vx` and `yaw`.
#[derive(Clone, Copy, Debug)]
pub struct Standard(&'static [Part]);

/// The quantities of one message.
#[derive(Clone, Debug)]
pub struct Measurement(Vec<Block>);

#[derive(Clone, Debug)]
struct Block {
    names: &'static [&'static str],
    /// NaN for one that is not given.
    values: Vec<f64>,
    /// Row by row, or empty.
    covariance: Vec<f64>,
}

impl Standard {
    /// `name` is as [`Schema::name`](crate::Schema::name) gives it.
    pub fn of(name: &str) -> Option<Self> {
        TYPES.iter().find(|(own, _)| *own == name).map(|(_, parts)| Self(parts))
    }

    pub fn quantities(self) -> impl Iterator<Item = &'static str> {
        self.0.iter().flat_map(|part| part.names()).copied()
    }

    pub fn has(self, quantity: &str) -> bool {
        self.quantities().any(|own| own == quantity)
    }

    pub fn read(self, message: &Value) -> Measurement {
        Measurement(self.0.iter().filter_map(|part| part.read(message)).collect())
    }
}

impl Part {
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Point(_) => &POSE[..3],
            Self::Pose(..) => POSE,
            Self::Twist(..) => TWIST,
            Self::Attitude => &POSE[3..],
            Self::TurnRate => &TWIST[3..],
            Self::Acceleration => ACCELERATION,
            Self::Fix => PLACE,
            Self::Range => &["range"],
        }
    }

    /// `None` if the message says that it has no such measurement.
    fn read(self, message: &Value) -> Option<Block> {
        const NO_FIX: f64 = -1.0;
        let array = |path| match message.at(path).as_deref() {
            Some(Value::Numbers(all)) => all.iter().filter_map(|own| own.number("")).collect(),
            _ => Vec::new(),
        };
        // An IMU marks what it does not measure with −1.
        let of_imu = |values: [f64; 3], path| {
            Some((values.to_vec(), array(path))).filter(|(_, own)| own.first() != Some(&-1.0))
        };
        let (values, covariance) = match self {
            Self::Point(path) => (message.vector::<3>(path)?.into(), Vec::new()),
            Self::Pose(path, covariance) => {
                let pose = message.at(path)?;
                let both = [pose.vector("position")?, angles(pose.vector("orientation")?)];
                (both.concat(), array(covariance))
            }
            Self::Twist(path, covariance) => {
                let twist = message.at(path)?;
                (
                    [twist.vector::<3>("linear")?, twist.vector("angular")?].concat(),
                    array(covariance),
                )
            }
            Self::Attitude => {
                of_imu(angles(message.vector("orientation")?), "orientation_covariance")?
            }
            Self::TurnRate => {
                of_imu(message.vector("angular_velocity")?, "angular_velocity_covariance")?
            }
            Self::Acceleration => {
                of_imu(message.vector("linear_acceleration")?, "linear_acceleration_covariance")?
            }
            Self::Fix if message.number("status.status")? == NO_FIX => return None,
            Self::Fix => {
                let is_known = message.number("position_covariance_type")? != 0.0;
                let place = PLACE.iter().map(|name| message.number(name)).collect::<Option<_>>()?;
                (place, if is_known { array("position_covariance") } else { Vec::new() })
            }
            Self::Range => {
                let range = message.number("range")?;
                let (least, most) = (message.number("min_range")?, message.number("max_range")?);
                // A driver that leaves both limits at zero states none.
                if (range < least || range > most) && most > 0.0 {
                    return None;
                }
                (vec![range], Vec::from_iter(message.number("variance")))
            }
        };
        Some(Block { names: self.names(), values, covariance })
    }
}

/// The rotation of x, y, z and w, unless those are far from a unit quaternion, as when they are left at zero.
pub(crate) fn rotation(coordinates: [f64; 4]) -> Option<UnitQuaternion<f64>> {
    let quaternion = Quaternion::from(coordinates);
    ((quaternion.norm() - 1.0).abs() < 0.1).then(|| UnitQuaternion::from_quaternion(quaternion))
}

/// Roll, pitch and yaw, with R = Rz(yaw) Ry(pitch) Rx(roll).
fn angles(quaternion: [f64; 4]) -> [f64; 3] {
    rotation(quaternion).map_or([f64::NAN; 3], |rotation| rotation.euler_angles().into())
}

impl Measurement {
    fn find(&self, quantity: &str) -> Option<(&Block, usize)> {
        self.0
            .iter()
            .find_map(|block| Some((block, block.names.iter().position(|own| *own == quantity)?)))
    }

    /// `None` if the message does not give it.
    pub fn value(&self, quantity: &str) -> Option<f64> {
        self.find(quantity).map(|(block, index)| block.values[index]).filter(|own| own.is_finite())
    }

    /// Zero if the message does not give it.
    pub fn covariance(&self, first: &str, second: &str) -> f64 {
        let entry = || {
            let (block, row) = self.find(first)?;
            let column = block.names.iter().position(|own| *own == second)?;
            block.covariance.get(row * block.names.len() + column).copied()
        };
        entry().unwrap_or(0.0)
    }
}
