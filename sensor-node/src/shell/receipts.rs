//! Telling a source which of its inputs a crash can no longer lose, so that it may acknowledge them.

use std::collections::VecDeque;

use millman_engine::node::Node;
use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Receipts {
    /// How many inputs the node has been given.
    pub given: u64,
    /// Counts of inputs, each with the last report that those inputs made.
    marks: VecDeque<(u64, u64)>,
    /// How many inputs are safe.
    safe: watch::Sender<u64>,
}

impl Receipts {
    /// Marks beyond so many are merged, which only makes some receipts later.
    const MARKS: usize = 1024;

    pub fn subscribe(&self) -> watch::Receiver<u64> {
        self.safe.subscribe()
    }

    pub fn update(&mut self, node: &Node) {
        let marked = self.marks.back().map_or(*self.safe.borrow(), |(count, _)| *count);
        if !node.is_waiting() && self.given > marked {
            self.marks.truncate(Self::MARKS);
            self.marks.push_back((self.given, node.sequence()));
        }
        while let Some((count, _)) =
            self.marks.pop_front_if(|(_, report)| *report <= node.safe_through())
        {
            self.safe.send_replace(count);
        }
    }
}
