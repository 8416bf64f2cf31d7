//! An accepted connection, which lasts only for as long as its peer is welcome.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::{Sleep, sleep},
};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::transport::server::Connected;

use super::{Credentials, Peer, Role, Security};

/// How long a surplus connection is kept, to be told that it is one.
const SURPLUS_LIFE: Duration = Duration::from_secs(1);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Connection {
    stream: Box<dyn Stream>,
    peer: Peer,
    /// When a surplus connection is cut.
    deadline: Option<Pin<Box<Sleep>>>,
    certified: Option<Certified>,
    _place: OwnedSemaphorePermit,
}

/// A peer's certificates, and the generation of the credentials that last accepted them.
struct Certified {
    chain: Vec<CertificateDer<'static>>,
    credentials: Credentials,
    generation: u64,
}

impl Connection {
    /// Waits for the handshake, or for the first byte.
    pub async fn accept(
        stream: TcpStream,
        security: Security,
        place: OwnedSemaphorePermit,
    ) -> io::Result<Self> {
        let (stream, peer, certified): (Box<dyn Stream>, _, _) = match security {
            Security::Tls(credentials) => {
                let generation = credentials.generation();
                let stream = credentials.acceptor().accept(stream).await?;
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
                let peer = Peer::Certified(chain.first().and_then(|own| Role::of(own)));
                (
                    Box::new(stream),
                    peer,
                    Some(Certified { chain, credentials: *credentials, generation }),
                )
            }
            Security::Loopback | Security::Insecure => {
                stream.readable().await?;
                (Box::new(stream), Peer::Plain, None)
            }
        };
        Ok(Self { stream, peer, deadline: None, certified, _place: place })
    }

    pub fn into_surplus(self) -> Self {
        Self { peer: Peer::Surplus, deadline: Some(Box::pin(sleep(SURPLUS_LIFE))), ..self }
    }

    /// Fails once the peer's certificate has been revoked.
    fn check_certificate(&mut self) -> io::Result<()> {
        let Some(Certified { chain, credentials, generation }) = &mut self.certified else {
            return Ok(());
        };
        let present = credentials.generation();
        if *generation != present {
            let verified = credentials
                .verify(chain)
                .inspect_err(|error| tracing::warn!("cut a connection: {error}"));
            verified.map_err(io::Error::other)?;
            *generation = present;
        }
        Ok(())
    }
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
        self.check_certificate()?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_certificate()?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
