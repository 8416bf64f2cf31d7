//! One scan, and how likely each of its detections is to come from a track, a new target or clutter.

use std::{cell::OnceCell, f64::consts::TAU};

use smallvec::SmallVec;

use super::{
    birth::{Birth, Locator},
    clutter_map::LearnedMap,
    kd_tree::{Interval, KdTree},
};
use crate::{
    Cholesky, Context, Detection, Detector, Gaussian, Matrix, Model, Reading, Sensor, Tracking,
    Vector, limits, measurement::Measurement,
};

/// No miss is taken as proof that a target has gone.
const LARGEST_PROBABILITY: f64 = 1.0 - 1e-6;
/// A track with more detections than this around its gate learns nothing from the scan, and is contested.
const CROWD: usize = 256;
/// So many of the vaguest detections are tried against every track, so that they widen no search for the others.
const VAGUE: usize = 16;
/// Of those in its gate, only so many of the likeliest may be assigned to it.
const CANDIDATES: usize = 8;
/// The density of a flood is measured from so many neighbours.
const NEIGHBOURS: usize = 10;
/// Fewer false detections than this are never a flood.
const FLOOD_SIZE: usize = 32;
/// A flood is this many times as dense as the clutter should be,
const FLOOD_RATIO: f64 = 4.0;
/// at most of so many of its detections.
const FLOOD_SAMPLES: usize = 15;

pub(super) struct Detections<'a> {
    model: &'a Model,
    sensor: usize,
    tracking: &'a Tracking,
    detector: &'a Detector,
    map: &'a LearnedMap,
    scan: &'a Reading,
    /// Their values end to end, with the angles wrapped.
    values: Vec<f64>,
    /// A reading of zeros, whose residual is −h(x).
    zeros: Reading,
    /// The sensor's R.
    noise: Matrix,
    /// The detections with the largest noises of their own.
    vague: Vec<usize>,
    /// The largest variance of each component among the others.
    variances: Vector,
    /// `None` if the sensor starts no tracks.
    locator: Option<Locator<'a>>,
    births: Vec<OnceCell<Option<Birth>>>,
}

/// What a scan may hold of one track.
#[derive(Default)]
pub(super) struct Gated {
    /// That of its detection being in the gate, P_D·P_G, if it exists.
    pub probability: f64,
    pub candidates: SmallVec<[Candidate; 2]>,
    /// Whether there were too many to look at.
    pub is_crowded: bool,
}

/// A detection in a track's gate.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub detection: usize,
    /// L = P_D·N(ν; S) / (the density of clutter and of new targets' detections).
    pub ratio: f64,
    pub nis: f64,
}

impl<'a> Detections<'a> {
    /// `None` if the sensor has no detector, or its noise is undefined at this time.
    pub fn new(
        model: &'a Model,
        sensor: usize,
        scan: &'a Reading,
        map: &'a LearnedMap,
    ) -> Option<Self> {
        let (settings, tracking, detections) =
            (&model.sensors()[sensor], model.tracking()?, scan.detections());
        let mut values = Vec::from_iter(
            detections.iter().flat_map(|detection| detection.values.iter().copied()),
        );
        if !settings.angles.is_empty() {
            values.chunks_mut(settings.size()).for_each(|own| settings.wrap(own));
        }
        let noise = settings.noise.covariance(model.elapsed(scan.time))?.into_owned();
        let own = |detection: usize| detections[detection].covariance.as_deref();
        let mut vague =
            Vec::from_iter((0..detections.len()).filter(|&detection| own(detection).is_some()));
        let vagueness = |detection| {
            own(detection)
                .map_or(0.0, |own| (0..settings.size()).map(|i| own[(i, i)] / noise[(i, i)]).sum())
        };
        vague.sort_by(|&a, &b| f64::total_cmp(&vagueness(b), &vagueness(a)));
        let mut variances = noise.diagonal();
        for own in vague.drain(vague.len().min(VAGUE)..).filter_map(own) {
            variances
                .iter_mut()
                .enumerate()
                .for_each(|(i, largest)| *largest = largest.max(own[(i, i)]));
        }
        let zeros = scan.of_detection(&Detection::new(Vector::zeros(settings.size())));
        let locator = (model.starts_tracks(sensor) && !detections.is_empty())
            .then(|| Locator::new(model, sensor, &tracking.position, &zeros));
        let births = detections.iter().map(|_| OnceCell::new()).collect();
        Some(Self {
            model,
            sensor,
            tracking,
            detector: settings.detector.as_ref()?,
            map,
            scan,
            values,
            zeros,
            noise,
            vague,
            variances,
            locator,
            births,
        })
    }

