//! True states and their readings, faults, and runs of whole systems: in virtual time on the
//! production state machines, or as real processes.
//!
//! This crate is internal to Millman: its interface may change in any release.

pub mod builtin;
mod cluster;
mod corruption;
mod draw;
pub mod experiment;
mod feed;
pub mod fleet;

mod gospa;
mod samples;
mod scene;
mod score;
mod sensor_errors;
mod service;
mod world;

pub use cluster::{Bug, Cluster, Conditions, HostFault, HostFaultKind, Trace};

pub use gospa::{Gospa, TrackEstimate, TrackScorer, TrueTargets};
pub use samples::{Origin, Sample, Samples};
pub use score::{EstimateError, Score};
pub use service::{Pace, serve};

/// Why a run cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error(transparent)]
    Log(#[from] millman_scenario::LogError),
    #[error(transparent)]
    Engine(#[from] millman_engine::Error),
    #[error(transparent)]
    Scenario(#[from] millman_scenario::ScenarioError),
    #[error(transparent)]
    Transport(#[from] millman_proto::transport::TransportError),
    #[error("{0}")]
    Other(String),
}
