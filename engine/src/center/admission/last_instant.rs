//! Which targets a sensor has reported at the time of its last report.
//!
//! A sensor may report many targets at one time, and its process may change halfway through them, as an
//! outside tracker's does with each connection. Then only the targets that came before are repeats.

use std::collections::HashMap;

use millman_estimation::Target;
use millman_records::{format1, stored_as};

use super::ledger::Account;

#[derive(Clone, Default)]
pub struct LastInstant {
    /// How many reports have been noted.
    reports: u32,
    /// The incarnation that reported each target, if that is known.
    reporters: HashMap<Target, Option<u64>>,
}

impl LastInstant {
    pub fn clear(&mut self) {
        self.reports = 0;
        self.reporters.clear();
    }

    /// An only target is not noted, since any second report of it may be a repeat.
    pub fn note(&mut self, target: &Target, incarnation: Option<u64>) {
        if !target.is_unnamed() {
            self.reports += 1;
            self.reporters.insert(target.clone(), incarnation);
        }
    }

    /// Whether it has every report of that time. An older journal does not keep them.
    pub fn is_complete(&self, account: &Account) -> bool {
        account.last_report.is_some_and(|(_, count)| count == self.reports)
    }

    /// Whether another incarnation may have reported this target.
    pub fn is_repeat(&self, target: &Target, incarnation: u64) -> bool {
        self.reporters.get(target).is_some_and(|&reporter| reporter != Some(incarnation))
    }
}

stored_as!(struct LastInstant => format1::LastInstant { reports, reporters });
