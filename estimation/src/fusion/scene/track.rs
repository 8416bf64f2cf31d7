//! Tracks: the tentative ones, which are many and mostly false, and the confirmed ones.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use millman_records::{format1, stored_as};
use smallvec::{SmallVec, smallvec};

use crate::{
    Gaussian, Model, Reading, Report, Target, Time, Transition,
    fusion::{
        Fusion, Kind,
        kalman::KalmanFusion,
        modes::{Component, ModeFusion},
    },
    limits,
    prefetch::{Part, prefetch, prefetch_parts},
};

/// A contested detection is a caveat until so many more have been clear.
const CONTESTED_DETECTIONS: u32 = 2;

/// It has one plain filter, with the model's own dynamics, and is always at the scene's time.
#[derive(Clone, Debug)]
pub(super) struct Tentative {
    /// The sensor of its first detection, and that detection's number among the sensor's.
    pub origin: (usize, u64),
    pub belief: Gaussian,
    pub existence: f64,
    /// The existence at which it is dropped.
    pub least: f64,
}

impl Tentative {
    pub fn is_alive(&self) -> bool {
        self.existence > self.least
    }

    /// Such as `radar-17`. Unlike a count of tracks, it stays the same when a late scan adds another track.
    pub fn name(&self, model: &Model) -> Target {
        let (sensor, number) = self.origin;
        let name = &model.sensors()[sensor].name;
        let named = Some(name)
            .filter(|name| name.len() + 24 <= limits::TARGET_NAME)
            .and_then(|name| format!("{name}-{number}").parse().ok());
        named.or_else(|| format!("{}.{number}", sensor + 1).parse().ok()).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub(super) struct Confirmed {
    pub name: Target,
    /// At the time of its last detection. Copies of a scene share it until it has another.
    pub fusion: Arc<Fusion>,
    /// At the scene's time.
    pub existence: f64,
    /// How many more clear detections it needs to lose its caveat.
    pub contested: u32,
}

impl Confirmed {
    /// What was known of a tentative track becomes the prior that its filters share.
    pub fn new(model: &Model, time: Time, tentative: &Tentative) -> Self {
        let belief = tentative.belief.clone();
        let kind = match model.modes().is_empty() {
            true => Kind::Kalman(KalmanFusion::from_belief(model, time, belief).into()),
            false => Kind::Modes(ModeFusion::new(model, time, belief).into()),
        };
        Self {
            name: tentative.name(model),
            fusion: Fusion(kind).into(),
            existence: tentative.existence,
            contested: 0,
        }
    }

    pub fn absorb(&mut self, model: &Model, sensor: usize, reading: Reading, is_contested: bool) {
        Arc::make_mut(&mut self.fusion).absorb(model, sensor, &Report::relaying(reading));
        self.contested = self.contested.saturating_sub(1);
        self.contest(is_contested);
    }

    pub fn contest(&mut self, is_contested: bool) {
        if is_contested {
            self.contested = CONTESTED_DETECTIONS;
        }
    }
}

/// Call it before a track is read, in a loop that goes on to those `from` it on.
#[inline(always)]
pub(super) fn prefetch_tracks(from: &[Confirmed], parts: &[Part]) {
    from.get(parts.len()).into_iter().for_each(|track| prefetch(track.name.as_str()));
    prefetch_parts(parts, |ahead| Some(&*from.get(ahead)?.fusion));
}

/// Moves estimates on to the time of a scan. Where the dynamics allow, all from one time share a transition.
pub(super) struct Forecast<'a> {
    model: &'a Model,
    sensor: usize,
    time: Time,
    transitions: BTreeMap<Time, Option<Transition>>,
}

impl<'a> Forecast<'a> {
    pub fn new(model: &'a Model, sensor: usize, time: Time) -> Self {
        Self { model, sensor, time, transitions: BTreeMap::new() }
    }

    /// With the error states of the scan's sensor. `None` if the dynamics cannot be followed.
    pub fn move_on(&mut self, belief: &mut Gaussian, from: Time) -> Option<()> {
        let (model, to) = (self.model, self.time);
        if from < to {
            let transition = || model.transition(from, to, belief, belief).ok();
            let transition = match model.dynamics().is_invariant() {
                true => {
                    Cow::Borrowed(self.transitions.entry(from).or_insert_with(transition).as_ref()?)
                }
                false => Cow::Owned(transition()?),
            };
            model.move_on(belief, &transition, to.seconds_since(from))?;
        }
        if !model.wanders_of(self.sensor).is_empty() {
            let size = belief.mean.len().max(model.places_of_errors(self.sensor).end);
            model.pad(belief, size);
        }
        Some(())
    }

    fn of_belief(&mut self, mut belief: Gaussian, from: Time) -> Option<Gaussian> {
        self.move_on(&mut belief, from).map(|()| belief)
    }

    pub fn of_track(&mut self, track: &Confirmed) -> Option<SmallVec<[Component; 1]>> {
        if let Kind::Modes(fusion) = &track.fusion.0 {
            let modes = fusion.predicted(self.model, self.time, self.time).ok()?;
            return modes
                .into_iter()
                .map(|(weight, belief)| Some((weight, self.of_belief(belief, self.time)?)))
                .collect();
        }
        Some(smallvec![(
            1.0,
            self.of_belief(track.fusion.guidance()?.clone(), track.fusion.time())?
        )])
    }
}

stored_as!(struct Tentative => format1::TentativeTrack { origin, belief, existence, least });
stored_as!(struct Confirmed => format1::ConfirmedTrack { name, fusion, existence, contested });
