//! Questions about a target that another center fuses.
//!
//! They go over NATS to whichever center listens on the target's partition, so that no center
//! needs to know another's address. Rights are checked where a call comes in.

use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use futures_util::{StreamExt, stream::select_all};
use millman_engine::center::{Moment, Range, limits, partition_of};
use millman_estimation::Time;
use millman_proto::v1::{self, get_estimate_request::When};
use prost::Message;
use tonic::{Code, Status};

use super::{Api, Question, question, range};

/// How long another center has for one moment, and for one page.
const TIMEOUTS: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(30));

/// After so long without an answer, every center of the partition is asked. NATS goes on giving turns to one
/// that hangs, until its pings have failed minutes later.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Message)]
struct ForwardedQuestion {
    #[prost(message, repeated, tag = "1")]
    queries: Vec<v1::Query>,
    /// One of the two is set. Neither has a query of its own.
    #[prost(message, optional, tag = "2")]
    moment: Option<v1::GetEstimateRequest>,
    #[prost(message, optional, tag = "3")]
    range: Option<v1::GetHistoryRequest>,
}

#[derive(Message)]
struct ForwardedAnswer {
    #[prost(message, repeated, tag = "1")]
    estimates: Vec<v1::Estimate>,
    /// Where the rest of a range starts.
    #[prost(sfixed64, optional, tag = "2")]
    next_ns: Option<i64>,
    /// A gRPC status.
    #[prost(int32, tag = "3")]
    code: i32,
    #[prost(string, tag = "4")]
    message: String,
}

impl From<Status> for ForwardedAnswer {
    fn from(status: Status) -> Self {
        Self { code: status.code().into(), message: status.message().into(), ..Self::default() }
    }
}

impl ForwardedAnswer {
    /// Leaves the later estimates of a range for the next page, until it takes at most so many bytes.
    fn shorten(&mut self, lead: u64, capacity: usize) {
        while self.estimates.len() > 1 && self.encoded_len() > capacity {
            let rest = self.estimates.split_off(self.estimates.len() / 2);
            self.next_ns = Some(rest[0].time_ns.saturating_sub_unsigned(lead));
        }
    }
}

fn too_large() -> Status {
    Status::out_of_range(
        "it is past the limit of what centers can pass on to each other: ask for less at once",
    )
}

impl Api {
    pub(super) async fn forward_moment(
        &self,
        question: &Question,
        moment: Moment,
    ) -> Result<Vec<v1::Estimate>, Status> {
        let when = Some(match moment {
            Moment::Now => When::Moment(v1::Moment::Now.into()),
            Moment::Latest => When::Moment(v1::Moment::Latest.into()),
            Moment::Settled => When::Moment(v1::Moment::Settled.into()),
            Moment::At(time) => When::TimeNs(time.nanos()),
        });
        let ask = ForwardedQuestion {
            queries: question.queries.clone(),
            moment: Some(v1::GetEstimateRequest { query: None, when }),
            range: None,
        };
        Ok(self.forward(question, &ask, TIMEOUTS.0).await?.estimates)
    }

    /// The first page of a range, and where the rest starts.
    pub(super) async fn forward_page(
        &self,
        question: &Question,
        range: Range,
    ) -> Result<(Vec<v1::Estimate>, Option<Time>), Status> {
        let ask = ForwardedQuestion {
            queries: question.queries.clone(),
            moment: None,
            range: Some(range::encode(range)),
        };
        let answer = self.forward(question, &ask, TIMEOUTS.1).await?;
        Ok((answer.estimates, answer.next_ns.map(Time::from_nanos)))
    }

    async fn forward(
        &self,
        question: &Question,
        ask: &ForwardedQuestion,
        timeout: Duration,
    ) -> Result<ForwardedAnswer, Status> {
        let (target, partition) = (&question.target, partition_of(&question.target));
        let absent = |why: &str| {
            Status::unavailable(format!("target `{target}` is in partition {partition}, {why}"))
        };
        let journal =
            self.shared.as_ref().ok_or_else(|| absent("which this center does not fuse"))?;
        if ask.encoded_len() > journal.capacity() {
            return Err(too_large());
        }
        let send = |whom: &'static str| async move {
            let subject = journal.subject(format_args!("{whom}.{partition}"));
            let request = Request::new().payload(ask.encode_to_vec().into()).timeout(Some(timeout));
            journal.client.send_request(subject, request).await
        };
        let from_any = async {
            tokio::time::sleep(PATIENCE).await;
            send("ask-all").await
        };
        let sent = async {
            tokio::select! {
                reply = send("ask") => reply,
                Ok(reply) = from_any => Ok(reply),
            }
        };
        let reply = match tokio::time::timeout(timeout, sent).await {
            Ok(Ok(reply)) => reply,
            Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => {
                return Err(absent("which no running center fuses"));
            }
            _ => return Err(absent("whose center does not answer")),
        };
        let answer = ForwardedAnswer::decode(reply.payload)
            .map_err(|error| Status::internal(error.to_string()))?;
        match Code::from(answer.code) {
            Code::Ok => Ok(answer),
            code => Err(Status::new(code, answer.message)),
        }
    }

    /// Replicas of one partition take turns.
    pub async fn answer_other_centers(self) {
        let Some(journal) = &self.shared else { return };
        let mut subscriptions = Vec::new();
        for partition in self.runtime.partitions.iter() {
            let subject = journal.subject(format_args!("ask.{partition}"));
            subscriptions.extend(journal.client.queue_subscribe(subject, "centers".into()).await);
            let subject = journal.subject(format_args!("ask-all.{partition}"));
            subscriptions.extend(journal.client.subscribe(subject).await);
        }
        let reply = async |message: async_nats::Message| {
            let Some(subject) = message.reply else { return };
            let answer = self
                .answer_forwarded(&message.payload, journal.capacity())
                .await
                .and_then(|answer| {
                    Some(answer)
                        .filter(|answer| answer.encoded_len() <= journal.capacity())
                        .ok_or_else(too_large)
                });
            journal
                .client
                .publish(
                    subject,
                    answer.unwrap_or_else(ForwardedAnswer::from).encode_to_vec().into(),
                )
                .await
                .ok();
        };
        select_all(subscriptions).for_each_concurrent(limits::WAITING_QUERIES, reply).await;
    }

    async fn answer_forwarded(
        &self,
        bytes: &[u8],
        capacity: usize,
    ) -> Result<ForwardedAnswer, Status> {
        let ask = ForwardedQuestion::decode(bytes)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        question::within(ask.queries.len(), limits::PREDICTIONS + 1, "queries")?;
        let question = self.question(ask.queries)?;
        if !self.runtime.partitions.has(&question.target) {
            return Err(Status::internal("the question has reached the wrong center"));
        }
        let Some(range) = ask.range.as_ref().map(range::decode) else {
            let moment = question::when(ask.moment.and_then(|moment| moment.when))?;
            return Ok(ForwardedAnswer {
                estimates: self.answer_at(&question, moment).await?,
                ..ForwardedAnswer::default()
            });
        };
        // A range has one query.
        let lead = question.queries.first().map_or(0, |query| query.lead_ns);
        let mut pages =
            self.pages(question, Range { most: range.most.min(self.page_size() + 1), ..range })?;
        let estimates = pages.next(self).await?.unwrap_or_default();
        let mut answer = ForwardedAnswer {
            estimates,
            next_ns: pages.next_time().map(Time::nanos),
            ..ForwardedAnswer::default()
        };
        answer.shorten(lead, capacity);
        Ok(answer)
    }
}
