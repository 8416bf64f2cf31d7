//! A scenario from the settings of robot_localization.

mod model;
mod settings;

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use millman_estimation::nalgebra::Isometry3;
use millman_simulator::RunError;
use statrs::distribution::{ChiSquared, ContinuousCDF};
use toml_edit::Value;

use self::{
    model::{Model, NAMES},
    settings::{STATES, Settings},
};
use super::{RosChoices, recording::Recording, stream::Stream, tidy};
use crate::{
    failure,
    starter::{Starter, list},
};

/// robot_localization's own, for a file that gives none.
const PROCESS_NOISE: [f64; STATES] =
    [0.05, 0.05, 0.06, 0.03, 0.03, 0.06, 0.025, 0.025, 0.04, 0.01, 0.01, 0.02, 0.01, 0.01, 0.015];
const INITIAL_VARIANCE: f64 = 1e-9;
const GRAVITY: f64 = 9.80665;
/// For a message that states no covariance: the least that is guessed from a bag, and the guess without one.
const NOISE: (f64, f64) = (1e-4, 1e-2);
/// Its sensors see different things, and so cannot outvote each other.
const PLAIN_FILTER: &str = "# As in robot_localization, every sensor is always fused, and the filter never starts afresh.\n\
                            isolation = false\nrecovery = false\n";
/// Settings that are flags of a command, and not keys of a scenario.
const FLAGS: [(&str, &str); 5] = [
    ("frequency", "run --every, or publish --rate"),
    ("world_frame", "publish --world-frame"),
    ("map_frame", "publish --world-frame"),
    ("odom_frame", "publish --world-frame"),
    ("publish_tf", "publish --no-tf"),
];

/// The parts of a message that have a gate each: their name in its keys, and their states.
fn parts(kind: &str) -> Vec<(&'static str, Range<usize>)> {
    match kind {
        "odom" => vec![("pose", 0..6), ("twist", 6..12)],
        "pose" => vec![("pose", 0..6)],
        "twist" => vec![("twist", 6..12)],
        _ => vec![("pose", 3..6), ("twist", 9..12), ("linear_acceleration", 12..15)],
    }
}

struct Converter<'a> {
    settings: Settings,
    recording: Recording<'a>,
    model: Model,
    body: String,
    mean: [f64; STATES],
    variances: [f64; STATES],
}

/// `text` is the YAML. The bags, if there are any, give the logs, the mountings and the start.
pub fn localization_starter(
    text: &str,
    bags: &[PathBuf],
    keys: &str,
    choices: &RosChoices,
    folder: &Path,
) -> Result<Starter, RunError> {
    let recording = Recording::read(bags, keys, choices, folder)?;
    recording.check_parts()?;
    let (settings, others) = Settings::parse(text, choices.node.as_deref()).map_err(failure)?;
    if !others.is_empty() {
        recording.note(format!(
            "the nodes `{}` are left out; --node can choose another filter",
            others.join("`, `")
        ));
    }
    if bags.is_empty() {
        recording.note("with no bag, each sensor is taken to be at the body's origin and on its axes: give a bag too for their mountings".into());
    }
    let (text, notes) =
        Converter::new(settings, recording).and_then(Converter::convert).map_err(failure)?;
    Starter::checked(text, notes, folder)
}

impl<'a> Converter<'a> {
    fn new(mut settings: Settings, recording: Recording<'a>) -> Result<Self, String> {
        let initial = settings.matrix("initial_estimate_covariance", [INITIAL_VARIANCE; STATES])?;
        if !is_diagonal(&initial) {
            recording.note("only the diagonal of `initial_estimate_covariance` is used".into());
        }
        // robot_localization starts from its first readings, so a file need not allow for them.
        let least = |k: usize| if k < 6 { INITIAL_VARIANCE } else { 1.0 };
        Ok(Self {
            model: Model { is_planar: settings.is_set("two_d_mode")? },
            body: settings
                .text("base_link_frame")?
                .unwrap_or("base_link".into())
                .trim_start_matches('/')
                .into(),
            mean: settings.vector("initial_state")?.unwrap_or_default(),
            variances: std::array::from_fn(|k| initial[k][k].max(least(k))),
            settings,
            recording,
        })
    }

