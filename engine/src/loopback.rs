//! The nodes and the center in one thread, over a perfect network that takes no time.

use std::{sync::Arc, time::Duration};

use millman_estimation::{Action, Fusion, Model, Reading, Request, Target, Time, TrackStatus};
use millman_link::Uplink;

use crate::{
    Note, Row,
    center::{self, Answer, Center, Moment, Now, Outgoing, QueryError, Session},
    node::{self, Input, Node},
};

const NOW: Now = Now { steady: Duration::ZERO, unix: Time::ZERO };
/// Reports that the center keeps. None is ever late here, so few will do, and memory stays flat.
const HISTORY: usize = 512;
/// The same for each of many targets, and for the scans of a scene.
const NAMED_HISTORY: usize = 64;
/// Epochs after which all nodes tell their progress, so that the center can let go of history.
const PROGRESS_EPOCHS: usize = 64;
/// A window of two thousand years, so that only the count of reports limits the history.
const WINDOW: Duration = Duration::from_secs(1 << 36);

/// Plays readings in time order through the state machines, as a replay over the network would.
#[derive(Clone)]
pub(crate) struct Loopback {
    center: Center,
    nodes: Vec<Node>,
    sessions: Vec<Option<Session>>,
    /// The nodes that have had input since they were last polled.
    to_poll: Vec<usize>,
    /// The time of the last epoch.
    time: Time,
    /// Epochs since all nodes last told their progress.
    unannounced: usize,
    /// The center's warnings about the filters that it runs.
    notes: Vec<Note>,
}

impl Loopback {
    pub fn new(model: Arc<Model>) -> Self {
        let (start, sensors) = (model.start(), model.sensors().len());
        let node = |sensor| {
            let settings = node::Settings { replay: true, ..Default::default() };
            let mut node =
                Node::new(model.clone(), sensor, Some(start), settings, node::Saved::empty(0));
            node.handle_connected();
            node.handle_input(NOW.steady, Input::Progress(start));
            node
        };
        let max_reports =
            if model.has_many_targets() { NAMED_HISTORY } else { HISTORY.max(8 * sensors) };
        let settings = center::Settings { window: WINDOW, max_reports, ..Default::default() };
        let mut loopback = Self {
            nodes: (0..sensors).map(node).collect(),
            center: Center::new(NOW, model, Some(start), settings, Default::default()),
            sessions: vec![None; sensors],
            to_poll: (0..sensors).collect(),
            time: start,
            unannounced: 0,
            notes: Vec::new(),
        };
        loopback.center.expect_order();
        loopback.exchange();
        loopback
    }

    pub fn time(&self) -> Time {
        self.time
    }

    pub fn center(&self) -> &Center {
        &self.center
    }

    /// Takes readings of one target and one time, each with its sensor. Time must not go back.
    pub fn absorb(&mut self, time: Time, readings: impl IntoIterator<Item = (usize, Reading)>) {
        self.time = time;
        for (sensor, reading) in readings {
            self.tell(sensor, Input::Reading(reading));
        }
        self.exchange();
        // Telling every node of every epoch is wasted unless one waits for the others.
        self.unannounced += 1;
        if self.unannounced >= PROGRESS_EPOCHS || self.nodes.iter().any(Node::is_waiting) {
            self.unannounced = 0;
            (0..self.nodes.len()).for_each(|sensor| self.tell(sensor, Input::Progress(time)));
            self.exchange();
        }
    }

    /// Carries out an operator's action, after the readings so far.
    pub fn act(&mut self, sensor: usize, action: Action) {
        let name = self.center.model().sensors()[sensor].name.clone();
        // It fails only for a retired sensor, which takes no part anyway.
        self.center.handle_action(NOW, &name, action).ok();
        self.exchange();
    }

    fn tell(&mut self, sensor: usize, input: Input) {
        self.nodes[sensor].handle_input(NOW.steady, input);
        self.to_poll.push(sensor);
    }

    /// Passes messages until there are no more.
    fn exchange(&mut self) {
        loop {
            for sensor in self.to_poll.drain(..) {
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
                let node = &mut self.nodes[session.sensor()];
                match outgoing {
                    Outgoing::Send(message) => node.handle_message(NOW.steady, message),
                    Outgoing::Close(_) => node.handle_connected(),
                }
                self.to_poll.push(session.sensor());
            }
            if self.to_poll.is_empty() {
                break;
            }
        }
        self.take_notices();
    }

