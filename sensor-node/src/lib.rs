//! A sensor node: readings in, reports out.
//!
//! [`run`] drives the engine's [`Node`](millman_engine::node::Node) with a real clock, socket and
//! disk. This crate is internal to Millman: its interface may change in any release.

mod broker;
mod shell;
mod store;

pub use broker::{Broker, Publisher};
#[cfg(feature = "ros2")]
pub use shell::Ros2Source;
pub use shell::{
    ChannelSource, DriverSource, Feed, Given, LogSource, MqttSource, NodeError, Options, Source,
    StdinSource, TcpSource, run,
};
