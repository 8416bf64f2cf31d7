//! The fusion of one target.

use serde::{Deserialize, Serialize};

use super::{
    Acquisition, Divergence, Gate, Gaussian, Matrix, OldTrack, Reading, Scene, Symptoms, Time,
    Transition, Vector,
};

#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "a record lives only while it is read or written")]
pub enum Fusion {
    Kalman(KalmanFusion),
    Bounded(BoundedFusion),
    Modes(ModeFusion),
    Scene(Scene),
}

#[derive(Serialize, Deserialize)]
pub struct ModeFusion {
    pub modes: Vec<(f64, Gaussian)>,
    pub lead: Centralized,
    pub health: Vec<Health>,
    pub tallies: Vec<Tally>,
    pub has_begun: bool,
}

#[derive(Serialize, Deserialize)]
pub struct KalmanFusion {
    pub joint: JointCovariance,
    pub monitor: Monitor,
    pub turn: Vector,
    pub claims: Vec<Option<Claim>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub relayed: Vec<RelayedFilter>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_taken_over: bool,
}

#[derive(Serialize, Deserialize)]
pub struct RelayedFilter {
    pub gate: Gate,
    pub tally: Tally,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wrong_updates: Option<(Time, Time)>,
}

#[derive(Serialize, Deserialize)]
pub struct Tally {
    pub rejected: u64,
    pub undefined: u64,
    pub recovered: Option<Time>,
    pub nis: Option<f64>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub surplus: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flooded: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub time: Time,
    pub belief: Gaussian,
    pub unguided: bool,
}

#[derive(Serialize, Deserialize)]
pub struct JointCovariance {
    pub nodes: Vec<Option<JointNode>>,
    pub blocks: Vec<Matrix>,
    pub updates: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deferred: Option<Transition>,
}

#[derive(Serialize, Deserialize)]
pub struct JointNode {
    pub mean: Vector,
    pub pending: Option<Transition>,
    pub stamp: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wanders: Vec<Wander>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub age: f64,
}

fn is_zero<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Serialize, Deserialize)]
pub struct Wander {
    pub variance: f64,
    pub rate: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Centralized {
    pub time: Time,
    pub belief: Gaussian,
    pub prior: Option<Gaussian>,
    pub gates: Vec<Gate>,
    pub held: bool,
    #[serde(default, skip_serializing_if = "HeldInputs::is_empty")]
    pub inputs: HeldInputs,
    #[serde(default, skip_serializing_if = "Symptoms::is_empty")]
    pub symptoms: Symptoms,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acquisition: Option<Acquisition>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub divergence: Option<Divergence>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old_track: Option<OldTrack>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct HeldInputs {
    pub values: Vector,
    pub histories: Vec<InputHistory>,
}

impl HeldInputs {
    fn is_empty(&self) -> bool {
        self.values.is_empty()
    }
}

#[derive(Serialize, Deserialize)]
pub struct InputHistory {
    pub last: Time,
    pub count: u64,
    pub longest_interval: f64,
    pub mean: f64,
    pub variance: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Monitor {
    pub centralized: Centralized,
    pub shadow: Option<Shadow>,
    pub trail: Trail,
    pub records: Vec<SensorRecord>,
    #[serde(default)]
    pub seats: Seats,
    pub threshold: f64,
    pub typical: f64,
    pub untested: usize,
    #[serde(default)]
    pub awaited: Vec<usize>,
}

#[derive(Default, Serialize, Deserialize)]
pub enum Seats {
    #[default]
    All,
    Taken(Vec<usize>),
}

#[derive(Serialize, Deserialize)]
pub struct Shadow {
    pub sensor: usize,
    pub filter: Centralized,
    pub readings: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Trail {
    pub stretches: Vec<Stretch>,
}

#[derive(Serialize, Deserialize)]
pub struct Stretch {
    pub before: Centralized,
    pub entries: Vec<TrailEntry>,
}

#[derive(Serialize, Deserialize)]
pub struct TrailEntry {
    pub sensor: usize,
    pub reading: Reading,
    pub trusted: bool,
    pub plausible: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SensorRecord {
    pub health: Health,
    pub strikes: (u32, Time),
    pub surprise: f64,
    pub rejections: u32,
    pub excess: (f64, Time),
    pub probation: (u32, f64),
}

#[derive(Serialize, Deserialize)]
pub struct Health {
    pub standing: Standing,
    pub reason: Option<Reason>,
    pub since: Time,
    pub isolations: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retracted_from: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub enum Standing {
    Healthy,
    Suspect,
    Isolated,
}

#[derive(Serialize, Deserialize)]
pub enum Reason {
    Disagrees,
    Frozen,
    Conflict,
    Outliers,
    AgreesAgain,
    Operator,
    WrongUpdates,
    Flooding,
}

#[derive(Serialize, Deserialize)]
pub enum Action {
    Isolate,
    Readmit,
}

#[derive(Serialize, Deserialize)]
pub struct BoundedFusion {
    pub time: Time,
    pub nodes: Vec<BoundedNode>,
}

#[derive(Serialize, Deserialize)]
pub struct BoundedNode {
    pub mean: Option<Vector>,
    pub blocks: Vec<Matrix>,
    pub fresh: bool,
    pub contracts: bool,
    pub health: Health,
}
