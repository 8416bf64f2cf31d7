//! Questions about the state.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Error, Estimate, Fusion, Model, Request, Rule, Target, Time};

use super::{Center, Now, Track};
use crate::{
    history::{Replay, just_after},
    limits,
};

/// The time that a question is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The newest reading's time, plus what has passed since it arrived.
    Now,
    /// The time of the target's newest reading.
    Latest,
    /// The time of the newest reading whose estimate is settled.
    Settled,
    At(Time),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum QueryError {
    #[error("there is no estimate yet: the first reading will fix the time of the prior")]
    NotStarted,
    #[error("no estimate is settled yet: some node has not reported")]
    NothingSettled,
    #[error("{time} is before the center's history, which starts at {oldest}")]
    TooOld { time: Time, oldest: Time },
    #[error("{0}")]
    Limit(String),
    #[error("{0}")]
    UnknownSensor(String),
    #[error("there is no target `{0}`: it has had no reading, or none for a long time")]
    UnknownTarget(Target),
    #[error(transparent)]
    Estimation(#[from] Error),
}

impl QueryError {
    /// Whether the target, or the one sensor that was asked about, just was not there at the time.
    pub fn is_absence(&self, request: &Request) -> bool {
        matches!(
            (self, &request.rule),
            (Self::UnknownTarget(_) | Self::Estimation(Error::Absent), _)
                | (Self::Estimation(Error::NoEstimate), Rule::Local(_))
        )
    }
}

/// An estimate, and what to know about it.
#[derive(Clone, Debug)]
pub struct Answer {
    pub estimate: Estimate,
    pub settled: bool,
    /// From the last reading behind it to its time, lead excluded.
    pub age: Duration,
    pub stale: bool,
    pub revision: u64,
    /// The sensors that have not reported past its time.
    pub awaited: Vec<usize>,
    /// What it was taken from, which knows each sensor's health.
    pub fusion: Arc<Fusion>,
}

/// The answers for one or more times, as of the moment at which they were asked for. It can run
/// on any thread. Give it back with [`Center::handle_answered`], so that its work is reused.
pub struct AnswerJob {
    model: Arc<Model>,
    target: Target,
    replay: Replay,
    times: VecDeque<Time>,
    settled_before: Time,
    /// Reports have stopped, and this was the last one's time.
    stale_from: Option<Time>,
    revision: u64,
    /// The sensors that hold back some of the times, with their progress.
    behind: Vec<(usize, Time)>,
}

impl AnswerJob {
    /// The times that are still to be answered.
    pub fn times(&self) -> &VecDeque<Time> {
        &self.times
    }

    /// Events to replay.
    pub fn size(&self) -> usize {
        self.replay.remaining()
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// The answer for the first of the remaining times.
    pub fn answer(&mut self, request: &Request) -> Result<Answer, QueryError> {
        let time = *self.times.front().ok_or(QueryError::NotStarted)?;
        if request.lead > limits::LEAD {
            return Err(past_lead_limit(request.lead));
        }
        let fusion = self.replay.advance(&self.model, just_after(time)).clone();
        let settled = time < self.settled_before;
        Ok(Answer {
            estimate: fusion.estimate(&self.model, time, request)?,
            settled,
            age: time.since(fusion.time()),
            stale: self.stale_from.is_some_and(|from| time >= from),
            revision: self.revision,
            awaited: self
                .behind
                .iter()
                .filter(|(_, progress)| !settled && *progress <= time)
                .map(|(sensor, _)| *sensor)
                .collect(),
            fusion,
        })
    }

    /// Moves on to the next time.
    pub fn step(&mut self) {
        self.times.pop_front();
    }
}

fn past_lead_limit(lead: Duration) -> QueryError {
    QueryError::Limit(format!(
        "a lead of {} s is past the limit of {} s",
        lead.as_secs(),
        limits::LEAD.as_secs()
    ))
}

impl Center {
    /// The earliest time that can be asked about, whatever the target.
    pub fn history_from(&self) -> Option<Time> {
        let cut = match self.model.targets() {
            Some(_) => self.window_start().min(self.settled_before()),
            None => self.tracks.by_cut.first()?.0,
        };
        self.ledger.start.map(|start| start.max(cut))
    }

    /// A target's track, and the earliest time that can be asked about.
    fn track(&self, target: &Target) -> Result<(&Track, Time), QueryError> {
        let common = self.history_from().ok_or(QueryError::NotStarted)?;
        let track =
            self.tracks.all.get(target).ok_or_else(|| QueryError::UnknownTarget(target.clone()))?;
        // Before a target appeared there is nothing to have forgotten.
        let is_new = !track.history.base().is_live(&self.model, track.history.base().time());
        Ok((track, if is_new { common.min(track.cut) } else { track.cut }.max(self.model.start())))
    }

    /// The time that a moment stands for at present.
    pub fn resolve(&self, now: Now, target: &Target, moment: Moment) -> Result<Time, QueryError> {
        let (Track { history, cut, .. }, oldest) = self.track(target)?;
        let latest = self.ledger.newest.unwrap_or(oldest).max(oldest);
        match moment {
            Moment::Now => Ok(self.present(now).clamp(latest, latest + limits::LEAD)),
            Moment::Latest => {
                Ok(self.census.get(target).map_or(latest, |sighting| sighting.last.max(oldest)))
            }
            Moment::Settled => {
                let has_past = history.base().is_live(&self.model, *cut);
                let before_any = (has_past && oldest < self.settled_before()).then_some(oldest);
                history
                    .last_report_before(self.settled_before())
                    .or(before_any)
                    .ok_or(QueryError::NothingSettled)
            }
            Moment::At(time) if time < oldest => Err(QueryError::TooOld { time, oldest }),
            Moment::At(time) if time > latest + limits::LEAD => {
                Err(past_lead_limit(time.since(latest)))
            }
            Moment::At(time) => Ok(time),
        }
    }

    pub fn ask(
        &mut self,
        now: Now,
        target: &Target,
        moment: Moment,
    ) -> Result<AnswerJob, QueryError> {
        let time = self.resolve(now, target, moment)?;
        self.plan(now, target, [time].into())
    }

    /// One answer per distinct reading time in a range, or per `step` from its start, up to `most`.
    pub fn ask_history(
        &mut self,
        now: Now,
        target: &Target,
        from: Option<Time>,
        to: Option<Time>,
        step: Option<Duration>,
        most: usize,
    ) -> Result<AnswerJob, QueryError> {
        let most = most.min(limits::HISTORY + 1);
        let (Track { history, .. }, oldest) = self.track(target)?;
        let from = self.resolve(now, target, Moment::At(from.unwrap_or(oldest)))?;
        if to.is_some_and(|to| to < from) {
            return Err(Error::Request("the range ends before it starts".into()).into());
        }
        let times: VecDeque<_> = match step {
            None => history
                .report_times(from)
                .take_while(|&time| to.is_none_or(|to| time <= to))
                .take(most)
                .collect(),
            Some(step) => {
                let to = self.resolve(now, target, to.map_or(Moment::Latest, Moment::At))?;
                let grid = std::iter::successors(Some(from), |&time| Some(time + step));
                grid.take_while(|&time| time <= to).take(most).collect()
            }
        };
        if let Some(excess) = times.get(limits::HISTORY) {
            return Err(QueryError::Limit(format!(
                "the range is past the limit of {} estimates: end it before {excess}, or give a longer step or a limit",
                limits::HISTORY
            )));
        }
        self.plan(now, target, times)
    }

    fn plan(
        &mut self,
        now: Now,
        target: &Target,
        times: VecDeque<Time>,
    ) -> Result<AnswerJob, QueryError> {
        let [first, last] = [times.front(), times.back()]
            .map(|time| time.map_or(Time::MIN, |&time| just_after(time)));
        let progress =
            |sensor: usize| (sensor, self.ledger.accounts[sensor].progress.unwrap_or(Time::MIN));
        let behind = if last <= self.settled_before() {
            Vec::new()
        } else {
            self.unfinished().map(progress).collect()
        };
        let decided = self.ledger.decisions.last().map_or(0, |decision| decision.revision);
        let revision = self
            .census
            .get(target)
            .map_or(self.ledger.revision, |sighting| sighting.revision.max(decided));
        Ok(AnswerJob {
            replay: self.tracks.all.get_mut(target).ok_or(QueryError::NotStarted)?.history.plan(
                first,
                last,
                self.ledger.horizon,
            ),
            target: target.clone(),
            model: self.model.clone(),
            times,
            settled_before: self.settled_before(),
            stale_from: self.is_stale(now).then(|| self.ledger.newest.unwrap_or(Time::MIN)),
            revision,
            behind,
        })
    }

    pub fn handle_answered(&mut self, job: AnswerJob) {
        if Arc::ptr_eq(&job.model, &self.model) {
            self.keep(&job.target, job.replay);
        }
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
}
