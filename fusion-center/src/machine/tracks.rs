//! The histories of the targets that this center fuses, and how targets come and go.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use millman_estimation::{Fusion, Model, Target, Time};

use super::{Center, Now, ledger::Decision};
use crate::{
    history::{Event, EventKind, History},
    journal::Base,
};

/// One target.
pub(crate) struct Track {
    pub history: History,
    /// Events before this time have been folded into the history's base.
    pub cut: Time,
    /// Whether it is in the queue to be refreshed.
    pub is_queued: bool,
    /// When its nodes next get guidance in case they need to anchor.
    pub anchoring_due: Option<Duration>,
    /// The sensors that were isolated at its last refresh.
    pub isolated: Vec<usize>,
}

impl Track {
    pub fn new(model: &Model, Base { cut, fusion }: Base) -> Self {
        Self {
            history: History::new(model, fusion),
            cut,
            is_queued: false,
            anchoring_due: None,
            isolated: Vec::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct Tracks {
    pub all: HashMap<Target, Track>,
    /// The targets by their cuts.
    pub by_cut: BTreeSet<(Time, Target)>,
    /// Named targets with more events than the settings allow.
    pub crowded: BTreeSet<Target>,
    /// Named targets with new events, each with when the first of them came.
    pub changed: VecDeque<(Duration, Target)>,
    /// Targets with late events that are not in their places yet.
    unmerged: Vec<Target>,
}

impl Tracks {
    pub fn insert(&mut self, target: Target, mut track: Track) {
        self.remove(&target);
        track.is_queued = false;
        self.by_cut.insert((track.cut, target.clone()));
        self.all.insert(target, track);
    }

    fn remove(&mut self, target: &Target) -> bool {
        let Some(track) = self.all.remove(target) else { return false };
        self.by_cut.remove(&(track.cut, target.clone()));
        self.crowded.remove(target);
        if self.changed.len() > 2 * self.all.len() {
            self.changed.retain(|(_, target)| self.all.contains_key(target));
        }
        true
    }

    /// The history of a model's only target, once the start is known.
    pub fn only(&self) -> Option<&History> {
        self.all.get(&Target::default()).map(|track| &track.history)
    }

    /// Passes over an event of a target that is not here, or from before its cut.
    fn add(&mut self, now: Now, model: &Model, most: usize, target: &Target, event: Event) {
        let Some(track) = self.all.get_mut(target).filter(|track| track.cut <= event.time) else {
            return;
        };
        if track.history.add(model, event) {
            self.unmerged.push(target.clone());
        }
        if target.is_unnamed() {
            return;
        }
        if !std::mem::replace(&mut track.is_queued, true) {
            self.changed.push_back((now.steady, target.clone()));
        }
        if track.history.len() > most.saturating_add((most / 7).max(33)) {
            self.crowded.insert(target.clone());
        }
    }

    pub fn merge(&mut self) {
        for target in self.unmerged.drain(..) {
            self.all.get_mut(&target).into_iter().for_each(|track| track.history.merge());
        }
    }
}

impl Center {
    /// Puts an event into its target's history. An action goes into every target's.
    pub(super) fn file(&mut self, now: Now, event: Event) {
        let most = self.settings.max_reports;
        match &event.kind {
            EventKind::Report(report) => {
                let target = report.reading.target.clone();
                if !target.is_unnamed() && self.census.note(&target, event.time, event.serial) {
                    self.open_track(now, &target);
                }
                self.tracks.add(now, &self.model, most, &target, event);
            }
            EventKind::Action(_) => {
                let targets: Vec<_> =
                    self.tracks.by_cut.iter().map(|(_, target)| target.clone()).collect();
                targets.iter().for_each(|target| {
                    self.tracks.add(now, &self.model, most, target, event.clone())
                });
            }
        }
    }

    /// A target that has not appeared, after the operators' decisions before `time`.
    pub(super) fn newcomer(&self, time: Time) -> Fusion {
        let mut fusion = Fusion::new(&self.model);
        for decision in self.ledger.decisions.iter().filter(|decision| decision.time < time) {
            fusion.act(&self.model, decision.sensor, decision.time, decision.action);
        }
        fusion
    }

    fn open_track(&mut self, now: Now, target: &Target) {
        if !self.partitions.has(target) {
            return;
        }
        // The cut also keeps the journal's events of an earlier target of this name out.
        let cut = self.ledger.horizon.max(self.model.start());
        let base = Base { cut, fusion: Arc::new(self.newcomer(cut)) };
        self.commits.rebase(target, Some(&base));
        self.tracks.insert(target.clone(), Track::new(&self.model, base));
        for &Decision { time, sensor, action, .. } in &self.ledger.decisions {
            let event = Event { time, sensor, kind: EventKind::Action(action), serial: 0 };
            self.tracks.add(now, &self.model, self.settings.max_reports, target, event);
        }
    }

    /// Whether a report's target is known or can be taken on. At the limit, the target that
    /// expired first gives up its place.
    pub(super) fn make_room(&mut self, target: &Target) -> bool {
        let is_full = |center: &Self| {
            center.model.targets().is_some_and(|targets| center.census.len() >= targets.limit)
        };
        !is_full(self) || self.census.get(target).is_some() || self.forget_one(Time::MAX)
    }

    /// Forgets a target that has expired for good, and whose last report is before `time`.
    pub(super) fn forget_one(&mut self, time: Time) -> bool {
        let bound =
            self.model.targets().map(|targets| time.min(self.ledger.horizon - targets.idle));
        let Some(target) = bound.and_then(|bound| self.census.pop_before(bound)) else {
            return false;
        };
        if self.tracks.remove(&target) {
            self.commits.rebase(&target, None);
        }
        true
    }
}
