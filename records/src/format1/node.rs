//! What a node keeps in its data directory. Its log is of `millman.v1.Batch` messages.

use serde::{Deserialize, Serialize};

use super::{LocalFilter, Time};

#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub sensor: String,
    pub fingerprint: Fingerprint,
    pub start: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub struct Fingerprint {
    pub state: u64,
    pub dynamics: u64,
    pub sensor: u64,
}

#[derive(Serialize, Deserialize)]
pub struct NodeState {
    pub incarnation: u64,
    /// The start, and the only target's filter. With named targets that filter is not used.
    pub filter: Option<(Time, LocalFilter)>,
    pub sequence: u64,
    pub acknowledged: u64,
    pub position: Option<(Time, u64)>,
    #[serde(default)]
    pub reached: Option<Time>,
    pub skipped: u64,
}
