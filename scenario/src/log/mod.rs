//! Logs as instruments and spreadsheets really save them.

mod clock;
mod header;
mod layout;
mod number;
mod reader;
mod records;
mod survey;
mod truth;

use std::path::PathBuf;

use millman_estimation::Time;

pub use self::{
    clock::parse_time,
    reader::{LogReader, Row},
    survey::{Log, Readings, Survey},
    truth::Truth,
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
    /// `None` for the first column.
    pub time_column: Option<String>,
    /// The column that names each reading's target. `None` if there is only one.
    pub target_column: Option<String>,
    /// The unit of numeric times, as a power of ten of nanoseconds.
    pub time_unit: Option<i32>,
    /// As in strftime.
    pub time_format: Option<String>,
    /// Added to every time.
    pub time_offset: Time,
    /// `None` to tell it from the file.
    pub delimiter: Option<u8>,
    /// The decimal mark. `None` to tell it from the file.
    pub decimal: Option<char>,
    /// A frame, and the components that arrive as latitude and longitude.
    pub(crate) geodetic: Option<(Frame, usize, usize)>,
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
}

impl LogSpec {
    /// A file with these columns, whose layout is told from the file itself.
    pub fn new(path: impl Into<PathBuf>, columns: Columns) -> Self {
        Self {
            path: path.into(),
            columns,
            noise_columns: None,
            time_column: None,
            target_column: None,
            time_unit: None,
            time_format: None,
            time_offset: Time::ZERO,
            delimiter: None,
            decimal: None,
            geodetic: None,
        }
    }

    fn error(&self, line: Option<usize>, message: impl ToString) -> LogError {
        LogError { path: self.path.clone(), line, message: message.to_string() }
    }
}
