//! Group commits, and the welcomes and acknowledgements that wait for them.

use std::collections::BTreeMap;

use millman_estimation::{Target, Time};
use millman_proto::link::{Ack, Downlink, Welcome};

use super::{Center, Ledger, Now, Outgoing};
use crate::{Commit, Event, journal::Base};

pub(super) struct Commits {
    /// The ledger as the journal has it. `None` if there is no journal.
    durable: Option<Ledger>,
    /// The ledger of the commit that is under way.
    writing: Option<Ledger>,
    events: Vec<Event>,
    bases: BTreeMap<Target, Option<Base>>,
    changed: bool,
}

impl Commits {
    pub fn new(durable: Option<Ledger>) -> Self {
        Self { durable, writing: None, events: Vec::new(), bases: BTreeMap::new(), changed: false }
    }

    /// Notes that the ledger has changed.
    pub fn touch(&mut self) {
        self.changed = self.durable.is_some();
    }

    pub fn add(&mut self, event: &Event) {
        self.events.extend(self.durable.is_some().then(|| event.clone()));
        self.touch();
    }

    /// `None` for a target that is gone.
    pub fn rebase(&mut self, target: &Target, base: Option<&Base>) {
        self.bases.extend(self.durable.is_some().then(|| (target.clone(), base.cloned())));
        self.touch();
    }

    pub fn unwritten_bases(&self) -> usize {
        self.bases.len()
    }
}

impl Center {
    /// Everything since the last commit. There is one commit at a time.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        let commits = &mut self.commits;
        if commits.writing.is_some() || !std::mem::take(&mut commits.changed) {
            return None;
        }
        self.ledger.cut = self.tracks.by_cut.first().map_or(self.ledger.horizon, |(cut, _)| *cut);
        commits.writing = Some(self.ledger.clone());
        Some(Commit {
            ledger: self.ledger.clone(),
            events: std::mem::take(&mut commits.events),
            bases: std::mem::take(&mut commits.bases),
        })
    }

    /// Whether [`Center::poll_commit`] has something.
    pub fn has_commit(&self) -> bool {
        self.commits.changed && self.commits.writing.is_none()
    }

    pub fn handle_committed(&mut self, now: Now) {
        if let Some(ledger) = self.commits.writing.take() {
            self.commits.durable = Some(ledger);
        }
        self.answer_nodes(now);
    }

    /// What would survive a crash. Only this is promised to anyone.
    pub(super) fn durable(&self) -> &Ledger {
        self.commits.durable.as_ref().unwrap_or(&self.ledger)
    }

    /// The revision up to which everything is durable.
    pub fn durable_revision(&self) -> u64 {
        self.durable().revision
    }

    /// Estimates before this time never change.
    pub fn settled_before(&self) -> Time {
        self.durable().horizon
    }

    pub(super) fn answer_nodes(&mut self, now: Now) {
        let greets = self.streams().any(|stream| !stream.welcomed);
        let present = if greets { self.present(now) } else { Time::ZERO };
        let durable = self.commits.durable.as_ref().unwrap_or(&self.ledger);
        for stream in self.peers.iter_mut().flat_map(|peer| &mut peer.stream) {
            let sensor = stream.session.sensor();
            let (account, latest) = (&durable.accounts[sensor], &self.ledger.accounts[sensor]);
            let sequence = account.cursor(stream.incarnation);
            if let Some(start) = durable.start.filter(|_| !stream.welcomed) {
                let is_first = latest.cursor(stream.incarnation) == 0;
                let welcome = Welcome {
                    start,
                    acknowledged: sequence,
                    rejoin: latest.has_changed_hands(stream.incarnation)
                        || is_first && latest.latecomer,
                    last_report: account.last_report.map(|(time, _)| time),
                    now: present,
                };
                (stream.welcomed, stream.acknowledged.sequence) = (true, sequence);
                self.outgoing
                    .push_back((stream.session, Outgoing::Send(Downlink::Welcome(welcome))));
            }
            let finished = stream.finished
                && stream.held.is_empty()
                && account.finished
                && sequence == latest.cursor(stream.incarnation);
            stream
                .unacknowledged
                .drain(..stream.unacknowledged.partition_point(|&admitted| admitted <= sequence));
            if (sequence, finished) != (stream.acknowledged.sequence, stream.acknowledged.finished)
            {
                stream.acknowledged = Ack { sequence, refusal: None, finished };
                let ack = Ack { sequence, refusal: stream.refusal.take(), finished };
                self.outgoing.push_back((stream.session, Outgoing::Send(Downlink::Ack(ack))));
            }
        }
    }
}
