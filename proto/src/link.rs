//! What a node and its center say to each other, free of protobuf.
//!
//! Each field is described in `millman/v1/ingest.proto`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use millman_estimation::{Fingerprint, Guidance, Report, Target, Time};
use serde::{Deserialize, Serialize};

/// How many reports a node may have sent and not had acknowledged.
pub const IN_FLIGHT: usize = 1024;
/// In place of the time from which a driver should resume, it asks for all that the driver has.
pub const WHOLE_BACKLOG: Time = Time::MIN;
/// A node says something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// The system's clock, for the shells around the state machines.
pub fn unix_now() -> Time {
    Time::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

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
#[derive(Clone, Debug, Serialize, Deserialize)]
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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    pub sequence: u64,
    pub refusal: Option<String>,
    pub finished: bool,
}
