//! The node's side of the conversation with the center.

use std::{collections::VecDeque, time::Duration};

use millman_estimation::{Report, Target, Time};
use millman_link::{Ack, Batch, Downlink, HEARTBEAT, Hello, IN_FLIGHT, Numbered, Uplink, Welcome};

use super::{Node, Notice};

/// A new or replaying node waits this long for the center, and then carries on without it.
const CENTER_TIMEOUT: Duration = Duration::from_secs(10);

/// Numbers in one batch, which keeps it well under the message size.
const BATCH_NUMBERS: usize = 100_000;

#[derive(Clone, Default)]
pub(super) struct Link {
    phase: Phase,
    /// The last sequence number on the disk at the start, until the first welcome.
    unconfirmed: Option<u64>,
    /// When the connection was last lost.
    down_since: Duration,
    /// Sent on this connection, and not acknowledged yet.
    in_flight: VecDeque<u64>,
    /// The last report that the center has, or has been sent on this connection.
    sent: u64,
    /// What the last batch said beside its reports, and when.
    last_header: Option<(BatchHeader, Duration)>,
    /// The target of the next reading, if that waits for guidance.
    pub wants_guidance: Option<Target>,
    /// Whether reports were dropped since the last welcome.
    pub dropped: bool,
    pub finish_acknowledged: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Down,
    Connected,
    HelloSent,
    Welcomed,
}

/// The fields of a batch beside its reports that are worth a message when they change.
#[derive(Clone, Default, PartialEq, Eq)]
struct BatchHeader {
    progress: Option<Time>,
    finished: bool,
    wants_guidance: Option<Target>,
}

impl Link {
    pub fn new(stored: u64) -> Self {
        Self { unconfirmed: Some(stored), ..Self::default() }
    }

    pub fn is_welcomed(&self) -> bool {
        self.phase == Phase::Welcomed
    }

    pub fn has_timed_out(&self, now: Duration) -> bool {
        self.phase == Phase::Down && now > self.down_since + CENTER_TIMEOUT
    }
}

impl Node {
    /// Needed only if the time did not begin at zero with this process.
    pub fn handle_started(&mut self, now: Duration) {
        self.link.down_since = now;
    }

    pub fn handle_connected(&mut self) {
        (self.link.phase, self.link.last_header) = (Phase::Connected, None);
        self.link.in_flight.clear();
    }

    pub fn handle_disconnected(&mut self, now: Duration) {
        if self.link.is_welcomed() {
            self.link.down_since = now;
        }
        self.link.phase = Phase::Down;
    }

    pub fn handle_message(&mut self, now: Duration, message: Downlink) {
        match message {
            Downlink::Welcome(welcome) => self.handle_welcome(&welcome),
            Downlink::Ack(ack) => self.handle_ack(ack),
            Downlink::Guidance(guidance) if guidance.fits(&self.model) => {
                self.filters.guide(&self.model, guidance, self.settings.replay);
            }
            Downlink::Guidance(_) => {}
        }
        self.filter_pending(now);
    }

    fn handle_welcome(&mut self, welcome: &Welcome) {
        if self.state.start != Some(welcome.start) {
            self.filters.clear();
            self.state.reached = None;
            self.begin(welcome.start);
        }
        // A disk that is behind the center is a backup.
        let stored = self.link.unconfirmed.take();
        let has_reused = stored.is_some() && self.has_reused_numbers(welcome);
        let is_restored = has_reused || stored.is_some_and(|stored| stored < welcome.acknowledged);
        if self.state.sequence == 0 || is_restored {
            self.inherited = welcome.last_report;
        }
        // A center that has less than was released has missed updates of this filter.
        let missed = std::mem::take(&mut self.link.dropped)
            || welcome.acknowledged < self.state.acknowledged;
        self.rejoin |= welcome.rejoin || missed || is_restored;
        let acknowledged = welcome.acknowledged.min(u64::MAX / 2);
        // Readings that were read again keep their numbers, under which the center may have them unacknowledged.
        if has_reused {
            let is_new = |report: &Report| Some(report.reading.time) > welcome.last_report;
            self.state.sequence =
                self.outbox.renumber(acknowledged, is_new, !self.settings.durable);
        }
        self.state.sequence = self.state.sequence.max(acknowledged);
        self.release(welcome.acknowledged);
        (self.link.phase, self.link.sent, self.link.last_header) =
            (Phase::Welcomed, welcome.acknowledged, None);
    }

