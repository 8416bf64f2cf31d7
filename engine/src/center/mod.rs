//! The fusion center as a state machine, and the parts that it is made of.

mod admission;
mod commits;
mod event;
pub(crate) mod guidance;
mod health;
mod history;
mod jobs;
pub mod limits;
mod notice;
mod partitions;
mod query;
mod settings;
mod status;
mod tallies;
mod tracks;

use std::sync::Arc;

use millman_estimation::{Action, Model, Report, Request, Target, Time};
use millman_link::{Batch, Hello};
use millman_records::format1;

use self::{
    admission::{Admission, Change},
    commits::Commits,
    health::HealthLog,
    jobs::{Purpose, Scheduler},
    query::Lookup,
    tracks::Tracks,
};
pub use self::{
    admission::{Ledger, Loss, Outgoing, Refusal, Session},
    commits::{Base, Commit, Saved},
    event::{Event, EventKind},
    history::Replay,
    jobs::{Done, Work},
    notice::Notice,
    partitions::{PARTITIONS, Partitions, partition_of},
    query::{Answer, AnswerJob, Moment, QueryError, Range},
    settings::{Now, Settings},
    status::{NodeStatus, TargetStatus},
    tracks::Track,
};
pub(crate) use self::{
    admission::{Registry, rules},
    partitions::hash,
    query::check_lead,
};

/// A fusion center with no clock, socket, disk or random source inside.
///
/// It takes the nodes' reports in any order of arrival, and answers questions about any time in
/// its history window. `handle_*` gives it input, `poll_*` takes its output, and the time is an
/// argument.
///
/// 1. For each node's stream, call [`handle_hello`](Self::handle_hello), then
///    [`handle_batch`](Self::handle_batch) for each batch, and at its end
///    [`handle_disconnected`](Self::handle_disconnected). Call
///    [`handle_tick`](Self::handle_tick) a few times a second.
/// 2. After any call, drain [`poll_outgoing`](Self::poll_outgoing) to the nodes and
///    [`poll_notice`](Self::poll_notice) to the log.
/// 3. Make what [`poll_commit`](Self::poll_commit) gives durable, and then call
///    [`handle_committed`](Self::handle_committed). Only that acknowledges reports.
/// 4. Run what [`poll_work`](Self::poll_work) gives, on any thread, and return it to
///    [`handle_done`](Self::handle_done).
/// 5. To answer a question, run the job from [`ask`](Self::ask), on any thread, and return it to
///    [`handle_answered`](Self::handle_answered).
///
/// The center itself only passes messages between its parts.
#[derive(Clone)]
pub struct Center {
    /// Decides which reports are taken, and how far estimates are settled.
    admission: Admission,
    /// Each target's history.
    tracks: Tracks,
    /// What the journal has, and what it is yet to be given.
    commits: Commits,
    /// Decides which replays to run in the background.
    scheduler: Scheduler,
    /// What those replays last said of each sensor.
    health: HealthLog,
    /// Whether it is cut off from a shared journal, and so from the reports.
    is_stalled: bool,
}