    /// The scenario and the notes.
    fn convert(mut self) -> Result<(String, Vec<String>), String> {
        let sensors = self
            .settings
            .sources()
            .into_iter()
            .map(|(key, kind)| self.source(&key, kind))
            .collect::<Result<String, _>>()?;
        if sensors.is_empty() {
            return Err(format!(
                "nothing is left to fuse\n{}",
                self.recording.notes.take().join("\n")
            ));
        }
        let (states, noise) =
            (self.model.states(), self.settings.matrix("process_noise_covariance", PROCESS_NOISE)?);
        let pick = |all: &[f64; STATES]| list(states.iter().map(|&k| all[k]));
        let noise = match is_diagonal(&noise) {
            true => list(states.iter().map(|&k| noise[k][k])),
            false => list(states.iter().map(|&k| pick(&noise[k]))),
        };
        let text = format!(
            "# From robot_localization's settings. Velocities, turn rates and accelerations are on the body's axes.\n\n\
             [state]\nnames = {}\nmean = {}\ncovariance = {}\nangles = {}\n{}noise = {noise}\n{}{PLAIN_FILTER}{sensors}",
            list(states.iter().map(|&k| NAMES[k])),
            pick(&self.mean.map(tidy)),
            pick(&self.variances),
            list(["roll", "yaw"].into_iter().skip(self.model.is_planar.into())),
            self.model.tables(),
            super::ESTIMATOR,
        );
        for key in self.settings.unread() {
            self.recording.note(match FLAGS.iter().find(|(own, _)| *own == key) {
                Some((_, flag)) => format!("`{key}` is no part of a scenario: see {flag}"),
                None => format!("`{key}` has no counterpart"),
            });
        }
        Ok((text, self.recording.notes.take()))
    }

    /// A sensor for each part of a topic's messages that is used.
    fn source(&mut self, key: &str, kind: &str) -> Result<String, String> {
        let settings = &mut self.settings;
        let (topic, mut config) =
            (settings.text(key)?.unwrap_or_default(), settings.flags(&format!("{key}_config"))?);
        let gravity = settings.number("gravitational_acceleration")?.unwrap_or(GRAVITY);
        let gravity = gravity
            * f64::from(settings.is_set(&format!("{key}_remove_gravitational_acceleration"))?);
        let (is_differential, is_relative) = (
            settings.is_set(&format!("{key}_differential"))?,
            settings.is_set(&format!("{key}_relative"))?,
        );
        let recording = &self.recording;
        if is_differential && config[..6].contains(&true) {
            recording.note(format!("`{key}_differential` has no counterpart, so its pose is left out: fuse its velocities instead"));
            config[..6].fill(false);
        } else if is_relative && config[..6].contains(&true) {
            recording.note(format!("`{key}_relative` has no counterpart, so its pose is taken as it is, and not from its first"));
        }
        // A topic with no leading slash is under the node's namespace, which the file does not give.
        let whole = format!("/{}", topic.trim_start_matches('/'));
        let find = |fits: &dyn Fn(&str) -> bool| {
            recording
                .streams
                .iter()
                .find(|own| fits(&format!("/{}", own.topic.trim_start_matches('/'))))
        };
        let stream = find(&|own| own == whole)
            .or_else(|| find(&|own| !topic.starts_with('/') && own.ends_with(&whole)));
        let source = match stream {
            Some(stream) => recording.log_keys(stream).map_err(|why| why.to_string())?,
            None => {
                recording.note(format!(
                    "no bag has standard messages on {whole}, so `{key}` has no `log`"
                ));
                format!("topic = {}\n", Value::from(whole))
            }
        };
        let mounting =
            stream.and_then(|own| recording.mounting(own, &self.body)).unwrap_or_default();
        let formulas = self.model.readings(&mounting, gravity);
        let mut tables = String::new();
        for (part, range) in parts(kind) {
            let threshold = match kind {
                "pose" | "twist" => format!("{key}_rejection_threshold"),
                _ => format!("{key}_{part}_rejection_threshold"),
            };
            let threshold = self.settings.number(&threshold)?;
            // On a plane, some of what a sensor reads depends on no state.
            let has_state = |k: usize| {
                NAMES.iter().chain(&["r1", "r2", "r3"]).any(|name| formulas[k].contains(name))
            };
            let used = Vec::from_iter(range.filter(|&k| {
                config[k] && has_state(k) && (k >= 6 || self.model.states().contains(&k))
            }));
            if used.is_empty() {
                continue;
            }
            for &k in used.iter().filter(|&&k| k < 6) {
                let first = stream.and_then(|own| first_pose(own, &mounting)[k]);
                self.mean[k] = first.unwrap_or(self.mean[k]);
                self.variances[k] = [[1e6, 100.0], [3.0, 0.1]][k / 3][usize::from(first.is_some())];
            }
            let angles =
                Vec::from_iter(used.iter().filter(|&&k| k == 3 || k == 5).map(|&k| NAMES[k]));
            tables += &format!(
                "\n[[sensor]]\nname = \"{key}-{}\"\n{source}columns = {}\nformulas = {}\n{}{}{}",
                part.trim_start_matches("linear_"),
                list(used.iter().map(|&k| NAMES[k])),
                list(used.iter().map(|&k| &formulas[k])),
                if angles.is_empty() {
                    String::new()
                } else {
                    format!("angles = {}\n", list(angles))
                },
                noise(recording, stream, &Vec::from_iter(used.iter().map(|&k| NAMES[k]))),
                threshold
                    .and_then(|own| gate(own, used.len()))
                    .map_or(String::new(), |gate| format!("gate = {gate:?}\n")),
            );
        }
        Ok(tables)
    }
}

