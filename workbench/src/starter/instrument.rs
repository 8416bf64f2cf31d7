//! A log as a sensor.

use std::{collections::BTreeMap, path::Path};

use millman_estimation::{Reading, Turn};
use millman_scenario::{Log, LogSpec};
use millman_simulator::RunError;
use toml_edit::Value;

use super::{
    channel::{Channel, LATITUDE, LONGITUDE, localise, state_name},
    list, log_keys, roles,
    ros::sensor_name,
};
use crate::{failure, figure::short, identity::by_target};

/// Readings of each log from which the noises are guessed.
const SAMPLE: usize = 5000;

#[derive(Clone)]
pub(super) struct Instrument {
    pub name: String,
    pub log: Log,
    pub channels: Vec<Channel>,
}

impl Instrument {
    /// `frame` is the first place that any log has given as a latitude and a longitude.
    pub fn read(
        spec: &LogSpec,
        may_have_names: bool,
        frame: &mut Option<(f64, f64)>,
        notes: &mut Vec<String>,
    ) -> Result<Self, RunError> {
        let (log, path) = (Log::open(spec)?, spec.path.display());
        let log = (may_have_names && spec.target_column.is_none())
            .then(|| by_target(&log))
            .flatten()
            .unwrap_or(log);
        let mut channels = channels(&log)?;
        localise(&mut channels, frame);
        let left_out = if spec.columns.names().is_none() {
            roles::sort_out(&mut channels)
        } else {
            Vec::new()
        };
        // These names of ROS say nothing of what is measured, so two topics' are not one quantity.
        for (channel, topic) in channels
            .iter_mut()
            .zip(spec.topic())
            .filter(|(own, _)| ["range", "data"].contains(&own.column.as_str()))
        {
            channel.state = state_name(topic);
        }
        channels.iter_mut().for_each(Channel::recognise_angle);

        let survey = log.survey();
        let describe = |channel: &Channel| {
            let unit = channel.turn.map_or("", |turn| {
                if turn == Turn::DEGREES {
                    " (an angle in degrees)"
                } else {
                    " (an angle in radians)"
                }
            });
            let accuracy = channel.accuracy.as_ref().map(|own| format!(" ± `{own}`"));
            format!(
                "`{}`{} as {}{unit}",
                channel.column,
                accuracy.unwrap_or_default(),
                channel.state
            )
        };
        notes.push(format!(
            "{path}: {}{}; {} readings over {} s, each time {} from `{}`; reads {}",
            spec.topic().map_or(String::new(), |topic| format!("{topic} of ")),
            survey.format,
            survey.readings,
            short(survey.span.map(|(first, last)| last.seconds_since(first))),
            survey.clock,
            survey.time_column,
            Vec::from_iter(channels.iter().map(describe)).join(", ")
        ));
        let targets = log.spec().target_column.iter().map(|column| {
            format!(
                "it holds several targets, named in `{column}`, and each gets a track of its own"
            )
        });
        let left_out = left_out.into_iter().map(|(column, why)| {
            format!("`{column}` is left out, since {why}; --column can say otherwise")
        });
        notes.extend(
            targets
                .chain(left_out)
                .chain(survey.notes.clone())
                .map(|note| format!("{path}: {note}")),
        );

        let stem = spec.path.file_name().unwrap_or_default().to_string_lossy();
        let name = String::from_iter(
            stem.split('.')
                .next()
                .unwrap_or_default()
                .chars()
                .filter(|letter| !letter.is_control())
                .take(50),
        );
        let name = spec.topic().map_or(name, sensor_name);
        Ok(Self { name: if name.is_empty() { "sensor".into() } else { name }, log, channels })
    }

    /// One sensor for the channels that have accuracy columns, and one for the rest, since a sensor's
    /// readings bring all their noises or none. An altitude is apart too, since a fix may lack one.
    pub fn split_by_accuracy(self) -> Vec<Self> {
        let (with, without): (Vec<_>, Vec<_>) = self
            .channels
            .iter()
            .cloned()
            .partition(|channel| channel.accuracy.is_some() && !roles::is_altitude(channel));
        let is_parted = without.iter().filter(|channel| channel.is_geodetic()).count() == 1;
        match without.first().filter(|_| !with.is_empty() && !is_parted) {
            Some(first) => {
                let name = format!("{}-{:.10}", self.name, first.state);
                let first = Self { channels: with, ..self.clone() };
                [vec![first], Self { name, channels: without, ..self }.split_by_accuracy()].concat()
            }
            None => vec![self],
        }
    }

