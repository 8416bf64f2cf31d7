//! The way of each report that a node has sent: it waits, or is accepted, or is rejected and counted.

use millman_estimation::{Target, Time};
use millman_link::Numbered;

use super::{
    Admission, Change, Loss, Refusal,
    clock::{self, Nodes, Timing},
    last_instant::LastInstant,
    nodes,
    rules::{self, Rejection},
};
use crate::center::{
    event::{Event, EventKind},
    notice::Notice,
    settings::Now,
};

/// Each new run of lost reports gets a notice until so many of that kind are lost. After that
/// only each doubling does.
const LOSS_NOTICES: u64 = 100;

impl Admission {
    /// Admits what can be admitted from every node. One node's reports can release another's.
    pub(super) fn admit_all(&mut self, now: Now) {
        let sensors = 0..self.model.sensors().len();
        loop {
            let revision = self.ledger.revision;
            self.clock.has_waiters = false;
            sensors.clone().for_each(|sensor| self.note_claim(now, sensor));
            sensors.clone().for_each(|sensor| self.admit(now, sensor));
            if !self.clock.has_waiters || revision == self.ledger.revision {
                return;
            }
        }
    }

    fn note_claim(&mut self, now: Now, sensor: usize) {
        if self.sessions[sensor].note_claim(now, &self.ledger.accounts[sensor]) {
            self.clock.opened.get_or_insert(now.steady);
        }
    }

    /// Admits a node's held reports in order, up to the first that has to wait.
    pub(super) fn admit(&mut self, now: Now, sensor: usize) {
        loop {
            self.note_claim(now, sensor);
            let Some(stream) = &self.sessions[sensor].stream else { return };
            let Some(next) = stream.held.front().cloned() else {
                return self.admit_progress(now, sensor);
            };
            let incarnation = stream.incarnation;
            if next.sequence <= self.ledger.accounts[sensor].cursor(incarnation) {
                self.sessions[sensor].release(None);
                continue;
            }
            let Some(decision) = self.decide(now, sensor, incarnation, &next) else {
                self.clock.has_waiters = true;
                self.sessions[sensor].held_since.get_or_insert(now.steady);
                return;
            };
            self.sessions[sensor].release(Some(next.sequence));
            self.move_cursor(sensor, incarnation, next.sequence);
            self.sessions[sensor].runs_ahead = matches!(decision, Err((Loss::Ahead, _)));
            match decision {
                Ok(()) => self.accept(now, sensor, incarnation, next),
                Err(rejection) => self.reject(sensor, rejection),
            }
        }
    }

    /// Whether to take a report or to reject it. `None` if it has to wait.
    fn decide(
        &mut self,
        now: Now,
        sensor: usize,
        incarnation: u64,
        next: &Numbered,
    ) -> Option<Result<(), Rejection>> {
        let reading = &next.report.reading;
        let timing = self.timing(now, sensor, reading.time);
        self.ledger.start?;
        if let Err(rejection) = rules::check(
            &self.model,
            &self.ledger,
            (sensor, incarnation),
            self.last_instant(sensor),
            next,
        ) {
            return Some(Err(rejection));
        }
        match timing {
            Timing::Plausible if self.make_room(&reading.target) => Some(Ok(())),
            Timing::Plausible => Some(Err(rules::surplus(&reading.target, self.registry.len()))),
            Timing::Early => None,
            Timing::Wrong => Some(Err(rules::ahead(reading.time, self.present(now)))),
        }
    }

    /// What to make of a time that a node claims to have reached. The first claims set the clock.
    fn timing(&mut self, now: Now, sensor: usize, time: Time) -> Timing {
        if !self.clock.is_set()
            && let Some(start) = self.clock.set(now, nodes!(self))
            && self.ledger.start.is_none()
        {
            self.begin(start);
            self.changes.push_back(Change::Ledger);
            self.notices.push_back(Notice::Started(start));
        }
        self.clock.check(now, nodes!(self), sensor, time)
    }

    /// `None` if the targets of a sensor's last instant cannot be told apart.
    fn last_instant(&self, sensor: usize) -> Option<&LastInstant> {
        Some(&self.sessions[sensor].last_instant).filter(|last| {
            self.settings.has_second_edition() && last.is_complete(&self.ledger.accounts[sensor])
        })
    }

    fn move_cursor(&mut self, sensor: usize, incarnation: u64, sequence: u64) {
        let gap = sequence - self.ledger.accounts[sensor].cursor(incarnation) - 1;
        if gap > 0 {
            self.count_dropped(
                sensor,
                gap,
                format!("the {gap} before number {sequence} never came"),
            );
        }
        match self.last_instant(sensor) {
            Some(_) => self.ledger.accounts[sensor].move_cursor_alone(incarnation, sequence),
            None => self.ledger.accounts[sensor].move_cursor(incarnation, sequence),
        }
    }

