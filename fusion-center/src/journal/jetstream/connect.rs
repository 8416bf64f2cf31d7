//! Reaching the servers, and making or checking the streams.

use std::time::Duration;

use async_nats::{
    Client, ConnectOptions, ServerAddr,
    jetstream::{
        self, Context, ErrorCode,
        context::CreateStreamErrorKind,
        stream::{Config, DiscardPolicy, Republish, RetentionPolicy, StorageType, Stream},
    },
};
use millman_storage::Cause;
use percent_encoding::percent_decode_str;
use tokio::time::{Instant, sleep};

use super::{JetStream, JetStreamOptions, subject, unusable};

/// The version of what the streams hold, and its key in their metadata.
const FORMAT: (&str, i32) = ("millman_format", 1);
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long the servers may take to elect a leader.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// Messages that may wait in a subscription. The log's are fetched again if they are dropped.
const SUBSCRIPTION: usize = 512;

impl JetStreamOptions {
    /// The servers, without any password.
    pub(crate) fn place(&self) -> String {
        let servers: Option<Vec<_>> = self.addresses().map(|servers| {
            servers.iter().map(|server| format!("{}:{}", server.host(), server.port())).collect()
        });
        servers.map_or("that address".into(), |servers| servers.join(","))
    }

    fn addresses(&self) -> Option<Vec<ServerAddr>> {
        self.servers
            .split(',')
            .map(|url| url.trim().parse().ok().filter(|_| url.contains("://")))
            .collect()
    }

    async fn client(&self) -> Result<Client, Cause> {
        let servers = self.addresses().ok_or_else(|| {
            unusable("expected nats://HOST:PORT or tls://HOST:PORT, with commas between several")
        })?;
        let mut options = ConnectOptions::new()
            .name("millman")
            .ping_interval(TIMEOUT / 2)
            .connection_timeout(TIMEOUT)
            .subscription_capacity(SUBSCRIPTION)
            .reconnect_delay_callback(|attempts| {
                Duration::from_millis(50 * attempts.min(10) as u64)
            });
        if let Some(server) = servers.iter().find(|server| server.has_user_pass()) {
            let plain = |part: Option<&str>| {
                part.map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned())
            };
            options = match (plain(server.username()).unwrap_or_default(), plain(server.password()))
            {
                (user, Some(password)) => options.user_and_password(user, password),
                (token, None) => options.token(token),
            };
        }
        if let Some(path) = &self.credentials {
            let read = options.credentials_file(path).await;
            options = read.map_err(|error| {
                unusable(format_args!("cannot read {}: {error}", path.display()))
            })?;
        }
        if let Some(folder) = &self.tls {
            let [authority, certificate, key] =
                ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.join(name));
            std::fs::metadata(&authority).map_err(|error| {
                unusable(format_args!("cannot read {}: {error}", authority.display()))
            })?;
            options = options.require_tls(true).add_root_certificates(authority);
            if certificate.exists() {
                options = options.add_client_certificate(certificate, key);
            }
        }
        options.connect(servers).await.map_err(unusable)
    }

    fn stream(&self, suffix: &str, subjects: &str) -> Config {
        Config {
            name: format!("millman-{}-{suffix}", self.name),
            subjects: vec![subject(&self.name, subjects)],
            num_replicas: self.replicas,
            storage: StorageType::File,
            // A full stream must refuse what is new, and not drop what is old.
            discard: DiscardPolicy::New,
            allow_direct: true,
            metadata: [(FORMAT.0.into(), FORMAT.1.to_string())].into(),
            ..Config::default()
        }
    }
}

impl JetStream {
    pub async fn connect(options: &JetStreamOptions) -> Result<Self, Cause> {
        let (client, name) = (options.client().await?, options.name.clone());
        let mut context = jetstream::new(client.clone());
        context.set_timeout(TIMEOUT);
        let republish = Republish {
            source: subject(&name, "log"),
            destination: subject(&name, "stored"),
            headers_only: false,
        };
        let log =
            open(&context, Config { republish: Some(republish), ..options.stream("log", "log") })
                .await?;
        let checkpoints = open(&context, options.stream("checkpoints", "checkpoint.>")).await?;
        Ok(Self { client, context, name, log, checkpoints })
    }
}

async fn open(context: &Context, wanted: Config) -> Result<Stream<()>, Cause> {
    let deadline = Instant::now() + ELECTION_TIMEOUT;
    let stream = loop {
        let error = match context.get_or_create_stream(wanted.clone()).await {
            Ok(stream) => break stream,
            Err(error) => error,
        };
        if matches!(error.kind(), CreateStreamErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED)
        {
            return Err(unusable("it is one server, and no cluster: pass --journal-replicas 1"));
        }
        if Instant::now() > deadline {
            return Err(unusable(format_args!("JetStream is off, or has no quorum ({error})")));
        }
        sleep(Duration::from_millis(250)).await;
    };
    check(&stream.cached_info().config, &wanted)?;
    context.get_stream_no_info(&wanted.name).await.map_err(unusable)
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
    let keeps_all = found.max_age.is_zero()
        && found.max_messages_per_subject <= 0
        && (found.retention, found.discard) == (RetentionPolicy::Limits, DiscardPolicy::New);
    if !(keeps_all && found.allow_direct && found.republish == wanted.republish) {
        return Err(unusable(format_args!(
            "the stream {name} has been changed, so that it may drop or hide messages"
        )));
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
