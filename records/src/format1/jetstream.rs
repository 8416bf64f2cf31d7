//! What only a journal on JetStream holds: the state that its replicas have in common.
//!
//! A partition's checkpoint is a series of frames, each a kind, a little-endian 32-bit length and
//! a sealed body. The header comes first, and each target's base is followed by its events.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Base, Ledger, Report, Roster, Target, Time};

/// The kinds of frame in a checkpoint.
pub mod frame {
    /// A [`CheckpointHeader`](super::CheckpointHeader).
    pub const HEADER: u8 = b'H';
    /// A [`TargetBase`](super::TargetBase).
    pub const BASE: u8 = b'B';
    /// Events, in protobuf.
    pub const EVENTS: u8 = b'E';
}

pub type CheckpointHeader = (Shared, Admissions);
pub type TargetBase = (Target, Base);

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub position: u64,
    pub weight: u64,
    pub bytes: u64,
    pub chunks: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Configuration {
    pub scenario: String,
    pub settings: Settings,
    /// The sensors to retire. `None` for all that the scenario lacks.
    #[serde(default)]
    pub retire: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
pub struct Settings {
    pub window: Duration,
    pub max_reports: usize,
    pub silence: Duration,
    pub durable: bool,
    /// Of the rules of admission, from zero.
    #[serde(default)]
    pub edition: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Shared {
    pub progress: Progress,
    pub lines: Vec<(Session, Caller)>,
    pub roster: Roster,
    pub scenario: String,
}

#[derive(Serialize, Deserialize)]
pub struct Progress {
    pub position: u64,
    pub weight: u64,
    pub unix: Option<Time>,
    pub steady: Duration,
    pub numbers: Vec<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub sensor: usize,
    pub number: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Caller {
    pub origin: u64,
    /// One bit for each.
    pub partitions: u32,
    pub ticket: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Admissions {
    pub settings: Settings,
    pub ledger: Ledger,
    pub census: Census,
    pub peers: Vec<Peer>,
    pub clock: Clock,
    pub sessions_opened: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Census {
    pub sightings: BTreeMap<Target, Sighting>,
    pub queue: Vec<(Time, Target)>,
}

#[derive(Serialize, Deserialize)]
pub struct Sighting {
    pub last: Time,
    pub revision: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub stream: Option<Stream>,
    pub heard: Option<Duration>,
    pub claim: Option<(Time, Duration)>,
    pub held_since: Option<Duration>,
    pub runs_ahead: bool,
    pub trouble: Option<String>,
    pub vitals: Vitals,
    #[serde(default)]
    pub last_instant: LastInstant,
}

#[derive(Default, Serialize, Deserialize)]
pub struct LastInstant {
    pub reports: u32,
    pub reporters: BTreeMap<Target, Option<u64>>,
}

#[derive(Serialize, Deserialize)]
pub struct Stream {
    pub session: Session,
    pub incarnation: u64,
    pub replay: bool,
    pub welcomed: bool,
    pub held: Vec<Numbered>,
    pub unacknowledged: Vec<u64>,
    pub progress: Option<Time>,
    pub finished: bool,
    pub wants_guidance: Option<(Time, Target)>,
    pub acknowledged: Ack,
    pub refusal: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Numbered {
    pub sequence: u64,
    pub report: Report,
}

#[derive(Serialize, Deserialize)]
pub struct Ack {
    pub sequence: u64,
    pub refusal: Option<String>,
    pub finished: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Vitals {
    pub interval: Option<f64>,
    pub simultaneous: Option<f64>,
    pub innovation: Option<f64>,
    pub unguided: bool,
    pub backlog: u64,
    pub silent: Option<(String, Time)>,
}

#[derive(Serialize, Deserialize)]
pub struct Clock {
    pub agreed: Option<Fix>,
    pub newest: Option<Fix>,
    pub gap: f64,
    pub opened: Option<Duration>,
    pub first_claim: Option<Duration>,
    pub has_waiters: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Fix {
    pub time: Time,
    pub at: Duration,
    pub downtime: Duration,
}
