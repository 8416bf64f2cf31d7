//! The nodes and the center in one thread, over a perfect network that takes no time.

use std::{sync::Arc, time::Duration};

use millman_engine::{
    center::{Answer, Center, Moment, Now, Outgoing, QueryError, Session},
    node::{Input, Node, Notice},
};
use millman_estimation::{Model, Reading, Request, Target, Time};
use millman_link::Uplink;

const NOW: Now = Now { steady: Duration::ZERO, unix: Time::ZERO };
/// No report is ever late here, so a short history will do, and memory stays flat.
const HISTORY: usize = 512;
/// The same for each of many targets. Theirs move on only as far as the nodes say they have got,
/// which they do after so many samples.
const TARGET_HISTORY: usize = 64;

/// Plays readings through the production state machines, as a replay over the network would.
pub struct Playback {
    center: Center,
    nodes: Vec<Node>,
    sessions: Vec<Option<Session>>,
    /// Nodes that may have something to say.
    stirred: Vec<usize>,
    time: Time,
    /// Samples since the nodes last told their progress.
    unannounced: usize,
}

impl Playback {
    pub fn new(model: &Model, start: Time) -> Self {
        let (model, sensors) = (Arc::new(model.starting_at(start)), model.sensors().len());
        let node = |sensor| {
            let settings = millman_engine::node::Settings { replay: true, ..Default::default() };
            let mut node = Node::new(
                model.clone(),
                sensor,
                Some(start),
                settings,
                millman_engine::node::Saved::empty(0),
            );
            node.handle_connected();
            node.handle_input(NOW.steady, Input::Progress(start));
            node
        };
        let window = Duration::from_secs(1 << 36);
        let settings = millman_engine::center::Settings {
            window,
            max_reports: model.targets().map_or(HISTORY.max(8 * sensors), |_| TARGET_HISTORY),
            ..Default::default()
        };
        let mut playback = Self {
            nodes: (0..sensors).map(node).collect(),
            center: Center::new(NOW, model, Some(start), settings, Default::default()),
            sessions: vec![None; sensors],
            stirred: (0..sensors).collect(),
            time: start,
            unannounced: 0,
        };
        playback.settle();
        playback
    }

    /// Takes all of a target's readings of one instant, each with its sensor. Time must not go back.
    pub fn absorb(&mut self, time: Time, readings: impl IntoIterator<Item = (usize, Reading)>) {
        self.time = time;
        for (sensor, reading) in readings {
            self.tell(sensor, Input::Reading(reading));
        }
        self.settle();
        // Telling every node of every instant is wasted unless one waits for the others.
        self.unannounced += usize::from(self.center.model().targets().is_some());
        if self.nodes.iter().any(Node::is_waiting) || self.unannounced >= TARGET_HISTORY {
            self.announce();
        }
    }

    fn announce(&mut self) {
        self.unannounced = 0;
        for sensor in 0..self.nodes.len() {
            self.tell(sensor, Input::Progress(self.time));
        }
        self.settle();
    }

    fn tell(&mut self, sensor: usize, input: Input) {
        self.nodes[sensor].handle_input(NOW.steady, input);
        self.stirred.push(sensor);
    }

    /// Passes messages until nobody has more to say.
    fn settle(&mut self) {
        while !self.stirred.is_empty() {
            for sensor in self.stirred.drain(..) {
                while let Some(message) = self.nodes[sensor].poll_message(NOW.steady) {
                    match (message, self.sessions[sensor]) {
                        (Uplink::Hello(hello), _) => {
                            self.sessions[sensor] = self.center.handle_hello(NOW, &hello).ok()
                        }
                        (Uplink::Batch(batch), Some(session)) => {
                            self.center.handle_batch(NOW, session, batch)
                        }
                        (Uplink::Batch(_), None) => {}
                    }
                }
            }
            while let Some(work) = self.center.poll_work(NOW) {
                self.center.handle_done(NOW, work.run());
            }
            while let Some((session, outgoing)) = self.center.poll_outgoing() {
                match outgoing {
                    Outgoing::Send(message) => {
                        self.nodes[session.sensor()].handle_message(NOW.steady, message)
                    }
                    Outgoing::Close(_) => self.nodes[session.sensor()].handle_connected(),
                }
                self.stirred.push(session.sensor());
            }
        }
        while self.center.poll_notice().is_some() {}
    }

    /// The answer for the last instant.
    pub fn answer(&mut self, request: &Request) -> Result<Answer, QueryError> {
        self.answer_at(&Target::default(), self.time, request)
    }

    /// The answer for a time from the last instant on.
    pub fn answer_at(
        &mut self,
        target: &Target,
        time: Time,
        request: &Request,
    ) -> Result<Answer, QueryError> {
        self.center.answer_for(NOW, target, Moment::At(time), request)
    }

    pub fn center(&self) -> &Center {
        &self.center
    }

    /// Something that a node would have logged, with its sensor.
    pub fn poll_notice(&mut self) -> Option<(usize, Notice)> {
        self.nodes
            .iter_mut()
            .enumerate()
            .find_map(|(sensor, node)| Some((sensor, node.poll_notice()?)))
    }
}