    fn settings(&self) -> &Sensor {
        &self.model.sensors()[self.sensor]
    }

    fn values(&self, detection: usize) -> &[f64] {
        &self.values[detection * self.noise.rows()..][..self.noise.rows()]
    }

    pub fn len(&self) -> usize {
        self.births.len()
    }

    /// A detection as a reading of one target.
    pub fn reading(&self, detection: usize) -> Reading {
        self.scan.of_detection(&self.scan.detections()[detection])
    }

    /// `None` if the detection fits no position, or several that are in view.
    pub fn birth(&self, detection: usize) -> Option<&Birth> {
        let locate = || {
            let (locator, own) = (self.locator.as_ref()?, &self.scan.detections()[detection]);
            let linear =
                own.covariance.is_none().then(|| locator.locate_linear(&own.values)).flatten();
            let only = || {
                let mut births = locator.locate(&self.reading(detection));
                if births.len() > 1 {
                    births.retain(|birth| self.probability(&birth.belief()) > 0.0);
                }
                births.pop().filter(|_| births.is_empty())
            };
            linear.or_else(only)
        };
        self.births[detection].get_or_init(locate).as_ref()
    }

    /// P_D, times the probability of being in view.
    pub fn probability(&self, belief: &Gaussian) -> f64 {
        let in_view = self.detector.field_of_view.as_ref().map_or(1.0, |region| {
            let context = Context::new(
                &belief.mean[..self.model.declared()],
                self.model.elapsed(self.scan.time),
            );
            region.probability(context.with_given(self.scan.known_values()), belief)
        });
        in_view * self.detector.probability.min(LARGEST_PROBABILITY)
    }

    /// The densities at a detection of clutter, and of the detections of targets that have no track.
    pub fn densities(&self, detection: usize) -> (f64, f64) {
        let Some(Birth { mean, volume, .. }) = self.birth(detection) else {
            return (self.detector.clutter_density, 0.0);
        };
        let learned = self.detector.clutter_map.as_ref().map_or(0.0, |settings| {
            self.map.density(settings, &super::position_of(self.tracking, mean))
        });
        let births = self.detector.probability * self.tracking.birth_density * volume;
        (
            (self.detector.clutter_density + learned * volume).min(limits::MAGNITUDE),
            births.min(limits::MAGNITUDE),
        )
    }

    /// Makes these detections ready for gating.
    pub fn index(&self, mut members: Vec<usize>) -> Index<'_> {
        let vague = members.extract_if(.., |detection| self.vague.contains(detection)).collect();
        let tree =
            KdTree::new(members, self.noise.rows(), |detection, axis| self.values(detection)[axis]);
        Index { detections: self, tree, vague, is_flood: false }
    }
}

/// Some of a scan's detections.
pub(super) struct Index<'a> {
    detections: &'a Detections<'a>,
    tree: KdTree,
    /// Those that are not in the tree.
    vague: Vec<usize>,
    /// Whether the clutter is taken to be as dense as these detections are.
    pub is_flood: bool,
}

