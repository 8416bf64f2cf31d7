//! Logs as instruments and spreadsheets really save them.

mod clock;
mod formats;
mod header;
mod landmarks;
mod layout;
mod messages;
mod missing;
mod number;
mod opening;
mod outline;
mod own_noise;
mod plain;
mod reader;
mod records;
mod rollover;
mod scans;
mod spool;
mod survey;
mod topic;
mod truth;
mod zone;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use millman_estimation::{Reading, Time};

pub use self::{
    clock::parse_time,
    landmarks::Landmarks,
    messages::{PayloadReader, TopicReader},
    reader::{LogReader, Row},
    rollover::Rollover,
    survey::{InMemory, Log, Readings, Survey},
    truth::Truth,
};
#[doc(hidden)]
pub use self::{formats::numbers::Numbers, plain::PlainTable, spool::SpoolReader};
pub(crate) use self::{
    landmarks::LandmarkTable,
    missing::{Mark, Missing},
    rollover::Wrap,
    topic::TopicKeys,
};
use crate::{Frame, LogError};

/// Which file to read, and what cannot be told from the file itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LogSpec {
    /// The file.
    pub path: PathBuf,
    /// Which of its columns hold the reading.
    pub columns: Columns,
    /// The columns with each reading's own variances.
    pub noise_columns: Option<Vec<String>>,
    /// The columns with its own standard deviations, in place of those.
    pub deviation_columns: Option<Vec<String>>,
    /// The columns with its own covariance, in place of those: all of it or its upper triangle, row by row.
    pub covariance_columns: Option<Vec<String>>,
    /// The column of each known value. Those that a landmark gives are not read.
    pub known_columns: Vec<String>,
    /// The column that names each row's landmark, and where the landmarks are listed.
    pub(crate) landmarks: Option<(String, LandmarkTable)>,
    /// `None` for the first column.
    pub time_column: Option<String>,
    /// The column that names each reading's target. `None` if there is only one.
    pub target_column: Option<String>,
    /// The unit of numeric times, as a power of ten of nanoseconds.
    pub time_unit: Option<i32>,
    /// As in strftime.
    pub time_format: Option<String>,
    /// Added to every time. A sensor's known lag is already taken off it.
    pub time_offset: Time,
    /// `None` to tell it from the file.
    pub delimiter: Option<u8>,
    /// The decimal mark. `None` to tell it from the file.
    pub decimal: Option<char>,
    pub(crate) topic: TopicKeys,
    /// Whether a row whose own covariance is empty has the sensor's noise.
    pub(crate) may_lack_noise: bool,
    /// Whether numeric times are a spreadsheet's serial days.
    pub(crate) serial_days: bool,
    /// Whether the rows of one time are one scan.
    pub(crate) has_scans: bool,
    /// That of the dates that have no offset. `None` for UTC.
    pub(crate) time_zone: Option<TimeZone>,
    pub(crate) time_wrap: Wrap,
    /// A time that the first row is not long before, which tells how often its clock has wrapped.
    pub(crate) not_before: Option<Time>,
    /// `None` to tell it from the file.
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) missing: Missing,
    /// A frame, and the components that arrive as latitude and longitude.
    pub(crate) geodetic: Option<(Frame, usize, usize)>,
    /// The components of a truth that are not in their states' units, each with its slope and offset.
    pub(crate) scalings: Vec<(usize, (f64, f64))>,
}

/// Which columns hold a reading.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Columns {
    /// One component per name, in this order.
    Named(Vec<String>),
    /// One component per item, from all the columns but the time. If there are more columns
    /// than that, the items' names may pick among them.
    Count(Vec<Option<String>>),
    /// One component per name. Those that the log lacks are missing from every reading.
    AnyOf(Vec<String>),
    /// Every numeric column but the time.
    All,
}

impl Columns {
    /// The components' names, if the scenario gives them.
    pub fn names(&self) -> Option<&[String]> {
        match self {
            Self::Named(names) | Self::AnyOf(names) => Some(names),
            Self::Count(_) | Self::All => None,
        }
    }

    /// Those names, or else `y1`, `y2` and so on.
    fn labels(&self) -> Vec<String> {
        match self {
            Self::Count(hints) => (1..=hints.len()).map(|k| format!("y{k}")).collect(),
            columns => columns.names().unwrap_or_default().to_vec(),
        }
    }
}

