//! The fusion center as a service: its journals, its replicas and its gRPC and web interfaces.
//!
//! [`Server`] drives the engine's [`Center`](millman_engine::center::Center) with a real clock,
//! socket and disk. This crate is internal to Millman: its interface may change in any release.

mod journal;
pub mod replica;
mod shell;

pub use journal::JetStreamOptions;
pub use shell::{CenterError, Journal, Options, Parent, Server, backup};
