//! The node as a state machine: `handle_*` takes input, `poll_*` yields output, and the time is
//! an argument.

mod filters;
mod intake;
mod notice;
mod outbox;
mod uplink;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use millman_estimation::{LocalFilter, Model, Reading, Target, Time};
use millman_proto::link::{Numbered, WHOLE_BACKLOG};
use serde::{Deserialize, Serialize};

pub use self::notice::Notice;
use self::{filters::Filters, outbox::Outbox, uplink::Link};

/// Readings that may wait for the filter.
const PENDING: usize = 1024;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether the source is a recording that can wait, and is played as fast as the center and
    /// the other nodes allow.
    pub replay: bool,
    /// Whether a report must be committed to a disk before it is sent.
    pub durable: bool,
    /// Reports kept while the center is out of reach. A live node then drops the oldest.
    pub outbox: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { replay: false, durable: false, outbox: 100_000 }
    }
}

/// What a source can say.
#[derive(Clone, Debug)]
pub enum Input {
    Reading(Reading),
    /// A line or message that gave no reading, and why.
    Unusable(String),
    /// No later reading is older than this.
    Progress(Time),
    /// Seconds of the readings' clock per real second.
    Speed(f64),
    /// The readings that follow may repeat some that the node has had.
    Rewound,
    End,
}

/// What a node keeps on disk beside its reports.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct State {
    incarnation: u64,
    /// When the prior holds, and the filter of the only target. `None` until the center has said.
    filter: Option<(Time, LocalFilter)>,
    /// The number of the last report.
    sequence: u64,
    /// The last report that is no longer the node's to keep.
    pub acknowledged: u64,
    /// The time of the last reading, and how many readings had that time.
    position: Option<(Time, u64)>,
    /// The time of the last report on a named target.
    #[serde(default)]
    reached: Option<Time>,
    skipped: u64,
}

/// What must be durable before the node sends more.
#[derive(Clone, Debug)]
pub struct Commit {
    pub(crate) state: State,
    /// Those of named targets that have changed. `None` for one that is gone.
    pub(crate) filters: Vec<(Target, Option<LocalFilter>)>,
    pub(crate) reports: Vec<Numbered>,
}

/// The sum of the commits so far: what a node restarts from.
#[derive(Clone, Debug)]
pub struct Saved {
    pub(crate) state: State,
    pub(crate) filters: HashMap<Target, LocalFilter>,
    pub(crate) reports: VecDeque<Numbered>,
}

impl Saved {
    /// A disk with nothing on it. The incarnation should be random.
    pub fn empty(incarnation: u64) -> Self {
        let state = State {
            incarnation,
            filter: None,
            sequence: 0,
            acknowledged: 0,
            position: None,
            reached: None,
            skipped: 0,
        };
        Self { state, filters: HashMap::new(), reports: VecDeque::new() }
    }

    /// What a disk holds after one more commit.
    pub fn apply(&mut self, commit: Commit) {
        self.reports.extend(commit.reports);
        self.reports.retain(|numbered| numbered.sequence > commit.state.acknowledged);
        self.state = commit.state;
        for (target, filter) in commit.filters {
            match filter {
                Some(filter) => self.filters.insert(target, filter),
                None => self.filters.remove(&target),
            };
        }
    }
}

pub struct Node {
    model: Arc<Model>,
    sensor: usize,
    settings: Settings,
    state: State,
    pending: VecDeque<Reading>,
    /// The source's last promise.
    progress: Option<Time>,
    speed: Option<f64>,
    ended: bool,
    /// While the source repeats itself: the position up to which to drop readings.
    repeats: Option<(Time, u64)>,
    /// The last report of an earlier incarnation, if this one had made none when it was welcomed.
    inherited: Option<Time>,
    /// Whether the source has ever started over.
    rewinds: bool,
    /// Readings in a row that were older than the filter.
    backward: u32,
    /// Whether to restart from guidance at the next reading.
    rejoin: bool,
    filters: Filters,
    outbox: Outbox,
    link: Link,
    notices: notice::Notices,
}

impl Node {
    /// `start` is `state.time`. Without it the node learns the start from the center.
    pub fn new(
        model: Arc<Model>,
        sensor: usize,
        start: Option<Time>,
        settings: Settings,
        saved: Saved,
    ) -> Self {
        let Saved { mut state, filters, reports } = saved;
        let stored = state.filter.take();
        let mut node = Self {
            outbox: Outbox::new(reports, state.sequence),
            filters: Filters::new(filters, sensor, settings.durable),
            model,
            sensor,
            settings,
            state,
            pending: VecDeque::new(),
            progress: None,
            speed: None,
            ended: false,
            repeats: None,
            inherited: None,
            rewinds: false,
            backward: 0,
            rejoin: false,

            link: Link::default(),
            notices: notice::Notices::default(),
        };
        if let Some(start) = stored.as_ref().map(|(start, _)| *start).or(start) {
            node.begin(start, stored.map(|(_, filter)| filter.for_sensor(sensor)));
        }
        node
    }

    fn begin(&mut self, start: Time, filter: Option<LocalFilter>) {
        if self.model.start() != start {
            self.model = Arc::new(self.model.starting_at(start));
        }
        self.state.filter =
            Some((start, filter.unwrap_or_else(|| LocalFilter::new(&self.model, self.sensor))));
    }

    /// Whether the source may give more input.
    pub fn has_room(&self) -> bool {
        self.pending.len() < PENDING && !self.ended
    }

    /// Whether the source has ended and the center has everything.
    pub fn is_done(&self) -> bool {
        self.link.finish_acknowledged
    }

    /// Reports that the center has not acknowledged.
    pub fn backlog(&self) -> usize {
        self.outbox.len()
    }

    /// Whether a reading waits, for guidance or for room in the outbox.
    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn is_committing(&self) -> bool {
        self.outbox.committing.is_some()
    }

    /// The time of the last reading, from which a source that can should resume.
    ///
    /// A durable node that has none asks for everything, since it may have died before its first
    /// commit.
    pub fn position(&self) -> Option<Time> {
        self.pending
            .back()
            .map(|reading| reading.time)
            .or(self.state.position.map(|(time, _)| time))
            .or(self.settings.durable.then_some(WHOLE_BACKLOG))
    }

    pub fn handle_input(&mut self, now: Duration, input: Input) {
        match input {
            Input::Reading(reading) => self.queue(reading),
            Input::Unusable(why) => self.skip(why),
            Input::Progress(time) => self.progress = Some(time),
            Input::Speed(speed) => self.speed = Some(speed),
            Input::Rewound => self.rewind(),
            Input::End => self.ended = true,
        }
        self.filter_pending(now);
    }

    /// Call it a few times a second.
    pub fn handle_tick(&mut self, now: Duration) {
        self.filter_pending(now);
    }

    /// The next group of reports to make durable. There is one commit at a time.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        let reports = self.outbox.begin_commit()?;
        Some(Commit { state: self.state.clone(), filters: self.filters.take_changes(), reports })
    }

    pub fn handle_committed(&mut self) {
        self.outbox.end_commit();
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop()
    }
}
