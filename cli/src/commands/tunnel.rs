use std::time::Duration;

use clap::Args;

use millman_proto::transport::{CONNECTIONS, Credentials, Listener, Security};
use tokio::{net::TcpStream, task::JoinSet, time::timeout};
use tokio_rustls::{client::TlsStream, rustls::pki_types::ServerName};

use crate::{
    Outcome,
    arguments::CenterArgs,
    lifetime::{block_on, start_logging, stop_signal},
    terminal::show,
};

const HANDSHAKE: Duration = Duration::from_secs(3);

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
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    local = listener.accept(), if connections.len() < CONNECTIONS => {
                        connections.spawn(relay(local, self.center.center.clone(), credentials.clone()));
                    }
                    Some(ended) = connections.join_next() => if let Ok(Err(error)) = ended {
                        tracing::warn!("cannot reach the center at {}: {error}", self.center.center);
                    },
                    _ = stop.wait_for(|&stop| stop) => return Ok(()),
                }
            }
        })
    }
}

/// Tries several centers in their order.
async fn relay(mut local: TcpStream, centers: String, credentials: Credentials) -> Outcome {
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
