//! The estimates over a range of time, page by page.

use std::time::Duration;

use millman_engine::center::{AnswerJob, Range, limits};
use millman_estimation::Time;
use millman_proto::v1;
use tonic::Status;

use super::{Api, Question, question::within, status::failed};

/// Numbers in one page, which keeps it well under the size of a message.
const PAGE_NUMBERS: usize = 20_000;

pub(super) fn decode(wire: &v1::GetHistoryRequest) -> Range {
    Range {
        from: wire.from_ns.map(Time::from_nanos),
        to: wire.to_ns.map(Time::from_nanos),
        step: Some(Duration::from_nanos(wire.step_ns)).filter(|step| !step.is_zero()),
        most: if wire.limit == 0 { usize::MAX } else { wire.limit as usize },
    }
}

/// A request with no query.
pub(super) fn encode(range: Range) -> v1::GetHistoryRequest {
    v1::GetHistoryRequest {
        query: None,
        from_ns: range.from.map(Time::nanos),
        to_ns: range.to.map(Time::nanos),
        step_ns: range.step.map_or(0, |step| step.as_nanos() as u64),
        limit: range.most.try_into().unwrap_or(0),
    }
}

pub(in crate::shell) struct Pages {
    question: Question,
    /// Times in one page. It also ends once it has so many estimates.
    size: usize,
    /// The last time that has been answered for.
    pub reached: Option<Time>,
    /// `None` after the last page.
    rest: Option<Rest>,
}

enum Rest {
    Here(Box<AnswerJob>),
    /// Another center fuses the target. It has answered for so many times.
    Elsewhere(Range, usize),
}

impl Api {
    pub(super) fn page_size(&self) -> usize {
        let model = &self.scenario.model;
        (PAGE_NUMBERS / (model.size().pow(2) + 10 * model.sensors().len() + 50)).max(2)
    }

    pub fn pages(&self, question: Question, range: Range) -> Result<Pages, Status> {
        let rest = if self.runtime.partitions.has(&question.target) {
            Rest::Here(
                self.runtime
                    .with(|center, now| center.ask_history(now, &question.target, range))
                    .map_err(failed)?
                    .into(),
            )
        } else {
            Rest::Elsewhere(range, 0)
        };
        Ok(Pages { question, size: self.page_size(), reached: None, rest: Some(rest) })
    }
}

impl Pages {
    /// The first time of the next page, if this center has worked that out.
    pub fn next_time(&self) -> Option<Time> {
        match &self.rest {
            Some(Rest::Here(job)) => job.times().front().copied(),
            _ => None,
        }
    }

    pub async fn next(&mut self, api: &Api) -> Result<Option<Vec<v1::Estimate>>, Status> {
        match self.rest.take() {
            None => Ok(None),
            Some(Rest::Here(job)) if job.times().is_empty() => {
                api.runtime.with(|center, _| center.handle_answered(*job));
                Ok(None)
            }
            Some(Rest::Here(job)) => {
                let (job, estimates) =
                    api.answer(*job, self.question.requests.clone(), self.size, true).await?;
                self.reached = job.reached();
                self.rest = Some(Rest::Here(job.into()));
                Ok(Some(estimates))
            }
            Some(Rest::Elsewhere(range, answered)) => {
                within(answered, limits::HISTORY, "estimates")?;
                let (estimates, next) = api.forward_page(&self.question, range).await?;
                let count = estimates.len();
                let rest = |from| Range {
                    from: Some(from),
                    most: range.most.saturating_sub(count),
                    ..range
                };
                self.rest = next
                    .map(rest)
                    .filter(|rest| rest.most > 0)
                    .map(|rest| Rest::Elsewhere(rest, answered + count.max(1)));
                Ok(Some(estimates))
            }
        }
    }
}
