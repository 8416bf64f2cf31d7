//! What goes into a local filter.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Detection, Matrix, Scan, Target, Time, Vector, limits};

/// What a sensor read at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reading {
    /// When it was taken.
    pub time: Time,
    /// One per component of its sensor.
    pub values: Vector,
    /// Bit k is set if component k was not read. Its value is then ignored.
    pub missing: u64,
    /// This reading's own noise variances, in place of the sensor's noise.
    pub variances: Option<Box<Vector>>,
    /// What it is about. It has no name unless the model has many targets.
    #[serde(default, skip_serializing_if = "Target::is_unnamed")]
    pub target: Target,
    /// This reading's own noise covariance, in place of `variances` and of the sensor's noise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Box<Matrix>>,
    /// One value for each of its sensor's [known](crate::Sensor::known) names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub known: Option<Box<Vector>>,
    /// In place of `values`, if its sensor has a [detector](crate::Sensor::detector).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scan: Option<Arc<Scan>>,
}

impl Reading {
    /// A whole reading of an only target, with its sensor's own noise.
    #[inline]
    pub fn new(time: Time, values: impl Into<Vector>) -> Self {
        Self {
            time,
            values: values.into(),
            missing: 0,
            variances: None,
            target: Target::default(),
            covariance: None,
            known: None,
            scan: None,
        }
    }

    /// All of a sensor's detections of one time, of which there may be none.
    pub fn of_scan(time: Time, detections: impl IntoIterator<Item = Detection>) -> Self {
        let scan = Scan { detections: detections.into_iter().collect() };
        Self { scan: Some(scan.into()), ..Self::new(time, Vector::default()) }
    }

    /// Its scan's detections. There are none if it is no scan.
    pub fn detections(&self) -> &[Detection] {
        self.scan.as_ref().map_or(&[], |scan| &scan.detections)
    }

    /// Refuses a scan that comes too soon after one of its sensor at the time `last`.
    #[inline]
    pub fn check_follows(&self, last: Time) -> Result<(), Skip> {
        // Clocks stamp in bursts, so a small scan may come at any later time.
        const SMALL: usize = 100;
        let count = self.detections().len();
        if self.scan.is_some() && self.time == last {
            Err(Skip::RepeatedScan)
        } else if count > SMALL
            && count as f64 > limits::DETECTION_RATE * self.time.seconds_since(last)
        {
            Err(Skip::TooManyDetectionsPerSecond)
        } else {
            Ok(())
        }
    }

    /// One detection of its scan, as a reading of one target.
    pub fn of_detection(&self, detection: &Detection) -> Self {
        let Detection { values, covariance } = detection.clone();
        Self { covariance, known: self.known.clone(), ..Self::new(self.time, values) }
    }

    /// The same reading with these known values.
    pub fn with_known(self, known: impl Into<Vector>) -> Self {
        Self { known: Some(Box::new(known.into())).filter(|known| !known.is_empty()), ..self }
    }

    /// Its known values, of which there may be none.
    #[inline]
    pub fn known_values(&self) -> &[f64] {
        self.known.as_ref().map_or(&[], |known| known)
    }

    /// Whether it brings its own variances or covariance.
    pub fn has_own_noise(&self) -> bool {
        self.variances.is_some() || self.covariance.is_some()
    }

    pub(crate) fn own_noise(&self) -> Option<Matrix> {
        let diagonal = || self.variances.as_ref().map(|variances| Matrix::from_diagonal(variances));
        self.covariance.as_deref().cloned().or_else(diagonal)
    }

    /// Whether a component was read.
    pub fn has(&self, component: usize) -> bool {
        self.missing.checked_shr(component as u32).unwrap_or(0) & 1 == 0
    }

    /// How many components were read.
    #[inline(always)]
    pub fn degrees(&self) -> usize {
        match self.missing {
            0 => self.values.len(),
            _ => (0..self.values.len()).filter(|&component| self.has(component)).count(),
        }
    }
}

/// Why a reading never reached a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Skip {
    /// It has more or fewer values than its sensor has components.
    #[error("it has the wrong number of values")]
    WrongSize,
    /// Every value is missing, or one is out of range.
    #[error("it has no value, or one that is not finite or is larger than 1e50")]
    NotFinite,
    /// Its own variances are unusable.
    #[error("its own variances are not one non-negative number per value")]
    BadVariance,
    /// It is older than the prior.
    #[error("it is from before `state.time`")]
    BeforeStart,
    /// It is older than one that the filter has had.
    #[error("it is older than the reading before it")]
    OutOfOrder,
    /// Discrete dynamics have no state at its time.
    #[error(
        "it falls between the steps of the discrete dynamics: \
         shorten `dynamics.step`, set `state.time` on a step, or use continuous dynamics"
    )]
    BetweenSteps,
    /// The model has many targets, and it names none.
    #[error("it names no target, and the scenario has [targets]")]
    NoTarget,
    /// The model has only one target, and it names one.
    #[error("it names a target, and the scenario has no [targets]")]
    UnexpectedTarget,
    /// It is an outside tracker's, and lacks a state or its covariance.
    #[error("an outside tracker's estimate needs every state, and `noise` or `noise_columns`")]
    Incomplete,
    /// Its own covariance is unusable.
    #[error(
        "its own covariance is not symmetric and semi-definite with one row per value, or comes with variances too"
    )]
    BadCovariance,
    /// Its known values are unusable.
    #[error("it does not have one finite number for each of its sensor's `known` columns")]
    BadKnown,
    /// Its sensor reports scans, and it is none.
    #[error("it is not a scan, and the scenario has [tracks]")]
    NotAScan,
    /// It is a scan, and its sensor reports none.
    #[error("it is a scan, and the scenario has no [tracks]")]
    UnexpectedScan,
    /// Its scan is too large.
    #[error(
        "its scan is past the limit of {} detections or {} numbers",
        limits::DETECTIONS,
        limits::SCAN_NUMBERS
    )]
    TooManyDetections,
    /// Its scan follows the last too soon for its size.
    #[error("its scan is past the limit of {} detections a second", limits::DETECTION_RATE)]
    TooManyDetectionsPerSecond,
    /// Its sensor has reported a scan of that time.
    #[error(
        "there has been a scan of that time, and all detections of one time belong in one scan"
    )]
    RepeatedScan,
}
