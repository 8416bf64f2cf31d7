use std::{
    error::Error,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use tonic::{
    Status,
    transport::{Channel, Endpoint},
};

use super::{Credentials, PING_INTERVAL, PING_TIMEOUT, TransportError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const STOCK_PING_INTERVAL: Duration = Duration::from_secs(330);
/// With another server to turn to, a silent one is given up on so many times sooner.
const FAILOVER_SPEEDUP: f64 = 2.5;

/// A server to dial, or several that stand in for each other. It prints as "the center at
/// HOST:PORT", with the one that was dialled last.
#[derive(Clone)]
pub struct Remote {
    /// Each with what to call it.
    servers: Vec<(String, Endpoint)>,
    dialled: Arc<AtomicUsize>,
    credentials: Option<Credentials>,
}

impl Remote {
    /// `what` is "center" or "driver". The addresses are HOST:PORT, with commas between them.
    pub fn new(
        what: &str,
        addresses: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, TransportError> {
        let speedup = if addresses.contains(',') { FAILOVER_SPEEDUP } else { 1.0 };
        let servers =
            addresses.split(',').map(|address| server(what, address.trim(), credentials, speedup));
        Ok(Self {
            servers: servers.collect::<Result<_, _>>()?,
            dialled: Arc::default(),
            credentials: credentials.cloned(),
        })
    }

    /// For a server that is not Millman's. A stock one hangs up on a client that pings it more than once in five
    /// minutes while it is quiet, so TCP's own probes notice a host that has gone.
    pub fn sparing_pings(mut self) -> Self {
        for (_, endpoint) in &mut self.servers {
            *endpoint = endpoint
                .clone()
                .http2_keep_alive_interval(STOCK_PING_INTERVAL)
                .tcp_keepalive(Some(PING_INTERVAL))
                .tcp_keepalive_interval(Some(Duration::from_secs(1)))
                .tcp_keepalive_retries(Some(PING_TIMEOUT.as_secs() as u32));
        }
        self
    }

    pub fn addresses(&self) -> usize {
        self.servers.len()
    }

    /// Tries each server once, beginning with the one after the last that was dialled.
    pub async fn connect(&self) -> Result<Channel, TransportError> {
        let mut failures = Vec::new();
        for _ in &self.servers {
            let (name, endpoint) =
                &self.servers[self.dialled.fetch_add(1, Ordering::Relaxed) % self.servers.len()];
            let endpoint = match &self.credentials {
                Some(credentials) => with_tls(endpoint.clone(), credentials)?,
                None => endpoint.clone(),
            };
            match endpoint.connect().await {
                Ok(channel) => return Ok(channel),
                Err(error) => failures.push(format!("cannot reach {name}: {}", root_cause(&error))),
            }
        }
        failures.sort();
        Err(TransportError(failures.join("; ")))
    }
}

fn server(
    what: &str,
    address: &str,
    credentials: Option<&Credentials>,
    speedup: f64,
) -> Result<(String, Endpoint), TransportError> {
    let bare =
        address.strip_prefix("http://").or(address.strip_prefix("https://")).unwrap_or(address);
    let scheme = if credentials.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{bare}"))
        .ok()
        .filter(|endpoint| endpoint.uri().port().is_some());
    let endpoint = endpoint
        .ok_or_else(|| {
            TransportError(format!("the {what}'s address `{address}` is not of the form HOST:PORT"))
        })?
        .connect_timeout(CONNECT_TIMEOUT.div_f64(speedup))
        .http2_keep_alive_interval(PING_INTERVAL.div_f64(speedup))
        .keep_alive_timeout(PING_TIMEOUT.div_f64(speedup));
    if credentials.is_none() && address.starts_with("https://") {
        return Err(TransportError(format!(
            "the address `{address}` needs certificates: pass --tls FOLDER"
        )));
    }
    Ok((format!("the {what} at {bare}"), endpoint))
}

/// It is done for each connection, since the certificate may have been renewed.
fn with_tls(endpoint: Endpoint, credentials: &Credentials) -> Result<Endpoint, TransportError> {
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
    let tls = credentials.client().domain_name(host).timeout(CONNECT_TIMEOUT);
    endpoint.tls_config(tls).map_err(|error| TransportError(root_cause(&error)))
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let last = self.dialled.load(Ordering::Relaxed).saturating_sub(1);
        formatter.write_str(&self.servers[last % self.servers.len()].0)
    }
}

/// Whether a status stands for a plain HTTP answer, such as a proxy's 404, and so is not the server's word.
pub fn is_from_proxy(status: &Status) -> bool {
    // tonic tells it in no other way.
    status.message().contains("mapped from HTTP status code")
}

/// One sentence on a failed call.
pub fn explain(remote: &Remote, status: &Status) -> String {
    match status.source() {
        Some(cause) => format!(
            "the connection to {remote} broke ({}): it may have stopped, or need other --tls files",
            root_cause(cause)
        ),
        None => format!("{remote} says: {}", status.message()),
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
