use std::time::Duration;

use millman_proto::{
    link::Uplink,
    transport::{Peer, Right},
    v1::{self, ingest_service_server::IngestService},
};
use tonic::{Code, Request, Response, Status, Streaming};

use super::{Api, Stream};
use crate::{
    Refusal, Session,
    shell::engine::{Engine, Responses},
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Messages that may wait for a node. It is cut off if it lets more pile up.
const DOWNLINK: usize = 2048;

#[tonic::async_trait]
impl IngestService for Api {
    type ReportStream = Stream<v1::ReportResponse>;

    async fn report(
        &self,
        request: Request<Streaming<v1::ReportRequest>>,
    ) -> Result<Response<Self::ReportStream>, Status> {
        let peer = self.counted(Peer::authorize(&request, Right::ReportAny))?;
        Ok(Response::new(self.stream(DOWNLINK, |api, responses| {
            converse(api, peer, request.into_inner(), responses)
        })))
    }
}

async fn converse(
    api: Api,
    peer: Peer,
    mut requests: Streaming<v1::ReportRequest>,
    responses: Responses,
) -> Result<(), Status> {
    let first = tokio::time::timeout(HELLO_TIMEOUT, requests.message()).await;
    let first = first.map_err(|_| Status::deadline_exceeded("no hello came"))??;
    let Some(Uplink::Hello(hello)) = first.map(Uplink::try_from).transpose()? else {
        return Err(Status::invalid_argument("the first message must be a hello"));
    };
    peer.require(Right::Report(&hello.sensor))?;
    let (session, mut closed) = api.engine.greet(&hello, responses)?;
    let _parting = Parting(&api.engine, session);
    loop {
        let request = tokio::select! {
            biased;
            refusal = &mut closed => return Err(refusal.unwrap_or(Refusal::Superseded).into()),
            request = requests.message() => request?,
        };
        match request.map(Uplink::try_from).transpose()? {
            Some(Uplink::Batch(batch)) => {
                api.engine.with(|center, now| center.handle_batch(now, session, batch))
            }
            Some(Uplink::Hello(_)) => {
                return Err(Status::invalid_argument("a stream has only one hello"));
            }
            None => return Ok(()),
        }
    }
}

/// Ends the session however its task ends.
struct Parting<'a>(&'a Engine, Session);

impl Drop for Parting<'_> {
    fn drop(&mut self) {
        self.0.part(self.1);
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::UnknownSensor(_) => Code::NotFound,
            Refusal::OtherModel(_) => Code::FailedPrecondition,
            Refusal::NameTaken(_) => Code::AlreadyExists,
            Refusal::Superseded => Code::Aborted,
            Refusal::Silent => Code::DeadlineExceeded,
            Refusal::Malformed(_) => Code::InvalidArgument,
            Refusal::Overrun => Code::ResourceExhausted,
        };
        Self::new(code, refusal.to_string())
    }
}
