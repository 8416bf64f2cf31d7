//! The center's sense of the readings' clock, which need not be its host's.
//!
//! The clock runs at the nodes' declared speed, and jumps only to a time that most nodes have
//! reached. So one wrong clock cannot drag the history window away from the others.

use std::time::Duration;

use millman_estimation::Time;
use serde::{Deserialize, Serialize};

use super::{Center, Ledger, Notice, Now};

/// Real time by which a node's clock may lead the center's.
const SKEW: Duration = Duration::from_secs(2);
/// How much faster than the center's clock a node's may run.
const DRIFT: f64 = 1.001;
/// A real-time node may not report later than this after the center's own Unix time.
const FUTURE: Duration = Duration::from_secs(60);
/// How long the first live node waits for the others, before the clock is set without them.
const GATHERING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    Plausible,
    /// The other nodes may yet catch up with it.
    Early,
    Wrong,
}

/// A time on the readings' clock, and the real moment at which it held.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Fix {
    time: Time,
    at: Duration,
    /// Real time before `at` that also counts: how long the center was down.
    downtime: Duration,
}

impl Fix {
    fn new(now: Now, time: Time) -> Self {
        Self { time, at: now.steady, downtime: Duration::ZERO }
    }

    fn age(self, now: Now) -> Duration {
        now.steady.saturating_sub(self.at) + self.downtime
    }

