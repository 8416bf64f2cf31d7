//! The center's estimate of the readings' clock, which need not be its host's.
//!
//! The clock runs at the nodes' declared speed, and jumps only to a time that most nodes have
//! reached. So one wrong clock cannot drag the history window away from the others.

use std::time::Duration;

use millman_estimation::{Model, Time};
use millman_records::{format1, stored_as};

use super::{ledger::Ledger, sessions::Sessions};
use crate::center::settings::{Now, Settings};

/// Real time by which a node's clock may lead the center's.
const MAX_SKEW: Duration = Duration::from_secs(2);
/// How much faster than the center's clock a node's may run: ten times a poor crystal's error.
const MAX_DRIFT: f64 = 1.001;
/// A real-time node that no other bears out may not jump to later than this after the host's Unix time.
const MAX_FUTURE: Duration = Duration::from_secs(60);
/// How long the first live node waits for the others, before the clock is set without them.
const STARTUP_WAIT: Duration = Duration::from_secs(1);
/// Estimates are stale once no report has come for this many of the usual gaps.
const STALE_GAPS: f64 = 3.0;
/// The usual gap is the largest recent one, and shrinks by this factor with each report.
const GAP_DECAY: f64 = 0.9;
/// Replays have no speed. For staleness they count as running at this one.
const LEAST_SPEED: f64 = 1e-3;

/// What the clock makes of a time that a node claims to have reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    Plausible,
    /// The other nodes may yet catch up with it.
    Early,
    Wrong,
}

/// What the clock needs to know of the nodes.
#[derive(Clone, Copy)]
pub(super) struct Nodes<'a> {
    pub model: &'a Model,
    pub settings: &'a Settings,
    pub ledger: &'a Ledger,
    pub sessions: &'a Sessions,
}

impl Nodes<'_> {
    /// The sensors from which reports may still come.
    pub fn unfinished(self) -> impl Iterator<Item = usize> + Clone {
        let sensors = self.model.sensors().iter().zip(&self.ledger.accounts).enumerate();
        sensors
            .filter(|(_, (sensor, account))| sensor.retired.is_none() && !account.finished)
            .map(|(index, _)| index)
    }

    /// The median of their speeds. Zero if all replay, or have finished.
    pub fn speed(self) -> f64 {
        let speeds = self.unfinished().filter_map(|sensor| self.ledger.accounts[sensor].speed);
        let first = speeds.clone().next().unwrap_or(0.0);
        if speeds.clone().all(|speed| speed == first) {
            return first;
        }
        let mut speeds: Vec<_> = speeds.collect();
        speeds.sort_by(f64::total_cmp);
        speeds[(speeds.len() - 1) / 2]
    }

    /// Whether the host's clock speaks against a time that so many nodes have had a vote on.
    ///
    /// Two nodes outvote the host. So does one that only carries on from the newest report, or any if the
    /// host's clock has gone back since that arrived.
    fn is_vetoed(self, now: Now, time: Time, votes: usize) -> bool {
        let carries_on = self.ledger.newest.is_some_and(|newest| {
            time <= newest + MAX_FUTURE || now.unix + MAX_SKEW < self.ledger.newest_arrival
        });
        time > now.unix + MAX_FUTURE
            && !(self.settings.has_second_edition() && (votes > 1 || carries_on))
    }

    /// The latest time that most of the active ones have reached, and how many are active.
    fn quorum(self, now: Now) -> Option<(Time, usize)> {
        let vote = |sensor: usize| {
            let peer = &self.sessions[sensor];
            let (time, at) = peer.claim.filter(|_| peer.stream.is_some())?;
            (peer.held_since.is_some() || now.steady <= at + self.settings.silence).then_some(time)
        };
        let mut votes: Vec<_> = self.unfinished().filter_map(vote).collect();
        let known =
            self.unfinished().filter(|&sensor| self.ledger.accounts[sensor].progress.is_some());
        // A wrong clock does not become right because the others fall silent.
        Some((lower_median(&mut votes)?, votes.len())).filter(|_| 2 * votes.len() > known.count())
    }
}

/// Whether a real-time report is from further ahead of the host's clock than sound clocks differ by.
pub(super) fn leads_host(time: Time, arrival: Time) -> bool {
    time > arrival + MAX_FUTURE
}

/// It sorts them too.
fn lower_median(times: &mut [Time]) -> Option<Time> {
    times.sort_unstable();
    times.get(times.len().checked_sub(1)? / 2).copied()
}

/// A time on the readings' clock, and the real moment at which it held.
#[derive(Clone, Copy)]
struct SyncPoint {
    time: Time,
    at: Duration,
    /// Real time before `at` that also counts: how long the center was down.
    downtime: Duration,
}

impl SyncPoint {
    fn new(now: Now, time: Time) -> Self {
        Self { time, at: now.steady, downtime: Duration::ZERO }
    }

    fn age(self, now: Now) -> Duration {
        now.steady.saturating_sub(self.at) + self.downtime
    }