    /// Rows and counts of losses say all that the center's other notices do.
    fn take_notices(&mut self) {
        while let Some(notice) = self.center.poll_notice() {
            let (sensor, message) = match notice {
                center::Notice::GaveWay(sensor, time) => {
                    (sensor, node::Notice::Recovered(time).to_string())
                }
                center::Notice::Flooded(sensor, time) => (sensor, center::Notice::flooded(time)),
                _ => continue,
            };
            self.notes.push(Note { sensor, message });
        }
    }

    /// Each node's status, with every target's fusion brought up to date.
    pub fn nodes(&mut self) -> Vec<center::NodeStatus> {
        if self.center.model().has_relays() {
            self.histories().iter().for_each(|target| drop(self.fusion(target)));
        }
        self.center.nodes()
    }

    /// The row for a time from the last epoch on.
    pub fn row(
        &mut self,
        target: &Target,
        time: Time,
        request: &Request,
    ) -> Result<Row, QueryError> {
        Ok(row(
            target.clone(),
            self.center.answer_for(NOW, target, Moment::At(time), request)?,
            self.nodes.len(),
        ))
    }

    /// The row of each of a scene's tracks that is shown at a time from the last epoch on.
    pub fn tracks(&mut self, time: Time, request: &Request) -> Result<Vec<Row>, QueryError> {
        let mut job = self.center.ask(NOW, &Target::default(), Moment::At(time))?;
        let mut rows = Vec::new();
        let outcome = job.tracks()?.into_iter().try_for_each(|TrackStatus { name, .. }| match job
            .answer_for(&name, request)
        {
            Err(error) if error.is_absence(request) => Ok(()),
            answer => answer.map(|answer| rows.push(row(name, answer, self.nodes.len()))),
        });
        self.center.handle_answered(job);
        outcome.map(|()| rows)
    }

    pub fn fusion(&mut self, target: &Target) -> Result<Arc<Fusion>, QueryError> {
        let mut job = self.center.ask(NOW, target, Moment::At(self.time))?;
        let fusion = job.fusion();
        self.center.handle_answered(job);
        fusion
    }

    /// The targets that have not expired, or the tracks that are shown, in the order of their names.
    pub fn targets(&mut self) -> Vec<Target> {
        if self.center.model().tracking().is_none() {
            return self.histories();
        }
        let tracks = self
            .fusion(&Target::default())
            .map(|scene| scene.tracks(self.center.model(), self.time));
        tracks.into_iter().flatten().map(|track| track.name).collect()
    }

    fn histories(&self) -> Vec<Target> {
        let live = self.center.targets(NOW).filter(|target| !target.expired);
        let mut names: Vec<_> = live.map(|target| target.name).collect();
        names.sort_unstable();
        names
    }

    /// Hands over what the nodes would have warned of.
    pub fn drain_notes(&mut self, mut take: impl FnMut(Note)) {
        self.take_notices();
        self.notes.drain(..).for_each(&mut take);
        for (node, sensor) in self.nodes.iter_mut().zip(self.center.model().sensors()) {
            for notice in
                std::iter::from_fn(|| node.poll_notice()).filter(|notice| !notice.is_routine())
            {
                take(Note { sensor: sensor.name.clone(), message: notice.to_string() });
            }
        }
    }
}

fn row(target: Target, answer: Answer, sensors: usize) -> Row {
    let health = (0..sensors).map(|sensor| answer.fusion.health(sensor)).collect();
    Row { target, estimate: answer.estimate, health }
}

#[cfg(test)]
mod tests {
    use millman_testing::{ask, assert_says, at, crowd, parse, sighting, walk};

    use super::*;

    #[test]
    fn a_time_that_was_crowded_out_is_too_old_even_if_the_target_has_expired_since() {
        let mut loopback = Loopback::new(parse(&crowd(1, 1)).model.into());
        for seconds in (0..400).map(|step| 10.0 * f64::from(step)) {
            loopback.absorb(at(seconds), [(0, sighting("x", seconds, 1.0))]);
        }
        let error = loopback.row(&"x".parse().unwrap(), at(10.0), &ask("matrix")).unwrap_err();
        assert_says(&error.to_string(), "before the center's history");
    }

    #[test]
    fn history_stays_short_while_one_sensor_never_reads() {
        let mut loopback = Loopback::new(parse(&walk(2)).model.into());
        for time in (0..5000).map(|step| at(step.into())) {
            loopback.absorb(time, [(0, Reading::new(time, [1.0]))]);
        }
        assert!(loopback.center.load().window_events < 2 * HISTORY);
    }
}
