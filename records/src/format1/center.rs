//! What a center keeps in either kind of journal.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Action, Fusion, Time};

#[derive(Serialize, Deserialize)]
pub struct Base {
    pub cut: Time,
    pub fusion: Fusion,
}

#[derive(Serialize, Deserialize)]
pub struct Roster {
    pub scenarios: Vec<String>,
    pub members: Vec<Member>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub scenario: usize,
    pub retired: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub struct Ledger {
    pub start: Option<Time>,
    pub horizon: Time,
    pub cut: Time,
    pub newest: Option<Time>,
    pub newest_arrival: Time,
    pub revision: u64,
    pub accounts: Vec<Account>,
    #[serde(default)]
    pub decisions: Vec<Decision>,
}

#[derive(Serialize, Deserialize)]
pub struct Decision {
    pub time: Time,
    pub sensor: usize,
    pub action: Action,
    pub revision: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Account {
    pub cursors: Vec<(u64, u64)>,
    pub announced: Option<(u64, u64)>,
    pub progress: Option<Time>,
    pub last_report: Option<(Time, u32)>,
    pub finished: bool,
    pub speed: Option<f64>,
    pub latecomer: bool,
    pub reports: u64,
    pub losses: BTreeMap<Loss, u64>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Loss {
    Skipped,
    Outlier,
    Undefined,
    Dropped,
    Late,
    Ahead,
    Malformed,
    Flood,
    Surplus,
}
