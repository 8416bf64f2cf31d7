//! Background jobs: the replays that give guidance and health, and move the history window.
//!
//! Several jobs may run at once, which is how targets spread over the cores.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Model, Target, Time, kernels::prefetch_fusions};

use super::{
    admission::Admission,
    commits::Commits,
    history::{History, Replay},
    settings::Now,
    tracks::Tracks,
};

/// Real time between two rounds of refreshes at real speed, if a node linearises at guidance.
const GUIDED_PERIOD: Duration = Duration::from_millis(20);
/// The same if none does. Only the nodes' health then waits for it.
const UNGUIDED_PERIOD: Duration = Duration::from_millis(100);
/// The same while reports pour in and someone asks for estimates. The answers then keep the history replayed, and a
/// refresh would only go through the same events beside them.
const BUSY_PERIOD: Duration = Duration::from_millis(500);
/// Events in one refresh of a target, from which reports count as pouring in.
const BUSY_DEPTH: usize = 1024;
/// Targets that one job refreshes, and that one rebases. Each takes about as long.
const REFRESHES: usize = 64;
const REBASES: usize = 8;
/// While so many new bases wait for the journal, no more are made, which bounds a commit's size.
const UNWRITTEN_BASES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Purpose {
    /// A target's state after all its events, for its health and for live nodes' guidance.
    Refresh,
    /// Guidance from all events before a time, for the replaying nodes that wait at that time.
    Lockstep,
    /// A new base for a history.
    Rebase,
}

/// A target, a replay of it, and the time before which to apply its events.
type Task = (Target, Replay, Time);

/// A background job. It can run on any thread.
pub struct Work {
    model: Arc<Model>,
    tasks: Vec<Task>,
    purpose: Purpose,
}

/// [`Work`] that has been run.
pub struct Done(Work);

impl Work {
    /// Events to replay.
    pub fn size(&self) -> usize {
        self.tasks.iter().map(|(_, replay, _)| replay.remaining()).sum()
    }

    pub fn run(mut self) -> Done {
        for place in 0..self.tasks.len() {
            prefetch_fusions(|ahead| Some(self.tasks.get(place + ahead)?.1.fusion()));
            let (_, replay, end) = &mut self.tasks[place];
            replay.advance(&self.model, *end);
        }
        Done(self)
    }
}

/// Decides which job runs next.
///
/// Refreshes go in rounds, each of all the targets that have changed since the last. A round
/// starts no sooner than a period after the last has ended, so a busy target is refreshed once
/// for many reports, and a quiet one at once.
#[derive(Clone, Default)]
pub(super) struct Scheduler {
    /// The purposes of the jobs that are running.
    running: Vec<Purpose>,
    /// The targets of the present round that no job has yet.
    round: VecDeque<Target>,
    /// When the last refresh ended. `None` if the next round need not wait.
    refreshed: Option<Duration>,
    replay_depth: usize,
    /// Whether a question has been answered since the last round began.
    has_answered: bool,
}

impl Scheduler {
    /// How many events the longest replay of the last refresh went through.
    pub fn replay_depth(&self) -> usize {
        self.replay_depth
    }

    pub fn refresh_at_once(&mut self) {
        self.refreshed = None;
    }

    pub fn note_answer(&mut self) {
        self.has_answered = true;
    }

    fn refresh_period(&self, admission: &Admission) -> Duration {
        // With many targets, an answer replays only one of them.
        let is_kept_up = self.has_answered && admission.model().targets().is_none();
        if admission.has_guided_sensors() {
            admission.scaled_to_speed(GUIDED_PERIOD)
        } else if is_kept_up && self.replay_depth >= BUSY_DEPTH {
            BUSY_PERIOD
        } else {
            UNGUIDED_PERIOD
        }
    }

    /// The purpose of the most urgent job.
    pub fn next(
        &self,
        now: Now,
        admission: &Admission,
        tracks: &Tracks,
        commits: &Commits,
    ) -> Option<Purpose> {
        admission.ledger().start?;
        let is_free = |purpose| !self.running.contains(&purpose);
        if is_free(Purpose::Rebase)
            && commits.unwritten_bases() < UNWRITTEN_BASES
            && tracks.due_rebases(admission, settled_before(admission, commits)).next().is_some()
        {
            return Some(Purpose::Rebase);
        }
        if is_free(Purpose::Lockstep)
            && admission.awaited_guidance(now, tracks.partitions()).is_some()
        {
            return Some(Purpose::Lockstep);
        }
        let has_rested = |at| now.steady > at && now.steady >= at + self.refresh_period(admission);
        let is_round_due = tracks.has_changes()
            && is_free(Purpose::Refresh)
            && self.refreshed.is_none_or(has_rested);
        (is_round_due || !self.round.is_empty()).then_some(Purpose::Refresh)
    }

    /// Plans the most urgent job.
    pub fn start(
        &mut self,
        now: Now,
        admission: &Admission,
        tracks: &mut Tracks,
        commits: &Commits,
    ) -> Option<Work> {
        let purpose = self.next(now, admission, tracks, commits)?;
        let tasks = match purpose {
            Purpose::Refresh => self.plan_refreshes(admission, tracks),
            Purpose::Lockstep => {
                let (end, target) = admission.awaited_guidance(now, tracks.partitions())?;
                vec![plan(admission, tracks, target.clone(), end)]
            }
            Purpose::Rebase => {
                let due = tracks.due_rebases(admission, settled_before(admission, commits));
                let due: Vec<_> =
                    due.take(REBASES).map(|(target, end)| (target.clone(), end)).collect();
                due.into_iter().map(|(target, end)| plan(admission, tracks, target, end)).collect()
            }
        };
        self.running.push(purpose);
        Some(Work { model: admission.model().clone(), tasks, purpose })
    }

    fn plan_refreshes(&mut self, admission: &Admission, tracks: &mut Tracks) -> Vec<Task> {
        if self.round.is_empty() {
            (self.round, self.has_answered) = (tracks.take_changed(), false);
        }
        let task = |target| {
            let replay = tracks.plan_refresh(&target, admission.ledger().watermark)?;
            Some((target, replay, Time::MAX))
        };
        let tasks: Vec<_> =
            self.round.drain(..self.round.len().min(REFRESHES)).filter_map(task).collect();
        self.replay_depth =
            tasks.iter().map(|(_, replay, _)| replay.remaining()).max().unwrap_or(0);
        tasks
    }

    /// Gives a job's results. There are none if the center has another `model` by now.
    pub fn finish(
        &mut self,
        now: Now,
        Done(work): Done,
        model: &Arc<Model>,
    ) -> (Purpose, Vec<Task>) {
        if let Some(index) = self.running.iter().position(|&running| running == work.purpose) {
            self.running.remove(index);
        }
        if work.purpose == Purpose::Refresh {
            self.refreshed = Some(now.steady);
        }
        (work.purpose, if Arc::ptr_eq(&work.model, model) { work.tasks } else { Vec::new() })
    }
}

/// A replay of a target's events before `end`. One that is yet to appear has none.
fn plan(admission: &Admission, tracks: &mut Tracks, target: Target, end: Time) -> Task {
    let (model, ledger) = (admission.model(), admission.ledger());
    let replay = match tracks.get_mut(&target) {
        Some(track) => track.history.plan(end, end, ledger.watermark),
        None => History::new(model, ledger.blank_fusion(model, end).into()).plan(end, end, end),
    };
    (target, replay, end)
}

fn settled_before(admission: &Admission, commits: &Commits) -> Time {
    commits.durable().unwrap_or(admission.ledger()).watermark
}
