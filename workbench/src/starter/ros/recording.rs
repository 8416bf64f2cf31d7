//! The topics of some bags, and where their sensors are mounted.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

use millman_estimation::nalgebra::{Isometry3, UnitQuaternion};
use millman_ros::{Bag, Transforms};
use millman_simulator::RunError;
use toml_edit::Value;

use super::{RosChoices, sensor_name, stream::Stream};
use crate::{
    failure,
    starter::{log_keys, words},
};

/// Words that make a topic a wish or another filter's output, and no measurement.
const NO_SENSOR: [&str; 11] = [
    "cmd",
    "command",
    "goal",
    "setpoint",
    "desired",
    "reference",
    "initialpose",
    "clicked",
    "filtered",
    "truth",
    "teleop",
];
/// Packages and types that hold no readings.
const NO_READINGS: [&str; 9] = [
    "rcl_interfaces/",
    "rosgraph_msgs/",
    "tf2_msgs/",
    "tf/",
    "diagnostic_msgs/",
    "visualization_msgs/",
    "rosbag2_interfaces/",
    "action",
    "sensor_msgs/CameraInfo",
];

pub(super) struct Recording<'a> {
    /// The topics of standard messages, those with the most first.
    pub streams: Vec<Stream>,
    /// The other topics that have numbers, each with its bag.
    others: Vec<(PathBuf, String)>,
    transforms: Transforms,
    /// Further lines of TOML for every log.
    keys: &'a str,
    folder: &'a Path,
    pub notes: RefCell<Vec<String>>,
    /// The topic and the name of each sensor so far.
    used: RefCell<Vec<(String, String)>>,
}

impl<'a> Recording<'a> {
    pub fn read(
        paths: &[PathBuf],
        keys: &'a str,
        choices: &RosChoices,
        folder: &'a Path,
    ) -> Result<Self, RunError> {
        let (mut streams, mut others, mut notes) = (Vec::new(), Vec::new(), Vec::new());
        let (mut transforms, mut unmatched) = (Transforms::default(), choices.topics.clone());
        let is_same = |a: &str, b: &str| a.trim_start_matches('/') == b.trim_start_matches('/');
        for (path, bag) in paths.iter().filter_map(|path| Some((path, Bag::at(path)?))) {
            let shown = path.display();
            let contents = bag.contents().map_err(|why| failure(format!("{shown}: {why}")))?;
            notes.push(format!("{shown}: {}, with {} topics", bag.format(), contents.topics.len()));
            for topic in &contents.topics {
                let (name, kind) = (&topic.channel.topic, &topic.channel.type_name);
                notes.push(format!("  {name}: {} of {kind}", topic.count));
                unmatched.retain(|own| !is_same(own, name));
                if !choices.topics.is_empty()
                    && !choices.topics.iter().any(|own| is_same(own, name))
                {
                    continue;
                }
                match (Stream::read(path.clone(), topic), topic.channel.schema()) {
                    (Some(stream), _) => streams.push(stream),
                    (None, Err(why)) => notes.push(format!("  {name} cannot be read: {why}")),
                    (None, Ok(schema)) => {
                        let is_value = |own: &String| {
                            schema.has_number(own) && !own.contains('[') && own != "header.seq"
                        };
                        if schema.paths(100).iter().any(is_value)
                            && !NO_READINGS.iter().any(|own| schema.name().starts_with(own))
                        {
                            others.push((path.clone(), name.clone()));
                        }
                    }
                }
            }
            notes.extend(contents.damage.iter().map(|why| format!("{shown}: {why}")));
            transforms.extend(contents.transforms);
        }
        if let Some(topic) = unmatched.first() {
            return Err(failure(format!(
                "no bag has a message on `{topic}`\n{}",
                notes.join("\n")
            )));
        }
        for text in &choices.transforms {
            let why = || {
                failure(format!(
                    "--transform needs \"X Y Z YAW PITCH ROLL PARENT CHILD\", not `{text}`"
                ))
            };
            let (parent, child, pose) = transform(text).ok_or_else(why)?;
            transforms.insert(parent, child, pose);
        }
        streams.sort_by_key(|stream| std::cmp::Reverse(stream.count));
        Ok(Self {
            streams,
            others,
            transforms,
            keys,
            folder,
            notes: notes.into(),
            used: RefCell::default(),
        })
    }