impl Index<'_> {
    fn local_density(&self, detection: usize) -> f64 {
        let sides: Vector =
            self.detections.noise.diagonal().iter().map(|variance| variance.sqrt()).collect();
        self.tree
            .density_around::<NEIGHBOURS>(self.detections.values(detection), &sides)
            .min(limits::MAGNITUDE)
    }

    /// Whether its members, which no confirmed track has taken, are far denser than clutter should be.
    pub fn looks_flooded(&self, members: &[usize]) -> bool {
        let is_dense = |sample: &usize| {
            let detection = members[sample * members.len() / FLOOD_SAMPLES];
            let (clutter, births) = self.detections.densities(detection);
            self.local_density(detection) > FLOOD_RATIO * (clutter + births)
        };
        members.len() >= FLOOD_SIZE
            && 2 * (0..FLOOD_SAMPLES).filter(is_dense).count() > FLOOD_SAMPLES
    }

    /// The density at a detection of all that does not come from a track.
    pub fn background(&self, detection: usize) -> f64 {
        let (clutter, births) = self.detections.densities(detection);
        (clutter + births).max(if self.is_flood { self.local_density(detection) } else { 0.0 })
    }

    /// Gates a track's prediction, which is a mixture if there are modes.
    pub fn gate<'b>(&self, prediction: impl IntoIterator<Item = (f64, &'b Gaussian)>) -> Gated {
        let mut gated = Gated::default();
        for (weight, belief) in prediction {
            if self
                .add_candidates(weight * self.detections.probability(belief), belief, &mut gated)
                .is_none()
            {
                return Gated { is_crowded: gated.is_crowded, ..Gated::default() };
            }
        }
        let Gated { probability, candidates, .. } = &mut gated;
        candidates.sort_unstable_by(|a, b| {
            b.ratio.total_cmp(&a.ratio).then(a.detection.cmp(&b.detection))
        });
        candidates.truncate(CANDIDATES);
        candidates.iter_mut().for_each(|own| {
            own.ratio = (own.ratio / self.background(own.detection)).min(limits::MAGNITUDE)
        });
        // A lesser one is likelier to be clutter beside a miss, even if the target exists.
        candidates.retain(|own| own.ratio > 1.0 - *probability);
        gated
    }

    /// Adds P_D·N(ν; S) to the ratio of each detection in the gate. `None` if the scan can say nothing of it.
    fn add_candidates(&self, probability: f64, belief: &Gaussian, gated: &mut Gated) -> Option<()> {
        let Detections { model, sensor, zeros, noise, variances, scan, .. } = self.detections;
        let settings = self.detections.settings();
        gated.probability += probability * settings.gate.unwrap_or(1.0);
        if probability == 0.0 || self.detections.len() == 0 {
            return Some(());
        }
        let observation =
            Measurement { model, sensor: *sensor, reading: zeros, prior: belief, inputs: &[] }
                .observe(belief)?;
        let spread = observation.matrix.sandwich(&belief.covariance) + &observation.noise;
        let interval = |i: usize| {
            let variance = spread[(i, i)] + (variances[i] - noise[(i, i)]);
            let reach = (settings.threshold() * variance.max(0.0)).sqrt();
            (-observation.residual[i] - reach, -observation.residual[i] + reach)
        };
        let mut bounds: SmallVec<[Interval; 4]> = (0..noise.rows()).map(interval).collect();
        for (i, turn) in settings.angle_units().iter() {
            let (low, high) = bounds[i];
            bounds[i] = if high - low < turn.0 {
                (turn.wrap(low), turn.wrap(high))
            } else {
                (f64::MIN, f64::MAX)
            };
        }

        let mut near = SmallVec::<[usize; 8]>::from_slice(&self.vague);
        let is_whole = self.tree.all_within(&bounds, |detection, _| {
            near.push(detection);
            near.len() <= CROWD
        });
        if !is_whole {
            gated.is_crowded = true;
            return None;
        }
        let shared = OnceCell::new();
        for detection in near {
            let own = scan.detections()[detection]
                .covariance
                .as_ref()
                .map(|own| Cholesky::new(&(spread.clone() - noise + own)));
            let Some(factor) =
                own.as_ref().unwrap_or_else(|| shared.get_or_init(|| Cholesky::new(&spread)))
            else {
                continue;
            };
            let mut innovation =
                Vector::from(self.detections.values(detection)) + &observation.residual;
            settings.wrap(&mut innovation);
            let nis = factor.squared_distance(&innovation);
            if nis <= settings.threshold() {
                let ratio = probability
                    * (-0.5 * (nis + factor.log_determinant() + noise.rows() as f64 * TAU.ln()))
                        .exp();
                match gated.candidates.iter_mut().find(|other| other.detection == detection) {
                    Some(other) => {
                        (other.ratio, other.nis) = (other.ratio + ratio, other.nis.min(nis))
                    }
                    None => gated.candidates.push(Candidate { detection, ratio, nis }),
                }
            }
        }
        Some(())
    }
}
