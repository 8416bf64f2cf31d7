//! Where a node's readings come from.

mod driver;
mod log;
mod stdin;

pub use self::{driver::DriverSource, log::LogSource, stdin::StdinSource};
use super::feed::Feed;

/// Something that gives a node its readings.
#[tonic::async_trait]
pub trait Source: Send {
    /// Whether it is a recording that can wait, and is played as fast as the center allows.
    fn is_replay(&self) -> bool;

    /// Gives the node all that it has, and then calls [`Feed::end`]. The future is dropped when the
    /// node stops.
    async fn run(self: Box<Self>, feed: Feed);
}
