//! The center as a state machine: `handle_*` takes input, `poll_*` yields output, and the time
//! is an argument. Whatever is costly comes out as a job that can run on another thread.

mod admission;
mod census;
mod clock;
mod commit;
mod guidance;
mod ledger;
mod notice;
mod query;
mod sessions;
mod snapshot;
mod status;
mod tracks;
mod work;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Action, Fusion, Model, Target, Time};
use millman_proto::link::Downlink;
use serde::{Deserialize, Serialize};

use self::{
    census::Census,
    clock::Clock,
    ledger::Decision,
    sessions::{Peer, Stream},
    tracks::Tracks,
    work::Chores,
};
pub(crate) use self::{ledger::Ledger, snapshot::Admissions, tracks::Track};
pub use self::{
    ledger::Loss,
    notice::Notice,
    query::{Answer, AnswerJob, Moment, QueryError},
    sessions::{Refusal, Session},
    status::{NodeStatus, TargetStatus},
    work::{Done, Work},
};
use crate::{
    Partitions, Saved,
    history::{Event, EventKind},
    journal::Base,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// How late a report may be, and how far back estimates can be had, on the readings' clock.
    pub window: Duration,
    /// Reports of one target in the window. Past this the window shortens.
    pub max_reports: usize,
    /// Real time without a word after which a node counts as gone.
    pub silence: Duration,
    /// Whether reports must be committed to a journal before they are acknowledged.
    pub durable: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: Duration::from_secs(600),
            max_reports: 1_000_000,
            silence: Duration::from_secs(5),
            durable: false,
        }
    }
}

/// The present, on the two clocks of the center's host.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Since any fixed moment. It never goes back.
    pub steady: Duration,
    pub unix: Time,
}

/// What to do with a node's stream.
#[derive(Clone, Debug)]
pub enum Outgoing {
    Send(Downlink),
    Close(Refusal),
}

pub struct Center {
    /// At the ledger's start, once there is one.
    model: Arc<Model>,
    settings: Settings,
    ledger: Ledger,
    census: Census,
    /// Those whose targets it fuses.
    partitions: Partitions,
    /// An only target has its track once the start is known.
    tracks: Tracks,
    /// Whether it is cut off from the reports.
    is_stalled: bool,
    peers: Vec<Peer>,
    clock: Clock,
    commits: commit::Commits,
    chores: Chores,
    sessions_opened: u64,
    outgoing: VecDeque<(Session, Outgoing)>,
    notices: VecDeque<Notice>,
}

impl Center {
    /// `start` is `state.time`. Without it the first readings fix the start.
    pub fn new(
        now: Now,
        model: Arc<Model>,
        start: Option<Time>,
        settings: Settings,
        saved: Saved,
    ) -> Self {
        let Saved { ledger, bases, events } = saved;
        let mut ledger = ledger.unwrap_or_else(|| Ledger::new(start));
        ledger.extend(model.sensors().len());
        let mut center = Self {
            peers: model.sensors().iter().map(|_| Peer::default()).collect(),
            clock: Clock::resume(now, &ledger),
            commits: commit::Commits::new(settings.durable.then(|| ledger.clone())),
            chores: Chores::default(),
            census: Census::default(),
            partitions: Partitions::ALL,
            tracks: Tracks::default(),
            is_stalled: false,
            sessions_opened: 0,
            outgoing: VecDeque::new(),
            notices: VecDeque::new(),
            model,
            settings,
            ledger,
        };
        for (target, base) in bases {
            if !target.is_unnamed() {
                let last = base
                    .fusion
                    .is_live(&center.model, base.fusion.time())
                    .then(|| base.fusion.time());
                center.census.note(&target, last.unwrap_or(Time::MIN), 0);
            }
            center.tracks.insert(target, Track::new(&center.model, base));
        }
        if let Some(start) = center.ledger.start {
            center.begin(start);
        }
        events.into_iter().for_each(|event| center.restore(now, event));
        center.restored();
        center
    }

