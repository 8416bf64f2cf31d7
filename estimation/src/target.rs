//! Many things that move alike, each with a state of its own.

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use millman_records::{Stored, format1};
use serde::{Deserialize, Serialize};

use crate::{Time, limits};

/// The name of what a reading is about. It is empty where a model has only one target.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Target(Option<Arc<str>>);

/// Why a text is not a [`Target`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a target's name may have at most {} bytes, and no control characters",
    limits::TARGET_NAME
)]
#[non_exhaustive]
pub struct ParseTargetError;

impl Target {
    /// Its name, which is empty for an only target.
    pub fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or_default()
    }

    /// Whether it stands for a model's only target.
    pub fn is_unnamed(&self) -> bool {
        self.0.is_none()
    }
}

impl FromStr for Target {
    type Err = ParseTargetError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        if name.len() > limits::TARGET_NAME || name.contains(char::is_control) {
            return Err(ParseTargetError);
        }
        Ok(Self((!name.is_empty()).then(|| name.into())))
    }
}

impl Stored for Target {
    type Record = format1::Target;

    fn to_record(&self) -> Self::Record {
        self.0.as_deref().map(Into::into)
    }

    fn from_record(name: Self::Record) -> Self {
        Self(name.map(Into::into))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(formatter)
    }
}

/// How targets come and go. The prior holds for each at its first reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Targets {
    /// After so long without a reading a target expires, and a later reading starts it afresh.
    pub idle: Duration,
    /// How many a node or a center follows at once.
    pub limit: usize,
}

impl Targets {
    /// Whether a target whose last reading was at `last` has expired by `time`.
    pub fn has_expired(&self, last: Time, time: Time) -> bool {
        time.since(last) > self.idle
    }
}

impl Default for Targets {
    fn default() -> Self {
        Self { idle: Duration::from_secs(60), limit: 10_000 }
    }
}
