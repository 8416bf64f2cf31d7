//! What the center keeps so that it can resume after a crash.

mod roster;
mod sqlite;

use std::sync::Arc;

use millman_estimation::Fusion;

pub(crate) use self::sqlite::Journal;
use crate::{Event, machine::Ledger};

/// What must be durable before the center acknowledges more.
#[derive(Clone, Debug)]
pub struct Commit {
    pub(crate) ledger: Ledger,
    pub(crate) events: Vec<Event>,
    /// A new checkpoint with all the events before the ledger's cut.
    pub(crate) base: Option<Arc<Fusion>>,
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
    pub(crate) base: Option<Arc<Fusion>>,
    pub(crate) events: Vec<Event>,
}

impl Saved {
    /// What a journal holds after one more commit.
    pub fn apply(&mut self, commit: Commit) {
        self.events.extend(commit.events);
        if commit.base.is_some() {
            self.events.retain(|event| event.time >= commit.ledger.cut);
            self.base = commit.base;
        }
        self.ledger = Some(commit.ledger);
    }
}