impl LogSpec {
    /// A file with these columns, whose layout is told from the file itself.
    pub fn new(path: impl Into<PathBuf>, columns: Columns) -> Self {
        Self {
            path: path.into(),
            columns,
            noise_columns: None,
            deviation_columns: None,
            covariance_columns: None,
            known_columns: Vec::new(),
            landmarks: None,
            time_column: None,
            target_column: None,
            time_unit: None,
            time_format: None,
            time_offset: Time::ZERO,
            delimiter: None,
            decimal: None,
            topic: TopicKeys::default(),
            may_lack_noise: false,
            serial_days: false,
            has_scans: false,
            time_zone: None,
            time_wrap: Wrap::Unknown,
            not_before: None,
            encoding: None,
            missing: Missing::default(),
            geodetic: None,
            scalings: Vec::new(),
        }
    }

    /// The topic of a bag, of ROS 2 or of an MQTT broker that has the readings.
    pub fn topic(&self) -> Option<&str> {
        self.topic.name.as_deref()
    }

    /// The same for one topic of a bag.
    pub fn with_topic(mut self, topic: &str) -> Self {
        self.topic.name = Some(topic.into());
        self
    }

    /// The landmarks that its rows may name. A file of them is read now.
    pub fn landmarks(&self) -> Result<Option<Arc<Landmarks>>, LogError> {
        self.landmarks
            .as_ref()
            .map(|(column, table)| match table {
                LandmarkTable::Listed(landmarks) => Ok(landmarks.clone()),
                LandmarkTable::File(path) => Landmarks::read(path, column, self).map(Arc::new),
            })
            .transpose()
    }

    /// Says that the rows follow a reading of this time, so that a clock that wraps is counted on from there.
    pub fn resume_at(&mut self, time: Time) {
        self.not_before = Some(time);
    }

    /// Marks as missing the values of a reading from elsewhere that are NaN or are declared to mean that. A
    /// detection with such a value is left out of its scan, as a log's row would be.
    pub fn mark_missing(&self, reading: &mut Reading) {
        let marks = |component: usize| {
            self.missing.of(self
                .columns
                .names()
                .and_then(|names| names.get(component))
                .map_or("", String::as_str))
        };
        let is_missing = |component: usize, value: f64| {
            value.is_nan()
                || marks(component)
                    .iter()
                    .any(|mark| matches!(mark, Mark::Number(_)) && mark.matches("", Some(value)))
        };
        for (component, value) in reading.values.iter_mut().enumerate().take(64) {
            if is_missing(component, *value) {
                *value = 0.0;
                reading.missing |= 1 << component;
            }
        }
        if let Some(scan) = reading.scan.as_mut().map(Arc::make_mut) {
            scan.detections.retain(|own| {
                !own.values
                    .iter()
                    .enumerate()
                    .any(|(component, &value)| is_missing(component, value))
            });
        }
    }

    /// The file of landmarks, if it has one.
    pub fn landmark_path(&self) -> Option<&Path> {
        match &self.landmarks {
            Some((_, LandmarkTable::File(path))) => Some(path),
            _ => None,
        }
    }

    /// The known columns that the landmarks leave to the rows.
    fn known_in_rows(&self, landmarks: Option<&Landmarks>) -> &[String] {
        self.known_columns.get(landmarks.map_or(0, Landmarks::coordinates)..).unwrap_or_default()
    }

    /// The names of the columns of a log that has no header, in order.
    #[doc(hidden)]
    pub fn implied_columns(&self) -> Result<Vec<String>, LogError> {
        Ok(self.implied_header(self.columns.labels(), self.landmarks()?.as_deref()))
    }

    /// The names that a row with no header has, in order. `values` are those of the reading.
    fn implied_header(&self, values: Vec<String>, landmarks: Option<&Landmarks>) -> Vec<String> {
        [self.time_column.clone().unwrap_or("time".into())]
            .into_iter()
            .chain(self.target_column.clone())
            .chain(values)
            .chain(own_noise::OwnNoise::of(self).into_iter().flat_map(|(.., names)| names.to_vec()))
            .chain(self.landmarks.iter().map(|(column, _)| column.clone()))
            .chain(self.known_in_rows(landmarks).iter().cloned())
            .collect()
    }

    /// How many cells of a row are names rather than numbers.
    fn names_per_row(&self) -> usize {
        usize::from(self.target_column.is_some()) + usize::from(self.landmarks.is_some())
    }

    fn error(&self, line: Option<usize>, message: impl ToString) -> LogError {
        LogError { path: self.path.clone(), line, message: message.to_string() }
    }
}
