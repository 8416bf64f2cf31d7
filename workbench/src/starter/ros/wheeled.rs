//! A robot on a plane, for a bag that has its speed.

use millman_estimation::{
    Turn,
    nalgebra::{Complex, Isometry2, Point2, Vector3},
};
use millman_simulator::RunError;

use super::{
    ESTIMATOR, mounting_key, place::Places, recording::Recording, stream::Stream, tidy,
    weighted_sum,
};
use crate::starter::list;

/// Metres of travel from which the first heading is worked out, and the least that will do.
const ALIGNING: (f64, f64) = (15.0, 2.0);
/// An IMU whose up is within 25 degrees of one of its axes is taken to be mounted along that axis.
const SQUARE: f64 = 0.9;

/// A sideways speed of this share of the forward one is no slip or noise.
const SIDEWAYS: f64 = 0.02;

/// A state beyond the pose: its name, its mean, its variance, and how fast that grows.
type Extra = (&'static str, f64, f64, f64);

const SPEED_SCALE: Extra = ("speed_scale", 1.0, 1e-3, 1e-7);
/// Wheels that skid misjudge their turns by much.
const TURN_SCALE: Extra = ("turn_scale", 1.0, 0.1, 1e-5);
const GYRO_BIAS: Extra = ("gyro_bias", 0.0, 1e-4, 1e-9);

/// How the robot moves, as a part of the scenario.
struct Drive {
    extras: Vec<Extra>,
    /// The speed and the turn rate.
    formulas: [String; 2],
    tables: String,
}

/// `None` if no topic has a speed.
pub(super) fn scenario(recording: &Recording) -> Result<Option<String>, RunError> {
    let speeds = || recording.streams.iter().filter(|own| own.gives("vx") && !own.is_pose_alone());
    // A twist with no pose may be a GNSS receiver's, which is on the world's axes.
    let is_wheels = |own: &&Stream| {
        ["odom", "wheel", "base"]
            .iter()
            .any(|word| own.topic.contains(word) || own.frame.contains(word))
    };
    let Some(wheels) = speeds().find(|own| own.standard.has("x")).or(speeds().find(is_wheels))
    else {
        return Ok(None);
    };
    let (body, places) = (&wheels.sensor_frame, Places::find(recording));
    let imus = || recording.streams.iter().filter(|own| own.standard.has("ax"));
    let (drive, (start, variances), sensors) =
        match (&places, imus().find(|own| own.attitude().is_some())) {
            (Some(places), _) => {
                let gyro = imus()
                    .find(|own| own.varies(["wx", "wy", "wz"]))
                    .map(|imu| (imu, up_axis(recording, imu, body)));
                let start = aligned(recording, places, &dead_reckoning(wheels, gyro));
                (
                    driven(recording, wheels, gyro)?,
                    start,
                    places.sensors(recording, (body, Vector3::zeros()), 2)?,
                )
            }
            (None, Some(imu)) => {
                let (heading, sensor) = compass(recording, imu, body)?;
                (
                    driven(recording, wheels, None)?,
                    (Isometry2::rotation(heading), [0.0, 0.0, 0.1]),
                    sensor,
                )
            }
            (None, None) => {
                (undriven(recording, wheels)?, (Isometry2::identity(), [0.0; 3]), String::new())
            }
        };
    if places.is_none() {
        recording.note(
            "nothing gives a position, so it counts from the start, and its variance grows".into(),
        );
    }
    let Drive { extras, formulas, tables } = drive;
    let pose = [start.translation.x, start.translation.y, start.rotation.angle()].map(tidy);
    Ok(Some(format!(
        "# A first guess at a wheeled robot on a plane. Every noise is a variance, and `millman tune` fits them properly.\n\n\
         [state]\nnames = {}\nmean = {}\ncovariance = {}\n{}\n\
         # The noise of the position is the wheels' slip.\n\
         [dynamics]\n{}\nnoise = {}\n{ESTIMATOR}{tables}{sensors}",
        list(["x", "y", "heading"].into_iter().chain(extras.iter().map(|own| own.0))),
        list(pose.into_iter().chain(extras.iter().map(|own| own.1))),
        list(
            variances
                .map(|own: f64| own.max(1e-6))
                .into_iter()
                .chain(extras.iter().map(|own| own.2))
        ),
        places.as_ref().map(Places::frame).unwrap_or_default(),
        motion(wheels, formulas, extras.len()),
        list([1e-3, 1e-3, 1e-6].into_iter().chain(extras.iter().map(|own| own.3))),
    )))
}

/// Whether the robot also moves to its left and right, as one on mecanum wheels or on legs does.
fn moves_sideways(wheels: &Stream) -> bool {
    wheels.size("vy") > SIDEWAYS * wheels.size("vx")
}

/// The columns of the wheels' speeds, and what formulas call them.
fn speeds(wheels: &Stream) -> (Vec<&'static str>, Vec<&'static str>) {
    let count = 1 + usize::from(moves_sideways(wheels));
    (["vx", "vy"][..count].into(), ["speed", "sideways"][..count].into())
}

/// The keys of `[dynamics]` but for its noise. There are so many `extras` among the states.
fn motion(wheels: &Stream, [speed, turn_rate]: [String; 2], extras: usize) -> String {
    if !moves_sideways(wheels) {
        return format!("model = \"differential-drive\"\ninputs = {}", list([speed, turn_rate]));
    }
    let left = speed.strip_suffix("speed").unwrap_or_default().to_owned() + "sideways";
    let pose = [
        format!("{speed} * cos(heading) - {left} * sin(heading)"),
        format!("{speed} * sin(heading) + {left} * cos(heading)"),
        turn_rate,
    ];
    let formulas = list(pose.into_iter().chain(std::iter::repeat_n("0".into(), extras)));
    format!("kind = \"continuous\"\npose = [\"x\", \"y\", \"heading\"]\nformulas = {formulas}")
}

/// The wheels as an input, and a gyro with its up axis in place of their turn rate.
fn driven(
    recording: &Recording,
    wheels: &Stream,
    gyro: Option<(&Stream, Vector3<f64>)>,
) -> Result<Drive, RunError> {
    let (speed, (columns, names)) = ("speed_scale * speed".to_owned(), speeds(wheels));
    let Some((imu, up)) = gyro else {
        let table = recording.table("input", wheels, "the speed and the turn rate")?;
        return Ok(Drive {
            extras: vec![SPEED_SCALE, TURN_SCALE],
            formulas: [speed, "turn_scale * turn_rate".into()],
            tables: format!(
                "{table}columns = {}\nnames = {}\nnoise = {}\n",
                list(columns.iter().copied().chain(["wz"])),
                list(names.into_iter().chain(["turn_rate"])),
                list(columns.iter().map(|_| 1e-3).chain([1e-2])),
            ),
        });
    };
    let axes = Vec::from_iter(
        up.iter().copied().zip(["wx", "wy", "wz"]).filter(|(share, _)| tidy(*share) != 0.0),
    );
    Ok(Drive {
        extras: vec![SPEED_SCALE, GYRO_BIAS],
        formulas: [speed, weighted_sum(axes.iter().copied().chain([(-1.0, "gyro_bias")]))],
        tables: format!(
            "{}columns = {}\nnames = {}\nnoise = 1e-3\n{}columns = {}\nnoise = 1e-5\n",
            recording.table("input", wheels, "the speed")?,
            list(columns),
            list(names),
            recording.table("input", imu, "the turn rate")?,
            list(axes.iter().map(|(_, name)| *name)),
        ),
    })
}

/// A scenario needs a sensor, so wheels that are alone read a speed and a turn rate that are states.
fn undriven(recording: &Recording, wheels: &Stream) -> Result<Drive, RunError> {
    let (mut columns, mut names) = speeds(wheels);
    let scales = list(columns.iter().map(|_| SPEED_SCALE.2).chain([TURN_SCALE.2]));
    columns.push("wz");
    names.push("turn_rate");
    Ok(Drive {
        extras: names.iter().map(|&name| (name, 0.0, 100.0, 1.0)).collect(),
        formulas: ["speed".into(), "turn_rate".into()],
        tables: format!(
            "{}formulas = {}\ncolumns = {}\nnoise = {}\nscale_error = {{ variance = {scales} }}\n",
            recording.table("sensor", wheels, "the speed and the turn rate")?,
            list(names),
            list(columns.iter().copied()),
            list(columns.iter().map(|own| wheels.variance(own, 1e-3))),
        ),
    })
}

/// The body's up on the IMU's axes. With no transform, gravity tells it.
fn up_axis(recording: &Recording, imu: &Stream, body: &str) -> Vector3<f64> {
    if let Some(pose) = recording.mounting(imu, body) {
        return pose.rotation.inverse() * Vector3::z();
    }
    let up = imu.up().unwrap_or(Vector3::z());
    let up =
        if up.amax() > SQUARE { Vector3::ith(up.iamax(), up[up.iamax()].signum()) } else { up };
    if up != Vector3::z() {
        recording.note(format!(
            "by gravity, up is {} on the axes of {}",
            list(up.iter().map(|own| tidy(*own))),
            imu.topic
        ));
    }
    up
}

/// The first heading, and the IMU as a sensor of it.
fn compass(recording: &Recording, imu: &Stream, body: &str) -> Result<(f64, String), RunError> {
    let known = recording.mounting(imu, body);
    if known.is_none() && imu.up().is_some_and(|up| up.z < SQUARE) {
        recording.note(format!(
            "{} is not level, so its heading is likely wrong without --transform",
            imu.topic
        ));
    }
    let mounting = known.unwrap_or_default().rotation;
    let heading = (imu.attitude().unwrap_or_default() * mounting.inverse()).euler_angles().2;
    let table = format!(
        "{}model = \"heading\"\n{}noise = {:?}\noffset = {{ variance = 1e-3, time_constant = 60 }} # Its errors last, and do not average out.\n",
        recording.table("sensor", imu, "the heading")?,
        mounting_key(&mounting),
        imu.variance("yaw", 1e-4),
    );
    Ok((heading, table))
}

/// The poses that the speeds and turn rates add up to, from the origin.
fn dead_reckoning(
    wheels: &Stream,
    gyro: Option<(&Stream, Vector3<f64>)>,
) -> Vec<(f64, Isometry2<f64>)> {
    let turns = match gyro {
        Some((imu, up)) => imu
            .series(["wx", "wy", "wz"])
            .into_iter()
            .map(|(time, own)| (time, [up.dot(&Vector3::from(own))]))
            .collect(),
        None => wheels.series(["wz"]),
    };
    let mut changes = Vec::from_iter(
        [wheels.series(["vx"]), wheels.series(["vy"]), turns]
            .into_iter()
            .enumerate()
            .flat_map(|(k, all)| all.into_iter().map(move |(time, [own])| (time, k, own))),
    );
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut pose, mut rates, mut last) = (Isometry2::identity(), [0.0; 3], None);
    let step = |(time, k, value): (f64, usize, f64)| {
        let span = time - last.replace(time).unwrap_or(time);
        pose *= Isometry2::new([rates[0] * span, rates[1] * span].into(), rates[2] * span);
        rates[k] = value;
        (time, pose)
    };
    changes.into_iter().map(step).collect()
}