/// The keys that give a sensor its noise.
fn noise(recording: &Recording, stream: Option<&Stream>, columns: &[&str]) -> String {
    let Some(stream) = stream.filter(|own| columns.iter().any(|column| own.understates(column)))
    else {
        let variances = columns
            .iter()
            .map(|column| stream.map_or(NOISE.1, |own| own.variance(column, NOISE.0)));
        return format!(
            "noise = {} # For the messages that state no covariance.\n",
            list(variances)
        );
    };
    recording.note(format!(
        "{} states far less noise for {} than it shows, so its covariance is not used there",
        stream.topic,
        columns.join(", ")
    ));
    let variances =
        columns.iter().map(|column| stream.variance(column, NOISE.0).max(stream.scatter(column)));
    format!("noise = {}\nmessage_covariance = false # It is far too small.\n", list(variances))
}

fn is_diagonal(matrix: &[[f64; STATES]; STATES]) -> bool {
    (0..STATES).all(|i| (0..STATES).all(|j| i == j || matrix[i][j] == 0.0))
}

/// The body's x, y, z, roll, pitch and yaw by a topic's first message, but for the lever arm.
fn first_pose(stream: &Stream, mounting: &Isometry3<f64>) -> [Option<f64>; 6] {
    let place = stream.series(["x", "y", "z"]).first().map(|(_, place)| *place);
    let angles =
        stream.attitude().map(|own| (own * mounting.rotation.inverse()).euler_angles().into());
    std::array::from_fn(|k| [place, angles][k / 3].map(|part: [f64; 3]| part[k % 3]))
}

/// P(χ² ≤ d²), the share of good readings within a Mahalanobis distance d. `None` if that is nearly all.
fn gate(distance: f64, degrees: usize) -> Option<f64> {
    let share = ChiSquared::new(degrees as f64).ok()?.cdf(distance.clamp(1e-3, 1e3).powi(2));
    (share < 1.0 - 1e-15).then_some(share.max(1e-6))
}

#[cfg(test)]
mod tests {
    use millman_scenario::Scenario;

    use super::*;

    const YAML: &str = "
robot:
  local:
    ros__parameters:
      two_d_mode: true
      frequency: 30.0
      smooth_lagged_data: true
      debug: false
      odom0: wheels/odom
      odom0_config: [true, true, false, false, false, false, true, true, true, false, false, true, false, false, false]
      odom0_differential: true
      odom0_twist_rejection_threshold: 3.0
      imu0: /imu
      imu0_config: [false, false, false, true, true, true, false, false, false, false, false, false, true, false, false]
      imu0_queue_size: 5
navsat:
  ros__parameters: {yaw_offset: 1.5}
";

    fn convert(text: &str) -> Result<Starter, String> {
        localization_starter(text, &[], "", &RosChoices::default(), "".as_ref())
            .map_err(|why| why.to_string())
    }

    #[test]
    fn settings_become_sensors_and_those_with_no_counterpart_are_named() {
        let Starter { text, notes } = convert(YAML).unwrap();
        let scenario = Scenario::parse("", &text, "".as_ref()).unwrap();
        let sensors = scenario.model.sensors().iter().zip(&scenario.sources);
        let read = sensors.map(|(sensor, source)| {
            format!(
                "{} {} {}",
                sensor.name,
                source.log.topic().unwrap(),
                source.log.columns.names().unwrap().join(" ")
            )
        });
        assert_eq!(
            Vec::from_iter(read),
            [
                "odom0-twist /wheels/odom vx vy wz",
                "imu0-pose /imu yaw",
                "imu0-acceleration /imu ax"
            ]
        );
        // From a table of χ² with three degrees of freedom.
        assert!((scenario.model.sensors()[0].gate.unwrap() - 0.9707).abs() < 1e-4);
        let notes = notes.join("\n");
        for named in [
            "`odom0_differential`",
            "`smooth_lagged_data`",
            "`imu0_queue_size`",
            "`frequency`",
            "`navsat`",
        ] {
            assert!(notes.contains(named), "{named}");
        }
        assert!(!notes.contains("`debug`") && !notes.contains("`two_d_mode`"));
    }

    #[test]
    fn a_node_is_chosen_by_its_whole_name_and_gets_what_all_nodes_share() {
        let filter = |topic| {
            format!(
                "{{ekf: {{ros__parameters: {{pose0: {topic}, pose0_config: {:?}}}}}}}",
                [true; 15]
            )
        };
        let text = format!(
            "/**: {{ros__parameters: {{two_d_mode: true}}}}\nr1: {}\nr2: {}",
            filter("a"),
            filter("b")
        );
        let choices = RosChoices { node: Some("/r2/ekf".into()), ..RosChoices::default() };
        let text = localization_starter(&text, &[], "", &choices, "".as_ref()).unwrap().text;
        assert!(text.contains("topic = \"/b\"") && !text.contains("roll"), "{text}");
    }

    #[test]
    fn a_wrong_setting_is_named() {
        let error = |from, to| convert(&YAML.replace(from, to)).err().unwrap();
        assert!(error("[true, true,", "[true,").contains("`odom0_config` must be a list of 15"));
        assert!(error("imu0_config", "imu_config").contains("`imu0_config` is missing"));
        assert!(error("two_d_mode: true", "two_d_mode: [").contains("not YAML"));
    }
}
