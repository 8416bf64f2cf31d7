//! What comes from ROS: bags, messages with their definitions, and robot_localization's settings.

use std::{io::Cursor, path::Path};

use millman_estimation::Time;
use millman_ros::{Bag, Encoding, Odometry, Recorder, Schema, Transforms};
use millman_scenario::{Columns, LogSpec, TopicReader};
use millman_workbench::{RosChoices, localization_starter};

const WHEEL: &str = "time stamp\nuint8 LEFT=1\nfloat32 x\nTooth[] teeth\n=====\nMSG: cart/Tooth\nint16[2] wear\nstring maker\n";
const WHEEL_IN_ROS_1: &[u8] = b"\x05\0\0\0\x07\0\0\0\0\0\x80\x3f\x01\0\0\0\x01\0\x02\0\x02\0\0\0hi";

fn is_reading(schema: Schema, bytes: &[u8]) -> bool {
    schema.decode(bytes).iter().for_each(|value| Transforms::default().read(value));
    let reader = TopicReader::new(&LogSpec::new("fuzz", Columns::All), schema);
    let reading = reader.and_then(|mut reader| reader.read(bytes, Time::ZERO));
    reading.inspect(|reading| assert!(reading.values.is_in_range())).is_ok()
}

pub fn bag(bytes: &[u8]) -> bool {
    let messages =
        Bag::messages_in(Cursor::new(bytes.to_vec())).into_iter().flatten().flatten().take(20);
    messages
        .filter(|own| own.channel.schema().is_ok_and(|schema| is_reading(schema, &own.bytes)))
        .count()
        > 0
}

fn odometry() -> Odometry<'static> {
    let covariance = std::array::from_fn(|i| std::array::from_fn(|j| f64::from(i == j)));
    Odometry {
        stamp: (1, 2),
        world_frame: "odom",
        body_frame: "base_link",
        position: [1.0; 3],
        orientation: [0.5; 4],
        pose_covariance: covariance,
        twist: [2.0; 6],
        twist_covariance: covariance,
    }
}

pub fn bags() -> Vec<Vec<u8>> {
    let mut mcap = Vec::new();
    let mut recorder = Recorder::new(&mut mcap).unwrap();
    recorder.write("/odom", 1, &odometry().encode()).unwrap();
    recorder.write("/tf_static", 2, &odometry().transform()).unwrap();
    recorder.finish().unwrap();
    drop(recorder);
    // A chunk with no checksum lets changes through to its records.
    let chunk = 8 + 9 + usize::from(mcap[9]);
    mcap[chunk + 33..chunk + 37].fill(0);
    let size = &mcap[chunk + 25..chunk + 33];
    let length = usize::from(u16::from_le_bytes([size[0], size[1]]));
    let records = &mcap[chunk + 49..][..length];
    // The same records as one raw block of zstd, and of lz4.
    let zstd = [b"\x28\xb5\x2f\xfd\0\x58", &(8 * length + 1).to_le_bytes()[..3], records].concat();
    let lz4 = [b"\x04\x22\x4d\x18\x60\x40\x82", &size[..2], &[0, 0x80], records, &[0; 4]].concat();
    let packed = |(method, data): (&str, Vec<u8>)| {
        let body = [
            &mcap[chunk + 9..chunk + 37],
            &block(method.as_bytes()),
            &(data.len() as u64).to_le_bytes(),
            &data,
        ]
        .concat();
        [&mcap[..=chunk], &(body.len() as u64).to_le_bytes(), &body].concat()
    };
    [("zstd", zstd), ("lz4", lz4)]
        .map(packed)
        .into_iter()
        .chain([mcap.clone(), ros_1_bag()])
        .collect()
}

fn block(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

fn ros_1_bag() -> Vec<u8> {
    let fields =
        |all: &[&str]| all.iter().flat_map(|own| block(own.as_bytes())).collect::<Vec<_>>();
    let record = |header: &[&str], data: &[u8]| [block(&fields(header)), block(data)].concat();
    let connection = fields(&["type=cart/Wheel", &format!("message_definition={WHEEL}")]);
    let records = [
        record(&["op=\x07", "conn=\0\0\0\0", "topic=/wheel"], &connection),
        record(&["op=\x02", "conn=\0\0\0\0", "time=\x01\0\0\0\0\0\0\0"], WHEEL_IN_ROS_1),
    ];
    // As a recorder leaves it when it is killed.
    let chunk = record(&["op=\x05", "compression=none", "size=\0\0\0\0"], &[]);
    [
        b"#ROSBAG V2.0\n".into(),
        record(&["op=\x03", "index_pos=\0\0\0\0\0\0\0\0"], &[]),
        chunk,
        records.concat(),
    ]
    .concat()
}

/// A type's name, its definition and a message, with a zero byte between them.
pub fn message(bytes: &[u8]) -> bool {
    let [name, definition, message] = Vec::from_iter(bytes.splitn(3, |&byte| byte == 0))[..] else {
        return false;
    };
    let [name, definition] = [name, definition].map(String::from_utf8_lossy);
    let read = |encoding| {
        Schema::parse(&name, &definition, encoding).is_ok_and(|schema| is_reading(schema, message))
    };
    [Encoding::Ros1, Encoding::Cdr].map(read) != [false; 2]
}

pub fn messages() -> Vec<Vec<u8>> {
    let stamped = |name: &str, length: usize| {
        [name.as_bytes(), b"\0\0\0\x01\0\0\x01\0\0\0\0\0\0\0\x04\0\0\0imu\0", &vec![0x3f; length]]
            .concat()
    };
    vec![
        [b"cart/Wheel\0", WHEEL.as_bytes(), b"\0", WHEEL_IN_ROS_1].concat(),
        [&b"nav_msgs/msg/Odometry\0\0"[..], &odometry().encode().bytes].concat(),
        stamped("sensor_msgs/Imu", 296),
        stamped("sensor_msgs/NavSatFix", 105),
        stamped("sensor_msgs/Range", 24),
    ]
}

pub fn localization(bytes: &[u8]) -> bool {
    localization_starter(
        &String::from_utf8_lossy(bytes),
        &[],
        "",
        &RosChoices::default(),
        Path::new(""),
    )
    .is_ok()
}

pub fn localizations() -> Vec<Vec<u8>> {
    let (flags, numbers) = (format!("{:?}", [true; 15]), format!("{:?}", [0.5; 15]));
    [
        format!("odom0: odom\nodom0_config: {flags}\nodom0_pose_rejection_threshold: 2\ninitial_state: {numbers}\n"),
        format!("ekf:\n  ros__parameters:\n    two_d_mode: true\n    imu0: /imu\n    imu0_config: {flags}\n    process_noise_covariance: {numbers}\n"),
    ]
    .map(Vec::from)
    .into()
}
