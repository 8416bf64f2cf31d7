//! How each node and each target is doing.

use std::{collections::BTreeMap, time::Duration};

use millman_estimation::{Health, Target, Time};

use super::{
    admission::{Admission, Loss},
    health::HealthLog,
    settings::Now,
    tracks::Tracks,
};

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
    pub nis: f64,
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

/// The measures of a center's memory and work.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Events in the history window.
    pub window_events: usize,
    /// How many events all replays have gone through.
    pub replayed: u64,
    /// How many the last replay to the present went through.
    pub replay_depth: usize,
}

pub(super) fn targets(now: Now, admission: &Admission) -> impl Iterator<Item = TargetStatus> {
    let (present, lifecycle) = (admission.present(now), admission.model().lifecycle());
    admission.registry().iter().map(move |(name, sighting)| TargetStatus {
        name: name.clone(),
        last_report: sighting.last,
        expired: lifecycle.has_expired(sighting.last, present),
        revision: sighting.revision,
    })
}

pub(super) fn nodes(admission: &Admission, tracks: &Tracks, health: &HealthLog) -> Vec<NodeStatus> {
    let (model, ledger) = (admission.model(), admission.ledger());
    let mut isolated_for = vec![0; model.sensors().len()];
    tracks.iter().flat_map(|track| &track.isolated).for_each(|&sensor| isolated_for[sensor] += 1);
    let tallies = tracks.tallies.totals();
    let status = |sensor: usize| {
        let (peer, account) = (&admission.sessions()[sensor], &ledger.accounts[sensor]);
        let progress = account.progress.unwrap_or(model.start());
        let (tally, mut losses) =
            (tallies.get(sensor).copied().unwrap_or_default(), account.losses.clone());
        for (loss, count) in [
            (Loss::Outlier, tally.rejected),
            (Loss::Undefined, tally.undefined),
            (Loss::Surplus, tally.surplus),
        ] {
            if count > 0 {
                *losses.entry(loss).or_default() += count;
            }
        }
        NodeStatus {
            name: model.sensors()[sensor].name.clone(),
            health: health.of(sensor).cloned(),
            isolated_for: isolated_for[sensor],
            silent: peer.activity.silent.clone(),
            retired: model.sensors()[sensor].retired,
            unguided: peer.activity.unguided,
            connected: peer.stream.is_some(),
            finished: account.finished,
            last_report: account.last_report.map(|(time, _)| time),
            rate: peer.activity.rate(),
            lag: ledger.newest.map_or(Duration::ZERO, |newest| newest.since(progress)),
            backlog: peer.activity.backlog,
            nis: peer.activity.nis.or(tally.nis).unwrap_or(0.0),
            reports: account.reports,
            losses,
        }
    };
    (0..model.sensors().len()).map(status).collect()
}
