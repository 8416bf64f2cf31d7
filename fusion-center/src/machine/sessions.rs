//! The nodes' streams: who may speak for a sensor, and what has been heard from each.

use std::{collections::VecDeque, time::Duration};

use millman_estimation::{Target, Time};
use millman_proto::link::{Ack, Batch, Hello, IN_FLIGHT, Numbered};
use serde::{Deserialize, Serialize};

use super::{Center, Loss, Notice, Now, Outgoing, status::Vitals};
use crate::limits;

/// One stream from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Session {
    sensor: usize,
    number: u64,
}

impl Session {
    pub fn sensor(self) -> usize {
        self.sensor
    }
}

/// Why a node's stream is ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the center's scenario has no sensor `{0:.80}`")]
    UnknownSensor(String),
    #[error("the center has another model: it differs in {0}")]
    OtherModel(&'static str),
    #[error("another live process reports as `{0}`, and keeps the name until it falls silent")]
    NameTaken(String),
    #[error("a newer connection of the same node has taken over")]
    Superseded,
    #[error("the node has said nothing for too long")]
    Silent,
    #[error("{0}")]
    Malformed(String),
    #[error("more than the limit of {IN_FLIGHT} reports are unacknowledged")]
    Overrun,
}

/// What is known of a sensor's node beyond the ledger. A data directory does not keep it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Peer {
    pub stream: Option<Stream>,
    /// When it last said anything.
    pub heard: Option<Duration>,
    /// The time that it says it has reached, whether believed or not, and when that last moved.
    pub claim: Option<(Time, Duration)>,
    /// Since when its next report has been waiting for the others to catch up.
    pub held_since: Option<Duration>,
    /// Whether its clock is taken to be wrong, so that its reports are refused without waiting.
    pub runs_ahead: bool,
    /// Why its last report was refused, if it was.
    pub trouble: Option<String>,
    pub vitals: Vitals,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Stream {
    pub session: Session,
    pub incarnation: u64,
    pub replay: bool,
    pub welcomed: bool,
    /// Reports that have not been admitted yet.
    pub held: VecDeque<Numbered>,
    /// Sequence numbers that are admitted and not acknowledged.
    pub unacknowledged: VecDeque<u64>,
    /// What the last batch promised of the time after its reports.
    pub progress: Option<Time>,
    pub finished: bool,
    /// The progress and the target for which a replaying node wants guidance.
    pub wants_guidance: Option<(Time, Target)>,
    /// When it last got guidance, and of which revision.
    #[serde(skip)]
    pub guided: Option<(Duration, u64)>,
    /// The last acknowledgement.
    pub acknowledged: Ack,
    /// A refusal that it has not been told of.
    pub refusal: Option<String>,
}

impl Center {
    pub(super) fn sensor_named(&self, name: &str) -> Result<usize, Refusal> {
        self.sensors()
            .find(|&sensor| self.model.sensors()[sensor].name == name)
            .ok_or_else(|| Refusal::UnknownSensor(name.into()))
    }

    /// Opens a session. The first process to claim a sensor keeps it for as long as it is heard.
    pub fn handle_hello(&mut self, now: Now, hello: &Hello) -> Result<Session, Refusal> {
        let sensor = self.sensor_named(&hello.sensor)?;
        if let Some(part) = self.model.fingerprint(sensor).difference(&hello.fingerprint) {
            return Err(Refusal::OtherModel(part));
        }
        self.expire_sessions(now);
        match &self.peers[sensor].stream {
            Some(stream) if stream.incarnation != hello.incarnation => {
                return Err(Refusal::NameTaken(self.name(sensor)));
            }
            Some(_) => self.close(sensor, Refusal::Superseded),
            None => {}
        }
        self.sessions_opened += 1;
        let session = Session { sensor, number: self.sessions_opened };
        self.peers[sensor].heard = Some(now.steady);
        self.peers[sensor].stream = Some(Stream {
            session,
            incarnation: hello.incarnation,
            replay: hello.replay,
            welcomed: false,
            held: VecDeque::new(),
            unacknowledged: VecDeque::new(),
            progress: None,
            finished: false,
            wants_guidance: None,
            guided: None,
            acknowledged: Ack::default(),
            refusal: None,
        });
        self.ledger.accounts[sensor].finished = false;
        self.notices.push_back(Notice::Connected(self.name(sensor)));
        self.conclude(now);
        Ok(session)
    }

    /// A batch on a session that has been closed is ignored.
    pub fn handle_batch(&mut self, now: Now, session: Session, batch: Batch) {
        let (sensor, peer) = (session.sensor, &mut self.peers[session.sensor]);
        let Some(stream) = peer.stream.as_mut().filter(|stream| stream.session == session) else {
            return;
        };
        let speed = if stream.replay { 0.0 } else { batch.speed.unwrap_or(1.0) };
        if !(0.0..=limits::SPEED).contains(&speed) {
            return self.close(
                sensor,
                Refusal::Malformed(format!(
                    "the speed {speed} is not within the limit of 0 to {:e}",
                    limits::SPEED
                )),
            );
        }
        if stream.held.len() + stream.unacknowledged.len() + batch.reports.len() > IN_FLIGHT {
            return self.close(sensor, Refusal::Overrun);
        }
        stream.held.extend(batch.reports);
        (stream.progress, stream.finished) = (batch.progress, batch.finished);
        stream.wants_guidance = batch.progress.zip(batch.wants_guidance);
        (peer.heard, peer.vitals.backlog) = (Some(now.steady), batch.backlog);
        let account = &mut self.ledger.accounts[sensor];
        account.speed = Some(speed);
        if batch.skipped > 0 {
            account.losses.insert(Loss::Skipped, batch.skipped);
        }
        let undelivered = account.announce(stream.incarnation, batch.newest);
        if undelivered > 0 {
            let total = account.lose(Loss::Dropped, undelivered);
            let why = format!("its earlier process left at least {undelivered} undelivered");
            self.notices.push_back(Notice::Lost { sensor: self.name(sensor), why, total });
        }
        // This node's news may be what others were waiting for.
        if self.clock.has_waiters {
            self.admit_all(now);
        } else {
            self.admit(now, sensor);
            self.conclude(now);
        }
    }

    pub fn handle_disconnected(&mut self, session: Session) {
        let peer = &mut self.peers[session.sensor];
        if peer.stream.take_if(|stream| stream.session == session).is_some() {
            peer.held_since = None;
        }
    }

    pub(super) fn close(&mut self, sensor: usize, refusal: Refusal) {
        if let Some(session) = self.peers[sensor].stream.as_ref().map(|stream| stream.session) {
            self.handle_disconnected(session);
            self.outgoing.push_back((session, Outgoing::Close(refusal)));
        }
    }

    pub(super) fn expire_sessions(&mut self, now: Now) {
        for sensor in 0..self.peers.len() {
            if self.peers[sensor]
                .heard
                .is_some_and(|heard| now.steady > heard + self.settings.silence)
            {
                self.close(sensor, Refusal::Silent);
            }
        }
    }
}
