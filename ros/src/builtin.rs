//! The definitions of common ROS 2 types, for old bags and live topics, which bring none.

use crate::schema::{DIVIDER, short_name};

/// Each type with its fields.
const TYPES: [(&str, &str); 31] = [
    ("builtin_interfaces/Time", "int32 sec; uint32 nanosec"),
    ("std_msgs/Header", "builtin_interfaces/Time stamp; string frame_id"),
    ("std_msgs/String", "string data"),
    ("std_msgs/Float32", "float32 data"),
    ("std_msgs/Float64", "float64 data"),
    ("geometry_msgs/Point", "float64 x; float64 y; float64 z"),
    ("geometry_msgs/Vector3", "float64 x; float64 y; float64 z"),
    ("geometry_msgs/Quaternion", "float64 x; float64 y; float64 z; float64 w"),
    ("geometry_msgs/PointStamped", "std_msgs/Header header; geometry_msgs/Point point"),
    ("geometry_msgs/Vector3Stamped", "std_msgs/Header header; geometry_msgs/Vector3 vector"),
    ("geometry_msgs/Pose", "geometry_msgs/Point position; geometry_msgs/Quaternion orientation"),
    ("geometry_msgs/PoseStamped", "std_msgs/Header header; geometry_msgs/Pose pose"),
    ("geometry_msgs/PoseWithCovariance", "geometry_msgs/Pose pose; float64[36] covariance"),
    (
        "geometry_msgs/PoseWithCovarianceStamped",
        "std_msgs/Header header; geometry_msgs/PoseWithCovariance pose",
    ),
    ("geometry_msgs/Twist", "geometry_msgs/Vector3 linear; geometry_msgs/Vector3 angular"),
    ("geometry_msgs/TwistStamped", "std_msgs/Header header; geometry_msgs/Twist twist"),
    ("geometry_msgs/TwistWithCovariance", "geometry_msgs/Twist twist; float64[36] covariance"),
    (
        "geometry_msgs/TwistWithCovarianceStamped",
        "std_msgs/Header header; geometry_msgs/TwistWithCovariance twist",
    ),
    (
        "geometry_msgs/Transform",
        "geometry_msgs/Vector3 translation; geometry_msgs/Quaternion rotation",
    ),
    (
        "geometry_msgs/TransformStamped",
        "std_msgs/Header header; string child_frame_id; geometry_msgs/Transform transform",
    ),
    ("tf2_msgs/TFMessage", "geometry_msgs/TransformStamped[] transforms"),
    (
        "nav_msgs/Odometry",
        "std_msgs/Header header; string child_frame_id; geometry_msgs/PoseWithCovariance pose; \
         geometry_msgs/TwistWithCovariance twist",
    ),
    (
        "sensor_msgs/Imu",
        "std_msgs/Header header; geometry_msgs/Quaternion orientation; float64[9] orientation_covariance; \
         geometry_msgs/Vector3 angular_velocity; float64[9] angular_velocity_covariance; \
         geometry_msgs/Vector3 linear_acceleration; float64[9] linear_acceleration_covariance",
    ),
    ("sensor_msgs/NavSatStatus", "int8 status; uint16 service"),
    (
        "sensor_msgs/NavSatFix",
        "std_msgs/Header header; sensor_msgs/NavSatStatus status; float64 latitude; float64 longitude; \
         float64 altitude; float64[9] position_covariance; uint8 position_covariance_type",
    ),
    (
        RANGE,
        "std_msgs/Header header; uint8 radiation_type; float32 field_of_view; float32 min_range; \
         float32 max_range; float32 range; float32 variance",
    ),
    (
        "sensor_msgs/MagneticField",
        "std_msgs/Header header; geometry_msgs/Vector3 magnetic_field; float64[9] magnetic_field_covariance",
    ),
    ("sensor_msgs/Temperature", "std_msgs/Header header; float64 temperature; float64 variance"),
    (
        "sensor_msgs/FluidPressure",
        "std_msgs/Header header; float64 fluid_pressure; float64 variance",
    ),
    (
        "sensor_msgs/RelativeHumidity",
        "std_msgs/Header header; float64 relative_humidity; float64 variance",
    ),
    (
        "sensor_msgs/JointState",
        "std_msgs/Header header; string[] name; float64[] position; float64[] velocity; float64[] effort",
    ),
];

/// Older releases of ROS 2 lack its last field.
pub(crate) const RANGE: &str = "sensor_msgs/Range";

/// The text of a type's `.msg` file.
pub(crate) fn fields(name: &str) -> Option<String> {
    let (_, fields) = TYPES.iter().find(|(own, _)| *own == name)?;
    Some(fields.replace("; ", "\n") + "\n")
}

/// That text followed by those of the types that it uses, as a bag holds it.
pub(crate) fn definition(name: &str) -> Option<String> {
    let (mut used, mut text, mut next) = (vec![short_name(name)], String::new(), 0);
    while let Some(name) = used.get(next) {
        let own = fields(name)?;
        if next > 0 {
            text += &format!("{DIVIDER}\nMSG: {name}\n");
        }
        for kind in own.lines().filter_map(|line| line.split([' ', '[']).next()) {
            if kind.contains('/') && used.iter().all(|known| known != kind) {
                used.push(kind.into());
            }
        }
        text += &own;
        next += 1;
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Encoding, Schema};

    #[test]
    fn every_definition_is_whole_and_parses() {
        for (name, _) in TYPES {
            Schema::parse(name, &definition(name).unwrap(), Encoding::Cdr).unwrap();
        }
    }
}
