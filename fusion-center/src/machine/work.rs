//! The replays that nobody asks for: guidance, health, and moving the history window.
//!
//! Several pieces of work may run at once, which is how targets spread over the cores.

use std::{sync::Arc, time::Duration};

use millman_estimation::{Health, Model, Target, Time};

use super::{Center, Now, tracks::Track};
use crate::{
    history::{History, Replay},
    journal::Base,
};

/// How soon nodes that linearise at guidance get it, at real speed.
const GUIDANCE_PERIOD: Duration = Duration::from_millis(20);
/// How long new events wait for more, if no node is guided.
const GATHERING: Duration = Duration::from_millis(100);
/// Named targets that one piece of work refreshes, and that one rebases.
const REFRESHES: usize = 64;
const REBASES: usize = 8;
/// While so many new bases wait for the journal, no more are made.
const UNWRITTEN_BASES: usize = 32;

#[derive(Default)]
pub(super) struct Chores {
    /// The purposes of the pieces that are running.
    running: Vec<Purpose>,
    /// When the only target's newest state was last worked out, and of which revision.
    refreshed: Option<(Duration, u64)>,
    /// Each sensor's health in that state. With many targets, what operators have decided.
    pub health: Vec<Health>,
    /// How many events the last such replay went through.
    pub replay_depth: usize,
    /// How many events all replays have gone through.
    pub replayed: u64,
    /// How often a sensor has been isolated or readmitted for a named target.
    pub verdicts: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// The state after all events.
    Refresh,
    /// Guidance for the replaying nodes that wait at the end.
    Lockstep,
    /// A new base for the history.
    Rebase,
}

/// Replays for the center's own needs.
pub struct Work {
    model: Arc<Model>,
    /// Each with its target and its end.
    replays: Vec<(Target, Replay, Time)>,
    purpose: Purpose,
    revision: u64,
}

/// [`Work`] that has been run.
pub struct Done(Work);

impl Work {
    /// Events to replay.
    pub fn size(&self) -> usize {
        self.replays.iter().map(|(_, replay, _)| replay.remaining()).sum()
    }

    pub fn run(mut self) -> Done {
        for (_, replay, end) in &mut self.replays {
            replay.advance(&self.model, *end);
        }
        Done(self)
    }
}

impl Center {
    /// The most urgent work.
    pub fn poll_work(&mut self, now: Now) -> Option<Work> {
        let purpose = self.next_purpose(now)?;
        let ends: Vec<_> = match purpose {
            Purpose::Rebase => self
                .due_rebases()
                .take(REBASES)
                .map(|(target, end)| (target.clone(), end))
                .collect(),
            Purpose::Lockstep => self
                .due_guidance(now)
                .into_iter()
                .map(|(time, target)| (target.clone(), time))
                .collect(),
            Purpose::Refresh if self.model.targets().is_none() => {
                vec![(Target::default(), Time::MAX)]
            }
            Purpose::Refresh => {
                let ripe = self.ripe_before(now);
                let changed = std::iter::from_fn(|| {
                    self.tracks.changed.pop_front_if(|(since, _)| Some(*since) < ripe)
                });
                changed.take(REFRESHES).map(|(_, target)| (target, Time::MAX)).collect()
            }
        };
        let plan = |(target, end)| {
            let replay = match self.tracks.all.get_mut(&target) {
                Some(track) => {
                    track.is_queued &= purpose != Purpose::Refresh;
                    track.history.plan(end, end, self.ledger.horizon)
                }
                None => History::new(&self.model, self.newcomer(end).into()).plan(end, end, end),
            };
            (target, replay, end)
        };
        let replays: Vec<_> = ends.into_iter().map(plan).collect();
        self.chores.running.push(purpose);
        if purpose == Purpose::Refresh {
            self.chores.replay_depth =
                replays.iter().map(|(_, replay, _)| replay.remaining()).max().unwrap_or(0);
        }
        Some(Work { model: self.model.clone(), replays, purpose, revision: self.ledger.revision })
    }

    /// Whether [`Center::poll_work`] has something.
    pub fn has_work(&self, now: Now) -> bool {
        self.next_purpose(now).is_some()
    }

    fn next_purpose(&self, now: Now) -> Option<Purpose> {
        self.ledger.start?;
        let is_free = |purpose| !self.chores.running.contains(&purpose);
        if is_free(Purpose::Rebase)
            && self.commits.unwritten_bases() < UNWRITTEN_BASES
            && self.due_rebases().next().is_some()
        {
            return Some(Purpose::Rebase);
        }
        if is_free(Purpose::Lockstep) && self.due_guidance(now).is_some() {
            return Some(Purpose::Lockstep);
        }
        let is_due = match self.model.targets() {
            Some(_) => self
                .tracks
                .changed
                .front()
                .is_some_and(|(since, _)| Some(*since) < self.ripe_before(now)),
            None => {
                is_free(Purpose::Refresh)
                    && self.tracks.only().is_some()
                    && self.is_refresh_due(now)
            }
        };
        is_due.then_some(Purpose::Refresh)
    }

