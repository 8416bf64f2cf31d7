use std::time::Duration;

use millman_engine::center::{Outgoing, Refusal};
use millman_link::Uplink;
use millman_proto::{
    transport::{Peer, Right},
    v1,
    wire::{self, ingest_service_server::IngestService},
};
use tonic::{Request, Response, Status, Streaming};

use super::{Api, Stream, status::refused};
use crate::{
    replica::{Input, Reply},
    shell::runtime::{CallHandle, Responses},
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Messages that may wait for a node. It is cut off if it lets more pile up.
pub(super) const DOWNLINK: usize = 16_384;

#[tonic::async_trait]
impl IngestService for Api {
    type ReportStream = Stream<v1::ReportResponse>;

    async fn report(
        &self,
        request: Request<Streaming<wire::Request>>,
    ) -> Result<Response<Self::ReportStream>, Status> {
        let peer = self.counted(Peer::authorize(&request, Right::ReportAny))?;
        Ok(Response::new(self.stream(DOWNLINK, |api, responses| {
            serve_stream(api, peer, request.into_inner(), responses)
        })))
    }
}

async fn serve_stream(
    api: Api,
    peer: Peer,
    mut requests: Streaming<wire::Request>,
    responses: Responses,
) -> Result<(), Status> {
    let first = first_message(&mut requests).await?;
    let Some(Uplink::Hello(hello)) = first.map(Uplink::try_from).transpose()? else {
        return Err(Status::invalid_argument("the first message must be a hello"));
    };
    peer.require(Right::Report(&hello.sensor))?;
    let mut call = api.runtime.call(Some(responses));
    call.send(Input::Hello(hello)).await?;
    loop {
        let request = tokio::select! {
            biased;
            status = ending(&api, &mut call) => return Err(status),
            request = requests.message() => request?,
        };
        match request.map(Uplink::try_from).transpose()? {
            Some(Uplink::Batch(batch)) => call.send(Input::Batch(batch)).await?,
            Some(Uplink::Hello(_)) => {
                return Err(Status::invalid_argument("a stream has only one hello"));
            }
            None => return Ok(()),
        }
    }
}

pub(super) async fn first_message<T>(requests: &mut Streaming<T>) -> Result<Option<T>, Status> {
    let first = tokio::time::timeout(HELLO_TIMEOUT, requests.message()).await;
    first.map_err(|_| Status::deadline_exceeded("no hello came"))?
}

/// Waits until the center ends a stream, and says why.
pub(super) async fn ending(api: &Api, call: &mut CallHandle) -> Status {
    tokio::select! {
        biased;
        last = call.last() => match last {
            Some(Reply::Stream(Outgoing::Close(refusal))) => refused(refusal),
            _ => refused(Refusal::Superseded),
        },
        status = api.runtime.cut_off() => status,
    }
}
