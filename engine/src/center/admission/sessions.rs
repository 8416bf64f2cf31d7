//! The nodes' streams: who may speak for a sensor, and what each has sent and been told.

use std::{collections::VecDeque, ops, time::Duration};

use millman_estimation::{Target, Time};
use millman_link::{Ack, Batch, Downlink, Hello, IN_FLIGHT, Numbered, Welcome};
use millman_records::{Stored, format1, stored_as};

use super::{
    activity::Activity,
    last_instant::LastInstant,
    ledger::{Account, Ledger},
};
use crate::center::{limits, settings::Now};

/// A node that misses this many of its usual readings is silent.
const MISSED_READINGS: f64 = 10.0;
/// A node whose report is held for longer than this is silent. Shorter holds are only jitter.
const NOTICEABLE_HOLD: Duration = Duration::from_secs(1);

/// One stream from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Session {
    sensor: usize,
    number: u64,
}

impl Session {
    pub fn sensor(self) -> usize {
        self.sensor
    }
}

/// What to do with a node's stream.
#[derive(Clone, Debug)]
pub enum Outgoing {
    Send(Downlink),
    Close(Refusal),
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
#[derive(Clone, Default)]
pub struct Peer {
    pub stream: Option<Stream>,
    /// When it last sent anything.
    pub heard: Option<Duration>,
    /// The time that it says it has reached, whether believed or not, and when that last moved.
    pub claim: Option<(Time, Duration)>,
    /// Since when its next report has been waiting for the others to catch up.
    pub held_since: Option<Duration>,
    /// Whether its clock is taken to be wrong, so that its reports are rejected without waiting.
    pub runs_ahead: bool,
    /// Why its last report was rejected, if it was.
    pub trouble: Option<String>,
    pub activity: Activity,
    pub last_instant: LastInstant,
}

#[derive(Clone)]
pub struct Stream {
    pub session: Session,
    /// Tells one life of a node's data from another. Sequence numbers count within it.
    pub incarnation: u64,
    /// Whether it plays a recording as fast as it may.
    pub replay: bool,
    pub welcomed: bool,
    /// Reports that have not been admitted yet.
    pub held: VecDeque<Numbered>,
    /// Sequence numbers that are admitted and not acknowledged.
    unacknowledged: VecDeque<u64>,
    /// No report after those that are held is older than this.
    pub progress: Option<Time>,
    pub finished: bool,
    /// The time and the target for which a replaying node waits for guidance.
    pub wants_guidance: Option<(Time, Target)>,
    pub has_had_guidance: bool,
    /// The last acknowledgement.
    acknowledged: Ack,
    /// Why a report was rejected, until the node has been told.
    pub refusal: Option<String>,
}

impl Peer {
    /// Notes the time of its next new report, or else its progress. False if it is not connected.
    pub fn note_claim(&mut self, now: Now, account: &Account) -> bool {
        let Some(stream) = &self.stream else { return false };
        let next =
            stream.held.iter().find(|next| next.sequence > account.cursor(stream.incarnation));
        let claim = next.map(|next| next.report.reading.time).or(stream.progress);
        if let Some(time) = claim.filter(|&time| self.claim.is_none_or(|(old, _)| old != time)) {
            self.claim = Some((time, now.steady));
        }
        true
    }

    /// Lets go of the first held report. Unless it was a repeat, its `sequence` awaits an
    /// acknowledgement.
    pub fn release(&mut self, sequence: Option<u64>) {
        self.held_since = None;
        if let Some(stream) = &mut self.stream {
            stream.held.pop_front();
            stream.unacknowledged.extend(sequence);
        }
    }

    /// Why no usable report is coming from it, if none is.
    pub fn why_silent(
        &self,
        now: Now,
        present: Time,
        account: &Account,
        silence: Duration,
    ) -> Option<String> {
        let quiet = account.last_report.map_or(0.0, |(last, _)| present.seconds_since(last));
        let usual =
            self.activity.interval.map_or(f64::INFINITY, |interval| MISSED_READINGS * interval);
        let why = match &self.stream {
            _ if account.finished => "its source has no more readings",
            None if self.heard.is_none() => "it has not connected",
            None => "its connection is lost",
            Some(_) if self.trouble.is_some() => return self.trouble.clone(),
            Some(stream) if stream.replay => return None,
            Some(_)
                if self.held_since.is_some_and(|since| now.steady > since + NOTICEABLE_HOLD) =>
            {
                "its clock runs ahead of the others' or of the center's, so its reports are held"
            }
            Some(_) if quiet > usual.max(silence.as_secs_f64()) => {
                "it is connected, but its readings have stopped"
            }
            Some(_) => return None,
        };
        Some(why.into())
    }
}

impl Stream {
    /// The welcome, once the start is durable.
    fn welcome(&mut self, durable: &Ledger, latest: &Account, present: Time) -> Option<Welcome> {
        let start = durable.start.filter(|_| !self.welcomed)?;
        let account = &durable.accounts[self.session.sensor];
        let acknowledged = account.cursor(self.incarnation);
        (self.welcomed, self.acknowledged.sequence) = (true, acknowledged);
        let is_first = latest.cursor(self.incarnation) == 0;
        Some(Welcome {
            start,
            acknowledged,
            rejoin: latest.is_successor(self.incarnation) || is_first && latest.latecomer,
            last_report: account.last_report.map(|(time, _)| time),
            now: present,
        })
    }