/// Starting, and restarting from a journal.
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
        let ledger = ledger.unwrap_or_else(|| Ledger::new(start));
        let mut center =
            Self::around(Admission::new(now, model, settings, ledger), Partitions::ALL);
        for (target, base) in bases {
            let (model, last) = (center.admission.model().clone(), base.fusion.time());
            let last = if base.fusion.is_live(&model, last) { last } else { Time::MIN };
            center.admission.restore_target(&target, last, 0);
            center.tracks.insert(target, Track::new(&model, base));
        }
        center.apply_changes();
        events.into_iter().for_each(|event| center.restore(event));
        center.restored();
        center
    }

    fn around(admission: Admission, partitions: Partitions) -> Self {
        Self {
            commits: Commits::new(admission.settings().durable.then(|| admission.ledger().clone())),
            admission,
            tracks: Tracks::new(partitions),
            scheduler: Scheduler::default(),
            health: HealthLog::default(),
            is_stalled: false,
        }
    }

    /// Takes one more event from the journal. Call [`Center::restored`] after the last.
    pub fn restore(&mut self, event: Event) {
        if let Some(target) = event.target() {
            // Its target's base has it already, or that target has been forgotten.
            if self.tracks.get(target).is_none_or(|track| event.time < track.cut()) {
                return;
            }
            self.admission.restore_report(event.sensor, target, event.time, event.serial);
        }
        self.tracks.add(self.admission.model(), self.admission.settings(), event);
    }

    pub fn restored(&mut self) {
        self.tracks.merge();
        self.health.observe_decisions(&self.admission);
    }

    /// Takes on other settings, and a model that may have appended and retired sensors.
    pub fn reconfigure(&mut self, model: &Model, settings: Settings) {
        let has_grown = model.sensors().len() > self.model().sensors().len();
        self.admission.reconfigure(model, settings);
        if has_grown {
            self.tracks.extend(self.admission.model());
            self.health.observe_decisions(&self.admission);
        }
        // Work that is under way is of the old model, and will be thrown away.
        self.tracks.mark_all_changed();
    }
}

/// Copying a center, so that a replica can carry on from it.
impl Center {
    /// Everything that decides which reports are taken. It is the same on all replicas.
    pub fn admissions(&self) -> format1::Admissions {
        self.admission.to_record()
    }

    /// Each target of a partition, with its cut and a replay of all its events.
    pub fn histories(&mut self, partition: u32) -> Vec<(Target, Time, Replay)> {
        self.tracks.export(partition)
    }

    /// A center that fuses nothing until [`Center::adopt`]. `None` if the model does not fit.
    pub fn from_admissions(model: Arc<Model>, admissions: format1::Admissions) -> Option<Self> {
        let mut center = Self::around(Admission::from_record(model, admissions)?, Partitions::NONE);
        center.apply_changes();
        center.restored();
        Some(center)
    }

    /// Fuses only these partitions. It is for a center that has had no report yet.
    pub fn restrict(&mut self, partitions: Partitions) {
        self.tracks.restrict(partitions);
    }

    /// Fuses a partition from now on. Its tracks must have every event so far.
    pub fn adopt(&mut self, partition: u32, tracks: Vec<(Target, Track)>) {
        self.tracks.adopt(partition, tracks);
    }

    /// While it is cut off from the reports, its newest estimates are stale.
    pub fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
    }
}

/// Input from the nodes and from operators.
impl Center {
    /// Opens a session. The first process to claim a sensor keeps it for as long as it is heard.
    pub fn handle_hello(&mut self, now: Now, hello: &Hello) -> Result<Session, Refusal> {
        self.admission.hello(now, hello).inspect(|_| self.settle(now))
    }

    /// A batch on a session that has been closed is ignored.
    pub fn handle_batch(&mut self, now: Now, session: Session, batch: Batch) {
        if self.admission.batch(now, session, batch) {
            self.settle(now);
        }
    }

    pub fn handle_disconnected(&mut self, session: Session) {
        self.admission.sessions_mut().disconnect(session);
    }

    pub fn handle_tick(&mut self, now: Now) {
        self.admission.tick(now);
        self.settle(now);
        self.admission.watch_silence(now);
    }

    /// Records an operator's action, and gives the time from which it holds.
    pub fn handle_action(
        &mut self,
        now: Now,
        sensor: &str,
        action: Action,
    ) -> Result<Time, QueryError> {
        let sensor = self.admission.sensor_named(sensor);
        let sensor = sensor.map_err(|refusal| QueryError::UnknownSensor(refusal.to_string()))?;
        let time = self.admission.act(sensor, action).ok_or(QueryError::NotStarted)?;
        self.health.observe_decisions(&self.admission);
        self.settle(now);
        Ok(time)
    }

