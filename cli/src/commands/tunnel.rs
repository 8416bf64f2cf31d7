use std::{sync::Arc, time::Duration};

use clap::Args;

use millman_proto::transport::{
    Credentials, Listener, Security, connection_limit, is_loopback_name,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{client::TlsStream, rustls::pki_types::ServerName};

use crate::{
    Outcome,
    arguments::CenterArgs,
    lifetime::{block_on, start_logging, stop_signal},
    terminal::show,
};

const HANDSHAKE: Duration = Duration::from_secs(3);
/// How long a client may take over the head of its first request, and how many bytes and headers that may have.
const HEAD: (Duration, usize, usize) = (Duration::from_secs(30), 64 << 10, 128);
/// How HTTP/2 begins. gRPC speaks it, and no browser does without TLS.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2";
const FORBIDDEN: &[u8] = b"HTTP/1.1 403 Forbidden\r\nconnection: close\r\n\r\nthis tunnel answers only to localhost and its --host names\n";

#[derive(Args)]
pub struct Tunnel {
    #[command(flatten)]
    center: CenterArgs,
    /// Whoever connects here has the certificate's rights
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7480")]
    listen: String,
    /// Listen beyond loopback
    #[arg(long)]
    insecure: bool,
    /// A name by which browsers may ask, beside localhost [default with --insecure: any]
    #[arg(long = "host", value_name = "NAME", value_parser = crate::arguments::host)]
    hosts: Vec<String>,
}

impl Tunnel {
    pub fn run(self) -> Outcome {
        let credentials =
            self.center.tls.credentials()?.ok_or(
                "a tunnel needs --tls FOLDER: a center without TLS can be opened directly",
            )?;
        start_logging();
        block_on(async {
            let mut stop = stop_signal(false)?;
            let listener = Listener::bind(
                &self.listen,
                if self.insecure { Security::Insecure } else { Security::Loopback },
            )
            .await?;
            show(format_args!("listening on {}", listener.address()))?;
            let is_guarded = listener.address().ip().is_loopback() || !self.hosts.is_empty();
            if !is_guarded {
                tracing::warn!(
                    "without --host, any web page that a user of this port opens can read the center"
                );
            }
            let (hosts, mut connections) =
                (is_guarded.then(|| Arc::<[String]>::from(self.hosts)), JoinSet::new());
            loop {
                tokio::select! {
                    // Each takes two files. One too many is closed at once.
                    local = listener.accept() => if connections.len() < connection_limit() / 2 {
                        connections.spawn(relay(local, hosts.clone(), self.center.center.clone(), credentials.clone()));
                    },
                    Some(ended) = connections.join_next() => if let Ok(Err(error)) = ended {
                        tracing::warn!("cannot reach the center at {}: {error}", self.center.center);
                    },
                    _ = stop.wait_for(|&stop| stop) => return Ok(()),
                }
            }
        })
    }
}

/// Reads up to the end of the first request's head, and says whether it may go on.
///
/// Another site could point its own name at this port, and so read the center through a visitor's browser.
/// A browser keeps a connection to one name, so the first request speaks for all.
async fn admit(local: &mut TcpStream, hosts: &[String], head: &mut Vec<u8>) -> bool {
    while head.len() < HEAD.1 && local.read_buf(head).await.is_ok_and(|count| count > 0) {
        if HTTP2_PREFACE.starts_with(head) {
            continue;
        }
        let mut headers = [httparse::EMPTY_HEADER; HEAD.2];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(head) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let header =
                    request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
                let uri =
                    header.and_then(|header| tonic::transport::Uri::try_from(header.value).ok());
                let is_known = |host: &str| {
                    is_loopback_name(host)
                        || hosts
                            .iter()
                            .any(|own| own.eq_ignore_ascii_case(host.trim_matches(['[', ']'])))
                };
                // Every browser names a host.
                return header.is_none() || uri.is_some_and(|uri| uri.host().is_some_and(is_known));
            }
            Err(_) => return head.starts_with(HTTP2_PREFACE),
        }
    }
    false
}

/// Tries several centers in their order. Without `hosts` it lets every request through.
async fn relay(
    mut local: TcpStream,
    hosts: Option<Arc<[String]>>,
    centers: String,
    credentials: Credentials,
) -> Outcome {
    let mut head = Vec::new();
    if let Some(hosts) = hosts
        && !timeout(HEAD.0, admit(&mut local, &hosts, &mut head)).await.unwrap_or(false)
    {
        local.write_all(FORBIDDEN).await.ok();
        return Ok(());
    }
    let mut reached = Err("there is no address".into());
    for center in centers.split(',').map(str::trim) {
        reached = timeout(HANDSHAKE, connect(center, &credentials))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()));
        if reached.is_ok() {
            break;
        }
    }
    let mut remote = reached?;
    remote.write_all(&head).await?;
    // Either side may hang up at any time.
    tokio::io::copy_bidirectional(&mut local, &mut remote).await.ok();
    Ok(())
}

async fn connect(center: &str, credentials: &Credentials) -> Outcome<TlsStream<TcpStream>> {
    let host = center.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
    let stream = TcpStream::connect(center).await?;
    stream.set_nodelay(true)?;
    Ok(credentials.connector().connect(ServerName::try_from(host.to_owned())?, stream).await?)
}
