//! The topics that say where a robot is: GNSS fixes, or else poses.

use millman_estimation::nalgebra::Vector3;
use millman_scenario::Frame;
use millman_simulator::RunError;

use super::{recording::Recording, stream::Stream, tidy};
use crate::starter::list;

/// The variance of a fix that states none, in square metres.
const FIX_VARIANCE: f64 = 4.0;
/// The least that is guessed of a pose, in square metres or radians.
const POSE_VARIANCE: f64 = 1e-3;
/// Seconds over which the errors of fixes, and of poses, last.
const TIME_CONSTANTS: (f64, f64) = (60.0, 10.0);

pub(super) struct Places<'a> {
    /// They share one world frame, and there is at least one.
    pub streams: Vec<&'a Stream>,
    /// The first fix's latitude and longitude, if they are fixes.
    origin: Option<(f64, f64)>,
    /// Those of the first topic: seconds, and metres along x, y and z.
    pub path: Vec<(f64, [f64; 3])>,
}

impl<'a> Places<'a> {
    pub fn find(recording: &'a Recording) -> Option<Self> {
        Self::fixes(recording).or_else(|| Self::poses(recording))
    }

    fn fixes(recording: &'a Recording) -> Option<Self> {
        let fixes = |stream: &Stream| {
            let mut all = stream.series(["latitude", "longitude"]);
            // Receivers write 0, 0 for "no fix".
            all.retain(|(_, [north, east])| {
                (*north, *east) != (0.0, 0.0) && north.abs() <= 90.0 && east.abs() <= 180.0
            });
            all
        };
        let streams = Vec::from_iter(recording.streams.iter().filter(|own| !fixes(own).is_empty()));
        let all = fixes(streams.first()?);
        let [latitude, longitude] = all[0].1;
        let altitude = streams[0].series(["altitude"]).first().map_or(0.0, |(_, [own])| *own);
        let local = |(time, [north, east]): (f64, [f64; 2])| {
            let (x, y) = Frame::new(latitude, longitude).to_local(north, east)?;
            Some((time, [x, y, altitude]))
        };
        let path = Some(Vec::from_iter(all.into_iter().filter_map(local)))
            .filter(|own| !own.is_empty())?;
        Some(Self { streams, origin: Some((latitude, longitude)), path })
    }

    /// An odometry's pose is only the sum of its own twists, if it has any.
    fn poses(recording: &'a Recording) -> Option<Self> {
        let path = |stream: &Stream| stream.series(["x", "y", "z"]);
        let is_pose = |own: &&Stream| {
            (!own.standard.has("vx") || own.is_pose_alone()) && !path(own).is_empty()
        };
        let first = recording.streams.iter().find(is_pose)?;
        let streams =
            recording.streams.iter().filter(is_pose).filter(|own| own.frame == first.frame);
        Some(Self { streams: streams.collect(), origin: None, path: path(first) })
    }

    pub fn are_fixes(&self) -> bool {
        self.origin.is_some()
    }

    /// The `[frame]` table for the states `x` and `y`, if there is need of one.
    pub fn frame(&self) -> String {
        self.origin.map_or(String::new(), |(latitude, longitude)| {
            format!(
                "\n# `x` and `y` are metres east and north of this place.\n[frame]\nlatitude = {latitude:?}\nlongitude = {longitude:?}\n\
                 east = \"x\"\nnorth = \"y\"\n"
            )
        })
    }

    /// A sensor for each topic, in two or three `dimensions`. `body` is a frame, and the point of it that the state follows.
    pub fn sensors(
        &self,
        recording: &Recording,
        body: (&str, Vector3<f64>),
        dimensions: usize,
    ) -> Result<String, RunError> {
        self.streams.iter().map(|stream| self.sensor(recording, stream, body, dimensions)).collect()
    }

    fn sensor(
        &self,
        recording: &Recording,
        stream: &Stream,
        body: (&str, Vector3<f64>),
        dimensions: usize,
    ) -> Result<String, RunError> {
        let (table, variances, time_constant) = if self.are_fixes() {
            let arm = recording
                .mounting(stream, body.0)
                .map(|pose| (pose.translation.vector - body.1).map(tidy))
                .filter(|arm| arm.norm() > 0.0);
            let arm = arm.map_or(String::new(), |arm| {
                format!("lever_arm = {}\n", list(arm.iter().copied()))
            });
            let variance = |own| stream.stated_variance(own).unwrap_or(FIX_VARIANCE);
            let variances =
                ["longitude", "latitude", "altitude"].map(variance)[..dimensions].to_vec();
            (
                format!(
                    "{}model = \"position\"\n{arm}",
                    recording.table("sensor", stream, "the position")?
                ),
                variances,
                TIME_CONSTANTS.0,
            )
        } else {
            let has_heading = dimensions == 2 && stream.gives("yaw");
            let (states, columns) = match has_heading {
                true => (&["x", "y", "heading"][..], &["x", "y", "yaw"][..]),
                false => (&["x", "y", "z"][..dimensions], &["x", "y", "z"][..dimensions]),
            };
            let table = recording.table(
                "sensor",
                stream,
                if has_heading { "the position and the heading" } else { "the position" },
            )?;
            let variances = columns.iter().map(|own| stream.variance(own, POSE_VARIANCE)).collect();
            (
                format!("{table}model = \"position\"\nstates = {}\n", list(states.iter().copied())),
                variances,
                TIME_CONSTANTS.1,
            )
        };
        let variances = list(variances);
        Ok(format!(
            "{table}noise = {variances} # For the messages that state no covariance.\n\
             offset = {{ variance = {variances}, time_constant = {time_constant:?} }} # Its errors last, and do not average out.\n"
        ))
    }
}
