//! Group commits: what a center gives its journal, and what it restarts from.

use std::{collections::BTreeMap, sync::Arc};

use millman_estimation::{Fusion, Target, Time};
use millman_records::{format1, stored_as};

use super::{admission::Ledger, event::Event};

/// A target's fusion with all its events before a time, its cut. The history goes on from it.
#[derive(Clone, Debug)]
pub struct Base {
    pub cut: Time,
    pub fusion: Arc<Fusion>,
}

stored_as!(struct Base => format1::Base { cut, fusion });

/// What must be durable before the center acknowledges more.
#[derive(Clone, Debug)]
pub struct Commit {
    pub ledger: Ledger,
    /// In the order of their arrival.
    pub events: Vec<Event>,
    /// The bases that have moved. `None` for a target that is gone.
    pub bases: BTreeMap<Target, Option<Base>>,
}

/// The sum of the commits so far: what a center restarts from. Its size is bounded by the
/// history window, so restarting takes no longer after a year than after an hour.
#[derive(Clone, Debug, Default)]
pub struct Saved {
    pub ledger: Option<Ledger>,
    pub bases: BTreeMap<Target, Base>,
    pub events: Vec<Event>,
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

/// Gathers changes while one commit is being written, to be the next.
#[derive(Clone, Default)]
pub(super) struct Commits {
    /// The ledger as the journal has it. `None` if there is no journal, and then nothing is kept.
    durable: Option<Ledger>,
    /// The ledger of the commit that is under way.
    writing: Option<Ledger>,
    events: Vec<Event>,
    bases: BTreeMap<Target, Option<Base>>,
    has_changes: bool,
}

impl Commits {
    pub fn new(durable: Option<Ledger>) -> Self {
        Self { durable, ..Self::default() }
    }

    pub fn durable(&self) -> Option<&Ledger> {
        self.durable.as_ref()
    }

    /// Notes that the ledger has changed.
    pub fn touch(&mut self) {
        self.has_changes = self.durable.is_some();
    }

    pub fn add(&mut self, event: &Event) {
        self.events.extend(self.durable.is_some().then(|| event.clone()));
        self.touch();
    }

    /// `None` for a target that is gone.
    pub fn rebase(&mut self, target: &Target, base: Option<&Base>) {
        self.bases.extend(self.durable.is_some().then(|| (target.clone(), base.cloned())));
        self.touch();
    }

    pub fn unwritten_events(&self) -> usize {
        self.events.len()
    }

    pub fn unwritten_bases(&self) -> usize {
        self.bases.len()
    }

    pub fn is_due(&self) -> bool {
        self.has_changes && self.writing.is_none()
    }

    /// The next commit, if one is due. `cut` is the oldest of all targets', if there are any.
    pub fn begin(&mut self, ledger: &Ledger, cut: Option<Time>) -> Option<Commit> {
        if !self.is_due() {
            return None;
        }
        let ledger = Ledger { cut: cut.unwrap_or(ledger.watermark), ..ledger.clone() };
        (self.writing, self.has_changes) = (Some(ledger.clone()), false);
        Some(Commit {
            ledger,
            events: std::mem::take(&mut self.events),
            bases: std::mem::take(&mut self.bases),
        })
    }

    /// The commit that was under way is durable.
    pub fn end(&mut self) {
        if let Some(ledger) = self.writing.take() {
            self.durable = Some(ledger);
        }
    }
}

#[cfg(test)]
mod tests {
    use millman_estimation::Action;

    use super::*;
    use crate::center::EventKind;

    fn event(serial: u64) -> Event {
        Event { time: Time::ZERO, sensor: 0, kind: EventKind::Action(Action::Isolate), serial }
    }

    fn at_revision(revision: u64) -> Ledger {
        Ledger { revision, ..Ledger::new(None) }
    }

    #[test]
    fn what_comes_during_a_commit_waits_for_the_next_and_is_not_durable_before() {
        let mut commits = Commits::new(Some(at_revision(0)));
        commits.add(&event(1));
        assert_eq!(commits.begin(&at_revision(1), None).unwrap().events.len(), 1);
        [2, 3].map(event).iter().for_each(|event| commits.add(event));
        assert!(commits.begin(&at_revision(3), None).is_none());
        assert_eq!(commits.durable().unwrap().revision, 0);

        commits.end();
        assert_eq!(commits.durable().unwrap().revision, 1);
        assert_eq!(commits.begin(&at_revision(3), None).unwrap().events.len(), 2);
        commits.end();
        assert!(!commits.is_due());
    }

    #[test]
    fn without_a_journal_nothing_piles_up() {
        let mut commits = Commits::new(None);
        commits.add(&event(1));
        commits.rebase(&Target::default(), None);
        assert!(!commits.is_due() && commits.events.is_empty() && commits.unwritten_bases() == 0);
    }
}
