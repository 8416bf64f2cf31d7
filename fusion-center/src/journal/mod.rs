//! What the center keeps so that it can resume after a crash.

pub(crate) mod events;
pub(crate) mod jetstream;
mod roster;
mod sqlite;

use std::{collections::BTreeMap, sync::Arc};

use millman_estimation::{Fusion, Target, Time};
use serde::{Deserialize, Serialize};

pub use self::jetstream::JetStreamOptions;
pub(crate) use self::{roster::Roster, sqlite::Directory};
use crate::{Event, machine::Ledger};

/// A target's fusion with all its events before a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Base {
    pub cut: Time,
    pub fusion: Arc<Fusion>,
}

/// What must be durable before the center acknowledges more.
#[derive(Clone, Debug)]
pub struct Commit {
    pub(crate) ledger: Ledger,
    pub(crate) events: Vec<Event>,
    /// Those that have moved. `None` for a target that is gone.
    pub(crate) bases: BTreeMap<Target, Option<Base>>,
}

impl Commit {
    /// In the order of their arrival.
    pub fn events(&self) -> &[Event] {
        &self.events
    }
}

/// The sum of the commits so far: what a center restarts from. Its size is bounded by the
/// history window, so restarting takes no longer after a year than after an hour.
#[derive(Clone, Debug, Default)]
pub struct Saved {
    pub(crate) ledger: Option<Ledger>,
    pub(crate) bases: BTreeMap<Target, Base>,
    pub(crate) events: Vec<Event>,
}

impl Saved {
    /// What a journal holds after one more commit.
    pub fn apply(&mut self, commit: Commit) {
        self.events.extend(commit.events);
        if !commit.bases.is_empty() {
            self.events.retain(|event| event.time >= commit.ledger.cut);
        }
        for (target, base) in commit.bases {
            match base {
                Some(base) => self.bases.insert(target, base),
                None => self.bases.remove(&target),
            };
        }
        self.ledger = Some(commit.ledger);
    }
}
