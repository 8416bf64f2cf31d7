//! The messages of the logs. The `millman.v1` messages within them are type parameters.

use std::fmt::Debug;

use prost::Message;

/// A row of a center's log, or a frame of a checkpoint.
#[derive(Message)]
pub struct Events<Report: Message + Debug + Default> {
    #[prost(message, repeated, tag = "1")]
    pub events: Vec<Event<Report>>,
}

#[derive(Message)]
pub struct Event<Report: Message + Debug + Default> {
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    #[prost(uint32, tag = "2")]
    pub sensor: u32,
    #[prost(sfixed64, tag = "3")]
    pub time: i64,
    /// Unset for an action.
    #[prost(message, optional, tag = "4")]
    pub report: Option<Report>,
    /// For an action: whether it isolates, rather than readmits.
    #[prost(bool, tag = "5")]
    pub isolates: bool,
}

/// A message of a JetStream journal's log.
#[derive(Message)]
pub struct Entry<Request: Message + Debug + Default> {
    #[prost(fixed64, tag = "1")]
    pub origin: u64,
    /// Rises from 1 within an origin.
    #[prost(uint64, tag = "2")]
    pub number: u64,
    #[prost(uint32, tag = "3")]
    pub partitions: u32,
    #[prost(message, repeated, tag = "4")]
    pub inputs: Vec<Input<Request>>,
}

/// At most one of the optional fields is set. With none, the caller's stream has ended.
#[derive(Clone, Message)]
pub struct Input<Request: Message + Debug + Default> {
    #[prost(uint64, tag = "1")]
    pub ticket: u64,
    #[prost(message, optional, tag = "2")]
    pub request: Option<Request>,
    /// Each names a sensor.
    #[prost(string, optional, tag = "3")]
    pub isolate: Option<String>,
    #[prost(string, optional, tag = "4")]
    pub readmit: Option<String>,
    /// A sealed [`Configuration`](super::Configuration).
    #[prost(bytes = "vec", optional, tag = "5")]
    pub configuration: Option<Vec<u8>>,
    /// When the center was given it, in milliseconds of the log's steady clock.
    #[prost(uint64, tag = "6")]
    pub given_ms: u64,
}
