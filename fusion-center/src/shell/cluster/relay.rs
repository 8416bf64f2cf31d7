//! Guidance from the center that fuses a target to the one that a node is connected to.
//!
//! It may be lost on the way, since newer guidance follows.

use std::sync::Arc;

use futures_util::StreamExt;
use millman_link::Downlink;
use millman_proto::v1;
use millman_storage::Cause;
use prost::Message;
use tokio::sync::mpsc;

use super::Runtime;
use crate::{
    journal::jetstream::{JetStream, unusable},
    replica::Caller,
};

/// The most pieces of guidance in one message.
const PIECES: usize = 24;

#[derive(Message)]
struct Relayed {
    /// One per response.
    #[prost(uint64, repeated, tag = "1")]
    tickets: Vec<u64>,
    #[prost(message, repeated, tag = "2")]
    responses: Vec<v1::ReportResponse>,
}

fn subject(journal: &JetStream, origin: u64) -> String {
    journal.subject(format_args!("guidance.{origin:x}"))
}

pub(super) async fn send(journal: JetStream, mut guidance: mpsc::Receiver<(Caller, Downlink)>) {
    let mut pieces = Vec::new();
    while guidance.recv_many(&mut pieces, PIECES).await > 0 {
        pieces.sort_by_key(|(caller, _)| caller.origin);
        for group in pieces.chunk_by(|(a, _), (b, _)| a.origin == b.origin) {
            let mut parts = vec![group];
            while let Some(part) = parts.pop() {
                let (tickets, responses) = part
                    .iter()
                    .map(|(caller, piece)| (caller.ticket, piece.clone().into()))
                    .unzip();
                let bytes = Relayed { tickets, responses }.encode_to_vec();
                if bytes.len() > journal.capacity() && part.len() > 1 {
                    let (earlier, later) = part.split_at(part.len() / 2);
                    parts.extend([later, earlier]);
                } else {
                    journal
                        .client
                        .publish(subject(&journal, part[0].0.origin), bytes.into())
                        .await
                        .ok();
                }
            }
        }
        pieces.clear();
    }
}

/// Subscribes, and gives the task that passes on what comes.
pub(super) async fn receive(
    runtime: Arc<Runtime>,
    journal: &JetStream,
) -> Result<impl Future<Output = ()> + use<>, Cause> {
    let mut messages =
        journal.client.subscribe(subject(journal, runtime.origin)).await.map_err(unusable)?;
    Ok(async move {
        while let Some(message) = messages.next().await {
            let Relayed { tickets, responses } =
                Relayed::decode(message.payload).unwrap_or_default();
            for (ticket, response) in tickets.into_iter().zip(responses) {
                if let Some(guidance @ Downlink::Guidance(_)) =
                    millman_proto::decode_downlink(response)
                {
                    runtime.relay(ticket, guidance);
                }
            }
        }
    })
}
