//! How each node and each target is doing.

use std::{collections::BTreeMap, time::Duration};

use millman_estimation::{Fusion, Health, Report, Standing, Target, Time};
use serde::{Deserialize, Serialize};

use super::{Center, Loss, Notice, Now};

/// The weight of the newest value in a running mean.
const SMOOTHING: f64 = 0.05;
/// A node that misses this many of its usual readings is silent.
const MISSED_READINGS: f64 = 10.0;

/// Running figures about one node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Vitals {
    /// Seconds between the times of its reports.
    interval: Option<f64>,
    /// Reports with one time.
    simultaneous: Option<f64>,
    innovation: Option<f64>,
    unguided: bool,
    pub backlog: u64,
    /// Why it is silent, and since when on the readings' clock.
    silent: Option<(String, Time)>,
}

impl Vitals {
    /// `previous` is the time of the report before, and how many reports had it.
    pub fn observe(&mut self, report: &Report, previous: Option<(Time, u32)>) {
        let smooth = |mean: Option<f64>, value: f64| {
            Some(mean.map_or(value, |mean| mean + SMOOTHING * (value - mean)))
        };
        if let Some((previous, count)) =
            previous.filter(|(previous, _)| *previous < report.reading.time)
        {
            self.simultaneous = smooth(self.simultaneous, count.into());
            self.interval = smooth(self.interval, report.reading.time.seconds_since(previous));
        }
        if report.update.is_some() {
            self.innovation =
                smooth(self.innovation, (report.nis() / report.reading.degrees() as f64).min(1e6));
        }
        self.unguided = report.unguided;
    }
}

#[derive(Clone, Debug)]
pub struct NodeStatus {
    pub name: String,
    /// `None` until the first reading fixes the start.
    pub health: Option<Health>,
    /// For how many of the named targets that this center fuses it is isolated.
    pub isolated_for: usize,
    /// Why no usable report is coming from it, and since when.
    pub silent: Option<(String, Time)>,
    pub retired: Option<Time>,
    pub unguided: bool,
    pub connected: bool,
    pub finished: bool,
    pub last_report: Option<Time>,
    /// Reports per second of the readings' clock.
    pub rate: f64,
    /// How far its progress is behind the newest report.
    pub lag: Duration,
    pub backlog: u64,
    /// The recent normalised innovation squared per component.
    pub innovation: f64,
    pub reports: u64,
    pub losses: BTreeMap<Loss, u64>,
}

#[derive(Clone, Debug)]
pub struct TargetStatus {
    pub name: Target,
    pub last_report: Time,
    pub expired: bool,
    /// The center's revision at its last report.
    pub revision: u64,
}

impl Center {
    /// Every named target, in no particular order.
    pub fn targets(&self, now: Now) -> impl Iterator<Item = TargetStatus> {
        let present = self.present(now);
        self.census.iter().map(move |(name, sighting)| TargetStatus {
            name: name.clone(),
            last_report: sighting.last,
            expired: self
                .model
                .targets()
                .is_some_and(|targets| targets.has_expired(sighting.last, present)),
            revision: sighting.revision,
        })
    }

    /// The time of the newest report.
    pub fn newest(&self) -> Option<Time> {
        self.ledger.newest
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        let mut isolated_for = vec![0; self.peers.len()];
        self.tracks
            .all
            .values()
            .flat_map(|track| &track.isolated)
            .for_each(|&sensor| isolated_for[sensor] += 1);
        let status = |sensor: usize| {
            let (peer, account) = (&self.peers[sensor], &self.ledger.accounts[sensor]);
            let progress = account.progress.unwrap_or(self.model.start());
            NodeStatus {
                name: self.name(sensor),
                health: self.chores.health.get(sensor).cloned(),
                isolated_for: isolated_for[sensor],
                silent: peer.vitals.silent.clone(),
                retired: self.model.sensors()[sensor].retired,
                unguided: peer.vitals.unguided,
                connected: peer.stream.is_some(),
                finished: account.finished,
                last_report: account.last_report.map(|(time, _)| time),
                rate: peer
                    .vitals
                    .interval
                    .filter(|&interval| interval > 0.0 && peer.vitals.silent.is_none())
                    .map_or(0.0, |interval| peer.vitals.simultaneous.unwrap_or(1.0) / interval),
                lag: self.ledger.newest.map_or(Duration::ZERO, |newest| newest.since(progress)),
                backlog: peer.vitals.backlog,
                innovation: peer.vitals.innovation.unwrap_or(0.0),
                reports: account.reports,
                losses: account.losses.clone(),
            }
        };
        (0..self.peers.len()).map(status).collect()
    }