    /// One sensor per column, all of which read one state.
    pub fn split_by_column(self) -> Vec<Self> {
        let names =
            Vec::from_iter(self.channels.iter().map(|channel| roles::words(&channel.column)));
        let common = names[0].iter().find(|word| names.iter().all(|own| own.contains(word)));
        let state = common.map_or("value".into(), |word| state_name(word));
        let sensor = |channel: &Channel| Self {
            name: channel.state.clone(),
            log: self.log.clone(),
            channels: vec![Channel { state: state.clone(), ..channel.clone() }],
        };
        self.channels.iter().map(sensor).collect()
    }

    /// Its `[[sensor]]` table but for its noise, with further lines of `keys`.
    pub fn table(&self, keys: &str, folder: &Path) -> Result<String, RunError> {
        let spec = self.log.spec();
        let column_of = |names: &[&str]| {
            let own = self
                .channels
                .iter()
                .find(|own| own.is_geodetic() && names.contains(&state_name(&own.column).as_str()));
            own.map(|channel| Value::from(&channel.column))
        };
        let accuracies: Option<Vec<_>> =
            self.channels.iter().map(|channel| channel.accuracy.as_ref()).collect();
        // A receiver writes an accuracy of 0 where it has none, and no reading is exact.
        let marks = accuracies
            .as_ref()
            .filter(|_| !keys.contains("missing"))
            .map(|own| Value::from_iter(own.iter().map(|column| (*column, 0))));
        let optional = [
            ("target_column", spec.target_column.as_ref().map(Value::from)),
            ("latitude", column_of(&LATITUDE)),
            ("longitude", column_of(&LONGITUDE)),
            ("deviation_columns", accuracies.clone().map(list)),
            ("missing", marks),
        ];
        let optional = String::from_iter(
            optional.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?))),
        );
        Ok(format!(
            "\n[[sensor]]\nname = {}\n{}{optional}{keys}columns = {}\nmodel = \"position\" # It reads these states as they are.\nstates = {}\n",
            Value::from(&self.name),
            log_keys(&spec.path, spec.topic(), folder)?,
            list(self.channels.iter().map(|channel| &channel.column)),
            list(self.channels.iter().map(|channel| &channel.state))
        ))
    }
}

/// Every column that has values.
fn channels(log: &Log) -> Result<Vec<Channel>, RunError> {
    let (first, _) = log
        .survey()
        .span
        .ok_or_else(|| failure(format!("{}: it has no readings", log.spec().path.display())))?;
    let (mut targets, mut ranges) = (
        BTreeMap::<_, Vec<Reading>>::new(),
        vec![(f64::MAX, f64::MIN); log.survey().columns.len()],
    );
    // Any target may be born anywhere, so with many the whole log counts.
    let rows = if log.spec().target_column.is_some() { usize::MAX } else { SAMPLE };
    for (count, row) in log.readings()?.take(rows).enumerate() {
        let (_, reading) = row?;
        for (k, range) in ranges.iter_mut().enumerate().filter(|(k, _)| reading.has(*k)) {
            *range = (range.0.min(reading.values[k]), range.1.max(reading.values[k]));
        }
        if count < 20 * SAMPLE {
            targets.entry(reading.target.clone()).or_default().push(reading);
        }
    }
    let readings = targets.into_values().max_by_key(Vec::len).unwrap_or_default();
    let channel = |(index, column): (usize, &Option<String>)| {
        let own = readings.iter().filter(|reading| reading.has(index));
        let series = Vec::from_iter(
            own.map(|reading| (reading.time.seconds_since(first), reading.values[index])),
        );
        let column = column.clone().filter(|_| !series.is_empty())?;
        Some(Channel::new(column, series, ranges[index]))
    };
    Ok(log.survey().columns.iter().enumerate().filter_map(channel).collect())
}