    /// A span of real time, shortened if the readings' clock runs fast.
    pub(super) fn hastened(&self, span: Duration) -> Duration {
        span.div_f64(self.speed().clamp(1.0, 10.0))
    }

    fn is_refresh_due(&self, now: Now) -> bool {
        let is_news = self.chores.refreshed.is_none_or(|(at, revision)| {
            revision != self.ledger.revision
                && now.steady > at
                && now.steady >= at + self.refresh_period()
        });
        is_news
            || !self.model.has_bounded_noise()
                && self
                    .streams()
                    .any(|stream| stream.welcomed && !stream.replay && stream.guided.is_none())
    }

    /// Named targets that changed before this moment are due to be refreshed.
    fn ripe_before(&self, now: Now) -> Option<Duration> {
        now.steady.checked_sub(self.refresh_period())
    }

    fn refresh_period(&self) -> Duration {
        if self.sensors().any(|sensor| self.model.is_guided(sensor)) {
            self.hastened(GUIDANCE_PERIOD)
        } else {
            GATHERING
        }
    }

    /// The earliest guidance that a replaying node waits for, once all nodes have got that far.
    fn due_guidance(&self, now: Now) -> Option<(Time, &Target)> {
        let waiting = self.streams().filter(|stream| stream.welcomed && stream.held.is_empty());
        let wanted = waiting
            .filter_map(|stream| stream.wants_guidance.as_ref())
            .filter(|(_, target)| self.partitions.has(target));
        wanted
            .min()
            .filter(|(time, _)| *time <= self.pace(now))
            .map(|(time, target)| (*time, target))
    }

    /// The targets whose oldest events are due to leave their histories, and up to when.
    fn due_rebases(&self) -> impl Iterator<Item = (&Target, Time)> {
        let due = |target| Some((target, self.rebase_end(target, self.tracks.all.get(target)?)?));
        let oldest = self.tracks.by_cut.iter().map(|(_, target)| target);
        let crowded = self.tracks.crowded.iter().filter_map(due);
        oldest.map_while(due).chain(crowded)
    }

    fn rebase_end(&self, target: &Target, Track { history, cut, .. }: &Track) -> Option<Time> {
        let crowded = history
            .len()
            .checked_sub(self.settings.max_reports)
            .and_then(|excess| history.time_of(excess));
        let floor =
            self.window_start().max(crowded.unwrap_or(Time::MIN)).min(self.settled_before());
        // The oldest cut of all holds the journal's log, so that even a quiet target's must move.
        let is_due = history.time_of((history.len() / 8).max(32)).is_some_and(|time| time < floor)
            || !target.is_unnamed() && *cut + self.settings.window / 8 < floor;
        is_due.then(|| history.cheap_cut(floor).unwrap_or(floor))
    }

    pub fn handle_done(
        &mut self,
        now: Now,
        Done(Work { replays, purpose, revision, model }): Done,
    ) {
        if let Some(index) = self.chores.running.iter().position(|&running| running == purpose) {
            self.chores.running.remove(index);
        }
        if !Arc::ptr_eq(&model, &self.model) {
            return;
        }
        for (target, replay, end) in replays {
            match purpose {
                Purpose::Rebase => {
                    self.rebase(target, replay, end);
                    continue;
                }
                Purpose::Lockstep => self.guide_replays(&target, replay.fusion(), end),
                Purpose::Refresh => {
                    self.chores.refreshed = Some((now.steady, revision));
                    self.note_health(&target, replay.fusion());
                    self.guide_live_nodes(now, &target, replay.fusion(), revision);
                }
            }
            self.keep(&target, replay);
        }
    }

    /// Takes a replay back, so that its work is reused.
    pub(super) fn keep(&mut self, target: &Target, replay: Replay) {
        self.chores.replayed += replay.applied() as u64;
        if let Some(track) = self.tracks.all.get_mut(target) {
            track.history.keep(replay, self.ledger.horizon);
        }
    }

    fn rebase(&mut self, target: Target, replay: Replay, cut: Time) {
        self.chores.replayed += replay.applied() as u64;
        // A target that was forgotten meanwhile, and has come back, has a later cut.
        let Some(track) = self.tracks.all.get_mut(&target).filter(|track| track.cut < cut) else {
            return;
        };
        if track.history.rebase(replay) {
            self.commits.rebase(&target, Some(&Base { cut, fusion: track.history.base().clone() }));
            self.tracks.crowded.remove(&target);
            self.tracks.by_cut.remove(&(std::mem::replace(&mut track.cut, cut), target.clone()));
            self.tracks.by_cut.insert((cut, target));
        }
    }
}