    /// How many events the last replay to the present went through.
    pub fn replay_depth(&self) -> usize {
        self.chores.replay_depth
    }

    /// Events in the history window.
    pub fn window_size(&self) -> usize {
        self.tracks.all.values().map(|track| track.history.len()).sum()
    }

    /// How many events all replays have gone through: the measure of the work of estimation.
    pub fn replayed(&self) -> u64 {
        self.chores.replayed
    }

    /// With many targets, a node's own health is what operators have decided.
    pub(super) fn note_decisions(&mut self) {
        if self.model.targets().is_some() {
            self.note_health(&Target::default(), &self.newcomer(Time::MAX));
        }
    }

    pub(super) fn note_health(&mut self, target: &Target, fusion: &Fusion) {
        if !target.is_unnamed() {
            return self.note_isolations(target, fusion);
        }
        let health: Vec<_> = (0..self.peers.len()).map(|sensor| fusion.health(sensor)).collect();
        for (sensor, new) in health.iter().enumerate() {
            let old = self.chores.health.get(sensor).map_or(Standing::Healthy, |old| old.standing);
            if new.standing != old {
                self.notices.push_back(Notice::Health(self.name(sensor), new.clone()));
            }
        }
        self.chores.health = health;
    }

    /// Tells of the first hundred changes, and then of ever fewer.
    fn note_isolations(&mut self, target: &Target, fusion: &Fusion) {
        let Some(track) = self.tracks.all.get_mut(target) else { return };
        let isolated: Vec<_> =
            (0..self.peers.len()).filter(|&sensor| fusion.health(sensor).is_isolated()).collect();
        let before = std::mem::replace(&mut track.isolated, isolated.clone());
        for sensor in (0..self.peers.len())
            .filter(|sensor| before.contains(sensor) != isolated.contains(sensor))
        {
            self.chores.verdicts += 1;
            if self.chores.verdicts <= 100 || self.chores.verdicts.is_power_of_two() {
                let notice = Notice::Health(self.name(sensor), fusion.health(sensor));
                self.notices.push_back(Notice::OfTarget(
                    target.clone(),
                    notice.into(),
                    self.chores.verdicts,
                ));
            }
        }
    }

    pub(super) fn watch_silence(&mut self, now: Now) {
        let present = self.present(now);
        for sensor in self.sensors().collect::<Vec<_>>() {
            let why = self.why_silent(now, sensor, present);
            let (name, peer) = (self.name(sensor), &mut self.peers[sensor]);
            let is_news = peer.heard.is_some() && !self.ledger.accounts[sensor].finished;
            match (&why, &peer.vitals.silent) {
                (Some(why), None) if is_news => {
                    self.notices.push_back(Notice::Silent(name, why.clone()))
                }
                (None, Some(_)) if self.ledger.accounts[sensor].reports > 0 => {
                    self.notices.push_back(Notice::Heard(name))
                }
                _ => {}
            }
            peer.vitals.silent = why
                .map(|why| (why, peer.vitals.silent.as_ref().map_or(present, |(_, since)| *since)));
        }
    }

    fn why_silent(&self, now: Now, sensor: usize, present: Time) -> Option<String> {
        let (peer, account) = (&self.peers[sensor], &self.ledger.accounts[sensor]);
        let quiet = account.last_report.map_or(0.0, |(last, _)| present.seconds_since(last));
        let usual =
            peer.vitals.interval.map_or(f64::INFINITY, |interval| MISSED_READINGS * interval);
        let why = match &peer.stream {
            _ if account.finished => "its source has no more readings",
            None if peer.heard.is_none() => "it has not connected",
            None => "its connection is lost",
            Some(_) if peer.trouble.is_some() => return peer.trouble.clone(),
            Some(stream) if stream.replay => return None,
            Some(_)
                if peer
                    .held_since
                    .is_some_and(|since| now.steady > since + Duration::from_secs(1)) =>
            {
                "its clock runs ahead of the others', so its reports are held"
            }
            Some(_) if quiet > usual.max(self.settings.silence.as_secs_f64()) => {
                "it is connected, but its readings have stopped"
            }
            Some(_) => return None,
        };
        Some(why.into())
    }
}
