//! A topic of standard messages, and what its first messages say about it.

use std::path::PathBuf;

use millman_estimation::nalgebra::{UnitQuaternion, Vector3};
use millman_ros::{Bag, Measurement, Standard, Topic, Value};

use crate::{
    series::{mean, median},
    starter::{channel::Channel, rounded},
};

/// Messages from which the start and the noises are guessed.
const SAMPLE: usize = 10_000;
/// Over so many seconds an accelerometer's mean is gravity.
const LEVELLING: f64 = 2.0;
/// A scatter of so many times the stated variance belies it.
const UNDERSTATED: f64 = 10.0;

pub(super) struct Stream {
    pub path: PathBuf,
    pub topic: String,
    pub count: usize,
    pub standard: Standard,
    /// `header.frame_id`, which is empty if there is none.
    pub frame: String,
    /// The frame whose motion it measures. It is empty if the message does not say.
    pub sensor_frame: String,
    /// Each with its stamp in seconds, in order.
    pub samples: Vec<(f64, Measurement)>,
}

impl Stream {
    /// `None` unless its messages are standard ones.
    pub fn read(path: PathBuf, topic: &Topic) -> Option<Self> {
        let schema = topic.channel.schema().ok()?;
        let (standard, name) = (Standard::of(schema.name())?, topic.channel.topic.clone());
        let (mut frames, mut samples) = (None, Vec::new());
        for message in Bag::at(&path)?.messages(Some(&name)).flatten().take(SAMPLE.min(topic.count))
        {
            let Ok(value) = schema.decode(&message.bytes) else { continue };
            frames.get_or_insert_with(|| {
                ["header.frame_id", "child_frame_id"]
                    .map(|own| value.frame(own).unwrap_or_default())
            });
            let nanos = match value.at("header.stamp").as_deref() {
                Some(Value::Time(stamp @ 1..)) => *stamp,
                _ => message.received,
            };
            samples.push((nanos as f64 / 1e9, standard.read(&value)));
        }
        samples.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [frame, child] = frames?;
        let sensor_frame = if standard.has("x") { child } else { frame.clone() };
        Some(Self { path, topic: name, count: topic.count, standard, frame, sensor_frame, samples })
    }

    /// The values of some quantities, from the messages that give them all.
    pub fn series<const N: usize>(&self, quantities: [&str; N]) -> Vec<(f64, [f64; N])> {
        let values = |own: &Measurement| {
            let values =
                quantities.map(|quantity| own.value(quantity).filter(|value| value.abs() < 1e15));
            values.iter().all(Option::is_some).then(|| values.map(Option::unwrap_or_default))
        };
        self.samples.iter().filter_map(|(time, own)| Some((*time, values(own)?))).collect()
    }

    pub fn gives(&self, quantity: &str) -> bool {
        !self.series([quantity]).is_empty()
    }

    /// The root mean square of a quantity.
    pub fn size(&self, quantity: &str) -> f64 {
        mean(self.series([quantity]).into_iter().map(|(_, [own])| own * own)).unwrap_or(0.0).sqrt()
    }

    /// Whether it is an odometry whose twist is left at zero, as those from cameras and lidars may be.
    pub fn is_pose_alone(&self) -> bool {
        self.varies(["x", "y"]) && self.size("vx") + self.size("vy") == 0.0
    }

    /// Whether some quantities ever change. A driver may give a constant for what it does not measure.
    pub fn varies<const N: usize>(&self, quantities: [&str; N]) -> bool {
        self.series(quantities).windows(2).any(|pair| pair[0].1 != pair[1].1)
    }

    /// Its first attitude.
    pub fn attitude(&self) -> Option<UnitQuaternion<f64>> {
        let is_measured = self.standard.has("x") || self.varies(["yaw"]);
        let &(_, [roll, pitch, yaw]) =
            self.series(["roll", "pitch", "yaw"]).first().filter(|_| is_measured)?;
        Some(UnitQuaternion::from_euler_angles(roll, pitch, yaw))
    }

    /// The direction of up on its own axes, if its accelerometer shows gravity in m/s².
    pub fn up(&self) -> Option<Vector3<f64>> {
        let forces = self.series(["ax", "ay", "az"]);
        let first = forces.iter().take_while(|(time, _)| *time < forces[0].0 + LEVELLING);
        let force = Vector3::from_fn(|axis, _| {
            mean(first.clone().map(|(_, own)| own[axis])).unwrap_or(0.0)
        });
        (8.0..12.0).contains(&force.norm()).then(|| force.normalize())
    }

    /// The variance that its messages usually state.
    pub fn stated_variance(&self, quantity: &str) -> Option<f64> {
        let all = self.samples.iter().map(|(_, own)| own.covariance(quantity, quantity));
        median(all.filter(|variance| (1e-30..1e30).contains(variance))).map(rounded)
    }

    /// The variance that shows in how its values scatter from one message to the next.
    pub fn scatter(&self, quantity: &str) -> f64 {
        let series =
            Vec::from_iter(self.series([quantity]).into_iter().map(|(time, [own])| (time, own)));
        // Values that seldom change show no noise.
        let changes = series.windows(2).filter(|pair| pair[0].1 != pair[1].1).count();
        if 2 * changes < series.len().max(20) {
            0.0
        } else {
            rounded(Channel::new(quantity.into(), series, (0.0, 0.0)).noise())
        }
    }

    /// The stated variance, or else the scatter, which is taken to be no less than `least`.
    pub fn variance(&self, quantity: &str, least: f64) -> f64 {
        self.stated_variance(quantity).unwrap_or_else(|| self.scatter(quantity).max(least))
    }

    /// Whether its messages claim far less noise than they show, as when a data sheet's figure leaves out vibration.
    pub fn understates(&self, quantity: &str) -> bool {
        self.stated_variance(quantity)
            .is_some_and(|stated| self.scatter(quantity) > UNDERSTATED * stated)
    }
}
