//! A node's filter for one target.

use serde::{Deserialize, Serialize};

use super::{Gaussian, Time, Vector};

#[derive(Serialize, Deserialize)]
pub struct LocalFilter {
    pub sensor: usize,
    pub kind: FilterKind,
}

#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "a record lives only while it is read or written")]
pub enum FilterKind {
    Kalman(KalmanFilter),
    Bounded(BoundedFilter),
    Outside(Time),
    Relay(Time),
}

#[derive(Serialize, Deserialize)]
pub struct KalmanFilter {
    pub time: Time,
    pub belief: Gaussian,
    pub prior: Option<Gaussian>,
    pub guide: Option<Gaussian>,
    pub guided_until: Option<Time>,
    pub gate: Gate,
    pub judged: Vector,
    pub cancelling: bool,
    pub lost: bool,
}

#[derive(Serialize, Deserialize)]
pub struct BoundedFilter {
    pub time: Time,
    pub mean: Vector,
}

#[derive(Serialize, Deserialize)]
pub struct Gate {
    pub rejections: u32,
}