    pub fn poll_outgoing(&mut self) -> Option<(Session, Outgoing)> {
        self.admission.sessions_mut().poll_outgoing()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.admission
            .poll_notice()
            .or_else(|| self.health.poll_notice())
            .or_else(|| self.tracks.tallies.poll_notice(self.admission.model()))
    }

    /// Files what was admitted, moves the watermark on, and tells the nodes whatever is due.
    fn settle(&mut self, now: Now) {
        self.apply_changes();
        self.tracks.merge();
        self.admission
            .advance_watermark(self.tracks.only_target_overflow(self.admission.settings()));
        self.apply_changes();
        self.acknowledge(now);
    }

    /// Passes what the admission has decided on to the tracks and the journal.
    fn apply_changes(&mut self) {
        while let Some(change) = self.admission.poll_change() {
            let (model, settings) = (self.admission.model(), self.admission.settings());
            match change {
                Change::Ledger => self.commits.touch(),
                Change::Appeared(target, cut) => {
                    if let Some(base) = self.tracks.open(&self.admission, &target, cut) {
                        self.commits.rebase(&target, Some(&base));
                    }
                }
                Change::Event(event) => {
                    self.commits.add(&event);
                    self.tracks.add(model, settings, event);
                }
                Change::Forgotten(target) => {
                    if self.tracks.remove(&target) {
                        self.commits.rebase(&target, None);
                    }
                }
            }
        }
    }

    fn acknowledge(&mut self, now: Now) {
        // A live node that has just been welcomed needs guidance before its first reading.
        if self.admission.acknowledge(now, self.commits.durable()) {
            for target in self.admission.model().initial_targets() {
                self.tracks.mark_changed(&target);
                self.scheduler.refresh_at_once();
            }
        }
    }
}

/// The journal.
impl Center {
    /// Whether [`Center::poll_commit`] has something.
    pub fn has_commit(&self) -> bool {
        self.commits.is_due()
    }

    /// The reports and actions that the next commit would hold.
    pub fn unwritten_events(&self) -> usize {
        self.commits.unwritten_events()
    }

    /// Everything since the last commit. There is one commit at a time.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        self.commits.begin(self.admission.ledger(), self.tracks.oldest_cut())
    }

    pub fn handle_committed(&mut self, now: Now) {
        self.commits.end();
        self.acknowledge(now);
    }

    /// What would survive a crash. Only this is promised to anyone.
    fn durable(&self) -> &Ledger {
        self.commits.durable().unwrap_or(self.admission.ledger())
    }
}

/// Background work.
impl Center {
    /// Whether [`Center::poll_work`] has something.
    pub fn has_work(&self, now: Now) -> bool {
        self.scheduler.next(now, &self.admission, &self.tracks, &self.commits).is_some()
    }

    /// The most urgent work.
    pub fn poll_work(&mut self, now: Now) -> Option<Work> {
        self.scheduler.start(now, &self.admission, &mut self.tracks, &self.commits)
    }

    pub fn handle_done(&mut self, now: Now, done: Done) {
        let (purpose, replays) = self.scheduler.finish(now, done, self.admission.model());
        for (target, replay, end) in replays {
            let fusion = replay.fusion();
            match purpose {
                Purpose::Rebase => {
                    if let Some(base) = self.tracks.rebase(&target, replay, end) {
                        self.commits.rebase(&target, Some(&base));
                    }
                    continue;
                }
                Purpose::Lockstep => {
                    guidance::send_to_replays(&mut self.admission, &target, fusion, end)
                }
                Purpose::Refresh => {
                    if let Some(track) = self.tracks.get_mut(&target) {
                        self.health.observe(self.admission.model(), &target, track, fusion);
                        guidance::send_to_live_nodes(
                            now,
                            &mut self.admission,
                            &target,
                            track,
                            fusion,
                        );
                    }
                }
            }
            self.tracks.keep(&target, replay, self.admission.ledger().watermark);
        }
    }
}

