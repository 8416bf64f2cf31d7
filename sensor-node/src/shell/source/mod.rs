//! Where a node's readings come from.

mod channel;
mod driver;
mod log;
mod mqtt;
mod repeats;
#[cfg(feature = "ros2")]
mod ros2;
mod stdin;
mod tcp;

#[cfg(feature = "ros2")]
pub use self::ros2::Ros2Source;
pub use self::{
    channel::{ChannelSource, Given},
    driver::DriverSource,
    log::LogSource,
    mqtt::MqttSource,
    stdin::StdinSource,
    tcp::TcpSource,
};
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
