//! Reaching an MQTT broker, in version 3.1.1 of the protocol.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use millman_proto::transport::{Backoff, crypto_provider, public_roots};
use percent_encoding::percent_decode_str;
use rumqttc::{
    AsyncClient, ConnectReturnCode, ConnectionError, Event, EventLoop, MqttOptions, NetworkOptions,
    Packet, QoS, TlsConfiguration, Transport,
    tokio_rustls::rustls::{
        self, ClientConfig, RootCertStore,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};
use url::Url;

const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The protocol's own limit. With a lower one, a single large message would end every connection.
const PACKET_LIMIT: usize = 256 << 20;
/// Packets that may wait to be sent.
const QUEUE: usize = 64;

#[derive(Clone)]
pub struct Broker {
    host: String,
    port: u16,
    login: Option<(String, String)>,
    tls: Option<Arc<ClientConfig>>,
}

impl Broker {
    /// `password` stands in for one that the URL lacks. `tls` is a folder with `ca.pem`, and perhaps a client's
    /// `cert.pem` and `key.pem`.
    pub fn new(url: &str, password: Option<String>, tls: Option<&Path>) -> Result<Self, String> {
        let expected = "expected mqtt://HOST:PORT or mqtts://HOST:PORT for the broker, perhaps with USER:PASSWORD@ before the host";
        let url = Url::parse(url).ok().filter(|url| url.path().len() <= 1).ok_or(expected)?;
        let (tls, port) = match (url.scheme(), tls) {
            ("mqtt", None) => (None, 1883),
            ("mqtt", Some(_)) => return Err("--mqtt-tls needs a URL with mqtts://".into()),
            ("mqtts", folder) => (Some(tls_settings(folder)?.into()), 8883),
            _ => return Err(expected.into()),
        };
        let plain = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let password = url.password().map(plain).or(password).unwrap_or_default();
        Ok(Self {
            host: url.host_str().ok_or(expected)?.into(),
            port: url.port().unwrap_or(port),
            login: Some((plain(url.username()), password)).filter(|(user, _)| !user.is_empty()),
            tls,
        })
    }

    /// Polling the loop makes the connection. A broker keeps a session's messages while its client is away.
    pub(crate) fn client(&self, id: &str, keeps_session: bool) -> (AsyncClient, EventLoop) {
        let mut options = MqttOptions::new(id, &self.host, self.port);
        options.set_keep_alive(KEEP_ALIVE).set_clean_session(!keeps_session).set_manual_acks(true);
        options.set_max_packet_size(PACKET_LIMIT, PACKET_LIMIT);
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        if let Some(settings) = &self.tls {
            options.set_transport(Transport::Tls(TlsConfiguration::Rustls(settings.clone())));
        }
        let (client, mut events) = AsyncClient::new(options, QUEUE);
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        events.set_network_options(network);
        (client, events)
    }

    /// Why a connection failed, as an error if trying again cannot mend that.
    pub(crate) fn explain(&self, error: &ConnectionError) -> Result<String, String> {
        use ConnectReturnCode::{BadUserNamePassword, NotAuthorized, ServiceUnavailable};
        let tls = match error {
            ConnectionError::Tls(rumqttc::TlsError::Io(inner)) => {
                inner.get_ref().and_then(|own| own.downcast_ref())
            }
            _ => None,
        };
        match (error, tls) {
            (ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized), _) => {
                Err(format!(
                    "{self} refuses the login: give USER@ in the URL, and MILLMAN_MQTT_PASSWORD"
                ))
            }
            (ConnectionError::ConnectionRefused(code), _) if *code != ServiceUnavailable => {
                Err(format!("{self} refuses: {code:?}"))
            }
            (_, Some(why @ rustls::Error::InvalidCertificate(_))) => {
                Err(format!("{self} is not trusted ({why}): --mqtt-tls can name its authority"))
            }
            _ => Ok(format!("no connection to {self}: {error}")),
        }
    }

    /// Gives a way to publish on a topic, and what keeps the connection. That ends only with why it is refused.
    pub fn publisher(
        &self,
        topic: &str,
    ) -> Result<(Publisher, impl Future<Output = String>), String> {
        if topic.is_empty() || !rumqttc::valid_topic(topic) {
            return Err(format!("`{topic}` is no topic to publish on"));
        }
        let (client, mut events) =
            self.client(&format!("millman-{:08x}", rand::random::<u32>()), false);
        let connection = async move {
            let mut backoff = Backoff::default();
            loop {
                match events.poll().await.map_err(|error| self.explain(&error)) {
                    Ok(Event::Incoming(Packet::ConnAck(_))) => {
                        tracing::info!("connected to {self}");
                        backoff.succeeded();
                    }
                    Ok(_) => {}
                    Err(Ok(why)) => backoff.wait(why).await,
                    Err(Err(why)) => return why,
                }
            }
        };
        Ok((Publisher { client, topic: topic.into() }, connection))
    }
}

/// Sends estimates, each of which outdates the last.
pub struct Publisher {
    client: AsyncClient,
    topic: String,
}

impl Publisher {
    /// It is dropped if the broker is away.
    pub fn send(&self, payload: String) {
        self.client.try_publish(&self.topic, QoS::AtMostOnce, false, payload).ok();
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the broker at {}:{}", self.host, self.port)
    }
}

fn tls_settings(folder: Option<&Path>) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let Some(folder) = folder else {
        return Ok(builder.with_root_certificates(public_roots()).with_no_client_auth());
    };
    let [authority, certificate, key] =
        ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.join(name));
    let unusable =
        |path: &Path, why: &dyn fmt::Display| format!("cannot use {}: {why}", path.display());
    let certificates = |path: &Path| {
        CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .map_err(|why| unusable(path, &why))
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates(&authority)?).0 == 0 {
        return Err(unusable(&authority, &"it has no certificate"));
    }
    let builder = builder.with_root_certificates(roots);
    if !certificate.exists() {
        return Ok(builder.with_no_client_auth());
    }
    let secret = PrivateKeyDer::from_pem_file(&key).map_err(|why| unusable(&key, &why))?;
    builder
        .with_client_auth_cert(certificates(&certificate)?, secret)
        .map_err(|why| unusable(&key, &why))
}
