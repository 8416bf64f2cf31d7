//! Numbers, readings and reports.

use serde::{Deserialize, Serialize};

/// Nanoseconds on the readings' clock.
pub type Time = i64;
/// `None` for an only target.
pub type Target = Option<String>;
pub type Vector = Vec<f64>;

#[derive(Serialize, Deserialize)]
pub struct Matrix {
    pub rows: usize,
    pub columns: usize,
    /// Row by row.
    pub entries: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Gaussian {
    pub mean: Vector,
    pub covariance: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Transition {
    pub matrix: Matrix,
    pub offset: Vector,
    pub noise: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Reading {
    pub time: Time,
    pub values: Vector,
    pub missing: u64,
    pub variances: Option<Vector>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Target,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Matrix>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub known: Option<Vector>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scan: Option<Scan>,
}

#[derive(Serialize, Deserialize)]
pub struct Scan {
    pub detections: Vec<Detection>,
}

#[derive(Serialize, Deserialize)]
pub struct Detection {
    pub values: Vector,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Matrix>,
}

#[derive(Serialize, Deserialize)]
pub struct Observation {
    pub point: Vector,
    pub residual: Vector,
    pub matrix: Matrix,
    pub noise: Matrix,
}

#[derive(Serialize, Deserialize)]
pub struct Update {
    pub gain: Matrix,
    pub observation: Observation,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Applied,
    Rejected,
    Undefined,
    Recovered,
    Uncontracted,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub reading: Reading,
    pub mean: Vector,
    pub covariance: Option<Matrix>,
    pub anchor: Option<Update>,
    pub update: Option<Update>,
    pub outcome: Outcome,
    pub innovation: f64,
    pub unguided: bool,
}