/// The start that lays the dead reckoning over the first places, with the variances of x, y and the heading.
/// Its angle is arg Σ (pᵢ − p̄) conj(dᵢ − d̄), for places p and reckoned ones d as complex numbers.
fn aligned(
    recording: &Recording,
    places: &Places,
    reckoned: &[(f64, Isometry2<f64>)],
) -> (Isometry2<f64>, [f64; 3]) {
    let at = |time: f64| {
        reckoned[..reckoned.partition_point(|(own, _)| *own <= time)]
            .last()
            .map(|(_, pose)| *pose)
            .unwrap_or_default()
    };
    if let Some(&(time, [x, y, yaw])) = places.streams[0].series(["x", "y", "yaw"]).first() {
        return (Isometry2::new([x, y].into(), yaw) * at(time).inverse(), [10.0, 10.0, 0.1]);
    }
    let pairs = places.path.iter().map(|(time, [x, y, _])| {
        (Complex::new(*x, *y), Complex::new(at(*time).translation.x, at(*time).translation.y))
    });
    let mut pairs = Vec::from_iter(pairs);
    let (place, first) = pairs[0];
    let distance = |(_, own): &(Complex<f64>, Complex<f64>)| (own - first).norm_sqr().sqrt();
    pairs.truncate(
        pairs.iter().position(|own| distance(own) > ALIGNING.0).map_or(usize::MAX, |last| last + 1),
    );
    let center = pairs.iter().map(|(_, own)| own).sum::<Complex<f64>>() / pairs.len() as f64;
    let product: Complex<f64> =
        pairs.iter().map(|(own, reckoned)| own * (reckoned - center).conj()).sum();
    let has_moved = pairs.iter().any(|own| distance(own) > ALIGNING.1);
    if !has_moved {
        recording.note("the robot hardly moves at first, so its heading is unknown: give it in `state.mean` if you can".into());
    }
    let turn = Isometry2::rotation(product.im.atan2(product.re));
    let origin = Point2::new(place.re, place.im) - turn * Point2::new(first.re, first.im);
    (
        Isometry2::from_parts(origin.into(), turn.rotation),
        [100.0, 100.0, if has_moved { 0.1 } else { (0.25 * Turn::RADIANS.0).powi(2).round() }],
    )
}
