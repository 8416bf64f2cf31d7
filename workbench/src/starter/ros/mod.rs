//! A first scenario from bags, or from the settings of robot_localization.

mod inertial;
mod localization;
mod place;
mod recording;
mod stream;
mod wheeled;

use std::path::{Path, PathBuf};

use millman_estimation::nalgebra::UnitQuaternion;
use millman_ros::Bag;
use millman_scenario::{Columns, LogSpec};
use millman_simulator::RunError;

pub use self::localization::localization_starter;
use self::recording::Recording;
use super::{Starter, list, starter};
use crate::failure;

const ESTIMATOR: &str = "\n[estimator]\nrule = \"centralized\"\n";

/// What a user may say of ROS's files.
#[derive(Default)]
pub struct RosChoices {
    /// The topics to use, or none for all that seem to be sensors'.
    pub topics: Vec<String>,
    /// Each is `X Y Z YAW PITCH ROLL PARENT CHILD`, as for `static_transform_publisher`.
    pub transforms: Vec<String>,
    /// Which of several filters of a YAML file to take.
    pub node: Option<String>,
}

/// As [`starter`], but the files may also be bags, and one may be robot_localization's YAML.
pub fn starter_with_bags(
    specs: &[LogSpec],
    keys: &str,
    has_scans: bool,
    choices: &RosChoices,
    folder: &Path,
) -> Result<Starter, RunError> {
    let (bags, mut others): (Vec<_>, Vec<_>) =
        specs.iter().cloned().partition(|spec| Bag::at(&spec.path).is_some());
    let paths: Vec<PathBuf> = bags.iter().map(|spec| spec.path.clone()).collect();
    let is_yaml = |spec: &LogSpec| {
        spec.path
            .extension()
            .is_some_and(|own| own.eq_ignore_ascii_case("yaml") || own.eq_ignore_ascii_case("yml"))
    };
    if let Some(settings) = others.iter().find(|spec| is_yaml(spec)) {
        let path = settings.path.display();
        if others.len() > 1 {
            return Err(failure(format!(
                "{path} is taken for robot_localization's settings, so the other files must be bags"
            )));
        }
        let text = std::fs::read_to_string(&settings.path)
            .map_err(|error| failure(format!("cannot read {path}: {error}")))?;
        return localization_starter(&text, &paths, keys, choices, folder)
            .map_err(|why| failure(format!("{path}: {why}")));
    }
    let Some(first) = bags.first() else {
        return match choices.topics.is_empty() && choices.transforms.is_empty() {
            true => starter(specs, keys, has_scans, folder),
            false => {
                Err(failure("--topic and --transform are for bags, and none of the files is one"))
            }
        };
    };
    let mut recording = Recording::read(&paths, keys, choices, folder)?;
    recording.keep_sensors(!choices.topics.is_empty());
    let is_plain = others.is_empty()
        && !has_scans
        && first.target_column.is_none()
        && matches!(first.columns, Columns::All);
    for robot in [wheeled::scenario, inertial::scenario].into_iter().filter(|_| is_plain) {
        if let Some(text) = robot(&recording)? {
            recording.check_parts()?;
            recording.note_unused();
            return Starter::checked(text, recording.notes.take(), folder);
        }
    }
    let spec = |(path, topic): (PathBuf, String)| {
        let mut spec = first.clone().with_topic(&topic);
        spec.path = path;
        spec
    };
    others.extend(recording.plain_topics().into_iter().map(spec));
    let mut notes = recording.notes.take();
    if others.is_empty() {
        return Err(failure(format!("no topic has readings\n{}", notes.join("\n"))));
    }
    let mut starter = starter(&others, keys, has_scans, folder).map_err(|why| {
        failure(format!("{why}\n--topic can choose among the topics\n{}", notes.join("\n")))
    })?;
    notes.append(&mut starter.notes);
    Ok(Starter { notes, ..starter })
}

/// `/imu/data` becomes `imu-data`.
pub(super) fn sensor_name(topic: &str) -> String {
    let name = topic.trim_matches('/').replace('/', "-");
    let extra = name.chars().count().saturating_sub(50);
    name.chars().skip(extra).collect()
}

/// Σ aᵢ·xᵢ as a formula, without the terms that are zero.
fn weighted_sum<'a>(terms: impl IntoIterator<Item = (f64, &'a str)>) -> String {
    let mut sum = String::new();
    for (weight, term) in terms.into_iter().filter(|(_, term)| *term != "0") {
        let (size, sign) = (tidy(weight.abs()), if weight < 0.0 { "-" } else { "+" });
        let term = if term.contains([' ', '-']) && weight != 1.0 {
            format!("({term})")
        } else {
            term.into()
        };
        match size {
            0.0 => {}
            1.0 => sum += &format!(" {sign} {term}"),
            _ if term == "1" => sum += &format!(" {sign} {size}"),
            _ => sum += &format!(" {sign} {size} * {term}"),
        }
    }
    match sum.strip_prefix(" + ") {
        Some(rest) => rest.into(),
        None if sum.is_empty() => "0".into(),
        None => sum.replacen(" - ", "-", 1),
    }
}

/// It is left out for a sensor that is on the body's axes.
fn mounting_key(rotation: &UnitQuaternion<f64>) -> String {
    let angles = <[f64; 3]>::from(rotation.euler_angles()).map(tidy);
    if angles == [0.0; 3] { String::new() } else { format!("mounting = {}\n", list(angles)) }
}

/// To a millionth, which is finer than any mounting is known.
fn tidy(value: f64) -> f64 {
    (value * 1e6).round() / 1e6 + 0.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_reads_as_one_would_write_it() {
        assert_eq!(
            weighted_sum([(1e-9, "a"), (-1.0, "b"), (0.5, "c + d"), (2.0, "0"), (-3.0, "1")]),
            "-b + 0.5 * (c + d) - 3"
        );
        assert_eq!(weighted_sum([(0.0, "a")]), "0");
    }
}