    /// The time that a clock of this speed shows by now.
    fn extrapolate(self, now: Now, speed: f64) -> Time {
        self.time
            + Duration::try_from_secs_f64(self.age(now).as_secs_f64() * speed)
                .unwrap_or(Duration::MAX)
    }
}

#[derive(Clone)]
pub(super) struct Clock {
    /// The last time that most nodes were known to have reached.
    agreed: Option<SyncPoint>,
    /// The newest report's time, and its arrival.
    newest: Option<SyncPoint>,
    /// The usual gap between the times of reports, in seconds.
    gap: f64,
    /// When the first node was heard.
    pub opened: Option<Duration>,
    /// When a node first said what time it had reached.
    first_claim: Option<Duration>,
    /// Whether some node's report or progress waits for the others.
    pub has_waiters: bool,
}

impl Clock {
    /// The clock of a center that has just started, which has run on while it was down.
    pub fn resume(now: Now, ledger: &Ledger) -> Self {
        let downtime = now.unix.since(ledger.newest_arrival);
        let newest = ledger.newest.map(|time| SyncPoint { downtime, ..SyncPoint::new(now, time) });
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

    /// Sets it once the nodes have had their chance to say where they are. Gives the start: the
    /// ledger's, or else the earliest time that is near the other nodes'.
    pub fn set(&mut self, now: Now, nodes: Nodes) -> Option<Time> {
        let replays = nodes.sessions.streams().any(|stream| stream.replay);
        let wait = if replays { nodes.settings.silence } else { STARTUP_WAIT };
        let first = *self.first_claim.get_or_insert(now.steady);
        let claims = nodes.unfinished().filter_map(|sensor| nodes.sessions[sensor].claim);
        if claims.clone().count() < nodes.unfinished().count() && now.steady < first + wait {
            return None;
        }
        let votes = claims.clone().count();
        let mut times: Vec<_> = claims
            .map(|(time, _)| time)
            .filter(|&time| replays || !nodes.is_vetoed(now, time, votes))
            .collect();
        let median = lower_median(&mut times)?;
        let earliest =
            times.into_iter().find(|&time| replays || time >= median - nodes.settings.window);
        let start = nodes.ledger.start.or(earliest)?;
        self.agreed = Some(SyncPoint::new(now, median.max(start)));
        Some(start)
    }

    /// Notes a report that is newer than all before it.
    pub fn observe(&mut self, now: Now, time: Time, previous: Option<Time>) {
        self.newest = Some(SyncPoint::new(now, time));
        self.gap = (GAP_DECAY * self.gap)
            .max(previous.map_or(0.0, |previous| time.seconds_since(previous)));
    }

    /// Goes back to a new report's time if that is the present by the host's clock, and this one is far ahead.
    ///
    /// A shared log's steady time jumps with its server's clock. That would let a wrong node through for good.
    pub fn correct(&mut self, now: Now, time: Time) {
        let is_present = time.seconds_since(now.unix).abs() <= MAX_SKEW.as_secs_f64();
        if is_present
            && self.agreed.is_some_and(|agreed| agreed.extrapolate(now, 1.0) > time + MAX_FUTURE)
        {
            self.agreed = Some(SyncPoint::new(now, time));
        }
    }

    /// The newest report's time, plus what has passed since it arrived.
    pub fn present(&self, now: Now, nodes: Nodes) -> Time {
        let newest = self.newest.map(|point| point.extrapolate(now, nodes.speed()));
        newest.or(nodes.ledger.start).unwrap_or_default()
    }

    /// Whether reports have stopped coming.
    pub fn is_stale(&self, now: Now, nodes: Nodes) -> bool {
        self.newest.map(|point| point.age(now)).is_none_or(|age| {
            age > nodes.settings.silence
                && age.as_secs_f64() * nodes.speed().max(LEAST_SPEED) > STALE_GAPS * self.gap
        })
    }

    /// Checks a time that a node claims to have reached, and moves on to it if most nodes agree.
    pub fn check(&mut self, now: Now, nodes: Nodes, sensor: usize, time: Time) -> Timing {
        let Some(agreed) = self.agreed else { return Timing::Early };
        let peer = &nodes.sessions[sensor];
        if peer.stream.as_ref().is_some_and(|stream| stream.replay) {
            // A replay may lead the slowest by half the window, so that none falls out of it.
            let lead = nodes.settings.window / 2;
            let is_near = time <= nodes.ledger.watermark + lead
                || time <= self.replay_progress(now, nodes) + lead;
            return if is_near { Timing::Plausible } else { Timing::Early };
        }
        let speed = nodes.speed();
        let (expected, skew) = (agreed.extrapolate(now, speed), MAX_SKEW.mul_f64(speed.max(1.0)));
        let is_allowed = |votes| speed > 1.0 || !nodes.is_vetoed(now, time, votes);
        // This clock runs on the host's steady time, which nobody sets, so it is a second vote.
        if time <= expected + skew && is_allowed(2) {
            if time > expected && agreed.age(now) > MAX_SKEW {
                self.agreed =
                    Some(SyncPoint::new(now, time.min(agreed.extrapolate(now, speed * MAX_DRIFT))));
            }
            return Timing::Plausible;
        }
        if let Some((quorum, votes)) = nodes.quorum(now)
            && time <= quorum + skew
            && is_allowed(votes)
        {
            self.agreed = Some(SyncPoint::new(now, quorum));
            return Timing::Plausible;
        }
        // By then a silent node that held the quorum back has lost its vote, so waiting cannot help.
        let has_waited = peer
            .held_since
            .is_some_and(|since| now.steady > since + nodes.settings.silence + MAX_SKEW);
        if has_waited || peer.runs_ahead { Timing::Wrong } else { Timing::Early }
    }

    /// The time before which no more reports are expected from replaying nodes.
    ///
    /// A node that has not connected, or has just lost its connection, is waited for a while.
    pub fn replay_progress(&self, now: Now, nodes: Nodes) -> Time {
        let reached = |sensor: usize| {
            let (peer, progress) =
                (&nodes.sessions[sensor], nodes.ledger.accounts[sensor].progress);
            match &peer.stream {
                Some(stream) if !stream.replay => None,
                Some(stream) => {
                    Some(stream.held.front().map(|next| next.report.reading.time).max(progress))
                }
                None => {
                    let since = peer.heard.or(self.opened);
                    since
                        .is_none_or(|since| now.steady <= since + nodes.settings.silence)
                        .then_some(progress)
                }
            }
        };
        let slowest = nodes.unfinished().filter_map(reached).min();
        slowest
            .map_or(Time::MAX, |time| time.unwrap_or(nodes.model.start()))
            .max(nodes.ledger.watermark)
    }
}

stored_as!(struct Clock => format1::Clock { agreed, newest, gap, opened, first_claim, has_waiters });
stored_as!(struct SyncPoint => format1::Fix { time, at, downtime });

#[cfg(test)]
mod tests {
    use millman_link::Hello;
    use millman_testing::{at, hello, parse, walk};

