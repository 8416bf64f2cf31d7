//! The latest estimate, again and again.
//!
//! Nothing is queued for a subscriber: an estimate is worked out only once there is room to send
//! it. So a slow one costs nothing, and gets the latest estimate when it is ready.

use std::time::Duration;

use millman_engine::center::{Moment, limits};
use millman_estimation::Time;
use millman_proto::v1;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout},
};
use tonic::{Code, Status};

use super::{Api, Question, Stream, question};

const DEFAULT_RATE: f64 = 10.0;
/// How often a subscription that waits for news looks whether its estimate has gone stale.
const IDLE_CHECK: Duration = Duration::from_millis(500);

/// The least time between two looks at a named target that brought no news.
const LEAST_PAUSE: Duration = Duration::from_millis(5);

struct Subscription {
    moment: Moment,
    /// The estimate, then the predictions.
    question: Question,
    period: Duration,
}

impl Api {
    pub(super) fn subscription(
        &self,
        wire: v1::SubscribeRequest,
    ) -> Result<Stream<v1::SubscribeResponse>, Status> {
        let rate = if wire.rate == 0.0 { DEFAULT_RATE } else { wire.rate };
        if !(1e-6..=limits::RATE).contains(&rate) {
            return Err(Status::out_of_range(format!(
                "a rate of {rate} is outside the limit of 1e-6 to {} a second",
                limits::RATE
            )));
        }
        question::within(wire.prediction_leads_ns.len(), limits::PREDICTIONS, "predictions")?;
        let query = wire.query.unwrap_or_default();
        let ahead = |nanos: &u64| v1::Query {
            lead_ns: nanos.saturating_add(query.lead_ns),
            ..query.clone()
        };
        let question =
            self.question([0].iter().chain(&wire.prediction_leads_ns).map(ahead).collect())?;
        if self.scenario.model.tracking().is_some() && question.target.is_unnamed() {
            return Err(Status::invalid_argument(
                "a subscription follows one track, so name one: `millman targets` lists them, and `millman query` shows all",
            ));
        }
        let (moment, period) =
            (question::moment(wire.moment)?, Duration::from_secs_f64(rate.recip()));
        let (place, subscription) =
            (self.reserve_stream()?, Subscription { moment, question, period });
        Ok(self.stream(1, |api, sender| async move {
            let _place = place;
            subscription.serve(&api, &sender).await
        }))
    }
}

impl Subscription {
    async fn serve(
        &self,
        api: &Api,
        sender: &mpsc::Sender<Result<v1::SubscribeResponse, Status>>,
    ) -> Result<(), Status> {
        let mut changes = api.runtime.changes.subscribe();
        let (mut due, mut missed) = (Instant::now(), 0);
        let mut last: Option<(Time, (u64, bool, bool))> = None;
        loop {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let blocked = Instant::now();
            let Ok(slot) = sender.reserve().await else { return Ok(()) };
            let began = Instant::now();
            missed += (began - blocked).div_duration_f64(self.period) as u64;
            let (revision, _, settled) = *changes.borrow_and_update();
            let mut estimates = match self.estimates(api, last.map(|(time, _)| time)).await {
                // The target may be yet to appear, or its center to start.
                Err(status) if matches!(status.code(), Code::Unavailable | Code::NotFound) => {
                    Vec::new()
                }
                other => other?,
            };
            let marks = estimates.first().map(|first| {
                (
                    Time::from_nanos(first.time_ns) - self.question.requests[0].lead,
                    (first.revision, first.settled, first.stale),
                )
            });
            // A settled estimate is the same at every revision.
            let is_news = marks.is_some_and(|new| {
                last.is_none_or(|old| {
                    new.0 > old.0 || new.1.2 != old.1.2 || new.1 != old.1 && !old.1.1
                })
            });
            if is_news {
                let estimate = Some(estimates.remove(0));
                slot.send(Ok(v1::SubscribeResponse {
                    estimate,
                    predictions: estimates,
                    missed: std::mem::take(&mut missed),
                }));
                (last, due) = (marks, (due + self.period).max(began + self.period / 2));
            } else {
                drop(slot);
                // With many targets, most changes are another's.
                if !self.question.target.is_unnamed() {
                    due = blocked + self.period.clamp(LEAST_PAUSE, IDLE_CHECK);
                }
            }
            if self.moment == Moment::Now && is_news {
                continue;
            }

            // Waiting for news comes before waiting for the period, whose timer is coarse.
            let settles = |now: Time| now != settled && last.is_none_or(|(time, _)| now > time);
            let patience =
                if self.moment == Moment::Now { self.period.min(IDLE_CHECK) } else { IDLE_CHECK };
            timeout(
                patience,
                changes.wait_for(|&(now, _, before)| now != revision || settles(before)),
            )
            .await
            .ok();
        }
    }

    /// The estimates of the subscription's moment, but never of a time before `earliest`.
    async fn estimates(
        &self,
        api: &Api,
        earliest: Option<Time>,
    ) -> Result<Vec<v1::Estimate>, Status> {
        let estimates = api.answer_at(&self.question, self.moment).await?;
        let time = estimates
            .first()
            .map(|first| Time::from_nanos(first.time_ns) - self.question.requests[0].lead);
        match earliest.filter(|&earliest| Some(earliest) > time) {
            Some(earliest) => api.answer_at(&self.question, Moment::At(earliest)).await,
            None => Ok(estimates),
        }
    }
}
