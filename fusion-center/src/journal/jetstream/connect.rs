//! Reaching the servers.

use std::time::Duration;

use async_nats::{Client, ConnectOptions, ServerAddr, jetstream, rustls::ClientConfig};
use millman_proto::transport::{crypto_provider, public_roots};
use millman_storage::Cause;
use percent_encoding::percent_decode_str;

use super::{
    JetStream, JetStreamOptions,
    streams::{self, Missing},
    unusable,
};

/// Earlier servers drop the metadata that gives a stream's format.
const OLDEST_SERVER: (i64, i64) = (2, 10);
const TIMEOUT: Duration = Duration::from_secs(2);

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
        } else {
            let builder = ClientConfig::builder_with_provider(crypto_provider())
                .with_safe_default_protocol_versions()
                .map_err(unusable)?;
            options = options
                .tls_client_config(
                    builder.with_root_certificates(public_roots()).with_no_client_auth(),
                )
                .tls_optional();
        }
        options.connect(servers).await.map_err(unusable)
    }
}

impl JetStream {
    /// Makes the streams if they are not there.
    pub async fn connect(options: &JetStreamOptions) -> Result<Self, Cause> {
        Self::open(options, Missing::Make).await
    }

    pub async fn connect_to_existing(options: &JetStreamOptions) -> Result<Self, Cause> {
        Self::open(options, Missing::Refuse).await
    }

    async fn open(options: &JetStreamOptions, missing: Missing) -> Result<Self, Cause> {
        let (client, name) = (options.client().await?, options.name.clone());
        let (major, minor) = OLDEST_SERVER;
        if !client.is_server_compatible(major, minor, 0) {
            return Err(unusable(format_args!(
                "NATS {} is too old, and {major}.{minor} or later is needed",
                client.server_info().version
            )));
        }
        let mut context = jetstream::new(client.clone());
        context.set_timeout(TIMEOUT);
        let log = streams::open(&context, options.log_stream(), missing).await?;
        let checkpoints = streams::open(&context, options.checkpoint_stream(), missing).await?;
        Ok(Self { client, context, name, log, checkpoints })
    }
}
