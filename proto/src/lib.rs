//! The `millman.v1` gRPC protocol.
//!
//! [`v1`] has the generated messages, clients and servers. Messages gain fields over time, so
//! build them with `..Default::default()`. The hidden modules are internal to Millman.

#![warn(missing_docs)]

mod convert;
#[doc(hidden)]
pub mod json;

#[doc(hidden)]
pub mod transport;
#[doc(hidden)]
pub mod wire;

#[doc(hidden)]
pub use convert::{decode_downlink, target};

/// The messages and services.
#[allow(missing_docs, reason = "it is generated, and has the comments of the .proto files")]
pub mod v1 {
    tonic::include_proto!("millman.v1");
}

/// The encoded `FileDescriptorSet` of [`v1`], as reflection serves it.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
