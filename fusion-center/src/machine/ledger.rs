//! What the center must remember beside the events themselves.

use std::collections::BTreeMap;

use millman_estimation::{Action, Time};
use serde::{Deserialize, Serialize};

use crate::history::just_after;

/// Incarnations of one sensor whose sequence numbers are remembered.
const INCARNATIONS: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// When the prior holds.
    pub start: Option<Time>,
    /// No event before this time is taken any more. It never goes back.
    pub horizon: Time,
    /// In a commit: every target has folded the events before this time into its base.
    pub cut: Time,
    /// The time of the newest report.
    pub newest: Option<Time>,
    /// The Unix time at which that report arrived.
    pub newest_arrival: Time,
    pub revision: u64,
    pub accounts: Vec<Account>,
    /// Those that a target which is yet to appear must know of, oldest first.
    #[serde(default)]
    pub decisions: Vec<Decision>,
}

/// An operator's action.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub time: Time,
    pub sensor: usize,
    pub action: Action,
    pub revision: u64,
}

/// One sensor's page in the ledger.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Account {
    /// Recent incarnations, each with its last sequence number. The current one is last.
    cursors: Vec<(u64, u64)>,
    /// The incarnation that last spoke, and the number of the newest report that it had made.
    announced: Option<(u64, u64)>,
    /// No later report of the sensor is older than this.
    pub progress: Option<Time>,
    /// The time of its last report, and how many of its reports have that time.
    pub last_report: Option<(Time, u32)>,
    pub finished: bool,
    /// Seconds of its clock per real second. Zero for a replay, `None` before it first connects.
    pub speed: Option<f64>,
    /// Whether it was added to the scenario after the start.
    pub latecomer: bool,
    pub reports: u64,
    pub losses: BTreeMap<Loss, u64>,
}

/// Why a reading had no effect on the estimate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Loss {
    /// The node could not use it.
    Skipped,
    /// It failed the node's gate.
    Outlier,
    /// The sensor's formula was undefined.
    Undefined,
    /// Its report never came: the sequence numbers have a gap.
    Dropped,
    /// Its time had been settled already.
    Late,
    /// Its time was far ahead of the other nodes'.
    Ahead,
    Malformed,
    /// Too many reports had that same time.
    Flood,
    /// Its target was new, and past the limit of targets.
    Surplus,
}

impl Loss {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Ledger {
    pub fn new(start: Option<Time>) -> Self {
        let (horizon, cut, newest_arrival) = (Time::MIN, Time::MIN, Time::ZERO);
        Self {
            start,
            horizon,
            cut,
            newest: None,
            newest_arrival,
            revision: 0,
            accounts: Vec::new(),
            decisions: Vec::new(),
        }
    }

    /// Adds a decision, and drops the settled ones that others have overruled.
    pub fn decide(&mut self, decision: Decision) {
        let settled: BTreeMap<_, _> = self
            .decisions
            .iter()
            .filter(|old| old.time < self.horizon)
            .map(|old| (old.sensor, old.revision))
            .collect();
        self.decisions
            .retain(|old| settled.get(&old.sensor).is_none_or(|&last| old.revision >= last));
        self.decisions.push(decision);
    }

    /// From when a sensor that leaves the scenario now is retired.
    pub fn retirement(&self) -> Time {
        self.newest.map_or(Time::MIN, just_after).max(self.horizon)
    }

    pub fn extend(&mut self, sensors: usize) {
        let latecomer = !self.accounts.is_empty() && self.start.is_some();
        self.accounts.resize(sensors, Account { latecomer, ..Account::default() });
    }
}

impl Account {
    /// The last sequence number of an incarnation, or zero.
    pub fn cursor(&self, incarnation: u64) -> u64 {
        self.cursors
            .iter()
            .rfind(|(other, _)| *other == incarnation)
            .map_or(0, |(_, sequence)| *sequence)
    }

    /// Whether the last report was another incarnation's.
    pub fn has_changed_hands(&self, incarnation: u64) -> bool {
        self.cursors.last().is_some_and(|(last, _)| *last != incarnation)
    }

    /// No report of an incarnation may be older than this. A successor that reads its source
    /// again must not repeat the last report.
    pub fn earliest_for(&self, incarnation: u64) -> Option<Time> {
        let after = self.last_report.filter(|_| self.has_changed_hands(incarnation));
        self.progress.max(after.map(|(time, _)| just_after(time)))
    }

    /// Notes an incarnation's newest report. If it replaces another, gives how many reports that
    /// one had told of and never delivered.
    pub fn announce(&mut self, incarnation: u64, newest: u64) -> u64 {
        let replaced =
            self.announced.replace((incarnation, newest)).filter(|(old, _)| *old != incarnation);
        replaced.map_or(0, |(old, newest)| newest.saturating_sub(self.cursor(old)))
    }

    pub fn move_cursor(&mut self, incarnation: u64, sequence: u64) {
        if self.has_changed_hands(incarnation) {
            self.progress = self.earliest_for(incarnation);
        }
        self.cursors.retain(|(other, _)| *other != incarnation);
        if self.cursors.len() == INCARNATIONS {
            self.cursors.remove(0);
        }
        self.cursors.push((incarnation, sequence));
    }

    /// Counts losses, and gives the total of that kind.
    pub fn lose(&mut self, loss: Loss, count: u64) -> u64 {
        let total = self.losses.entry(loss).or_default();
        *total = total.saturating_add(count);
        *total
    }
}
