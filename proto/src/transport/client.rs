use std::{error::Error, fmt, time::Duration};

use tonic::{
    Status,
    transport::{Channel, Endpoint},
};

use super::{Credentials, PING_INTERVAL, PING_TIMEOUT, TransportError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A server to dial. It prints as "the center at HOST:PORT".
#[derive(Clone)]
pub struct Remote {
    name: String,
    endpoint: Endpoint,
}

impl Remote {
    /// `what` is "center" or "driver". The address is HOST:PORT.
    pub fn new(
        what: &str,
        address: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, TransportError> {
        let bare =
            address.strip_prefix("http://").or(address.strip_prefix("https://")).unwrap_or(address);
        let scheme = if credentials.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{bare}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some());
        let mut endpoint = endpoint
            .ok_or_else(|| {
                TransportError(format!(
                    "the {what}'s address `{address}` is not of the form HOST:PORT"
                ))
            })?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        if let Some(credentials) = credentials {
            let host =
                endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            let tls = credentials.client().domain_name(host).timeout(CONNECT_TIMEOUT);
            endpoint =
                endpoint.tls_config(tls).map_err(|error| TransportError(root_cause(&error)))?;
        } else if address.starts_with("https://") {
            return Err(TransportError(format!(
                "the address `{address}` needs certificates: pass --tls FOLDER"
            )));
        }
        Ok(Self { name: format!("the {what} at {bare}"), endpoint })
    }

    pub async fn connect(&self) -> Result<Channel, TransportError> {
        self.endpoint
            .connect()
            .await
            .map_err(|error| TransportError(format!("cannot reach {self}: {}", root_cause(&error))))
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.name)
    }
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
