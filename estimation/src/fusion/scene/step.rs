//! What one scan does to a scene's tracks.
//!
//! The confirmed tracks choose among the detections first, so that no tentative track can starve one. The
//! tentative tracks choose among the rest, and what is left starts new ones.

use super::{
    Association, Scene,
    detections::{Detections, Gated, Index},
    existence::{Verdict, judge},
    kd_tree::KdTree,
    position_of,
    track::{Confirmed, Forecast, Tentative, prefetch_tracks},
};
use crate::{
    Context, Gaussian, Model, Outcome, Time, Tracking, Vector, measurement::Measurement,
    prefetch::Part,
};

/// A tentative track is dropped at this share of the existence that it was born with.
const TENTATIVE_SHARE: f64 = 0.05;
/// There may be so many tentative tracks for each confirmed one that there may be.
const TENTATIVE_RATIO: usize = 8;
/// A scan of a sensor that floods the scene starts at most so many tracks.
const FLOOD_BIRTHS: usize = 256;
/// The probability with which a track must be within the region in which it may be confirmed.
const WITHIN: f64 = 0.9;

/// A scene while it takes one scan.
pub(super) struct Step<'a> {
    pub scene: &'a mut Scene,
    pub model: &'a Model,
    pub tracking: &'a Tracking,
    pub sensor: usize,
    pub time: Time,
    pub detections: &'a Detections<'a>,
    pub association: Association,
}

impl Step<'_> {
    /// Gives the positions of the detections that the clutter map is to learn, end to end.
    pub fn run(&mut self, forecast: &mut Forecast) -> Vector {
        let mut shown = self.follow_confirmed(forecast);
        let unclaimed = self.association.unclaimed.clone();
        let mut index = self.detections.index(unclaimed.clone());
        index.is_flood = index.looks_flooded(&unclaimed);
        let is_flooding = self.scene.sensors[self.sensor].count_flood(self.time, index.is_flood);
        if !self.model.starts_tracks(self.sensor) {
            return Vector::default();
        }
        let is_taken = self.follow_tentative(&index, &mut shown);
        // About as many end as are born, and they may be too many for the pool of matrices.
        let ended = self.scene.tentative.extract_if(.., |track| !track.is_alive());
        let mut spare = Vec::from_iter(ended.map(|track| track.belief.covariance));
        let stride = if is_flooding { unclaimed.len().div_ceil(FLOOD_BIRTHS).max(1) } else { 1 };
        let births = unclaimed
            .iter()
            .step_by(stride)
            .filter_map(|&own| Some((own, self.detections.birth(own)?)));
        if !unclaimed.is_empty() && births.clone().next().is_none() {
            self.scene.sensors[self.sensor].tally.undefined += 1;
        }
        let (first, mut clutter) = (self.scene.sensors[self.sensor].detections, Vec::new());
        for (detection, birth) in births {
            let position = position_of(self.tracking, &birth.mean);
            // An extended target gives further detections, which are neither targets nor lasting clutter.
            if shown.is_near(&position) {
                continue;
            }
            clutter.extend(position.iter());
            let (false_density, density) = self.detections.densities(detection);
            // Many true targets that appear at once look like a flood for their first few scans.
            let background =
                if is_flooding { index.background(detection) } else { false_density + density };
            let existence = (density / background).min(self.tracking.confirm);
            if !is_taken[detection]
                && existence > 0.0
                && self.detections.probability(&birth.belief()) > 0.0
            {
                let (origin, least) =
                    ((self.sensor, first + 1 + detection as u64), TENTATIVE_SHARE * existence);
                let mut covariance = spare.pop().unwrap_or_default();
                covariance.clone_from(&birth.covariance);
                let belief = Gaussian { mean: birth.mean.clone(), covariance };
                self.scene.tentative.push(Tentative { origin, belief, existence, least });
            }
        }
        self.limit_tentative();
        clutter[..].into()
    }

    /// Gives the places of the tracks that are shown.
    fn follow_confirmed(&mut self, forecast: &mut Forecast) -> Places {
        let (mut gates, mut positions) =
            (Vec::with_capacity(self.scene.confirmed.len()), Vec::new());
        let mut index = self.detections.index((0..self.detections.len()).collect());
        index.is_flood = self.scene.sensors[self.sensor].floods > 0;
        for (place, track) in self.scene.confirmed.iter().enumerate() {
            prefetch_tracks(&self.scene.confirmed[place..], &[Part::Fields, Part::Covariance]);
            let Some(prediction) = forecast.of_track(track) else {
                gates.push((0.0, Gated::default()));
                continue;
            };
            gates.push((
                track.existence,
                index.gate(prediction.iter().map(|(weight, belief)| (*weight, belief))),
            ));
            if self.tracking.separation > 0.0 && track.existence >= self.tracking.hide {
                let likeliest = prediction.iter().max_by(|a, b| a.0.total_cmp(&b.0));
                positions.extend(likeliest.map(|(_, own)| position_of(self.tracking, &own.mean)));
            }
        }

        let (mut is_claimed, size) =
            (vec![false; self.detections.len()], self.model.sensors()[self.sensor].size());
        let verdicts = judge(&gates, self.detections.len()).zip(&gates);
        for (place, (Verdict { chosen, existence, is_contested }, (_, gated))) in
            verdicts.enumerate()
        {
            prefetch_tracks(&self.scene.confirmed[place..], Part::ALL);
            let track = &mut self.scene.confirmed[place];
            track.existence = existence;
            track.contest(is_contested);
            self.association.expected += existence * gated.probability;
            if let Some(chosen) = chosen {
                is_claimed[chosen.detection] = true;
                track.absorb(
                    self.model,
                    self.sensor,
                    self.detections.reading(chosen.detection),
                    is_contested,
                );
                self.scene.sensors[self.sensor].tally.count(
                    self.time,
                    Outcome::Applied,
                    chosen.nis / size as f64,
                );
                self.association.assigned.push((track.name.clone(), chosen.detection));
            }
        }
        self.scene.confirmed.retain(|track| track.existence >= self.tracking.drop);
        self.association.unclaimed =
            (0..is_claimed.len()).filter(|&own| !is_claimed[own]).collect();
        Places::new(self.tracking, &positions)
    }

    /// Says of each detection whether a tentative track has taken it.
    fn follow_tentative(&mut self, index: &Index, shown: &mut Places) -> Vec<bool> {
        let mut tentative = std::mem::take(&mut self.scene.tentative);
        let gates = Vec::from_iter(tentative.iter().enumerate().map(|(place, track)| {
            tentative.get(place + 2).into_iter().for_each(|next| next.belief.covariance.prefetch());
            (track.existence, index.gate([(1.0, &track.belief)]))
        }));
        let (mut is_taken, known) =
            (vec![false; self.detections.len()], self.scene.confirmed.len());
        for (track, verdict) in tentative.iter_mut().zip(judge(&gates, self.detections.len())) {
            track.existence = verdict.existence;
            if let Some(chosen) = verdict.chosen {
                is_taken[chosen.detection] = true;
                self.update_tentative(track, chosen.detection, verdict.is_contested, shown);
            }
        }
        self.scene.tentative = tentative;
        if self.scene.confirmed.len() > known {
            self.scene.confirmed.sort_by(|a, b| a.name.cmp(&b.name));
        }
        is_taken
    }

    /// A track that this confirms is left with no existence.
    fn update_tentative(
        &mut self,
        track: &mut Tentative,
        detection: usize,
        is_contested: bool,
        shown: &mut Places,
    ) {
        let (model, sensor, reading) =
            (self.model, self.sensor, self.detections.reading(detection));
        let mut belief = track.belief.clone();
        let observation =
            Measurement { model, sensor, reading: &reading, prior: &track.belief, inputs: &[] }
                .observe(&belief);
        observation.into_iter().for_each(|observation| _ = observation.correct(model, &mut belief));
        let position = position_of(self.tracking, &belief.mean);
        if shown.is_near(&position) {
            track.existence = 0.0;
        } else if !self.is_ready(track.existence, &belief)
            || self.detections.birth(detection).is_none()
        {
            track.belief = belief;
        } else if self.scene.confirmed.len() >= self.tracking.limit {
            track.belief = belief;
            self.scene.sensors[sensor].tally.surplus += 1;
        } else {
            let mut confirmed = Confirmed::new(model, self.time, track);
            confirmed.absorb(model, sensor, reading, is_contested);
            self.association.confirmed.push((confirmed.name.clone(), belief));
            self.scene.confirmed.push(confirmed);
            shown.add(position);
            track.existence = 0.0;
        }
    }

    fn is_ready(&self, existence: f64, belief: &Gaussian) -> bool {
        let context =
            Context::new(&belief.mean[..self.model.declared()], self.model.elapsed(self.time));
        existence >= self.tracking.confirm
            && self
                .tracking
                .confirm_within
                .iter()
                .all(|region| region.probability(context, belief) >= WITHIN)
    }

    /// Keeps the likeliest, and among equals the oldest.
    fn limit_tentative(&mut self) {
        let (tentative, most) =
            (&mut self.scene.tentative, self.tracking.limit.saturating_mul(TENTATIVE_RATIO));
        if tentative.len() > most {
            tentative.sort_by(|a, b| b.existence.total_cmp(&a.existence));
            tentative
                .drain(most..)
                .for_each(|track| self.scene.sensors[track.origin.0].tally.surplus += 1);
        }
    }
}

