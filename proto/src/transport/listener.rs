use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc, watch},
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{service::Routes, transport::Server};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use super::{
    CONNECTIONS, Credentials, LIVENESS, PING_INTERVAL, PING_TIMEOUT, TransportError,
    connection::Connection,
};

/// Connections beyond the limit that are kept just long enough to be told so.
const SURPLUS: usize = 64;
/// How long a peer has for its handshake, or for its first byte.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long open calls may take to end at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);
const CALLS_PER_CONNECTION: u32 = 256;
/// Files that are left for all but the connections to a port.
const OTHER_FILES: usize = 64;
/// How often a server looks for new TLS files, so that a revoked key loses its open connections.
const REFRESH_PERIOD: Duration = Duration::from_millis(500);

/// How many connections a port takes. The first call raises the process's limit of open files, as far as it may.
pub fn connection_limit() -> usize {
    static LIMIT: OnceLock<usize> = OnceLock::new();
    *LIMIT.get_or_init(|| {
        let wanted = (CONNECTIONS + SURPLUS + OTHER_FILES) as u64;
        let files = rlimit::increase_nofile_limit(wanted).unwrap_or(wanted).min(wanted) as usize;
        let limit = files.saturating_sub(SURPLUS + OTHER_FILES).max(files / 4);
        if limit < CONNECTIONS {
            tracing::warn!("this process may open only {files} files, so it takes {limit} connections, not {CONNECTIONS}: `ulimit -n {wanted}` allows them all");
        }
        limit
    })
}

/// How a port is guarded.
#[derive(Clone, Default)]
pub enum Security {
    /// No TLS, and so only on loopback.
    #[default]
    Loopback,
    /// No TLS, on any address.
    Insecure,
    Tls(Box<Credentials>),
}

/// An open port.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    security: Security,
    /// What the gRPC health service says.
    pub health: HealthReporter,
}

impl Listener {
    pub async fn bind(address: &str, security: Security) -> Result<Self, TransportError> {
        let fail = |why: String| TransportError(format!("cannot listen on {address}: {why}"));
        let resolved =
            tokio::net::lookup_host(address).await.ok().and_then(|mut addresses| addresses.next());
        let resolved = resolved.ok_or_else(|| fail("it is not a known HOST:PORT".into()))?;
        if matches!(security, Security::Loopback) && !resolved.ip().is_loopback() {
            return Err(fail(
                "beyond loopback it needs --tls FOLDER (see `millman certs`), or else --insecure"
                    .into(),
            ));
        }
        let socket = TcpListener::bind(resolved).await.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => {
                fail("the port is in use, so choose another with --listen".into())
            }
            _ => fail(error.to_string()),
        })?;
        connection_limit();
        Ok(Self {
            address: socket.local_addr().unwrap_or(resolved),
            socket,
            security,
            health: HealthReporter::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    /// The next connection, with no handshake or limit.
    pub async fn accept(&self) -> TcpStream {
        loop {
            match self.socket.accept().await {
                // Without this, a call waits 40 ms for a delayed acknowledgement.
                Ok((stream, _)) if stream.set_nodelay(true).is_ok() => return stream,
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    /// Serves the routes, with health and reflection for the named services, until `stop` is set.
    pub async fn serve(
        self,
        routes: Routes,
        services: &[&str],
        mut stop: watch::Receiver<bool>,
    ) -> Result<(), TransportError> {
        let fail =
            |error: &dyn std::error::Error| TransportError(format!("the server failed: {error}"));
        let health = HealthServer::new(HealthService::from_health_reporter(self.health.clone()));
        for service in services.iter().chain(&[LIVENESS]) {
            self.health.set_service_status(service, tonic_health::ServingStatus::Serving).await;
        }
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(crate::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            services
                .iter()
                .chain(&["grpc.health.v1.Health"])
                .fold(builder, |builder, &name| builder.with_service_name(name))
        };
        let routes = routes
            .add_service(health)
            .add_service(reflection().build_v1().map_err(|error| fail(&error))?)
            .add_service(reflection().build_v1alpha().map_err(|error| fail(&error))?);

        let (accepted, incoming) = mpsc::channel(16);
        let mut stopping = stop.clone();
        let server = Server::builder()
            .accept_http1(true)
            .max_concurrent_streams(CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .add_routes(routes)
            .serve_with_incoming_shutdown(ReceiverStream::new(incoming), async move {
                stopping.wait_for(|&stop| stop).await.ok();
            });
        let deadline = async {
            stop.wait_for(|&stop| stop).await.ok();
            sleep(SHUTDOWN_GRACE).await;
        };
        tokio::select! {
            result = server => result.map_err(|error| fail(&error)),
            () = self.accept_all(accepted) => Ok(()),
            () = self.refresh_credentials() => Ok(()),
            () = deadline => Ok(()),
        }
    }

    async fn refresh_credentials(&self) {
        let Security::Tls(credentials) = &self.security else {
            return std::future::pending().await;
        };
        loop {
            sleep(REFRESH_PERIOD).await;
            credentials.refresh();
        }
    }

    /// Each handshake has a task of its own, so that a slow one holds up nobody.
    async fn accept_all(&self, accepted: mpsc::Sender<io::Result<Connection>>) {
        let places = Arc::new(Semaphore::new(connection_limit() + SURPLUS));
        loop {
            let stream = self.accept().await;
            let Ok(place) = places.clone().try_acquire_owned() else { continue };
            let surplus = places.available_permits() < SURPLUS;
            let (security, accepted) = (self.security.clone(), accepted.clone());
            tokio::spawn(async move {
                let from =
                    stream.peer_addr().map(|address| address.ip().to_string()).unwrap_or_default();
                match timeout(HANDSHAKE_TIMEOUT, Connection::accept(stream, security, place)).await
                {
                    Ok(Ok(connection)) => {
                        let connection =
                            if surplus { connection.into_surplus() } else { connection };
                        accepted.send(Ok(connection)).await.ok();
                    }
                    Ok(Err(error)) => tracing::warn!("refused a connection from {from}: {error}"),
                    Err(_) => tracing::debug!("a connection from {from} said nothing"),
                }
            });
        }
    }
}
