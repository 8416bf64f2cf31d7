//! Outside trackers. The center plays a node's part for each, so that its tracks are numbered,
//! journaled and acknowledged as any reports are.

use std::{collections::VecDeque, time::Duration};

use axum::body::Body;
use futures_util::TryStreamExt;

use millman_engine::center::Refusal;
use millman_estimation::Time;
use millman_link::{Batch, Downlink, HEARTBEAT, Hello, IN_FLIGHT, Numbered};
use millman_proto::{
    transport::{Peer, Right, unix_now},
    v1::{
        self,
        tracker_service_server::{self, TrackerService},
    },
};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Request, Response, Status, Streaming};

use super::{
    Api, Stream,
    ingest::{DOWNLINK, ending, first_message},
    status::refused,
};
use crate::replica::Input;

/// Some clients end their requests on the way to cancelling a call, which then follows within this.
const CANCELLATION_WAIT: Duration = Duration::from_millis(100);

/// tonic ends the requests of a cancelled call as it does those of a finished one. For a tracker the two
/// differ, so this turns the cancellation into an error that tonic passes on.
pub(in crate::shell) async fn reveal_cancellation(
    request: axum::extract::Request,
) -> axum::extract::Request {
    if !request.uri().path().contains(tracker_service_server::SERVICE_NAME) {
        return request;
    }
    let broken = |error| Status::aborted(format!("the call broke off: {error}"));
    request.map(|body| Body::from_stream(body.into_data_stream().map_err(broken)))
}

#[tonic::async_trait]
impl TrackerService for Api {
    type TrackStream = Stream<v1::TrackResponse>;

    async fn track(
        &self,
        request: Request<Streaming<v1::TrackRequest>>,
    ) -> Result<Response<Self::TrackStream>, Status> {
        let peer = self.counted(Peer::authorize(&request, Right::ReportAny))?;
        Ok(Response::new(
            self.stream(16, |api, responses| {
                serve_stream(api, peer, request.into_inner(), responses)
            }),
        ))
    }
}

/// The tracks that the center has not been given, and what the tracker has promised after them.
#[derive(Default)]
struct Backlog {
    reports: VecDeque<Numbered>,
    /// How many tracks have come, and how many are acknowledged.
    count: u64,
    acknowledged: u64,
    progress: Option<Time>,
    speed: Option<f64>,
    ended: bool,
}

impl Backlog {
    fn take(&mut self, request: v1::TrackRequest) -> Result<(), Status> {
        for track in &request.tracks {
            self.count += 1;
            self.reports.push_back(Numbered {
                sequence: self.count,
                report: track.decoded(unix_now)?.into(),
            });
        }
        self.progress = request.progress_ns.map(Time::from_nanos);
        self.speed = request.speed.or(self.speed);
        Ok(())
    }

    fn batch(&mut self) -> Batch {
        let in_flight = (self.count - self.acknowledged) as usize - self.reports.len();
        let reports = self.reports.drain(..self.reports.len().min(IN_FLIGHT - in_flight)).collect();
        let is_all = self.reports.is_empty();
        Batch {
            reports,
            progress: self.progress.filter(|_| is_all),
            finished: self.ended && is_all,
            speed: self.speed,
            backlog: self.count - self.acknowledged,
            ..Batch::default()
        }
    }
}

async fn serve_stream(
    api: Api,
    peer: Peer,
    mut requests: Streaming<v1::TrackRequest>,
    responses: mpsc::Sender<Result<v1::TrackResponse, Status>>,
) -> Result<(), Status> {
    let first = first_message(&mut requests).await?.unwrap_or_default();
    peer.require(Right::Report(&first.sensor))?;
    let (hello, mut backlog) = (api.hello(&first)?, Backlog::default());
    backlog.take(first)?;

    let (downlink, mut heard) = mpsc::channel(DOWNLINK);
    let mut call = api.runtime.call(Some(downlink));
    call.send(Input::Hello(hello)).await?;
    let (mut heartbeat, mut has_news, mut unsent) = (tokio::time::interval(HEARTBEAT), true, None);
    loop {
        if std::mem::take(&mut has_news) {
            call.send(Input::Batch(backlog.batch())).await?;
        }
        tokio::select! {
            biased;
            status = ending(&api, &mut call) => return Err(status),
            Some(Ok(response)) = heard.recv() => {
                let (sequence, refusal, finished) = match millman_proto::decode_downlink(response) {
                    Some(Downlink::Ack(ack)) => (ack.sequence, ack.refusal, ack.finished),
                    Some(Downlink::Welcome(welcome)) if welcome.acknowledged > 0 => (welcome.acknowledged, None, false),
                    _ => continue,
                };
                (backlog.acknowledged, has_news) = (sequence, !backlog.reports.is_empty());
                let refusal = refusal.or(unsent.take().map(|earlier: v1::TrackResponse| earlier.refusal)).unwrap_or_default();
                let response = v1::TrackResponse { acknowledged: sequence, refusal };
                if finished {
                    responses.send(Ok(response)).await.ok();
                    return Ok(());
                }
                unsent = Some(response);
            }
            // A tracker that reads no responses only gets fewer of them.
            Ok(slot) = responses.reserve(), if unsent.is_some() => slot.send(Ok(unsent.take().unwrap_or_default())),
            _ = heartbeat.tick() => has_news = true,
            request = requests.message(), if backlog.reports.is_empty() && !backlog.ended => {
                match request? {
                    Some(request) => backlog.take(request)?,
                    None if timeout(CANCELLATION_WAIT, responses.closed()).await.is_ok() => return Ok(()),
                    None => backlog.ended = true,
                }
                has_news = true;
            }
        }
    }
}

impl Api {
    fn hello(&self, first: &v1::TrackRequest) -> Result<Hello, Status> {
        let model = self.runtime.with(|center, _| center.model().clone());
        let name = first.sensor.clone();
        let sensor = model
            .sensor_index(&name)
            .ok_or_else(|| refused(Refusal::UnknownSensor(name.clone())))?;
        if !model.sensors()[sensor].outside {
            return Err(Status::failed_precondition(format!(
                "sensor `{name}` does not have `model = \"tracker\"`"
            )));
        }
        if !first.states.is_empty() && first.states != model.state().names {
            return Err(Status::failed_precondition(format!(
                "the center's states are {}",
                model.state().names.join(", ")
            )));
        }
        Ok(Hello {
            sensor: name,
            incarnation: rand::random(),
            fingerprint: model.fingerprint(sensor),
            replay: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;
    use tonic::{Code, codec::Codec};

    use super::*;

    /// How the requests of a cancelled call end for a service at this path.
    async fn end_of_cancelled(path: &str) -> Result<Option<v1::TrackRequest>, Code> {
        let body = Body::from_stream(stream::iter([Err::<Vec<u8>, _>(Status::cancelled("reset"))]));
        let request =
            reveal_cancellation(axum::http::Request::post(path).body(body).unwrap()).await;
        let decoder =
            tonic_prost::ProstCodec::<v1::TrackResponse, v1::TrackRequest>::default().decoder();
        Streaming::new_request(decoder, request.into_body(), None, None)
            .message()
            .await
            .map_err(|status| status.code())
    }

    #[tokio::test]
    async fn a_cancelled_call_does_not_look_finished() {
        assert_eq!(end_of_cancelled("/millman.v1.IngestService/Report").await, Ok(None));
        assert_eq!(end_of_cancelled("/millman.v1.TrackerService/Track").await, Err(Code::Aborted));
    }
}