    /// Leaves out the topics that are not a sensor's. If they were `chosen`, all are.
    pub fn keep_sensors(&mut self, chosen: bool) {
        let is_wish = |topic: &str| {
            !chosen && words(topic).iter().any(|word| NO_SENSOR.contains(&word.as_str()))
        };
        for stream in self.streams.extract_if(.., |stream| is_wish(&stream.topic)) {
            self.notes.get_mut().push(format!(
                "{} is left out, since its name is not a sensor's; --topic can say otherwise",
                stream.topic
            ));
        }
        let has_standard = !self.streams.is_empty();
        self.others.retain(|(_, topic)| chosen || !has_standard && !is_wish(topic));
    }

    /// Every topic with its bag, for a scenario that knows nothing of robots.
    pub fn plain_topics(&self) -> Vec<(PathBuf, String)> {
        let standard =
            self.streams.iter().map(|stream| (stream.path.clone(), stream.topic.clone()));
        standard.chain(self.others.clone()).collect()
    }

    pub fn note(&self, note: String) {
        let mut notes = self.notes.borrow_mut();
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    /// Refuses a topic that is in several of the bags, since a sensor has one log.
    pub fn check_parts(&self) -> Result<(), RunError> {
        let twin = |own: &Stream| {
            self.streams.iter().find(|other| other.topic == own.topic && other.path != own.path)
        };
        self.streams.iter().find_map(|own| Some((own, twin(own)?))).map_or(Ok(()), |(first, second)| {
            Err(failure(format!(
                "{} is in both {} and {}: put the parts of one recording in a folder of their own, and give that",
                first.topic,
                first.path.display(),
                second.path.display()
            )))
        })
    }

    pub fn note_unused(&self) {
        let mut unused = Vec::from_iter(self.plain_topics().into_iter().map(|(_, topic)| topic));
        unused.retain(|topic| self.used.borrow().iter().all(|(own, _)| own != topic));
        if !unused.is_empty() {
            self.note(format!(
                "the model does not use {}; --topic can choose others",
                unused.join(", ")
            ));
        }
    }

    /// The pose of a topic's sensor on the body, if that is known.
    pub fn mounting(&self, stream: &Stream, body: &str) -> Option<Isometry3<f64>> {
        let own = &stream.sensor_frame;
        if own.ends_with("_ned") || stream.frame.ends_with("_ned") {
            self.note(format!("{} seems to be in north, east and down, but is read as ROS has it: east, north and up", stream.topic));
        }
        let pose = if own.is_empty() || body.is_empty() {
            Some(Isometry3::identity())
        } else {
            self.transforms.pose(body, own)
        };
        if pose.is_none() {
            self.note(format!(
                "/tf_static does not say where `{}` is on `{}`, so it is taken to be at the origin; --transform can say otherwise",
                own.escape_debug(),
                body.escape_debug()
            ));
        }
        pose
    }

    /// The start of a `[[sensor]]` or an `[[input]]` that reads a topic. `role` says what for.
    pub fn table(&self, kind: &str, stream: &Stream, role: &str) -> Result<String, RunError> {
        let mut name = sensor_name(&stream.topic);
        while name.is_empty() || self.used.borrow().iter().any(|(_, own)| *own == name) {
            name += "-2";
        }
        self.used.borrow_mut().push((stream.topic.clone(), name.clone()));
        self.note(format!("{} gives {role}", stream.topic));
        Ok(format!("\n[[{kind}]]\nname = {}\n{}", Value::from(name), self.log_keys(stream)?))
    }

    pub fn log_keys(&self, stream: &Stream) -> Result<String, RunError> {
        Ok(log_keys(&stream.path, Some(&stream.topic), self.folder)? + self.keys)
    }
}

/// The parent, the child and its pose.
fn transform(text: &str) -> Option<(&str, &str, Isometry3<f64>)> {
    let words = Vec::from_iter(text.split_whitespace());
    let [ref numbers @ .., parent, child] = words[..] else { return None };
    let numbers: Vec<f64> = numbers
        .iter()
        .map(|own| own.parse().ok().filter(|own: &f64| own.abs() < 1e9))
        .collect::<Option<_>>()?;
    let [x, y, z, yaw, pitch, roll] = numbers[..] else { return None };
    let pose = Isometry3::from_parts(
        [x, y, z].into(),
        UnitQuaternion::from_euler_angles(roll, pitch, yaw),
    );
    Some((parent.trim_start_matches('/'), child.trim_start_matches('/'), pose))
}
