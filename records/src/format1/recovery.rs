//! What a centralized filter keeps while its estimate is in doubt.

use serde::{Deserialize, Serialize};

use super::{Centralized, Gaussian, HeldInputs, Reading, Time, Vector};

#[derive(Default, Serialize, Deserialize)]
pub struct Symptoms {
    pub sensors: Vec<SensorSymptoms>,
    pub readings: u64,
    pub imprecise_until: u64,
    pub skew: Skew,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Skew {
    pub sums: Vec<(f64, f64)>,
}

impl Symptoms {
    /// The count of readings matters only beside the others.
    pub(super) fn is_empty(&self) -> bool {
        self.sensors.is_empty()
            && self.skew.sums.is_empty()
            && self.imprecise_until <= self.readings
    }
}

#[derive(Serialize, Deserialize)]
pub struct SensorSymptoms {
    pub sensor: usize,
    pub last: u64,
    pub excess: f64,
    pub curved: u32,
    pub company: Vec<usize>,
    pub beyond_turn: bool,
    pub was_gross: bool,
    pub witnesses: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct ReadingBatch {
    pub time: Time,
    pub start: Gaussian,
    pub inputs: HeldInputs,
    pub entries: Vec<(usize, Reading)>,
    pub minima: Vec<Vec<Vector>>,
}

#[derive(Serialize, Deserialize)]
pub struct Acquisition {
    pub batch: ReadingBatch,
    pub unsolved: usize,
    #[serde(default)]
    pub misses: u32,
    pub sums: (f64, f64),
}

#[derive(Serialize, Deserialize)]
pub struct Divergence {
    pub batch: Option<ReadingBatch>,
    pub nis: (f64, f64),
    pub far_off: Vec<usize>,
    pub solved: usize,
    pub failures: u32,
    pub pause: u32,
}

#[derive(Serialize, Deserialize)]
pub struct OldTrack {
    pub filter: Box<Centralized>,
    pub sensor: usize,
    pub fitting: u32,
    pub is_upheld: bool,
}