    /// Takes one more event from the journal. Call [`Center::restored`] after the last.
    pub(crate) fn restore(&mut self, now: Now, event: Event) {
        let is_kept = match &event.kind {
            EventKind::Report(report) => self
                .tracks
                .all
                .get(&report.reading.target)
                .is_some_and(|track| track.cut <= event.time),
            EventKind::Action(_) => true,
        };
        if is_kept {
            self.file(now, event);
        }
    }

    pub(crate) fn restored(&mut self) {
        self.tracks.merge();
        self.note_decisions();
    }

    fn begin(&mut self, start: Time) {
        if self.model.start() != start {
            self.model = Arc::new(self.model.starting_at(start));
        }
        self.ledger.start = Some(start);
        let only = Target::default();
        if self.model.targets().is_none()
            && self.partitions.has(&only)
            && self.tracks.only().is_none()
        {
            // A journal needs it, since sensors that are added later must not start at the prior.
            let base = Base { cut: Time::MIN, fusion: Arc::new(Fusion::new(&self.model)) };
            self.commits.rebase(&only, Some(&base));
            self.tracks.insert(only, Track::new(&self.model, base));
        }
    }

    /// Takes on other settings, and a model that may have appended and retired sensors.
    pub(crate) fn reconfigure(&mut self, model: Model, settings: Settings) {
        let sensors = model.sensors().len();
        (self.model, self.settings) = (Arc::new(model.starting_at(self.model.start())), settings);
        if sensors > self.peers.len() {
            self.peers.resize_with(sensors, Peer::default);
            self.ledger.extend(sensors);
            self.tracks.all.values_mut().for_each(|track| track.history.extend(&self.model));
            self.note_decisions();
        }
        for sensor in 0..sensors {
            if self.model.sensors()[sensor].retired.is_some() {
                self.close(sensor, Refusal::UnknownSensor(self.name(sensor)));
            }
        }
    }

    /// From when a sensor that leaves the scenario now is retired.
    pub(crate) fn retirement(&self) -> Time {
        self.ledger.retirement()
    }

    pub fn partitions(&self) -> Partitions {
        self.partitions
    }

    /// While it is cut off from the reports, its newest estimates are stale.
    pub fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    /// When the prior holds.
    pub fn start(&self) -> Option<Time> {
        self.ledger.start
    }

    /// Rises with each report and action.
    pub fn revision(&self) -> u64 {
        self.ledger.revision
    }

    /// Call it a few times a second.
    pub fn handle_tick(&mut self, now: Now) {
        self.expire_sessions(now);
        self.admit_all(now);
        self.watch_silence(now);
    }

    /// Records an operator's action, and gives the time from which it holds.
    pub fn handle_action(
        &mut self,
        now: Now,
        sensor: &str,
        action: Action,
    ) -> Result<Time, QueryError> {
        let sensor = self
            .sensor_named(sensor)
            .map_err(|refusal| QueryError::UnknownSensor(refusal.to_string()))?;
        let start = self.ledger.start.ok_or(QueryError::NotStarted)?;
        let time = self.ledger.newest.unwrap_or(start).max(self.ledger.horizon);
        self.record(now, time, sensor, EventKind::Action(action));
        self.ledger.decide(Decision { time, sensor, action, revision: self.ledger.revision });
        self.note_decisions();
        self.conclude(now);
        Ok(time)
    }

    fn record(&mut self, now: Now, time: Time, sensor: usize, kind: EventKind) {
        self.ledger.revision += 1;
        let event = Event { time, sensor, kind, serial: self.ledger.revision };
        self.commits.add(&event);
        self.file(now, event);
    }

    pub fn poll_outgoing(&mut self) -> Option<(Session, Outgoing)> {
        self.outgoing.pop_front()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    fn name(&self, sensor: usize) -> String {
        self.model.sensors()[sensor].name.clone()
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.peers.iter().flat_map(|peer| &peer.stream)
    }

    /// The sensors that are not retired.
    fn sensors(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.peers.len()).filter(|&sensor| self.model.sensors()[sensor].retired.is_none())
    }

    /// The sensors from which reports may still come.
    fn unfinished(&self) -> impl Iterator<Item = usize> + Clone {
        self.sensors().filter(|&sensor| !self.ledger.accounts[sensor].finished)
    }
}
