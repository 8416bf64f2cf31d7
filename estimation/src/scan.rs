//! What a sensor reports when it cannot tell which target it sees.

use serde::{Deserialize, Serialize};

use crate::{Matrix, Vector, limits};

/// All that a sensor detected at one time, which may be nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scan {
    /// In any order.
    pub detections: Vec<Detection>,
}

/// A reading of some target, or of none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Detection {
    /// One per component of its sensor.
    pub values: Vector,
    /// Its own noise covariance, in place of the sensor's noise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Box<Matrix>>,
}

impl Detection {
    /// A detection with its sensor's own noise.
    pub fn new(values: impl Into<Vector>) -> Self {
        Self { values: values.into(), covariance: None }
    }
}

impl Scan {
    /// How many values and entries of covariances it holds.
    pub fn numbers(&self) -> usize {
        let own = |detection: &Detection| {
            detection.covariance.as_ref().map_or(0, |own| own.as_slice().len())
        };
        self.detections.iter().map(|detection| detection.values.len() + own(detection)).sum()
    }

    /// Whether it is too large to be taken.
    pub fn is_past_limit(&self) -> bool {
        self.detections.len() > limits::DETECTIONS || self.numbers() > limits::SCAN_NUMBERS
    }
}
