//! The center as a state machine: `handle_*` takes input, `poll_*` yields output, and the time
//! is an argument. Whatever is costly comes out as a job that can run on another thread.

mod admission;
mod clock;
mod commit;
mod ledger;
mod notice;
mod query;
mod sessions;
mod status;
mod work;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Action, Fusion, Model, Time};
use millman_proto::link::Downlink;

pub(crate) use self::ledger::Ledger;
use self::{clock::Clock, sessions::Peer, work::Chores};
pub use self::{
    ledger::Loss,
    notice::Notice,
    query::{Answer, AnswerJob, Moment, QueryError},
    sessions::{Refusal, Session},
    status::NodeStatus,
    work::{Done, Work},
};
use crate::{
    Saved,
    history::{Event, EventKind, History},
};

#[derive(Clone, Debug)]
pub struct Settings {
    /// How late a report may be, and how far back estimates can be had, on the readings' clock.
    pub window: Duration,
    /// Reports in the window. Past this the window shortens.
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
    /// `None` until the start is known.
    history: Option<History>,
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
        let Saved { ledger, base, events } = saved;
        let mut ledger = ledger.unwrap_or_else(|| Ledger::new(start));
        ledger.extend(model.sensors().len());
        let mut center = Self {
            peers: model.sensors().iter().map(|_| Peer::default()).collect(),
            clock: Clock::resume(now, &ledger),
            commits: commit::Commits::new(settings.durable.then(|| ledger.clone())),
            chores: Chores::default(),
            history: None,
            sessions_opened: 0,
            outgoing: VecDeque::new(),
            notices: VecDeque::new(),
            model,
            settings,
            ledger,
        };
        if let Some(start) = center.ledger.start {
            let history = center.begin(start, base);
            events.into_iter().for_each(|event| history.add(event));
            history.merge();
        }
        center
    }

    fn begin(&mut self, start: Time, base: Option<Arc<Fusion>>) -> &mut History {
        if self.model.start() != start {
            self.model = Arc::new(self.model.starting_at(start));
        }
        self.ledger.start = Some(start);
        let base = base.unwrap_or_else(|| {
            // A journal needs it, since sensors that are added later must not start at the prior.
            let first = Arc::new(Fusion::new(&self.model));
            self.commits.rebase(first.clone());
            first
        });
        self.history.insert(History::new(&self.model, base))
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
        self.record(time, sensor, EventKind::Action(action));
        self.conclude(now);
        Ok(time)
    }

    fn record(&mut self, time: Time, sensor: usize, kind: EventKind) {
        self.ledger.revision += 1;
        let event = Event { time, sensor, kind, serial: self.ledger.revision };
        self.commits.add(&event);
        if let Some(history) = &mut self.history {
            history.add(event);
        }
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

    /// The sensors that are not retired.
    fn sensors(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.peers.len()).filter(|&sensor| self.model.sensors()[sensor].retired.is_none())
    }

    /// The sensors from which reports may still come.
    fn unfinished(&self) -> impl Iterator<Item = usize> + Clone {
        self.sensors().filter(|&sensor| !self.ledger.accounts[sensor].finished)
    }
}
