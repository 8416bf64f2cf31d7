//! What a node and its center say to each other, free of protobuf.
//!
//! Each field is described in `millman/v1/ingest.proto`. This crate is internal to Millman: its
//! interface may change in any release.

use std::{sync::Arc, time::Duration};

use millman_estimation::{Fingerprint, Guidance, Report, Target, Time};
use millman_records::{format1, stored_as};

/// How many reports a node may have sent and not had acknowledged.
pub const IN_FLIGHT: usize = 1024;
/// A node says something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Uplink {
    Hello(Hello),
    Batch(Batch),
}

#[derive(Clone, Debug)]
pub enum Downlink {
    Welcome(Welcome),
    Ack(Ack),
    Guidance(Arc<Guidance>),
}

#[derive(Clone, Debug)]
pub struct Hello {
    pub sensor: String,
    pub incarnation: u64,
    pub fingerprint: Fingerprint,
    pub replay: bool,
}

#[derive(Clone, Debug)]
pub struct Welcome {
    pub start: Time,
    pub acknowledged: u64,
    pub rejoin: bool,
    pub last_report: Option<Time>,
    pub now: Time,
}

/// A report and its sequence number.
#[derive(Clone, Debug)]
pub struct Numbered {
    pub sequence: u64,
    pub report: Arc<Report>,
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub reports: Vec<Numbered>,
    pub progress: Option<Time>,
    pub finished: bool,
    /// The target for which it wants guidance, if it does.
    pub wants_guidance: Option<Target>,
    pub speed: Option<f64>,
    pub skipped: u64,
    pub backlog: u64,
    pub newest: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    pub sequence: u64,
    pub refusal: Option<String>,
    pub finished: bool,
}

/// Where a source that keeps a backlog should resume for a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    /// At the first reading that no node has been given.
    Unserved,
    /// At the oldest reading that it has.
    WholeBacklog,
    /// At the readings of this time, which are the last that the node has had.
    From(Time),
}

impl Resume {
    /// As the `since_ns` of a driver's request.
    pub fn to_nanos(self) -> Option<i64> {
        match self {
            Self::Unserved => None,
            Self::WholeBacklog => Some(i64::MIN),
            Self::From(time) => Some(time.nanos()),
        }
    }

    pub fn from_nanos(since: Option<i64>) -> Self {
        match since {
            None => Self::Unserved,
            Some(i64::MIN) => Self::WholeBacklog,
            Some(nanos) => Self::From(Time::from_nanos(nanos)),
        }
    }
}

stored_as!(struct Numbered => format1::Numbered { sequence, report });
stored_as!(struct Ack => format1::Ack { sequence, refusal, finished });
