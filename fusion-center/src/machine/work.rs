//! The replays that nobody asks for: guidance, health, and moving the history window.

use std::{sync::Arc, time::Duration};

use millman_estimation::{Fusion, Guidance, Health, Model, Standing, Time};
use millman_proto::link::Downlink;

use super::{Center, Notice, Now, Outgoing};
use crate::history::Replay;

/// How often nodes that linearise at guidance get it, at real speed.
const GUIDANCE_PERIOD: Duration = Duration::from_millis(20);
/// How often the other nodes get it, in case they need to anchor.
const ANCHOR_PERIOD: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Chores {
    busy: bool,
    /// When the newest state was last worked out, and of which revision.
    refreshed: Option<(Duration, u64)>,
    /// Each sensor's health in that state.
    pub health: Vec<Health>,
    /// How many events the last such replay went through.
    pub replay_depth: usize,
}

#[derive(Clone, Copy)]
enum Purpose {
    /// The state after all events of this revision.
    Refresh(u64),
    /// Guidance for the replaying nodes that wait at the end.
    Lockstep,
    /// A new base for the history.
    Rebase,
}

/// A replay for the center's own needs.
pub struct Work {
    model: Arc<Model>,
    replay: Replay,
    end: Time,
    purpose: Purpose,
}

/// [`Work`] that has been run.
pub struct Done(Work);

impl Work {
    /// Events to replay.
    pub fn size(&self) -> usize {
        self.replay.remaining()
    }

    pub fn run(mut self) -> Done {
        self.replay.advance(&self.model, self.end);
        Done(self)
    }
}

impl Center {
    /// The most urgent work. There is one piece at a time.
    pub fn poll_work(&mut self, now: Now) -> Option<Work> {
        let (end, purpose) = self.next_chore(now)?;
        let replay = self.history.as_mut()?.plan(end, end);
        self.chores.busy = true;
        if matches!(purpose, Purpose::Refresh(_)) {
            self.chores.replay_depth = replay.remaining();
        }
        Some(Work { model: self.model.clone(), replay, end, purpose })
    }

    /// Whether [`Center::poll_work`] has something.
    pub fn has_work(&self, now: Now) -> bool {
        self.next_chore(now).is_some()
    }

    fn next_chore(&self, now: Now) -> Option<(Time, Purpose)> {
        let history = self.history.as_ref().filter(|_| !self.chores.busy)?;
        let crowded = history
            .len()
            .checked_sub(self.settings.max_reports)
            .and_then(|excess| history.time_of(excess));
        let floor =
            self.window_start().max(crowded.unwrap_or(Time::MIN)).min(self.settled_before());
        if history.time_of((history.len() / 8).max(32)).is_some_and(|time| time < floor) {
            return Some((history.cheap_cut(floor).unwrap_or(floor), Purpose::Rebase));
        }
        let streams =
            self.peers.iter().flat_map(|peer| &peer.stream).filter(|stream| stream.welcomed);
        let waiting = streams
            .clone()
            .filter(|stream| stream.held.is_empty())
            .filter_map(|stream| stream.wants_guidance)
            .min();
        if let Some(time) = waiting.filter(|&time| time <= self.pace(now)) {
            return Some((time, Purpose::Lockstep));
        }
        let is_due = self.chores.refreshed.is_none_or(|(at, revision)| {
            revision != self.ledger.revision
                && now.steady > at
                && now.steady >= at + GUIDANCE_PERIOD.div_f64(self.speed().clamp(1.0, 10.0))
        });
        let is_awaited = || {
            !self.model.is_bounded()
                && streams.clone().any(|stream| !stream.replay && stream.guided.is_none())
        };
        (is_due || is_awaited()).then_some((Time::MAX, Purpose::Refresh(self.ledger.revision)))
    }

    pub fn handle_done(&mut self, now: Now, Done(mut work): Done) {
        self.chores.busy = false;
        let fusion = work.replay.advance(&work.model, work.end).clone();
        let Some(history) = &mut self.history else { return };
        match work.purpose {
            Purpose::Rebase => {
                self.commits.rebase(history.rebase(work.replay));
                self.ledger.cut = work.end;
            }
            Purpose::Lockstep => {
                history.keep(work.replay);
                self.guide_replays(&fusion, work.end);
            }
            Purpose::Refresh(revision) => {
                history.keep(work.replay);
                self.chores.refreshed = Some((now.steady, revision));
                self.note_health(&fusion);
                self.guide_live_nodes(now, &fusion, revision);
            }
        }
    }

    fn guide_replays(&mut self, fusion: &Fusion, time: Time) {
        let guidance = fusion
            .guidance()
            .map(|estimate| Arc::new(Guidance::new(fusion.time(), estimate.clone(), time)));
        for stream in self.peers.iter_mut().flat_map(|peer| &mut peer.stream) {
            if stream.wants_guidance.take_if(|wanted| *wanted == time).is_some() {
                let send =
                    |guidance| (stream.session, Outgoing::Send(Downlink::Guidance(guidance)));
                self.outgoing.extend(guidance.clone().map(send));
            }
        }
    }

    fn guide_live_nodes(&mut self, now: Now, fusion: &Fusion, revision: u64) {
        let Some(estimate) = fusion.guidance() else { return };
        let guidance = Arc::new(Guidance::new(fusion.time(), estimate.clone(), self.present(now)));
        for stream in self
            .peers
            .iter_mut()
            .flat_map(|peer| &mut peer.stream)
            .filter(|stream| stream.welcomed && !stream.replay)
        {
            let period = if self.model.is_guided(stream.session.sensor()) {
                Duration::ZERO
            } else {
                ANCHOR_PERIOD
            };
            if stream.guided.is_none_or(|(at, sent)| sent != revision && now.steady >= at + period)
            {
                stream.guided = Some((now.steady, revision));
                self.outgoing.push_back((
                    stream.session,
                    Outgoing::Send(Downlink::Guidance(guidance.clone())),
                ));
            }
        }
    }

    fn note_health(&mut self, fusion: &Fusion) {
        let health: Vec<_> = (0..self.peers.len()).map(|sensor| fusion.health(sensor)).collect();
        for (sensor, new) in health.iter().enumerate() {
            let old = self.chores.health.get(sensor).map_or(Standing::Healthy, |old| old.standing);
            if new.standing != old {
                self.notices.push_back(Notice::Health(self.name(sensor), new.clone()));
            }
        }
        self.chores.health = health;
    }
}
