//! Appending to the log, and following it.
//!
//! The stream republishes each message once it is stored, and whatever that misses is fetched by
//! its number from any server. So there is no consumer, whose server could die with its state.

use std::time::Duration;

use async_nats::{
    Subscriber,
    jetstream::message::{PublishMessage, StreamMessage},
};
use futures_util::{StreamExt, future::join_all};
use millman_estimation::Time;
use millman_storage::Cause;
use prost::bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::{JetStream, stored, unusable};
use crate::replica::LogMessage;

/// Messages that are fetched at once.
const WINDOW: u64 = 32;
/// After so long without a message, the next is asked for in case it was missed.
const SILENCE: Duration = Duration::from_millis(400);
const RETRY: Duration = Duration::from_millis(20);

impl From<StreamMessage> for LogMessage {
    fn from(message: StreamMessage) -> Self {
        let time = Time::from_nanos(message.time.unix_timestamp_nanos() as i64);
        Self { position: message.sequence, time, bytes: message.payload }
    }
}

impl JetStream {
    /// Gives the message's position once a quorum has it. It may have been stored in spite of an error.
    ///
    /// It has no `Nats-Msg-Id`. A repeat is harmless, and NATS 2.10 would take the retry of a message that it
    /// had refused for one.
    pub async fn append(&self, bytes: Bytes) -> Result<u64, Cause> {
        stored(&self.context, self.subject("log"), PublishMessage::build().payload(bytes)).await
    }

    /// The positions of the first and the last message.
    pub async fn extent(&self) -> Result<(u64, u64), Cause> {
        let state = self.log.get_info().await.map_err(unusable)?.state;
        Ok((state.first_sequence, state.last_sequence))
    }

    /// Deletes the messages before a position. The one at it shows which log a checkpoint is of.
    pub async fn forget(&self, position: u64) -> Result<(), Cause> {
        // A purge up to nothing is one of everything.
        if position > 1 {
            self.log.purge().sequence(position).await.map_err(unusable)?;
        }
        Ok(())
    }

    /// Follows the log from after the message at a position, which was stored at `time`.
    pub async fn follow(&self, position: u64, time: Option<Time>) -> Result<Follower, Cause> {
        let live = self.client.subscribe(self.subject("stored")).await.map_err(unusable)?;
        let newest = self.extent().await?.1;
        Ok(Follower { journal: self.clone(), live, position, newest, time })
    }
}

pub(crate) struct Follower {
    journal: JetStream,
    live: Subscriber,
    /// The position of the last message that was handed out.
    position: u64,
    /// The last position that is known to exist.
    newest: u64,
    /// When the last message that was handed out was stored.
    time: Option<Time>,
}

impl Follower {
    pub fn is_behind(&self) -> bool {
        self.position < self.newest
    }

    /// The next messages. An error means that the log no longer goes on from here.
    pub async fn next(&mut self) -> Result<Vec<LogMessage>, Cause> {
        loop {
            let messages =
                if self.is_behind() { self.catch_up().await? } else { self.listen().await? };
            if let Some(last) = messages.last() {
                (self.position, self.time) = (last.position, Some(last.time));
                return Ok(messages);
            }
        }
    }

    async fn listen(&mut self) -> Result<Vec<LogMessage>, Cause> {
        let Ok(message) = timeout(SILENCE, self.live.next()).await else {
            return self.fetch(self.position + 1).await;
        };
        let message = message.ok_or_else(|| unusable("the connection is closed"))?;
        let Ok(stored) = StreamMessage::try_from(message).map(LogMessage::from) else {
            return Ok(Vec::new());
        };
        if stored.position <= self.position && Some(stored.time) > self.time {
            return Err(rolled_back());
        }
        self.newest = self.newest.max(stored.position);
        Ok(if stored.position == self.position + 1 { vec![stored] } else { Vec::new() })
    }

    async fn catch_up(&mut self) -> Result<Vec<LogMessage>, Cause> {
        let messages = self.fetch(self.newest.min(self.position + WINDOW)).await?;
        if messages.is_empty() {
            if self.journal.extent().await.is_ok_and(|(first, _)| first > self.position + 1) {
                return Err(unusable("the messages after the checkpoints have been deleted"));
            }
            sleep(RETRY).await;
        }
        Ok(messages)
    }

    /// The next messages up to `last`, as far as they can be had without a gap.
    async fn fetch(&self, last: u64) -> Result<Vec<LogMessage>, Cause> {
        let get =
            async |position| self.journal.log.direct_get(position).await.ok().map(LogMessage::from);
        let (known, onward) = tokio::join!(
            async { get(self.time.and(Some(self.position))?).await },
            join_all((self.position + 1..=last).map(get))
        );
        // Servers that lost the end of the log have given its numbers to other messages.
        if known.is_some_and(|known| Some(known.time) != self.time) {
            return Err(rolled_back());
        }
        Ok(onward.into_iter().map_while(|stored| stored).collect())
    }
}

fn rolled_back() -> Cause {
    unusable("its log has lost messages")
}
