//! Sockets, TLS and rights: the same for every port that a Millman process opens or dials.

mod backoff;
mod client;
mod connection;
mod credentials;
mod listener;
mod rights;
mod roots;

use std::{
    net::IpAddr,
    time::{Duration, SystemTime},
};

use millman_estimation::Time;

pub use backoff::Backoff;
pub use client::{Remote, explain, is_from_proxy};
pub use credentials::{Credentials, crypto_provider};
pub use listener::{Listener, Security, connection_limit};
pub use rights::{Peer, Right, Role};
pub use roots::public_roots;

/// Bytes in one message.
pub const MESSAGE_SIZE: usize = 4 << 20;
/// The health service that is serving for as long as the process answers at all.
pub const LIVENESS: &str = "liveness";
/// Open connections to one port, if the process may open so many files.
pub const CONNECTIONS: usize = 2048;

/// HTTP/2 pings notice a peer that has vanished without closing its connection.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a port cannot be opened or reached, in one sentence.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(pub String);

/// Whether the host in a URL can only be this one.
pub fn is_loopback_name(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}

/// The system's clock, for the shells around the state machines.
pub fn unix_now() -> Time {
    Time::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
