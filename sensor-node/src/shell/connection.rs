//! Keeping a stream open to the center.

use millman_link::Downlink;
use millman_proto::{
    transport::{Backoff, Remote, explain, is_from_proxy},
    wire::{self, ingest_service_client::IngestServiceClient},
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, transport::Channel};

pub(super) enum Event {
    Connected(mpsc::Sender<wire::Request>),
    Message(Downlink),
    Lost,
    /// For good, and why.
    Refused(String),
}

/// Whether trying again cannot help. A cut stream can end with almost any other code.
///
/// A proxy that has no route for a moment says 404 or `UNIMPLEMENTED`. So the one is never final, and the other
/// only from a server that has never `served`.
pub(super) fn is_final(status: &Status, served: bool) -> bool {
    use Code::{FailedPrecondition, NotFound, PermissionDenied, Unauthenticated, Unimplemented};
    match status.code() {
        _ if is_from_proxy(status) => false,
        Unimplemented => !served,
        code => matches!(code, FailedPrecondition | NotFound | PermissionDenied | Unauthenticated),
    }
}

pub(super) async fn maintain(center: Remote, events: mpsc::Sender<Event>) {
    let mut backoff = Backoff::default();
    loop {
        let reason = match center.connect().await {
            Ok(channel) => match run_stream(&center, channel, &events, &mut backoff).await {
                Ok(()) => format!("{center} closed the stream"),
                Err(status) if is_final(&status, backoff.has_succeeded()) => {
                    events.send(Event::Refused(explain(&center, &status))).await.ok();
                    return;
                }
                Err(status) => explain(&center, &status),
            },
            Err(error) => error.to_string(),
        };
        events.send(Event::Lost).await.ok();
        backoff.wait(reason).await;
    }
}

async fn run_stream(
    center: &Remote,
    channel: Channel,
    events: &mpsc::Sender<Event>,
    backoff: &mut Backoff,
) -> Result<(), Status> {
    let (uplink, requests) = mpsc::channel(64);
    events.send(Event::Connected(uplink)).await.ok();
    let mut responses =
        IngestServiceClient::new(channel).report(ReceiverStream::new(requests)).await?.into_inner();
    while let Some(response) = responses.message().await? {
        let Some(message) = millman_proto::decode_downlink(response) else { continue };
        if matches!(message, Downlink::Welcome(_)) {
            tracing::info!("reporting to {center}");
            backoff.succeeded();
        }
        events.send(Event::Message(message)).await.ok();
    }
    Ok(())
}
