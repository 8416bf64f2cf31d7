//! Deciding which reports are taken, and how far estimates are settled.
//!
//! Nothing here depends on an estimate, so every center of a cluster decides alike, whichever
//! targets it fuses. That makes these rules part of the JetStream journal's format.

mod activity;
mod clock;
mod last_instant;
mod ledger;
mod registry;
mod reports;
pub(crate) mod rules;
mod sessions;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Action, Model, Target, Time};
use millman_link::{Batch, Hello};
use millman_records::{Stored, format1};

use self::{
    clock::{Clock, Nodes},
    ledger::Decision,
    sessions::Sessions,
};
pub use self::{
    ledger::{Ledger, Loss},
    registry::Registry,
    sessions::{Outgoing, Refusal, Session},
};
use super::{
    event::{Event, EventKind, just_after},
    notice::Notice,
    partitions::Partitions,
    settings::{Now, Settings},
};

/// A period of real time is shortened by the speed of the readings' clock, up to this factor.
const MAX_SPEEDUP: f64 = 10.0;

/// A decision that the rest of the center must follow.
#[derive(Clone)]
pub(super) enum Change {
    /// The ledger has changed.
    Ledger,
    /// A target is known from now on. It has no event before this time.
    Appeared(Target, Time),
    Event(Event),
    Forgotten(Target),
}

#[derive(Clone)]
pub(super) struct Admission {
    model: Arc<Model>,
    settings: Settings,
    ledger: Ledger,
    sessions: Sessions,
    clock: Clock,
    registry: Registry,
    has_guided_sensors: bool,
    changes: VecDeque<Change>,
    notices: VecDeque<Notice>,
}

/// The clock's view of the nodes. A macro, so that the clock can be borrowed beside it.
macro_rules! nodes {
    ($admission:expr) => {
        Nodes {
            model: &$admission.model,
            settings: &$admission.settings,
            ledger: &$admission.ledger,
            sessions: &$admission.sessions,
        }
    };
}
use nodes;

impl Admission {
    pub fn new(now: Now, model: Arc<Model>, settings: Settings, mut ledger: Ledger) -> Self {
        ledger.extend(model.sensors().len());
        let (sessions, clock) = (Sessions::new(model.sensors().len()), Clock::resume(now, &ledger));
        Self::assemble(model, settings, ledger, sessions, clock, Registry::default())
    }

    fn assemble(
        model: Arc<Model>,
        settings: Settings,
        ledger: Ledger,
        sessions: Sessions,
        clock: Clock,
        registry: Registry,
    ) -> Self {
        let mut admission = Self {
            has_guided_sensors: has_guided_sensors(&model),
            model,
            settings,
            ledger,
            sessions,
            clock,
            registry,
            changes: VecDeque::new(),
            notices: VecDeque::new(),
        };
        if let Some(start) = admission.ledger.start {
            admission.begin(start);
        }
        admission
    }

    pub fn to_record(&self) -> format1::Admissions {
        let (peers, sessions_opened) = self.sessions.to_record();
        format1::Admissions {
            settings: self.settings.to_record(),
            ledger: self.ledger.to_record(),
            census: self.registry.to_record(),
            peers,
            clock: self.clock.to_record(),
            sessions_opened,
        }
    }

    /// `None` if the record is of another number of sensors.
    pub fn from_record(model: Arc<Model>, record: format1::Admissions) -> Option<Self> {
        let fits = [record.peers.len(), record.ledger.accounts.len()] == [model.sensors().len(); 2];
        fits.then(|| {
            Self::assemble(
                model,
                Stored::from_record(record.settings),
                Stored::from_record(record.ledger),
                Stored::from_record((record.peers, record.sessions_opened)),
                Stored::from_record(record.clock),
                Stored::from_record(record.census),
            )
        })
    }

    /// Fixes the time of the prior.
    fn begin(&mut self, start: Time) {
        if self.model.start() != start {
            self.model = Arc::new(self.model.starting_at(start));
        }
        self.ledger.start = Some(start);
        for target in self.model.initial_targets() {
            self.registry.note(
                &target,
                self.ledger.newest.unwrap_or(Time::MIN),
                self.ledger.revision,
            );
            self.changes.push_back(Change::Appeared(target, Time::MIN));
        }
    }