    /// An acknowledgement, if more is durable than the node has been told.
    fn acknowledge(&mut self, durable: &Account, latest: &Account) -> Option<Ack> {
        let sequence = durable.cursor(self.incarnation);
        let finished = self.finished
            && self.held.is_empty()
            && durable.finished
            && sequence == latest.cursor(self.incarnation);
        let covered = self.unacknowledged.partition_point(|&admitted| admitted <= sequence);
        self.unacknowledged.drain(..covered);
        ((sequence, finished) != (self.acknowledged.sequence, self.acknowledged.finished)).then(
            || {
                self.acknowledged = Ack { sequence, refusal: None, finished };
                Ack { sequence, refusal: self.refusal.take(), finished }
            },
        )
    }
}

/// One [`Peer`] per sensor, and the messages that wait to go to them.
#[derive(Clone)]
pub struct Sessions {
    peers: Vec<Peer>,
    /// How many sessions there have been.
    opened: u64,
    outgoing: VecDeque<(Session, Outgoing)>,
}

impl Sessions {
    pub fn new(sensors: usize) -> Self {
        Self { peers: vec![Peer::default(); sensors], opened: 0, outgoing: VecDeque::new() }
    }

    pub fn extend(&mut self, sensors: usize) {
        self.peers.resize_with(sensors, Peer::default);
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.peers.iter().flat_map(|peer| &peer.stream)
    }

    /// A node may replace its own stream, but not another process's.
    pub fn open(&mut self, now: Now, sensor: usize, hello: &Hello) -> Result<Session, Refusal> {
        if self[sensor].stream.as_ref().is_some_and(|old| old.incarnation != hello.incarnation) {
            return Err(Refusal::NameTaken(hello.sensor.clone()));
        }
        self.close(sensor, Refusal::Superseded);
        self.opened += 1;
        let session = Session { sensor, number: self.opened };
        self[sensor].heard = Some(now.steady);
        self[sensor].stream = Some(Stream {
            session,
            incarnation: hello.incarnation,
            replay: hello.replay,
            welcomed: false,
            held: VecDeque::new(),
            unacknowledged: VecDeque::new(),
            progress: None,
            finished: false,
            wants_guidance: None,
            has_had_guidance: false,
            acknowledged: Ack::default(),
            refusal: None,
        });
        Ok(session)
    }

    /// Holds a batch's reports, and gives its node's incarnation and speed. `None` if the session
    /// is closed, or has to be for this batch.
    pub fn receive(&mut self, now: Now, session: Session, batch: Batch) -> Option<(u64, f64)> {
        let peer = &mut self.peers[session.sensor];
        let stream = peer.stream.as_mut().filter(|stream| stream.session == session)?;
        let speed = if stream.replay { 0.0 } else { batch.speed.unwrap_or(1.0) };
        let refusal = if !(0.0..=limits::SPEED).contains(&speed) {
            Refusal::Malformed(format!(
                "the speed {speed} is not within the limit of 0 to {:e}",
                limits::SPEED
            ))
        } else if stream.held.len() + stream.unacknowledged.len() + batch.reports.len() > IN_FLIGHT
        {
            Refusal::Overrun
        } else {
            stream.held.extend(batch.reports);
            (stream.progress, stream.finished) = (batch.progress, batch.finished);
            stream.wants_guidance = batch.progress.zip(batch.wants_guidance);
            (peer.heard, peer.activity.backlog) = (Some(now.steady), batch.backlog);
            return Some((stream.incarnation, speed));
        };
        self.close(session.sensor, refusal);
        None
    }

    pub fn disconnect(&mut self, session: Session) {
        let peer = &mut self.peers[session.sensor];
        if peer.stream.take_if(|stream| stream.session == session).is_some() {
            peer.held_since = None;
        }
    }

    pub fn close(&mut self, sensor: usize, refusal: Refusal) {
        if let Some(session) = self[sensor].stream.as_ref().map(|stream| stream.session) {
            self.disconnect(session);
            self.outgoing.push_back((session, Outgoing::Close(refusal)));
        }
    }

    /// Closes the streams of nodes that have sent nothing for longer than `silence`.
    pub fn expire(&mut self, now: Now, silence: Duration) {
        for sensor in 0..self.peers.len() {
            if self[sensor].heard.is_some_and(|heard| now.steady > heard + silence) {
                self.close(sensor, Refusal::Silent);
            }
        }
    }

