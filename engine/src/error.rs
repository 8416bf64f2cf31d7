use millman_estimation::{Request, Rule, Skip, Target, Time};
use millman_scenario::LogError;

use crate::center::QueryError;

/// Why a reading cannot be taken, or an estimate cannot be had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The scenario has no sensor of this name or number.
    #[error("there is no sensor `{0:.80}`")]
    UnknownSensor(String),
    /// The reading is of no use to its sensor's filter.
    #[error("{place}: the reading at {time} cannot be used, because {why}")]
    Unusable {
        /// Its sensor, or its file and line.
        place: String,
        /// The reading's time.
        time: Time,
        /// What is wrong with it.
        why: Skip,
    },
    /// The time of a reading or of a question is before the history window.
    #[error("{time} is before the history window, which starts at {oldest}")]
    TooOld {
        /// The time that was given.
        time: Time,
        /// The earliest that can be.
        oldest: Time,
    },
    /// There has been no reading, and the scenario has no `state.time`.
    #[error("there is no estimate yet: the first reading will fix the time of the prior")]
    NotStarted,
    /// No recent reading names this target.
    #[error("there is no target `{0}`: it has had no reading, or none for a long time")]
    UnknownTarget(Target),
    /// The request has no meaning, or is past a limit. The text says what to ask instead.
    #[error("{0}")]
    Request(String),
    /// The mathematics has no answer.
    #[error(transparent)]
    Estimation(#[from] millman_estimation::Error),
    /// A row of a [`Run`](crate::Run) has no estimate.
    #[error("there is no estimate for {0}: {1}")]
    NoRow(Time, Box<Error>),
    /// A [`Source`](crate::Source) cannot be read.
    #[error(transparent)]
    Source(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// Whether the target, or the one sensor that was asked about, just was not there at the time.
    pub fn is_absence(&self, request: &Request) -> bool {
        use millman_estimation::Error::{Absent, NoEstimate};
        matches!(
            (self, &request.rule),
            (Self::UnknownTarget(_) | Self::Estimation(Absent), _)
                | (Self::Estimation(NoEstimate), Rule::Local(_))
        )
    }
}

impl From<LogError> for Error {
    fn from(error: LogError) -> Self {
        Self::Source(error.into())
    }
}

#[doc(hidden)]
impl From<QueryError> for Error {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::NotStarted => Self::NotStarted,
            QueryError::TooOld { time, oldest } => Self::TooOld { time, oldest },
            QueryError::UnknownTarget(target) => Self::UnknownTarget(target),
            QueryError::Estimation(error) => Self::Estimation(error),
            other => Self::Request(other.to_string()),
        }
    }
}