    fn run(self, now: Now, speed: f64) -> Time {
        self.time
            + Duration::try_from_secs_f64(self.age(now).as_secs_f64() * speed)
                .unwrap_or(Duration::MAX)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Clock {
    /// The last time that most nodes were known to have reached.
    agreed: Option<Fix>,
    /// The newest report's time, and its arrival.
    newest: Option<Fix>,
    /// The usual gap between the times of reports, in seconds.
    gap: f64,
    /// When the first node was heard.
    pub opened: Option<Duration>,
    /// When a node first said what time it had reached.
    first_claim: Option<Duration>,
    /// Whether some node's report or promise waits for the others.
    pub has_waiters: bool,
}

impl Clock {
    pub fn resume(now: Now, ledger: &Ledger) -> Self {
        let newest = ledger.newest.map(|time| Fix {
            downtime: now.unix.since(ledger.newest_arrival),
            ..Fix::new(now, time)
        });
        Self {
            agreed: newest,
            newest,
            gap: 0.0,
            opened: None,
            first_claim: None,
            has_waiters: false,
        }
    }

    pub fn is_set(&self) -> bool {
        self.agreed.is_some()
    }

    /// Notes a report that is newer than all before it.
    pub fn observe(&mut self, now: Now, time: Time, previous: Option<Time>) {
        self.newest = Some(Fix::new(now, time));
        self.gap =
            (0.9 * self.gap).max(previous.map_or(0.0, |previous| time.seconds_since(previous)));
    }
}

impl Center {
    /// The median of the nodes' speeds. Zero if all replay, or have finished.
    pub fn speed(&self) -> f64 {
        let speeds = self.unfinished().filter_map(|sensor| self.ledger.accounts[sensor].speed);
        let first = speeds.clone().next().unwrap_or(0.0);
        if speeds.clone().all(|speed| speed == first) {
            return first;
        }
        let mut speeds: Vec<_> = speeds.collect();
        speeds.sort_by(f64::total_cmp);
        speeds[(speeds.len() - 1) / 2]
    }

    /// The newest report's time, plus what has passed since it arrived.
    pub(super) fn present(&self, now: Now) -> Time {
        let newest = self.clock.newest.map(|fix| fix.run(now, self.speed()));
        newest.or(self.ledger.start).unwrap_or_default()
    }

    /// Whether reports have stopped coming.
    pub(super) fn is_stale(&self, now: Now) -> bool {
        let overdue = |age: Duration| {
            age > self.settings.silence
                && age.as_secs_f64() * self.speed().max(1e-3) > 3.0 * self.clock.gap
        };
        self.is_stalled || self.clock.newest.is_none_or(|fix| overdue(fix.age(now)))
    }

    pub(super) fn note_claim(&mut self, now: Now, sensor: usize) {
        let (peer, account) = (&mut self.peers[sensor], &self.ledger.accounts[sensor]);
        let Some(stream) = &peer.stream else { return };
        self.clock.opened.get_or_insert(now.steady);
        let next =
            stream.held.iter().find(|next| next.sequence > account.cursor(stream.incarnation));
        let claim = next.map(|next| next.report.reading.time).or(stream.progress);
        if let Some(time) = claim.filter(|&time| peer.claim.is_none_or(|(old, _)| old != time)) {
            peer.claim = Some((time, now.steady));
        }
    }

    /// Judges a time that a node claims to have reached.
    pub(super) fn timing(&mut self, now: Now, sensor: usize, time: Time) -> Timing {
        let Some(agreed) = self.clock.agreed.or_else(|| self.set_clock(now)) else {
            return Timing::Early;
        };
        let peer = &self.peers[sensor];
        if peer.stream.as_ref().is_some_and(|stream| stream.replay) {
            let in_reach = time <= self.ledger.horizon + self.settings.window / 2
                || time <= self.pace(now) + self.settings.window / 2;
            return if in_reach { Timing::Plausible } else { Timing::Early };
        }
        let speed = self.speed();
        let skew = SKEW.mul_f64(speed.max(1.0));
        if speed > 1.0 || time <= now.unix + FUTURE {
            if time <= agreed.run(now, speed) + skew {
                if time > agreed.run(now, speed) && agreed.age(now) > SKEW {
                    self.clock.agreed =
                        Some(Fix::new(now, time.min(agreed.run(now, speed * DRIFT))));
                }
                return Timing::Plausible;
            }
            if let Some(quorum) = self.quorum(now).filter(|&quorum| time <= quorum + skew) {
                self.clock.agreed = Some(Fix::new(now, quorum));
                return Timing::Plausible;
            }
        }
        // By then a node that held the others back has lost its vote.
        let waited =
            peer.held_since.is_some_and(|since| now.steady > since + self.settings.silence + SKEW);
        if waited || peer.runs_ahead { Timing::Wrong } else { Timing::Early }
    }

    /// The latest time that most of the active nodes have reached.
    fn quorum(&self, now: Now) -> Option<Time> {
        let vote = |sensor: usize| {
            let peer = &self.peers[sensor];
            let is_active = |&(_, at): &(Time, Duration)| {
                peer.held_since.is_some() || now.steady <= at + self.settings.silence
            };
            peer.claim.filter(is_active).filter(|_| peer.stream.is_some()).map(|(time, _)| time)
        };
        let mut votes: Vec<_> = self.unfinished().filter_map(vote).collect();
        votes.sort_unstable();
        let known = self
            .unfinished()
            .filter(|&sensor| self.ledger.accounts[sensor].progress.is_some())
            .count();
        // A wrong clock does not become right because the others fall silent.
        votes.get(votes.len().checked_sub(1)? / 2).copied().filter(|_| 2 * votes.len() > known)
    }

    /// Sets the clock, and the start if the scenario leaves it open, once the nodes have had
    /// their chance to say where they are.
    fn set_clock(&mut self, now: Now) -> Option<Fix> {
        let replays = self.streams().any(|stream| stream.replay);
        let patience = if replays { self.settings.silence } else { GATHERING };
        let first = *self.clock.first_claim.get_or_insert(now.steady);
        let claims = self.unfinished().filter_map(|sensor| self.peers[sensor].claim);
        if claims.clone().count() < self.unfinished().count() && now.steady < first + patience {
            return None;
        }
        let mut times: Vec<_> = claims
            .map(|(time, _)| time)
            .filter(|&time| replays || time <= now.unix + FUTURE)
            .collect();
        times.sort_unstable();
        let median = *times.get(times.len().checked_sub(1)? / 2)?;
        if self.ledger.start.is_none() {
            let start =
                times.into_iter().find(|&time| replays || time >= median - self.settings.window)?;
            self.begin(start);
            self.notices.push_back(Notice::Started(start));
        }
        Some(*self.clock.agreed.insert(Fix::new(now, median.max(self.model.start()))))
    }

    /// The time before which no more reports are expected from replaying nodes.
    ///
    /// A node that has not connected, or has just lost its connection, is waited for a while.
    pub(super) fn pace(&self, now: Now) -> Time {
        let reached = |sensor: usize| {
            let (peer, progress) = (&self.peers[sensor], self.ledger.accounts[sensor].progress);
            match &peer.stream {
                Some(stream) if !stream.replay => None,
                Some(stream) => {
                    Some(stream.held.front().map(|next| next.report.reading.time).max(progress))
                }
                None => peer
                    .heard
                    .or(self.clock.opened)
                    .is_none_or(|since| now.steady <= since + self.settings.silence)
                    .then_some(progress),
            }
        };
        let slowest = self.unfinished().filter_map(reached).min();
        slowest
            .map_or(Time::MAX, |time| time.unwrap_or(self.model.start()))
            .max(self.ledger.horizon)
    }
}
