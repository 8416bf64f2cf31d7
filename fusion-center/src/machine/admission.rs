//! Deciding which reports enter the history, and how far estimates are settled.

use millman_estimation::{Outcome, Time};
use millman_proto::link::Numbered;

use super::{Center, Loss, Notice, Now, Refusal, clock::Timing};
use crate::{
    history::{EventKind, History, just_after},
    limits,
};

impl Center {
    /// Admits what can be admitted from every node. One node's reports can release another's.
    pub(super) fn admit_all(&mut self, now: Now) {
        loop {
            let revision = self.ledger.revision;
            self.clock.has_waiters = false;
            (0..self.peers.len()).for_each(|sensor| self.note_claim(now, sensor));
            (0..self.peers.len()).for_each(|sensor| self.admit(now, sensor));
            if !self.clock.has_waiters || revision == self.ledger.revision {
                return self.conclude(now);
            }
        }
    }

    /// Admits a node's held reports in order, up to the first that has to wait.
    pub(super) fn admit(&mut self, now: Now, sensor: usize) {
        loop {
            self.note_claim(now, sensor);
            let Some(stream) = &self.peers[sensor].stream else { return };
            let Some(next) = stream.held.front().cloned() else {
                return self.admit_promises(now, sensor);
            };
            let (incarnation, account) = (stream.incarnation, &self.ledger.accounts[sensor]);
            let is_repeat = next.sequence <= account.cursor(incarnation);
            let verdict =
                if is_repeat { None } else { self.judge(now, sensor, incarnation, &next) };
            if verdict.is_none() && !is_repeat {
                self.clock.has_waiters = true;
                self.peers[sensor].held_since.get_or_insert(now.steady);
                return;
            }
            self.peers[sensor].held_since = None;
            if let Some(stream) = &mut self.peers[sensor].stream {
                stream.held.pop_front();
                stream.unacknowledged.extend((!is_repeat).then_some(next.sequence));
            }
            if let Some(verdict) = verdict {
                self.consume(now, sensor, incarnation, next, verdict);
            }
        }
    }

    /// Whether to take a report or to refuse it. `None` if it has to wait.
    fn judge(
        &mut self,
        now: Now,
        sensor: usize,
        incarnation: u64,
        next: &Numbered,
    ) -> Option<Result<(), (Loss, String)>> {
        let time = next.report.reading.time;
        let timing = self.timing(now, sensor, time);
        self.ledger.start?;
        let account = &self.ledger.accounts[sensor];
        let simultaneous =
            account.last_report.filter(|(last, _)| *last == time).map_or(0, |(_, count)| count);
        let refusal = if let Err(why) = next.report.check(&self.model, sensor) {
            (Loss::Malformed, format!("report {} is malformed: {why}", next.sequence))
        } else if let Some(progress) = account.progress.filter(|&progress| time < progress) {
            (
                Loss::Late,
                format!(
                    "its clock is behind: a report for {time} came after it had reached {progress}"
                ),
            )
        } else if Some(time) < account.earliest_for(incarnation) {
            (Loss::Late, format!("an earlier process has reported for {time} already"))
        } else if time < self.ledger.horizon {
            (
                Loss::Late,
                format!(
                    "its report for {time} is too late: estimates are settled up to {}",
                    self.ledger.horizon
                ),
            )
        } else if simultaneous
            >= limits::SIMULTANEOUS_REPORTS
                + self.model.targets().map_or(0, |targets| targets.limit as u32)
        {
            (
                Loss::Flood,
                format!("its reports for {time} are past the limit of {simultaneous} at one time"),
            )
        } else {
            match timing {
                Timing::Plausible if self.make_room(&next.report.reading.target) => {
                    return Some(Ok(()));
                }
                Timing::Plausible => (
                    Loss::Surplus,
                    format!(
                        "its target `{}` is past the limit of {} targets",
                        next.report.reading.target,
                        self.census.len()
                    ),
                ),
                Timing::Early => return None,
                Timing::Wrong => (
                    Loss::Ahead,
                    format!(
                        "its clock runs ahead: it reports for {time} while the others are at {}; a recording needs `--speed max`",
                        self.present(now)
                    ),
                ),
            }
        };
        Some(Err(refusal))
    }