    /// Notes a target of which the journal has a base.
    pub fn restore_target(&mut self, target: &Target, time: Time, revision: u64) {
        self.registry.note(target, time, revision);
    }

    /// Notes a report that the journal has.
    pub fn restore_report(&mut self, sensor: usize, target: &Target, time: Time, revision: u64) {
        self.restore_target(target, time, revision);
        let account = &self.ledger.accounts[sensor];
        if account.reports_at(time) > 0 {
            self.sessions[sensor].last_instant.note(target, account.only_incarnation());
        }
    }

    pub fn reconfigure(&mut self, model: &Model, settings: Settings) {
        (self.model, self.settings) = (Arc::new(model.starting_at(self.model.start())), settings);
        self.has_guided_sensors = has_guided_sensors(model);
        self.sessions.extend(model.sensors().len());
        self.ledger.extend(model.sensors().len());
        for (index, sensor) in model.sensors().iter().enumerate() {
            if sensor.retired.is_some() {
                self.sessions.close(index, Refusal::UnknownSensor(sensor.name.clone()));
            }
        }
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    pub fn sessions_mut(&mut self) -> &mut Sessions {
        &mut self.sessions
    }

    pub fn has_guided_sensors(&self) -> bool {
        self.has_guided_sensors
    }

    /// The sensors from which reports may still come.
    pub fn unfinished(&self) -> impl Iterator<Item = usize> {
        nodes!(self).unfinished()
    }

    pub fn speed(&self) -> f64 {
        nodes!(self).speed()
    }

    /// A period of real time, shortened if the readings' clock runs fast.
    pub fn scaled_to_speed(&self, period: Duration) -> Duration {
        period.div_f64(self.speed().clamp(1.0, MAX_SPEEDUP))
    }

    /// The present on the readings' clock.
    pub fn present(&self, now: Now) -> Time {
        self.clock.present(now, nodes!(self))
    }

    /// Whether reports have stopped coming.
    pub fn is_stale(&self, now: Now) -> bool {
        self.clock.is_stale(now, nodes!(self))
    }

    pub fn window_start(&self) -> Time {
        self.ledger.newest.map_or(Time::MIN, |newest| newest - self.settings.window)
    }

    /// The earliest guidance that a replaying node waits for, once all nodes have got that far.
    pub fn awaited_guidance(&self, now: Now, partitions: Partitions) -> Option<(Time, &Target)> {
        let waiting =
            self.sessions.streams().filter(|stream| stream.welcomed && stream.held.is_empty());
        let wanted = waiting.filter_map(|stream| stream.wants_guidance.as_ref());
        let (time, target) = wanted.filter(|(_, target)| partitions.has(target)).min()?;
        (*time <= self.clock.replay_progress(now, nodes!(self))).then_some((*time, target))
    }

    pub fn sensor_named(&self, name: &str) -> Result<usize, Refusal> {
        let sensor = self.model.sensor_index(name);
        sensor
            .filter(|&sensor| self.model.sensors()[sensor].retired.is_none())
            .ok_or_else(|| Refusal::UnknownSensor(name.into()))
    }

    fn name(&self, sensor: usize) -> String {
        self.model.sensors()[sensor].name.clone()
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.changes.pop_front()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    pub fn hello(&mut self, now: Now, hello: &Hello) -> Result<Session, Refusal> {
        let sensor = self.sensor_named(&hello.sensor)?;
        if let Some(part) = self.model.fingerprint(sensor).difference(&hello.fingerprint) {
            return Err(Refusal::OtherModel(part));
        }
        self.sessions.expire(now, self.settings.silence);
        let session = self.sessions.open(now, sensor, hello)?;
        self.ledger.accounts[sensor].finished = false;
        self.notices.push_back(Notice::Connected(self.name(sensor)));
        Ok(session)
    }

    /// Takes a batch, and admits what can be admitted. False if the batch was not taken.
    pub fn batch(&mut self, now: Now, session: Session, batch: Batch) -> bool {
        let (sensor, skipped, newest) = (session.sensor(), batch.skipped, batch.newest);
        let Some((incarnation, speed)) = self.sessions.receive(now, session, batch) else {
            return false;
        };
        let account = &mut self.ledger.accounts[sensor];
        account.speed = Some(speed);
        if skipped > 0 {
            account.losses.insert(Loss::Skipped, skipped);
        }
        let undelivered = account.announce(incarnation, newest);
        if undelivered > 0 {
            let why = format!("its earlier process left at least {undelivered} undelivered");
            self.count_dropped(sensor, undelivered, why);
        }
        // This node's news may be what others were waiting for.
        if self.clock.has_waiters {
            self.admit_all(now)
        } else {
            self.admit(now, sensor)
        }
        true
    }

    pub fn tick(&mut self, now: Now) {
        self.sessions.expire(now, self.settings.silence);
        self.admit_all(now);
    }

    /// Records an operator's action, and gives the time from which it holds. `None` before the start.
    pub fn act(&mut self, sensor: usize, action: Action) -> Option<Time> {
        let time = self.ledger.newest.unwrap_or(self.ledger.start?).max(self.ledger.watermark);
        self.record(time, sensor, EventKind::Action(action));
        self.ledger.decide(Decision { time, sensor, action, revision: self.ledger.revision });
        Some(time)
    }

    /// Moves the watermark to the time that every node has reported past, to the start of the
    /// window, or to `floor`, whichever is latest. Then forgets the targets that it has passed.
    pub fn advance_watermark(&mut self, floor: Time) {
        if self.ledger.start.is_none() {
            return;
        }
        let progress = |sensor: usize| self.ledger.accounts[sensor].progress.unwrap_or(Time::MIN);
        let slowest = self.unfinished().map(progress).min();
        let reported = slowest.or(self.ledger.newest.map(just_after)).unwrap_or(Time::MIN);
        let watermark = reported.max(self.window_start()).max(floor);
        if watermark > self.ledger.watermark {
            self.ledger.watermark = watermark;
            self.changes.push_back(Change::Ledger);
        }
        while self.forget_a_target(self.window_start()) {}
    }

    /// Welcomes nodes and acknowledges their reports, as far as the `durable` ledger goes if there
    /// is one. True if a live node was welcomed.
    pub fn acknowledge(&mut self, now: Now, durable: Option<&Ledger>) -> bool {
        let has_new_streams = self.sessions.streams().any(|stream| !stream.welcomed);
        let present = if has_new_streams { self.present(now) } else { Time::ZERO };
        self.sessions.acknowledge(durable.unwrap_or(&self.ledger), &self.ledger, present)
    }

    /// Notes which nodes have fallen silent, and which are heard again.
    pub fn watch_silence(&mut self, now: Now) {
        let present = self.present(now);
        for (index, sensor) in
            self.model.sensors().iter().enumerate().filter(|(_, sensor)| sensor.retired.is_none())
        {
            let (peer, account) = (&mut self.sessions[index], &self.ledger.accounts[index]);
            let why = peer.why_silent(now, present, account, self.settings.silence);
            match (&why, &peer.activity.silent) {
                (Some(why), None) if peer.heard.is_some() && !account.finished => {
                    self.notices.push_back(Notice::Silent(sensor.name.clone(), why.clone()));
                }
                (None, Some(_)) if account.reports > 0 => {
                    self.notices.push_back(Notice::Heard(sensor.name.clone()));
                }
                _ => {}
            }
            let since = peer.activity.silent.as_ref().map_or(present, |(_, since)| *since);
            peer.activity.silent = why.map(|why| (why, since));
        }
    }

    /// Forgets a target that has expired for good, and whose last report is before `time`. False
    /// if there is none.
    fn forget_a_target(&mut self, time: Time) -> bool {
        let expired = self.ledger.watermark - self.model.lifecycle().idle;
        let target = self.registry.pop_before(time.min(expired));
        target.map(|target| self.changes.push_back(Change::Forgotten(target))).is_some()
    }
}

fn has_guided_sensors(model: &Model) -> bool {
    (0..model.sensors().len())
        .any(|sensor| model.sensors()[sensor].retired.is_none() && model.is_guided(sensor))
}
