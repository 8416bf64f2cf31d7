//! The tracks that are made from scans.

use serde::{Deserialize, Serialize};

use super::{Fusion, Gaussian, Health, Tally, Target, Time, Vector};

#[derive(Serialize, Deserialize)]
pub struct Scene {
    pub time: Time,
    pub confirmed: Vec<ConfirmedTrack>,
    pub tentative: Vec<TentativeTrack>,
    pub sensors: Vec<Scanner>,
}

#[derive(Serialize, Deserialize)]
pub struct ConfirmedTrack {
    pub name: Target,
    pub fusion: Fusion,
    pub existence: f64,
    pub contested: u32,
}

#[derive(Serialize, Deserialize)]
pub struct TentativeTrack {
    pub origin: (usize, u64),
    pub belief: Gaussian,
    pub existence: f64,
    pub least: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Scanner {
    pub health: Health,
    pub tally: Tally,
    pub last: Option<Time>,
    pub detections: u64,
    pub floods: u32,
    pub map: ClutterMap,
}

#[derive(Serialize, Deserialize)]
pub struct ClutterMap {
    pub cells: Vec<(u64, f64)>,
    pub scans: f64,
    pub time: Time,
    pub waiting: Vec<(Time, Vector)>,
}