/// Positions, for asking whether one is within the tracks' separation.
struct Places {
    separation: f64,
    /// Each tree has under half the positions of the one before, so that adding one is cheap.
    trees: Vec<(KdTree, Vec<Vector>)>,
}

impl Places {
    fn new(tracking: &Tracking, positions: &[Vector]) -> Self {
        let mut places = Self { separation: tracking.separation, trees: Vec::new() };
        places.plant(positions.into());
        places
    }

    fn plant(&mut self, positions: Vec<Vector>) {
        if let Some(first) = positions.first().filter(|_| self.separation > 0.0) {
            let tree = KdTree::new((0..positions.len()).collect(), first.len(), |id, axis| {
                positions[id][axis]
            });
            self.trees.push((tree, positions));
        }
    }

    fn add(&mut self, position: Vector) {
        let mut positions = vec![position];
        while let Some((_, more)) = self.trees.pop_if(|(_, own)| own.len() <= 2 * positions.len()) {
            positions.extend(more);
        }
        self.plant(positions);
    }

    fn is_near(&self, position: &[f64]) -> bool {
        self.trees.iter().any(|(tree, _)| {
            let bounds = Vec::from_iter(
                position.iter().map(|own| (own - self.separation, own + self.separation)),
            );
            !tree.all_within(&bounds, |_, other| {
                other.iter().zip(position).map(|(a, b)| (a - b).powi(2)).sum::<f64>()
                    >= self.separation.powi(2)
            })
        })
    }
}