    use super::*;

    fn after(seconds: u64) -> Now {
        Now { steady: Duration::from_secs(seconds), unix: at(1e6) }
    }

    /// Calls on three live nodes at real speed, which claim these times at `now`.
    fn with_claims<T>(now: Now, claims: [f64; 3], call: impl FnOnce(Nodes) -> T) -> T {
        let (model, mut ledger, mut sessions) =
            (parse(&walk(3)).model, Ledger::new(None), Sessions::new(3));
        ledger.extend(3);
        for (sensor, seconds) in claims.into_iter().enumerate() {
            sessions
                .open(now, sensor, &Hello { replay: false, ..hello(&model, sensor, 1) })
                .unwrap();
            sessions[sensor].claim = Some((at(seconds), now.steady));
            ledger.accounts[sensor].speed = Some(1.0);
        }
        call(Nodes {
            model: &model,
            settings: &Settings::default(),
            ledger: &ledger,
            sessions: &sessions,
        })
    }

    fn set_by(claims: [f64; 3]) -> (Clock, Option<Time>) {
        let mut clock = Clock::resume(after(0), &Ledger::new(None));
        let start = with_claims(after(0), claims, |nodes| clock.set(after(0), nodes));
        (clock, start)
    }

    #[test]
    fn the_start_is_the_earliest_claim_that_is_near_the_others() {
        assert_eq!(set_by([5000.0, 4990.0, 5001.0]).1, Some(at(4990.0)));
        assert_eq!(set_by([5000.0, 3.0, 5001.0]).1, Some(at(5000.0)));
    }

    #[test]
    fn it_jumps_with_two_nodes_of_three_and_not_with_one() {
        for (claims, timing) in
            [([900.0, 10.0, 10.0], Timing::Early), ([900.0, 900.0, 10.0], Timing::Plausible)]
        {
            let (mut clock, _) = set_by([0.0; 3]);
            assert_eq!(
                with_claims(after(10), claims, |nodes| clock.check(after(10), nodes, 0, at(900.0))),
                timing
            );
        }
    }

    #[test]
    fn it_runs_on_while_the_center_is_down() {
        let ledger =
            Ledger { newest: Some(at(50.0)), newest_arrival: at(1e6 - 30.0), ..Ledger::new(None) };
        let clock = Clock::resume(after(0), &ledger);
        assert_eq!(
            with_claims(after(2), [0.0; 3], |nodes| clock.present(after(2), nodes)),
            at(82.0)
        );
    }

    #[test]
    fn a_jump_of_its_steady_time_is_undone_by_a_report_that_agrees_with_the_host() {
        let (mut clock, _) = set_by([1e6; 3]);
        let (now, wrong) = (after(86_400), at(1e6 + 3600.0));
        clock.correct(now, at(1e6));
        assert_eq!(
            with_claims(now, [1e6; 3], |nodes| clock.check(now, nodes, 0, wrong)),
            Timing::Early
        );
    }
}
