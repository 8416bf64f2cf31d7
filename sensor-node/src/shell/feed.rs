//! The channel from a source to its node.

use millman_engine::node::Input;
use millman_estimation::Target;
use millman_link::{Resume, Welcome};
use millman_scenario::{LogError, LogSpec};
use tokio::sync::{mpsc, watch};

use super::error::NodeError;

/// What a source is told of its node, and its way to that node.
pub struct Feed {
    pub sensor: String,
    /// How the scenario says that this sensor writes its readings.
    pub spec: LogSpec,
    /// Whether the scenario has `state.time`. If not, the center needs some time to choose it from.
    pub has_start: bool,
    pub resume: Resume,
    pub(super) inputs: mpsc::Sender<Result<Input, NodeError>>,
    /// The targets that have had a reading at the time to resume from.
    pub(super) newest_targets: Vec<Target>,
    /// How many of the inputs a crash of the node can no longer lose.
    pub(super) safe: watch::Receiver<u64>,
    pub(super) welcome: watch::Receiver<Option<Welcome>>,
}

impl Feed {
    /// For a live source: counts the roll-overs of its clock on from the node's last reading.
    pub(super) fn resume_clock(&mut self) {
        if let Resume::From(time) = self.resume {
            self.spec.resume_at(time);
        }
    }

    /// The sensor's `topic`, which a source of this kind needs.
    pub(super) fn topic(&self) -> Result<&str, NodeError> {
        let why = || {
            NodeError::Refused(format!("sensor `{}` needs a `topic` to subscribe to", self.sensor))
        };
        self.spec.topic().ok_or_else(why)
    }

    pub async fn send(&self, input: Input) {
        self.inputs.send(Ok(input)).await.ok();
    }

    /// Tells the node that there are no more readings, or why there can be none.
    pub async fn end(self, ending: Result<(), NodeError>) {
        self.inputs.send(ending.map(|()| Input::End)).await.ok();
    }

    /// [`Feed::send`] from a thread. False once the node has stopped.
    pub fn blocking_send(&self, input: Input) -> bool {
        self.inputs.blocking_send(Ok(input)).is_ok()
    }

    /// Reads on a thread of its own, as files and pipes must, and then ends.
    pub fn read_on_thread(self, read: impl FnOnce(&Self) -> Result<(), LogError> + Send + 'static) {
        std::thread::spawn(move || {
            let ending = read(&self).map(|()| Input::End).map_err(Into::into);
            self.inputs.blocking_send(ending).ok();
        });
    }
}
