//! A sensor node: readings in, reports out.
//!
//! [`run`] drives the engine's [`Node`](millman_engine::node::Node) with a real clock, socket and
//! disk. This crate is internal to Millman: its interface may change in any release.

mod shell;
mod store;

pub use shell::{DriverSource, Feed, LogSource, NodeError, Options, Source, StdinSource, run};