    fn consume(
        &mut self,
        now: Now,
        sensor: usize,
        incarnation: u64,
        next: Numbered,
        verdict: Result<(), (Loss, String)>,
    ) {
        let gap = next.sequence - self.ledger.accounts[sensor].cursor(incarnation) - 1;
        if gap > 0 {
            let total = self.ledger.accounts[sensor].lose(Loss::Dropped, gap);
            let why = format!("the {gap} before number {} never came", next.sequence);
            self.notices.push_back(Notice::Lost { sensor: self.name(sensor), why, total });
        }
        self.ledger.accounts[sensor].move_cursor(incarnation, next.sequence);
        self.commits.touch();
        self.peers[sensor].runs_ahead = matches!(verdict, Err((Loss::Ahead, _)));
        match verdict {
            Ok(()) => self.accept(now, sensor, next),
            Err((loss, why)) => self.refuse(sensor, loss, why),
        }
    }

    fn accept(&mut self, now: Now, sensor: usize, Numbered { report, .. }: Numbered) {
        let (time, account, peer) =
            (report.reading.time, &mut self.ledger.accounts[sensor], &mut self.peers[sensor]);
        peer.vitals.observe(&report, account.last_report);
        peer.trouble = None;
        account.last_report = Some((
            time,
            1 + account.last_report.filter(|(last, _)| *last == time).map_or(0, |(_, count)| count),
        ));
        (account.progress, account.reports) = (Some(time), account.reports + 1);
        match report.outcome {
            Outcome::Rejected => drop(account.lose(Loss::Outlier, 1)),
            Outcome::Undefined => drop(account.lose(Loss::Undefined, 1)),
            _ => {}
        }
        if self.ledger.newest < Some(time) {
            self.clock.observe(now, time, self.ledger.newest);
            (self.ledger.newest, self.ledger.newest_arrival) = (Some(time), now.unix);
        }
        self.record(now, time, sensor, EventKind::Report(report));
    }

    fn refuse(&mut self, sensor: usize, loss: Loss, why: String) {
        let total = self.ledger.accounts[sensor].lose(loss, 1);
        if self.peers[sensor].trouble.is_none() && total < 100 && loss != Loss::Surplus
            || total.is_power_of_two()
        {
            self.notices.push_back(Notice::Lost {
                sensor: self.name(sensor),
                why: why.clone(),
                total,
            });
        }
        if let Some(stream) = &mut self.peers[sensor].stream {
            stream.refusal = Some(why.clone());
        }
        if loss == Loss::Malformed {
            self.close(sensor, Refusal::Malformed(why.clone()));
        }
        // The node is still of use for the targets that are known.
        if loss != Loss::Surplus {
            self.peers[sensor].trouble = Some(why);
        }
    }

    /// Takes up a node's progress and its end, once no report of it is waiting.
    fn admit_promises(&mut self, now: Now, sensor: usize) {
        let Some(stream) = &self.peers[sensor].stream else { return };
        let (finished, replay) = (stream.finished, stream.replay);
        if let Some(time) =
            stream.progress.filter(|&time| self.ledger.accounts[sensor].progress < Some(time))
        {
            // A promise from a wrong clock would make the node's later, sound reports late.
            let plausible = self.timing(now, sensor, time) == Timing::Plausible;
            if plausible || replay && self.ledger.start.is_some() {
                self.ledger.accounts[sensor].progress = Some(time);
                self.commits.touch();
            }
        }
        if finished && !std::mem::replace(&mut self.ledger.accounts[sensor].finished, true) {
            self.notices.push_back(Notice::Finished(self.name(sensor)));
            self.commits.touch();
        }
        self.clock.has_waiters |= !self.clock.is_set();
    }

    /// Moves the horizon on, and tells the nodes whatever is due.
    pub(super) fn conclude(&mut self, now: Now) {
        self.tracks.merge();
        if self.ledger.start.is_some() {
            let progress = self
                .unfinished()
                .map(|sensor| self.ledger.accounts[sensor].progress.unwrap_or(Time::MIN))
                .min();
            let reported = progress.or(self.ledger.newest.map(just_after)).unwrap_or(Time::MIN);
            let horizon = reported.max(self.window_start()).max(self.crowded_out());
            if horizon > self.ledger.horizon {
                self.ledger.horizon = horizon;
                self.commits.touch();
            }
            while self.forget_one(self.window_start()) {}
        }
        self.answer_nodes(now);
    }

    /// An only target's reports before this time are past `max_reports`.
    fn crowded_out(&self) -> Time {
        let newest_excess = |history: &History| {
            history.time_of(history.len().checked_sub(self.settings.max_reports)?)
        };
        self.tracks.only().and_then(newest_excess).unwrap_or(Time::MIN)
    }

    pub(super) fn window_start(&self) -> Time {
        self.ledger.newest.map_or(Time::MIN, |newest| newest - self.settings.window)
    }
}
