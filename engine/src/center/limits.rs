//! Bounds on what a center takes on. Each is far above real use.

use std::time::Duration;

/// How far past the present an estimate may be asked for.
pub const LEAD: Duration = Duration::from_secs(30 * 86_400);
/// Cost formulas in one query.
pub const COSTS: usize = 16;
/// Predictions in one subscription.
pub const PREDICTIONS: usize = 16;
/// Estimates in one answer about history.
pub const HISTORY: usize = 100_000;
/// Open subscriptions and history streams.
pub const STREAMS: usize = 1024;
/// Messages a second to one subscriber.
pub const RATE: f64 = 100_000.0;
/// Queries that wait for their turn.
pub const WAITING_QUERIES: usize = 2048;
/// Targets in one answer.
pub const LISTED_TARGETS: usize = 10_000;
/// Reports of one sensor with one and the same time, beyond one per target.
pub const SIMULTANEOUS_REPORTS: u32 = 10_000;
/// Seconds of a node's clock per real second.
pub const SPEED: f64 = 1e6;
