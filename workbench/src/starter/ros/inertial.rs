//! Inertial navigation, for a bag that has an IMU and no wheels.

use millman_estimation::nalgebra::{UnitQuaternion, Vector3};
use millman_simulator::RunError;

use super::{
    ESTIMATOR, mounting_key, place::Places, recording::Recording, stream::Stream, tidy,
    weighted_sum,
};
use crate::starter::list;

/// ROS's name for a robot's own frame.
const BODY: &str = "base_link";
/// Metres of travel whose direction is taken for the first yaw.
const TRAVEL: f64 = 5.0;
/// Seconds over which the first velocity is taken.
const SETTLING: f64 = 1.0;

/// `None` unless an IMU shows gravity, and something else or its own attitude can correct it.
pub(super) fn scenario(recording: &Recording) -> Result<Option<String>, RunError> {
    let Some(imu) = recording.streams.iter().find(|own| own.gives("ax") && own.gives("wz")) else {
        return Ok(None);
    };
    let Some(up) = imu.up() else {
        recording.note(format!(
            "{} does not show gravity in m/s², so it cannot drive an inertial model",
            imu.topic
        ));
        return Ok(None);
    };
    let places = Places::find(recording);
    if places.is_none() && imu.attitude().is_none() {
        return Ok(None);
    }
    let known = recording.mounting(imu, BODY);
    let (body, pose) =
        (if known.is_some() { BODY } else { &imu.sensor_frame }, known.unwrap_or_default());
    if known.is_none() || pose.translation.vector.norm() > 0.0 {
        let axes = if known.is_some() { format!("`{BODY}`") } else { "the IMU".into() };
        recording.note(format!("the estimate is of the IMU's place, and of the axes of {axes}"));
    }
    let (up, rotation) = (pose.rotation * up, pose.rotation.to_rotation_matrix());
    let on_body = |names: [&'static str; 3]| {
        (0..3).map(move |i| weighted_sum((0..3).map(|k| (rotation[(i, k)], names[k]))))
    };
    let inputs = list(on_body(["ax", "ay", "az"]).chain(on_body(["wx", "wy", "wz"])));
    let input = recording.table("input", imu, "the specific force and the turn rates")?;
    let sensors = match &places {
        Some(places) => places.sensors(recording, (body, pose.translation.vector), 3)?,
        None => {
            recording.note("nothing gives a position, so it counts from the start, and its variance grows fast".into());
            format!(
                "{}model = \"attitude\"\n{}noise = {}\noffset = {{ variance = 1e-3, time_constant = 60 }} # Its errors last, and do not average out.\n",
                recording.table("sensor", imu, "the attitude")?,
                mounting_key(&pose.rotation),
                list(["roll", "pitch", "yaw"].map(|own| imu.variance(own, 1e-4)))
            )
        }
    };
    let path = places.as_ref().map_or(&[(0.0, [0.0; 3])][..], |places| &places.path);
    let (start, position) = (path[0].0, Vector3::from(path[0].1));
    let later = path.iter().find(|(time, _)| *time >= start + SETTLING);
    let velocity = later
        .map_or(Vector3::zeros(), |(time, own)| (Vector3::from(*own) - position) / (time - start));
    let attitude = [
        up.y.atan2(up.z),
        -up.x.asin(),
        first_yaw(recording, (imu, pose.rotation), places.as_ref()),
    ];
    let height = if places.as_ref().is_some_and(Places::are_fixes) { "altitude" } else { "z" };
    let variances = [
        [if places.is_some() { 100.0 } else { 1e-6 }; 3],
        [9.0; 3],
        [0.01, 0.01, 0.1],
        [0.01; 3],
        [1e-4; 3],
    ];
    Ok(Some(format!(
        "# A first guess at inertial navigation. Every noise is a variance, and `millman tune` fits them properly.\n\n\
         # The position, the velocity and the attitude, and the biases of the accelerometer and the gyro.\n\
         [state]\nnames = {}\nmean = {}\ncovariance = {}\n{}\n\
         # The noise is how fast the six biases wander.\n\
         [dynamics]\nmodel = \"inertial\"\ninputs = {inputs}\nnoise = [1e-6, 1e-6, 1e-6, 1e-9, 1e-9, 1e-9]\n{ESTIMATOR}\
         {input}columns = [\"ax\", \"ay\", \"az\", \"wx\", \"wy\", \"wz\"]\nnoise = [1e-2, 1e-2, 1e-2, 1e-5, 1e-5, 1e-5]\n{sensors}",
        list([
            "x", "y", height, "vx", "vy", "vz", "roll", "pitch", "yaw", "bax", "bay", "baz", "bgx",
            "bgy", "bgz"
        ]),
        list(
            [position.into(), velocity.into(), attitude, [0.0; 3], [0.0; 3]]
                .concat()
                .into_iter()
                .map(tidy)
        ),
        list(variances.concat()),
        places.as_ref().map(Places::frame).unwrap_or_default(),
    )))
}

fn first_yaw(
    recording: &Recording,
    imu: (&Stream, UnitQuaternion<f64>),
    places: Option<&Places>,
) -> f64 {
    let of = |(stream, mounting): (&Stream, UnitQuaternion<f64>)| {
        Some((
            (stream.attitude()? * mounting.inverse()).euler_angles().2,
            format!("that of {}", stream.topic),
        ))
    };
    let travel = |places: &Places| {
        let [x, y, _] = places.path[0].1;
        let (_, [east, north, _]) =
            places.path.iter().find(|(_, own)| (own[0] - x).hypot(own[1] - y) > TRAVEL)?;
        Some(((north - y).atan2(east - x), "the first direction of travel".into()))
    };
    let guess = places
        .and_then(|own| of((own.streams[0], UnitQuaternion::identity())))
        .or_else(|| of(imu))
        .or_else(|| travel(places?));
    let (yaw, source) = guess.unwrap_or((0.0, "zero".into()));
    if places.is_some() {
        recording.note(format!("the first yaw is taken to be {source}: correct `state.mean` if that is over 30 degrees off"));
    }
    yaw
}
