//! Readings from the program that the node runs in.

use millman_engine::node::Input;
use millman_estimation::Reading;
use tokio::sync::{mpsc, oneshot};

use super::Source;
use crate::shell::feed::Feed;

pub enum Given {
    /// Its time is still on the sensor's own clock.
    Reading(Box<Reading>),
    /// It is answered once a crash of the node can lose none of the readings before it.
    Receipt(oneshot::Sender<()>),
}

/// It ends when its sender is dropped.
pub struct ChannelSource {
    pub given: mpsc::Receiver<Given>,
    /// Whether it is a recording, which starts from its beginning each time.
    pub is_replay: bool,
}

#[tonic::async_trait]
impl Source for ChannelSource {
    fn is_replay(&self) -> bool {
        self.is_replay
    }

    async fn run(mut self: Box<Self>, mut feed: Feed) {
        feed.send(if self.is_replay { Input::Rewound } else { Input::Speed(1.0) }).await;
        let mut count = 1;
        while let Some(given) = self.given.recv().await {
            match given {
                Given::Reading(mut reading) => {
                    reading.time = reading.time.plus(feed.spec.time_offset);
                    feed.send(Input::Reading(*reading)).await;
                    count += 1;
                }
                Given::Receipt(receipt) => {
                    if feed.safe.wait_for(|&safe| safe >= count).await.is_ok() {
                        receipt.send(()).ok();
                    }
                }
            }
        }
        feed.end(Ok(())).await;
    }
}
