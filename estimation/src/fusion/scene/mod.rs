//! Tracks from scans, whose detections have no names and are mostly false.
//!
//! Each track has a probability of existing, as in integrated probabilistic data association (Mušicki, Evans
//! and Stanković, 1994). But each scan is assigned in the one likeliest way, so that a confirmed track is a
//! target with plain readings, and its fusion is exact given that assignment.

mod assignment;
mod birth;
mod clutter_map;
mod detections;
mod existence;
mod kd_tree;
mod step;
mod track;

use millman_records::{format1, stored_as};

pub use self::{assignment::assign, birth::locate, kd_tree::density_of_points};
use self::{
    clutter_map::LearnedMap,
    detections::Detections,
    step::Step,
    track::{Confirmed, Forecast, Tentative, prefetch_tracks},
};
use super::{Action, Health, Reason, Standing, Tally};
use crate::{
    Caveat, Error, Estimate, Gaussian, Model, Reading, Request, Target, Time, Tracking, Vector,
    prefetch::Part,
};

/// A sensor is named after so many flooded scans in a row. Many targets that appear at once are confirmed sooner.
const FLOOD_SCANS: u32 = 8;

/// All the tracks. It is a function of the scans and of their order.
#[derive(Clone, Debug)]
pub struct Scene {
    /// That of the last scan.
    time: Time,
    /// In the order of their names.
    confirmed: Vec<Confirmed>,
    tentative: Vec<Tentative>,
    sensors: Vec<Scanner>,
}

/// What is kept of one sensor.
#[derive(Clone, Debug)]
struct Scanner {
    health: Health,
    tally: Tally,
    /// The time of its last scan.
    last: Option<Time>,
    /// How many it has made.
    detections: u64,
    /// Up by one for each flooded scan, as far as `FLOOD_SCANS`, and down by one for each other.
    floods: u32,
    map: LearnedMap,
}

/// A track that is shown.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TrackStatus {
    /// The sensor of its first detection and that detection's number, such as `radar-17`.
    pub name: Target,
    /// The probability that it follows a real target.
    pub existence: f64,
    /// The time of its last detection.
    pub last: Time,
}

/// What became of a scan's detections, which are given by their indices.
#[derive(Default)]
pub struct Association {
    /// Those of the tracks that were confirmed already.
    pub assigned: Vec<(Target, usize)>,
    /// The others.
    pub unclaimed: Vec<usize>,
    /// How many those tracks were expected to give: Σ r·P_D, with each existence r after the scan.
    pub expected: f64,
    /// The tracks that it confirmed, with their estimates.
    pub confirmed: Vec<(Target, Gaussian)>,
}

impl Scene {
    /// With no tracks.
    pub fn new(model: &Model, time: Time) -> Self {
        let mut scene =
            Self { time, confirmed: Vec::new(), tentative: Vec::new(), sensors: Vec::new() };
        scene.extend(model);
        scene
    }

    pub(super) fn extend(&mut self, model: &Model) {
        let scanner = Scanner {
            health: Health::new(self.time),
            tally: Tally::default(),
            last: None,
            detections: 0,
            floods: 0,
            map: LearnedMap::default(),
        };
        self.sensors.resize(model.sensors().len(), scanner);
        self.confirmed
            .iter_mut()
            .for_each(|track| std::sync::Arc::make_mut(&mut track.fusion).extend(model));
    }

    pub(super) fn time(&self) -> Time {
        self.time
    }

    pub(super) fn health(&self, sensor: usize) -> Health {
        self.sensors[sensor].health.clone()
    }

    pub(super) fn tallies(&self) -> Vec<Tally> {
        self.sensors.iter().map(|sensor| sensor.tally).collect()
    }

    /// An isolated sensor's scans are ignored. The tracks keep what it gave them before.
    pub(super) fn act(&mut self, sensor: usize, time: Time, action: Action) {
        self.sensors[sensor].health.obey(time, action);
        self.sensors[sensor].floods = 0;
    }

    /// Takes the next scan in time order. It must pass [`Model::check_reading`]. One that fails
    /// [`Reading::check_follows`] is passed over, since a center would have refused it.
    pub fn absorb(&mut self, model: &Model, sensor: usize, scan: &Reading) -> Association {
        let Some(tracking) = model.tracking() else { return Association::default() };
        if self.sensors[sensor].last.is_some_and(|last| scan.check_follows(last).is_err()) {
            return Association::default();
        }
        self.sensors[sensor].last = Some(scan.time);
        let time = scan.time.max(self.time);
        let mut forecast = Forecast::new(model, sensor, time);
        self.advance(tracking, &mut forecast, time);

        let settings =
            model.sensors()[sensor].detector.as_ref().and_then(|detector| detector.clutter_map);
        let (mut map, mut association) =
            (std::mem::take(&mut self.sensors[sensor].map), Association::default());
        settings.iter().for_each(|settings| map.advance(settings, tracking.position.len(), time));
        let clutter = match Detections::new(model, sensor, scan, &map) {
            _ if self.sensors[sensor].health.is_isolated() => None,
            Some(detections) => {
                let mut step = Step {
                    scene: self,
                    model,
                    tracking,
                    sensor,
                    time,
                    detections: &detections,
                    association,
                };
                let clutter = step.run(&mut forecast);
                association = step.association;
                Some(clutter)
            }
            None => {
                self.sensors[sensor].tally.undefined += 1;
                None
            }
        };
        settings.and(clutter).into_iter().for_each(|positions| map.push(time, positions));
        self.sensors[sensor].map = map;
        self.sensors[sensor].detections += scan.detections().len() as u64;
        association
    }

