//! Each partition's checkpoint, as chunks and a manifest that follows them.
//!
//! A manifest is stored only if no other has come since its writer began. So centers that write at
//! once cannot spoil each other's work, and a partition's checkpoint only ever moves on.

use async_nats::jetstream::{message::PublishMessage, stream::LastRawMessageErrorKind};
use millman_records::{Stored, format1, stored_as};
use millman_storage::{Cause, decode, encode};
use prost::bytes::Bytes;

use super::{JetStream, stored, unusable};

#[derive(Clone, Default)]
pub(crate) struct Manifest {
    /// The position of the last message of the log that the checkpoint has.
    pub position: u64,
    /// The bytes of log up to there, with a small message counted as a kilobyte.
    pub weight: u64,
    pub bytes: u64,
    /// The numbers of its chunks in the stream.
    pub chunks: Vec<u64>,
    /// Its own number in the stream. Zero if the partition has no checkpoint.
    number: u64,
    /// Tells its chunks from those that others write meanwhile.
    attempt: u64,
}

impl JetStream {
    pub async fn manifest(&self, partition: u32) -> Result<Manifest, Cause> {
        let subject = self.subject(format_args!("checkpoint.{partition}.manifest"));
        match self.checkpoints.get_last_raw_message_by_subject(&subject).await {
            Ok(message) => Ok(Manifest {
                number: message.sequence,
                ..Manifest::from_record(decode("manifest", &message.payload)?)
            }),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                Ok(Manifest::default())
            }
            Err(error) => Err(unusable(error)),
        }
    }

    pub async fn chunk(&self, number: u64) -> Result<Bytes, Cause> {
        Ok(self.checkpoints.direct_get(number).await.map_err(unusable)?.payload)
    }

    /// Adds a chunk to a manifest that is being made from the one that it is to replace.
    pub async fn add_chunk(
        &self,
        partition: u32,
        manifest: &mut Manifest,
        bytes: Vec<u8>,
    ) -> Result<(), Cause> {
        manifest.bytes += bytes.len() as u64;
        let message = PublishMessage::build().payload(bytes.into());
        let kind = format!("chunk.{:x}", manifest.attempt);
        let stored = self.store(partition, &kind, message).await;
        if stored.is_err() {
            // If room ran out, the log needs what these took.
            let subject = self.subject(format_args!("checkpoint.{partition}.{kind}"));
            self.checkpoints.purge().filter(subject).await.ok();
        }
        stored.map(|number| manifest.chunks.push(number))
    }

    /// Makes it the partition's checkpoint, and deletes the earlier one.
    pub async fn complete(&self, partition: u32, manifest: &Manifest) -> Result<(), Cause> {
        let message = PublishMessage::build()
            .expected_last_subject_sequence(manifest.number)
            .payload(encode(&manifest.to_record())?.into());
        self.store(partition, "manifest", message).await?;
        let earlier =
            self.checkpoints.purge().filter(self.subject(format_args!("checkpoint.{partition}.>")));
        // A sequence of zero or one would purge everything.
        match manifest.chunks.first() {
            Some(&first @ 2..) => earlier.sequence(first).await.map(drop).map_err(unusable),
            _ => Ok(()),
        }
    }

    async fn store(
        &self,
        partition: u32,
        kind: &str,
        message: PublishMessage,
    ) -> Result<u64, Cause> {
        let subject = self.subject(format_args!("checkpoint.{partition}.{kind}"));
        stored(&self.context, subject, message).await
    }
}

impl Manifest {
    /// An empty one to take this one's place.
    pub fn successor(&self, position: u64, weight: u64) -> Self {
        Self { position, weight, number: self.number, attempt: rand::random(), ..Self::default() }
    }
}

stored_as!(struct Manifest => format1::Manifest {
    position, weight, bytes, chunks,
} except { number, attempt });
