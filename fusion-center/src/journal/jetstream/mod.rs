//! The journal on NATS JetStream. It is written ahead of the centers, with what they are told.
//!
//! JetStream replicates the log and puts it in order. Nothing here elects or counts anyone.

mod checkpoints;
mod connect;
mod log;
mod streams;

use std::{fmt::Display, path::PathBuf};

use async_nats::{
    Client,
    jetstream::{Context, message::PublishMessage, stream::Stream},
};
use millman_storage::Cause;

pub(crate) use self::{checkpoints::Manifest, log::Follower};

/// Room for a message's headers.
const HEADERS: usize = 1024;
/// Servers take messages of this size unless they are told otherwise.
const MESSAGE_SIZE: usize = 1 << 20;

#[derive(Clone)]
pub struct JetStreamOptions {
    /// URLs with commas between them. They may hold a password.
    pub servers: String,
    /// Centers with the same name share a journal.
    pub name: String,
    /// Copies of each stream, if they have to be made.
    pub replicas: usize,
    /// The size of each, if they have to be made.
    pub max_bytes: Option<i64>,
    /// A `.creds` file.
    pub credentials: Option<PathBuf>,
    /// A folder with `ca.pem`, and with `cert.pem` and `key.pem` if the servers ask for them.
    pub tls: Option<PathBuf>,
    /// Bytes of log between two checkpoints. `None` to go by their size.
    pub checkpoint_after: Option<u64>,
}

#[derive(Clone)]
pub(crate) struct JetStream {
    pub client: Client,
    context: Context,
    name: String,
    log: Stream<()>,
    checkpoints: Stream<()>,
}

impl JetStream {
    /// One of this journal's subjects. No text from a node or a client is ever part of one.
    pub fn subject(&self, rest: impl Display) -> String {
        subject(&self.name, rest)
    }

    /// Bytes that one message may carry.
    pub fn capacity(&self) -> usize {
        self.client.server_info().max_payload.clamp(2 * HEADERS, MESSAGE_SIZE) - HEADERS
    }
}

fn subject(name: &str, rest: impl Display) -> String {
    format!("millman.{name}.{rest}")
}

/// Waits until a message is stored, and gives its number.
async fn stored(context: &Context, subject: String, message: PublishMessage) -> Result<u64, Cause> {
    let sent = context.send_publish(subject, message).await.map_err(unusable)?;
    let number = sent.await.map_err(unusable)?.sequence;
    // NATS 2.10 can acknowledge a message that it has not stored, with this number.
    if number == 0 { Err(unusable("the server did not store a message")) } else { Ok(number) }
}

/// A failure that trying again may mend.
pub(crate) fn unusable(error: impl Display) -> Cause {
    Cause::Unusable(error.to_string())
}