    fn advance(&mut self, tracking: &Tracking, forecast: &mut Forecast, time: Time) {
        let (survival, from) = (self.survival(tracking, time), self.time);
        self.confirmed.iter_mut().for_each(|track| track.existence *= survival);
        self.confirmed.retain(|track| track.existence >= tracking.drop);
        self.tentative.retain_mut(|track| {
            track.existence *= survival;
            track.is_alive() && forecast.move_on(&mut track.belief, from).is_some()
        });
        self.time = time;
    }

    /// exp(−Δt / lifetime)
    fn survival(&self, tracking: &Tracking, time: Time) -> f64 {
        (-time.seconds_since(self.time).max(0.0) / tracking.lifetime).exp()
    }

    fn find(&self, name: &Target) -> Option<&Confirmed> {
        self.place_of(name).map(|place| &self.confirmed[place])
    }

    fn place_of(&self, name: &Target) -> Option<usize> {
        self.confirmed.binary_search_by(|track| track.name.cmp(name)).ok()
    }

    /// A track's existence at `time`, unless it is hidden then.
    fn existence(&self, model: &Model, track: &Confirmed, time: Time) -> Option<f64> {
        let tracking = model.tracking()?;
        Some(track.existence * self.survival(tracking, time))
            .filter(|&existence| existence >= tracking.hide)
    }

    /// Those that are shown at `time`, in the order of their names.
    pub fn tracks(&self, model: &Model, time: Time) -> impl Iterator<Item = TrackStatus> {
        self.confirmed.iter().enumerate().filter_map(move |(place, track)| {
            prefetch_tracks(&self.confirmed[place..], &[Part::Fields]);
            let existence = self.existence(model, track, time)?;
            Some(TrackStatus { name: track.name.clone(), existence, last: track.fusion.time() })
        })
    }

    /// Whether a recent detection of a track was contested.
    pub fn is_contested(&self, name: &Target) -> bool {
        self.find(name).is_some_and(|track| track.contested > 0)
    }

    pub(super) fn last_detection(&self, name: &Target) -> Option<Time> {
        self.find(name).map(|track| track.fusion.time())
    }

    /// Whether a track is shown does not depend on the lead, though its existence does.
    pub(super) fn estimate(
        &self,
        model: &Model,
        name: &Target,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        if name.is_unnamed() {
            return Err(Error::Request(
                "the scenario has [tracks]: name one of them as the target".into(),
            ));
        }
        let place = self.place_of(name).ok_or(Error::Absent)?;
        // Tracks are mostly asked for in the order of their names.
        prefetch_tracks(&self.confirmed[place..], Part::ALL);
        let track = Some(&self.confirmed[place])
            .filter(|track| self.existence(model, track, time).is_some())
            .ok_or(Error::Absent)?;
        let mut estimate = track.fusion.estimate(model, time, request)?;
        estimate.existence = model
            .tracking()
            .map(|tracking| track.existence * self.survival(tracking, estimate.time));
        estimate.caveats.extend((track.contested > 0).then_some(Caveat::Contested));
        Ok(estimate)
    }
}

impl Scanner {
    /// Takes whether a scan looks flooded, and says whether the sensor stands named for flooding.
    fn count_flood(&mut self, time: Time, is_flood: bool) -> bool {
        self.floods =
            if is_flood { FLOOD_SCANS.min(self.floods + 1) } else { self.floods.saturating_sub(1) };
        let is_named = self.health.reason == Some(Reason::Flooding);
        if self.floods == FLOOD_SCANS && !is_named {
            self.health.set(time, Standing::Suspect, Some(Reason::Flooding));
            self.tally.flooded = Some(time);
        } else if self.floods == 0 && is_named {
            self.health.set(time, Standing::Healthy, None);
        }
        self.health.reason == Some(Reason::Flooding)
    }
}

fn position_of(tracking: &Tracking, mean: &Vector) -> Vector {
    tracking.position.iter().map(|&state| mean[state]).collect()
}

stored_as!(struct Scene => format1::Scene { time, confirmed, tentative, sensors });
stored_as!(struct Scanner => format1::Scanner { health, tally, last, detections, floods, map });