    /// Sends each stream the message that is made for it, if any.
    pub fn send_to_each(&mut self, mut message: impl FnMut(&mut Stream) -> Option<Downlink>) {
        for stream in self.peers.iter_mut().flat_map(|peer| &mut peer.stream) {
            self.outgoing
                .extend(message(stream).map(|message| (stream.session, Outgoing::Send(message))));
        }
    }

    /// Sends the welcomes and acknowledgements that the `durable` ledger allows. True if a live
    /// node was welcomed.
    pub fn acknowledge(&mut self, durable: &Ledger, latest: &Ledger, present: Time) -> bool {
        let mut has_welcomed = false;
        for stream in self.peers.iter_mut().flat_map(|peer| &mut peer.stream) {
            let (session, sensor) = (stream.session, stream.session.sensor);
            if let Some(welcome) = stream.welcome(durable, &latest.accounts[sensor], present) {
                has_welcomed |= !stream.replay;
                self.outgoing.push_back((session, Outgoing::Send(Downlink::Welcome(welcome))));
            }
            if let Some(ack) =
                stream.acknowledge(&durable.accounts[sensor], &latest.accounts[sensor])
            {
                self.outgoing.push_back((session, Outgoing::Send(Downlink::Ack(ack))));
            }
        }
        has_welcomed
    }

    pub fn poll_outgoing(&mut self) -> Option<(Session, Outgoing)> {
        self.outgoing.pop_front()
    }
}

impl ops::Index<usize> for Sessions {
    type Output = Peer;

    fn index(&self, sensor: usize) -> &Peer {
        &self.peers[sensor]
    }
}

impl ops::IndexMut<usize> for Sessions {
    fn index_mut(&mut self, sensor: usize) -> &mut Peer {
        &mut self.peers[sensor]
    }
}

impl Stored for Sessions {
    type Record = (Vec<format1::Peer>, u64);

    fn to_record(&self) -> Self::Record {
        (self.peers.to_record(), self.opened)
    }

    fn from_record((peers, opened): Self::Record) -> Self {
        Self { peers: Stored::from_record(peers), opened, outgoing: VecDeque::new() }
    }
}

stored_as!(struct Session => format1::Session { sensor, number });
stored_as!(struct Peer => format1::Peer {
    stream, heard, claim, held_since, runs_ahead, trouble, activity as vitals, last_instant,
});
stored_as!(struct Stream => format1::Stream {
    session, incarnation, replay, welcomed, held, unacknowledged, progress, finished,
    wants_guidance, acknowledged, refusal,
} except { has_had_guidance });

#[cfg(test)]
mod tests {
    use millman_testing::{hello, parse, walk};

    use super::*;

    const SILENCE: Duration = Duration::from_secs(5);

    fn open(sessions: &mut Sessions, seconds: u64, incarnation: u64) -> Result<Session, Refusal> {
        let now = Now { steady: Duration::from_secs(seconds), ..Now::default() };
        sessions.expire(now, SILENCE);
        sessions.open(now, 0, &hello(&parse(&walk(1)).model, 0, incarnation))
    }

    #[test]
    fn another_process_gets_a_name_only_once_its_holder_is_silent() {
        let mut sessions = Sessions::new(1);
        let first = open(&mut sessions, 0, 1).unwrap();
        assert_eq!(open(&mut sessions, 5, 2), Err(Refusal::NameTaken("a".into())));
        open(&mut sessions, 6, 2).unwrap();
        assert!(
            matches!(sessions.poll_outgoing(), Some((closed, Outgoing::Close(Refusal::Silent))) if closed == first)
        );
    }

    #[test]
    fn a_replaced_stream_can_neither_send_nor_end_its_replacement() {
        let mut sessions = Sessions::new(1);
        let [old, new] = [0, 1].map(|seconds| open(&mut sessions, seconds, 1).unwrap());
        sessions.disconnect(old);
        let [from_old, from_new] =
            [old, new].map(|session| sessions.receive(Now::default(), session, Batch::default()));
        assert_eq!((from_old, from_new), (None, Some((1, 0.0))));
    }

    #[test]
    fn only_what_is_durable_is_acknowledged_and_only_once() {
        let (mut sessions, mut durable) = (Sessions::new(1), Ledger::new(Some(Time::ZERO)));
        open(&mut sessions, 0, 1).unwrap();
        durable.extend(1);
        let mut latest = durable.clone();
        latest.accounts[0].move_cursor(1, 7);
        let mut acknowledged = |durable: &Ledger| {
            sessions.acknowledge(durable, &latest, Time::ZERO);
            std::iter::from_fn(|| sessions.poll_outgoing()).find_map(|(_, outgoing)| match outgoing
            {
                Outgoing::Send(Downlink::Ack(ack)) => Some(ack.sequence),
                _ => None,
            })
        };
        assert_eq!([&durable, &latest, &latest].map(&mut acknowledged), [None, Some(7), None]);
    }
}
