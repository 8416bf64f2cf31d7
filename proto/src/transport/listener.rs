use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    time::{Sleep, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    service::Routes,
    transport::{Server, server::Connected},
};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use super::{CONNECTIONS, Credentials, PING_INTERVAL, PING_TIMEOUT, Peer, Role, TransportError};

/// Connections beyond the limit that are kept just long enough to be told so.
const SURPLUS: usize = 64;
/// How long a peer has for its handshake, or for its first byte.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long open calls may take to end at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);
const CALLS_PER_CONNECTION: u32 = 256;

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
        for service in services {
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
            () = deadline => Ok(()),
        }
    }

    /// Each handshake has a task of its own, so that a slow one holds up nobody.
    async fn accept_all(&self, accepted: mpsc::Sender<io::Result<Connection>>) {
        let places = Arc::new(Semaphore::new(CONNECTIONS + SURPLUS));
        loop {
            let stream = self.accept().await;
            let Ok(place) = places.clone().try_acquire_owned() else { continue };
            let surplus = places.available_permits() < SURPLUS;
            let (security, accepted) = (self.security.clone(), accepted.clone());
            tokio::spawn(async move {
                let from =
                    stream.peer_addr().map(|address| address.ip().to_string()).unwrap_or_default();
                match timeout(HANDSHAKE_TIMEOUT, handshake(stream, &security)).await {
                    Ok(Ok((stream, peer))) => {
                        let (peer, deadline) = if surplus {
                            (Peer::Surplus, Some(Box::pin(sleep(SHUTDOWN_GRACE))))
                        } else {
                            (peer, None)
                        };
                        accepted
                            .send(Ok(Connection { stream, peer, deadline, _place: place }))
                            .await
                            .ok();
                    }
                    Ok(Err(error)) => tracing::warn!("refused a connection from {from}: {error}"),
                    Err(_) => tracing::debug!("a connection from {from} said nothing"),
                }
            });
        }
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

async fn handshake(stream: TcpStream, security: &Security) -> io::Result<(Box<dyn Stream>, Peer)> {
    let Security::Tls(credentials) = security else {
        stream.readable().await?;
        return Ok((Box::new(stream), Peer::Plain));
    };
    let stream = credentials.acceptor().accept(stream).await?;
    let role = stream.get_ref().1.peer_certificates().and_then(|chain| Role::of(chain.first()?));
    Ok((Box::new(stream), Peer::Certified(role)))
}

struct Connection {
    stream: Box<dyn Stream>,
    peer: Peer,
    /// When a surplus connection is cut.
    deadline: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(context).is_ready())
        {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
