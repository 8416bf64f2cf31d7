//! Sockets, TLS and rights: the same for every port that a Millman process opens or dials.

mod backoff;
mod client;
mod credentials;
mod listener;
mod rights;

use std::time::{Duration, SystemTime};

use millman_estimation::Time;

pub use backoff::Backoff;
pub use client::{Remote, explain};
pub use credentials::Credentials;
pub use listener::{Listener, Security};
pub use rights::{Peer, Right, Role};

/// Bytes in one message.
pub const MESSAGE_SIZE: usize = 4 << 20;
/// Open connections to one port.
pub const CONNECTIONS: usize = 2048;

/// HTTP/2 pings notice a peer that has vanished without closing its connection.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a port cannot be opened or reached, in one sentence.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(pub String);

/// The system's clock, for the shells around the state machines.
pub fn unix_now() -> Time {
    Time::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