    /// Whether it has given a new reading a number that the center has acknowledged for another.
    fn has_reused_numbers(&self, welcome: &Welcome) -> bool {
        let mut answered = self.outbox.all().take_while(|own| own.sequence <= welcome.acknowledged);
        answered.any(|own| Some(own.report.reading.time) > welcome.last_report)
    }

    fn handle_ack(&mut self, ack: Ack) {
        let answered = self.link.in_flight.partition_point(|&sequence| sequence <= ack.sequence);
        self.link.in_flight.drain(..answered);
        self.release(ack.sequence.min(self.link.sent));
        if let Some(why) = ack.refusal {
            self.notices.push(Notice::Refused(why));
            // One refused target is no reason to restart all the others.
            self.rejoin |= self.model.targets().is_none();
        }
        self.link.finish_acknowledged =
            ack.finished && self.ended && self.pending.is_empty() && self.outbox.len() == 0;
    }

    /// The next message for the center.
    pub fn poll_message(&mut self, now: Duration) -> Option<Uplink> {
        match self.link.phase {
            Phase::Down => None,
            Phase::Connected => {
                self.link.phase = Phase::HelloSent;
                Some(Uplink::Hello(Hello {
                    sensor: self.model.sensors()[self.sensor].name.clone(),
                    incarnation: self.state.incarnation,
                    fingerprint: self.model.fingerprint(self.sensor),
                    replay: self.settings.replay,
                }))
            }
            Phase::HelloSent | Phase::Welcomed => self.next_batch(now).map(Uplink::Batch),
        }
    }

    fn next_batch(&mut self, now: Duration) -> Option<Batch> {
        let width = self.model.size() + self.model.sensors()[self.sensor].size();
        let room = if self.link.is_welcomed() { IN_FLIGHT - self.link.in_flight.len() } else { 0 };
        let most = room.min((BATCH_NUMBERS / (4 * width * width)).max(1));
        let mut numbers = 0;
        let fits = |own: &&Numbered| {
            let is_first = numbers == 0;
            numbers += own.report.reading.scan.as_ref().map_or(0, |scan| scan.numbers());
            is_first || numbers <= BATCH_NUMBERS / 2
        };
        let reports: Vec<_> =
            self.outbox.sendable(self.link.sent).take(most).take_while(fits).cloned().collect();
        self.link.in_flight.extend(reports.iter().map(|numbered| numbered.sequence));
        self.link.sent = reports.last().map_or(self.link.sent, |last| last.sequence);

        let header = self.header();
        if reports.is_empty()
            && self
                .link
                .last_header
                .as_ref()
                .is_some_and(|(last_header, at)| *last_header == header && now < *at + HEARTBEAT)
        {
            return None;
        }
        self.link.last_header = Some((header.clone(), now));
        let BatchHeader { progress, finished, wants_guidance } = header;
        let (speed, skipped, backlog) = (self.speed, self.state.skipped, self.outbox.len() as u64);
        Some(Batch {
            reports,
            progress,
            finished,
            wants_guidance,
            speed,
            skipped,
            backlog,
            newest: self.state.sequence,
        })
    }

    /// What a batch says of the time after its reports, which holds only once all earlier reports are sent.
    fn header(&self) -> BatchHeader {
        let sent = if self.link.is_welcomed() { self.link.sent } else { 0 };
        if self.outbox.has_any_after(sent) {
            // A center with no start needs some time to choose it from.
            let oldest = self.outbox.sendable(0).next().filter(|_| !self.link.is_welcomed());
            return BatchHeader {
                progress: oldest.map(|oldest| oldest.report.reading.time),
                ..BatchHeader::default()
            };
        }
        BatchHeader {
            progress: self.pending.front().map(|reading| reading.time).or(self.progress),
            finished: self.ended && self.pending.is_empty(),
            wants_guidance: self.link.wants_guidance.clone(),
        }
    }
}