/// Questions.
impl Center {
    fn lookup(&self) -> Lookup<'_> {
        Lookup {
            admission: &self.admission,
            tracks: &self.tracks,
            settled_before: self.settled_before(),
            is_stalled: self.is_stalled,
        }
    }

    /// The job that answers for one moment.
    pub fn ask(
        &mut self,
        now: Now,
        target: &Target,
        moment: Moment,
    ) -> Result<AnswerJob, QueryError> {
        let question = self.lookup().at(now, target, moment)?;
        question.plan(&self.admission, &mut self.tracks)
    }

    /// The job that answers for a range of times.
    pub fn ask_history(
        &mut self,
        now: Now,
        target: &Target,
        range: Range,
    ) -> Result<AnswerJob, QueryError> {
        let question = self.lookup().over(now, target, range)?;
        question.plan(&self.admission, &mut self.tracks)
    }

    /// Takes a job back, so that its work is reused.
    pub fn handle_answered(&mut self, job: AnswerJob) {
        if Arc::ptr_eq(job.model(), self.model()) {
            let (target, replay) = job.into_replay();
            self.scheduler.note_answer();
            self.tracks.keep(&target, replay, self.admission.ledger().watermark);
        }
    }

    /// Asks and answers in one go, for a caller with no other thread.
    pub fn answer_for(
        &mut self,
        now: Now,
        target: &Target,
        moment: Moment,
        request: &Request,
    ) -> Result<Answer, QueryError> {
        let mut job = self.ask(now, target, moment)?;
        let answer = job.answer(request);
        self.handle_answered(job);
        answer
    }

    /// [`Center::answer_for`] a model's only target.
    pub fn answer(
        &mut self,
        now: Now,
        moment: Moment,
        request: &Request,
    ) -> Result<Answer, QueryError> {
        self.answer_for(now, &Target::default(), moment, request)
    }
}

/// Its present state.
impl Center {
    /// Its prior holds at the ledger's start, once there is one.
    pub fn model(&self) -> &Arc<Model> {
        self.admission.model()
    }

    /// The start, the newest report, the revision and each sensor's counts, durable or not.
    pub fn ledger(&self) -> &Ledger {
        self.admission.ledger()
    }

    pub fn settings(&self) -> &Settings {
        self.admission.settings()
    }

    /// The revision up to which everything is durable.
    pub fn durable_revision(&self) -> u64 {
        self.durable().revision
    }

    /// Estimates before this time never change.
    pub fn settled_before(&self) -> Time {
        self.durable().watermark
    }

    /// The earliest time that can be asked about, whatever the target.
    pub fn history_from(&self) -> Option<Time> {
        self.lookup().history_from()
    }

    /// The partitions whose targets this center fuses. It admits the reports of all.
    pub fn partitions(&self) -> Partitions {
        self.tracks.partitions()
    }

    /// Seconds of the readings' clock per real second. Zero if all nodes replay, or have finished.
    pub fn speed(&self) -> f64 {
        self.admission.speed()
    }

    /// Every target, an only one included, in no particular order.
    pub fn targets(&self, now: Now) -> impl Iterator<Item = TargetStatus> {
        status::targets(now, &self.admission)
    }

    /// Each sensor's last report of the only target or the scene, with the sensor's index.
    pub fn newest_reports(&self) -> Vec<(usize, Arc<Report>)> {
        let track = self.tracks.get(&Target::default());
        track.iter().flat_map(|track| track.history.newest_reports()).collect()
    }

    /// One per sensor.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        status::nodes(&self.admission, &self.tracks, &self.health)
    }

    /// How much it holds and has replayed.
    pub fn load(&self) -> status::Load {
        status::Load {
            window_events: self.tracks.events(),
            replayed: self.tracks.replayed(),
            replay_depth: self.scheduler.replay_depth(),
        }
    }
}
