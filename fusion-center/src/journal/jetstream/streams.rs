//! Making the two streams, or checking those that are there.

use std::time::Duration;

use async_nats::jetstream::{
    self, Context, ErrorCode,
    context::{CreateStreamErrorKind, GetStreamErrorKind},
    stream::{Config, DiscardPolicy, Republish, RetentionPolicy, StorageType, Stream},
};
use millman_storage::Cause;
use tokio::time::{Instant, sleep};

use super::{JetStreamOptions, MESSAGE_SIZE, subject, unusable};

/// The version of what the streams hold, and its key in their metadata.
const FORMAT: (&str, i32) = ("millman_format", 1);
/// How long the servers may take to elect a leader.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// What to do about a stream that is not there.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Missing {
    Make,
    Refuse,
}

impl JetStreamOptions {
    pub(super) fn log_stream(&self) -> Config {
        let republish = Republish {
            source: subject(&self.name, "log"),
            destination: subject(&self.name, "stored"),
            headers_only: false,
        };
        Config { republish: Some(republish), ..self.stream("log", "log") }
    }

    pub(super) fn checkpoint_stream(&self) -> Config {
        self.stream("checkpoints", "checkpoint.>")
    }

    fn stream(&self, suffix: &str, subjects: &str) -> Config {
        Config {
            name: format!("millman-{}-{suffix}", self.name),
            subjects: vec![subject(&self.name, subjects)],
            num_replicas: self.replicas,
            storage: StorageType::File,
            max_bytes: self.max_bytes.unwrap_or(-1),
            // A full stream must refuse what is new, and not drop what is old.
            discard: DiscardPolicy::New,
            allow_direct: true,
            metadata: [(FORMAT.0.into(), FORMAT.1.to_string())].into(),
            ..Config::default()
        }
    }
}

pub(super) async fn open(
    context: &Context,
    wanted: Config,
    missing: Missing,
) -> Result<Stream<()>, Cause> {
    let deadline = Instant::now() + ELECTION_TIMEOUT;
    let stream = loop {
        // The server's reason, if it gave one, and the whole error.
        let (reason, error) = match missing {
            Missing::Make => match context.get_or_create_stream(wanted.clone()).await {
                Ok(stream) => break stream,
                Err(error) => match error.kind() {
                    CreateStreamErrorKind::JetStream(reason) => (Some(reason), error.to_string()),
                    _ => (None, error.to_string()),
                },
            },
            Missing::Refuse => match context.get_stream(&wanted.name).await {
                Ok(stream) => break stream,
                Err(error) => match error.kind() {
                    GetStreamErrorKind::JetStream(reason) => (Some(reason), error.to_string()),
                    _ => (None, error.to_string()),
                },
            },
        };
        if let Some(reason) = reason.filter(|reason| !may_pass(reason)) {
            return Err(refusal(&wanted.name, &reason));
        }
        if Instant::now() > deadline {
            return Err(unusable(format_args!("JetStream is off, or has no quorum ({error})")));
        }
        sleep(Duration::from_millis(250)).await;
    };
    check(&stream.cached_info().config, &wanted)?;
    context.get_stream_no_info(&wanted.name).await.map_err(unusable)
}

/// Whether it is what servers say while they start or elect a leader, or while another center makes the stream.
fn may_pass(reason: &jetstream::Error) -> bool {
    let lacks_peers = reason.error_code() == ErrorCode::CLUSTER_NO_PEERS
        && !reason.to_string().contains("insufficient");
    lacks_peers
        || [
            ErrorCode::CLUSTER_INCOMPLETE,
            ErrorCode::CLUSTER_NOT_ACTIVE,
            ErrorCode::CLUSTER_NOT_ASSIGNED,
            ErrorCode::CLUSTER_NOT_AVAILABLE,
            ErrorCode::CLUSTER_NOT_LEADER,
            ErrorCode::INSUFFICIENT_RESOURCES,
            ErrorCode::STREAM_NAME_EXIST,
            ErrorCode::STREAM_OFFLINE,
        ]
        .contains(&reason.error_code())
}

fn refusal(name: &str, reason: &jetstream::Error) -> Cause {
    let advice = match reason.error_code() {
        ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED => {
            return unusable("it is one server, and no cluster: pass --journal-replicas 1");
        }
        ErrorCode::STREAM_NOT_FOUND => ", so check --journal-name",
        ErrorCode::STREAM_MAX_BYTES_REQUIRED => ", so pass --journal-max-bytes",
        ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED | ErrorCode::STORAGE_RESOURCES_EXCEEDED => {
            ", so pass a smaller --journal-max-bytes"
        }
        _ => "",
    };
    unusable(format_args!("of the stream {name}, the server says: {reason}{advice}"))
}

/// Refuses a stream that is someone else's, or that would drop messages by itself.
fn check(found: &Config, wanted: &Config) -> Result<(), Cause> {
    let name = &found.name;
    match found.metadata.get(FORMAT.0).and_then(|format| format.parse::<i32>().ok()) {
        None => {
            return Err(unusable(format_args!(
                "the stream {name} is not Millman's: pass another --journal-name"
            )));
        }
        Some(format) if format > FORMAT.1 => {
            return Err(unusable(format_args!(
                "it has format {format} from a newer Millman, and this one reads up to format {}",
                FORMAT.1
            )));
        }
        Some(_) => {}
    }
    let faults = [
        (found.storage != StorageType::File, "storage"),
        (found.retention != RetentionPolicy::Limits, "retention"),
        (found.discard != DiscardPolicy::New, "discard"),
        (!found.max_age.is_zero(), "max_age"),
        (found.max_messages_per_subject > 0, "max_msgs_per_subject"),
        ((1..MESSAGE_SIZE as i32).contains(&found.max_message_size), "max_msg_size"),
        (found.subjects != wanted.subjects, "subjects"),
        (found.subject_transform.is_some(), "subject_transform"),
        (found.republish != wanted.republish, "republish"),
        (!found.allow_direct, "allow_direct"),
        (found.no_ack, "no_ack"),
        (found.sealed, "sealed"),
        (found.deny_purge, "deny_purge"),
    ];
    if let Some((_, setting)) = faults.iter().find(|(is_wrong, _)| *is_wrong) {
        return Err(unusable(format_args!(
            "the `{setting}` of the stream {name} has been changed, so that it may drop, refuse, hide or hoard messages"
        )));
    }
    if wanted.max_bytes > 0 && found.max_bytes != wanted.max_bytes {
        tracing::warn!(
            "the stream {name} has `max_bytes` {}, not {}",
            found.max_bytes,
            wanted.max_bytes
        );
    }
    if found.num_replicas != wanted.num_replicas {
        tracing::warn!(
            "the stream {name} has {} replicas, not {}",
            found.num_replicas,
            wanted.num_replicas
        );
    }
    Ok(())
}
