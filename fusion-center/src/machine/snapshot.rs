//! A center's whole state, for another replica to carry on from.

use std::sync::Arc;

use millman_estimation::{Model, Target, Time};
use serde::{Deserialize, Serialize};

use super::{Census, Center, Clock, Ledger, Now, Peer, Settings, Track};
use crate::{Saved, history::Replay, partition_of, partitions::Partitions};

/// Everything that decides which reports are taken. It is the same on all replicas.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Admissions {
    settings: Settings,
    ledger: Ledger,
    census: Census,
    peers: Vec<Peer>,
    clock: Clock,
    sessions_opened: u64,
}

impl Admissions {
    pub fn start(&self) -> Option<Time> {
        self.ledger.start
    }
}

impl Center {
    pub(crate) fn admissions(&self) -> Admissions {
        Admissions {
            settings: self.settings.clone(),
            ledger: self.ledger.clone(),
            census: self.census.clone(),
            peers: self.peers.clone(),
            clock: self.clock.clone(),
            sessions_opened: self.sessions_opened,
        }
    }

    /// Each target of a partition, with its cut and a replay of all its events.
    pub(crate) fn histories(&mut self, partition: u32) -> Vec<(Target, Time, Replay)> {
        let tracks =
            self.tracks.all.iter_mut().filter(|(target, _)| partition_of(target) == partition);
        tracks
            .map(|(target, track)| {
                (target.clone(), track.cut, track.history.plan(Time::MIN, Time::MAX, Time::MIN))
            })
            .collect()
    }

    /// A center that fuses nothing until [`Center::adopt`]. `None` if the model does not fit.
    pub(crate) fn from_admissions(
        now: Now,
        model: Arc<Model>,
        admissions: Admissions,
    ) -> Option<Self> {
        let Admissions { settings, ledger, census, peers, clock, sessions_opened } = admissions;
        let fits = [peers.len(), ledger.accounts.len()] == [model.sensors().len(); 2];
        let mut center = Self {
            ledger,
            census,
            peers,
            clock,
            sessions_opened,
            ..Self::new(now, model, None, settings, Saved::default())
        };
        center.restrict(Partitions::NONE);
        center.note_decisions();
        fits.then_some(center)
    }

    /// For a center that has had no report yet.
    pub(crate) fn restrict(&mut self, partitions: Partitions) {
        self.partitions = partitions;
    }

    /// Fuses a partition from now on. Its tracks must have every event so far.
    pub(crate) fn adopt(&mut self, partition: u32, tracks: Vec<(Target, Track)>) {
        self.partitions = self.partitions.with(partition);
        tracks.into_iter().for_each(|(target, track)| self.tracks.insert(target, track));
    }
}