    pub(super) fn count_dropped(&mut self, sensor: usize, count: u64, why: String) {
        let total = self.ledger.accounts[sensor].lose(Loss::Dropped, count);
        self.notices.push_back(Notice::Lost { sensor: self.name(sensor), why, total });
    }

    fn accept(
        &mut self,
        now: Now,
        sensor: usize,
        incarnation: u64,
        Numbered { report, .. }: Numbered,
    ) {
        let (time, account) = (report.reading.time, &mut self.ledger.accounts[sensor]);
        self.sessions[sensor].activity.observe(&report, account.last_report);
        self.sessions[sensor].trouble = None;
        let last_instant = &mut self.sessions[sensor].last_instant;
        if account.reports_at(time) == 0 {
            last_instant.clear();
        }
        // Checkpoints of the first edition lack it, and a replica must have the same with or without them.
        if self.settings.has_second_edition() {
            last_instant.note(&report.reading.target, Some(incarnation));
        }
        account.last_report = Some((time, account.reports_at(time) + 1));
        (account.progress, account.reports) = (Some(time), account.reports + 1);
        if let Some(loss) = Loss::of(report.outcome) {
            account.lose(loss, 1);
        }

        if self.ledger.newest < Some(time) {
            if account.speed == Some(1.0) {
                self.compare_with_host_clock(now, time);
            }
            self.clock.observe(now, time, self.ledger.newest);
            (self.ledger.newest, self.ledger.newest_arrival) = (Some(time), now.unix);
        }
        self.record(time, sensor, EventKind::Report(report));
    }

    /// Takes the time of a real-time report that is newer than all before it.
    fn compare_with_host_clock(&mut self, now: Now, time: Time) {
        if self.settings.has_second_edition() {
            self.clock.correct(now, time);
        }
        let led = |newest| clock::leads_host(newest, self.ledger.newest_arrival);
        if clock::leads_host(time, now.unix) && !self.ledger.newest.is_some_and(led) {
            self.notices.push_back(Notice::HostClockBehind(time.seconds_since(now.unix)));
        }
    }

    pub(super) fn record(&mut self, time: Time, sensor: usize, kind: EventKind) {
        self.ledger.revision += 1;
        let event = Event { time, sensor, kind, serial: self.ledger.revision };
        if let Some(target) = event.target()
            && self.registry.note(target, time, event.serial)
        {
            // This cut also keeps out the journal's events of an earlier target of the same name.
            let cut = self.ledger.watermark.max(self.model.start());
            self.changes.push_back(Change::Appeared(target.clone(), cut));
        }
        self.changes.push_back(Change::Event(event));
    }

    fn reject(&mut self, sensor: usize, (loss, why): Rejection) {
        let total = self.ledger.accounts[sensor].lose(loss, 1);
        self.changes.push_back(Change::Ledger);
        // After a surplus target the node is still of use for the targets that are known.
        let is_trouble = loss != Loss::Surplus;
        let is_new = is_trouble && self.sessions[sensor].trouble.is_none();
        if is_new && total < LOSS_NOTICES || total.is_power_of_two() {
            self.notices.push_back(Notice::Lost {
                sensor: self.name(sensor),
                why: why.clone(),
                total,
            });
        }
        if let Some(stream) = &mut self.sessions[sensor].stream {
            stream.refusal = Some(why.clone());
        }
        if loss == Loss::Malformed {
            self.sessions.close(sensor, Refusal::Malformed(why.clone()));
        }
        if is_trouble {
            self.sessions[sensor].trouble = Some(why);
        }
    }

    /// Takes up a node's progress and its end, once no report of it is waiting.
    fn admit_progress(&mut self, now: Now, sensor: usize) {
        let Some(stream) = &self.sessions[sensor].stream else { return };
        let (finished, replay) = (stream.finished, stream.replay);
        if let Some(time) =
            stream.progress.filter(|&time| self.ledger.accounts[sensor].progress < Some(time))
        {
            // Progress by a wrong clock would make the node's later, sound reports late.
            let is_plausible = self.timing(now, sensor, time) == Timing::Plausible;
            if is_plausible || replay && self.ledger.start.is_some() {
                self.ledger.accounts[sensor].progress = Some(time);
                self.changes.push_back(Change::Ledger);
            }
        }
        if finished && !std::mem::replace(&mut self.ledger.accounts[sensor].finished, true) {
            self.notices.push_back(Notice::Finished(self.name(sensor)));
            self.changes.push_back(Change::Ledger);
        }
        self.clock.has_waiters |= !self.clock.is_set();
    }

    /// Whether a report's target is known or can be taken on. At the limit, the target that
    /// expired first gives up its place.
    fn make_room(&mut self, target: &Target) -> bool {
        self.registry.len() < self.model.lifecycle().limit
            || self.registry.get(target).is_some()
            || self.forget_a_target(Time::MAX)
    }
}
