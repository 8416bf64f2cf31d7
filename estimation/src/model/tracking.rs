//! The settings for following targets whose detections have no names.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erfc;

use super::{Mapping, Model, Sensor, validation::require};
use crate::{Cholesky, Context, Formula, Gaussian, algebra::dot, limits};

/// A limit this many standard deviations away is surely met, or surely not.
const CERTAIN: f64 = 6.0;

/// How tracks are born, confirmed, hidden and dropped. A track's *existence* is the probability that it
/// follows a real target.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tracking {
    /// The indices of the states that say where a target is. A new track takes them from its first
    /// detection, and the other states from the prior.
    pub position: Vec<usize>,
    /// The expected number of targets that have no track, per unit of the position's volume.
    pub birth_density: f64,
    /// The seconds for which a target exists, on average.
    pub lifetime: f64,
    /// The existence at which a track is confirmed, and gets its name.
    pub confirm: f64,
    /// Below this a confirmed track has no estimate, though it may come back.
    pub hide: f64,
    /// Below this it is forgotten.
    pub drop: f64,
    /// No track starts, or is confirmed, within this distance of one that is shown.
    pub separation: f64,
    /// A track is confirmed only once it is likely to be in this region of the state.
    pub confirm_within: Option<Region>,
    /// How many confirmed tracks there may be.
    pub limit: usize,
}

impl Tracking {
    /// The default settings beside these two.
    pub fn new(position: Vec<usize>, birth_density: f64) -> Self {
        Self {
            position,
            birth_density,
            lifetime: 100.0,
            confirm: 0.95,
            hide: 0.5,
            drop: 0.001,
            separation: 0.0,
            confirm_within: None,
            limit: 10_000,
        }
    }
}

/// How a sensor detects targets, and what else it detects.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Detector {
    /// The probability that a scan has a detection of a target in view.
    pub probability: f64,
    /// The expected false detections of one scan, per unit of the reading's volume.
    pub clutter_density: f64,
    /// Where it sees targets. `None` for everywhere.
    pub field_of_view: Option<Region>,
    /// `None` if its clutter is the same everywhere.
    pub clutter_map: Option<ClutterMap>,
}

impl Detector {
    /// The share of true detections that pass the gate, unless the sensor states its own.
    pub(super) const GATE: f64 = 0.9999;

    /// One that sees everywhere, and learns no map.
    pub fn new(probability: f64, clutter_density: f64) -> Self {
        Self { probability, clutter_density, field_of_view: None, clutter_map: None }
    }
}

/// How to learn where a sensor's false detections recur.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClutterMap {
    /// The side of a cell, in the position's units.
    pub cell: f64,
    /// The seconds in which a detection fades by a factor of e.
    pub memory: f64,
    /// The seconds before a detection enters the map, in which a new target can be confirmed.
    pub delay: f64,
}

impl ClutterMap {
    /// Coordinates that a map can have.
    pub const COORDINATES: usize = 3;

    /// A map that remembers for a minute, after three seconds.
    pub fn new(cell: f64) -> Self {
        Self { cell, memory: 60.0, delay: 3.0 }
    }
}

/// The states at which each of some formulas is between its two limits.
#[derive(Clone, Debug)]
pub struct Region {
    pub(super) mapping: Mapping,
    pub(super) limits: Vec<(f64, f64)>,
}

impl Region {
    /// Each formula comes with its least and its greatest value, which may be infinite.
    pub fn new(conditions: impl IntoIterator<Item = (Formula, (f64, f64))>) -> Self {
        let (formulas, limits) = conditions.into_iter().unzip();
        Self { mapping: Mapping::formulas(formulas), limits }
    }

    /// Whether it holds the context's state.
    pub fn contains(&self, context: Context) -> bool {
        let values = self.mapping.evaluate(context);
        values.iter().zip(&self.limits).all(|(value, (low, high))| (low..=high).contains(&value))
    }

    /// Π Φ((max − g)/σ) − Φ((min − g)/σ), with σ² = ∇g P ∇gᵀ for each formula g. The context's state is
    /// the belief's mean.
    pub(crate) fn probability(&self, context: Context, belief: &Gaussian) -> f64 {
        let (values, slopes) = self.mapping.evaluate_with_jacobian(context);
        let within = |(row, (low, high)): (usize, &(f64, f64))| {
            let slope = slopes.row(row);
            let terms = slope
                .iter()
                .enumerate()
                .map(|(i, own)| own * dot(slope, &belief.covariance.row(i)[..slope.len()]));
            // A distance has no slope where it is zero.
            let deviation = terms.sum::<f64>().max(f64::MIN_POSITIVE).sqrt();
            let below = |limit: f64| match (limit - values[row]) / deviation {
                score if score.abs() < CERTAIN => 0.5 * erfc(-score / SQRT_2),
                score => f64::from(score > 0.0),
            };
            below(*high) - below(*low)
        };
        self.limits.iter().enumerate().map(within).product()
    }

    fn fits(&self, states: usize, given: usize) -> bool {
        let mut variables =
            self.mapping.as_formulas().into_iter().flatten().flat_map(Formula::variables);
        variables.all(|state| state < states)
            && self.mapping.givens().last() < Some(&given)
            && self.limits.iter().all(|(low, high)| low < high)
    }
}

fn is_positive(value: f64) -> bool {
    (limits::INPUT_MAGNITUDE.recip()..=limits::INPUT_MAGNITUDE).contains(&value)
}

impl Model {
    /// `None` unless its sensors report scans.
    pub fn tracking(&self) -> Option<&Tracking> {
        self.estimator.tracking.as_ref()
    }

    /// Whether it has named targets or tracks.
    pub fn has_many_targets(&self) -> bool {
        self.targets().is_some() || self.tracking().is_some()
    }

    /// Whether a sensor's detections may start tracks. A bearing has too few values to say where a target is.
    pub fn starts_tracks(&self, sensor: usize) -> bool {
        self.tracking()
            .is_some_and(|tracking| self.sensors[sensor].size() >= tracking.position.len())
    }

    pub(super) fn check_tracking(&self) -> Result<(), String> {
        let Some(tracking) = self.tracking() else {
            let has_none = self.sensors.iter().all(|sensor| sensor.detector.is_none());
            return require(has_none, || "a sensor reports scans, which needs tracks".into());
        };
        require(self.targets().is_none(), || "tracks cannot be used with named targets".into())?;
        require(!self.has_inputs(), || {
            "tracks cannot be used with inputs, which would have to name them".into()
        })?;
        self.require_plain_filters("tracks")?;
        let Tracking { position, confirm, hide, drop, .. } = tracking;
        let fits = position.is_sorted_by(|a, b| a < b)
            && position.last().is_some_and(|&last| last < self.declared());
        require(fits, || "the tracks' position must be some of the states, each once".into())?;
        require(0.0 < *drop && drop <= hide && hide <= confirm && *confirm < 1.0, || {
            "the tracks need 0 < drop ≤ hide ≤ confirm < 1".into()
        })?;
        let is_usable = is_positive(tracking.birth_density)
            && is_positive(tracking.lifetime)
            && (0.0..=limits::INPUT_MAGNITUDE).contains(&tracking.separation)
            && tracking.confirm_within.iter().all(|region| region.fits(self.declared(), 0));
        require(is_usable, || {
            "the tracks' birth density, lifetime, separation or region is out of range".into()
        })?;
        require((0..self.sensors.len()).any(|sensor| self.starts_tracks(sensor)), || {
            format!(
                "no sensor can start a track: that takes {} values, one per coordinate of the position",
                position.len()
            )
        })?;
        self.sensors.iter().try_for_each(|sensor| {
            self.check_detector(tracking, sensor)
                .map_err(|why| format!("in sensor `{}`, {why}", sensor.name))
        })
    }

    fn check_detector(&self, tracking: &Tracking, sensor: &Sensor) -> Result<(), String> {
        let detector = sensor
            .detector
            .as_ref()
            .ok_or("the detection probability and the clutter density are not given")?;
        let is_usable = detector.probability > 0.0
            && detector.probability <= 1.0
            && is_positive(detector.clutter_density);
        require(is_usable, || {
            "the detection probability or the clutter density is out of range".into()
        })?;
        let fits = detector
            .field_of_view
            .iter()
            .all(|region| region.fits(self.declared(), sensor.known.len()));
        require(fits, || "the field of view does not fit the states and the known values".into())?;
        let is_noisy = sensor.noise.constant.iter().all(|noise| Cholesky::new(noise).is_some());
        require(is_noisy, || "the noise is singular, so that a detection has no density".into())?;
        let Some(map) = detector.clutter_map else { return Ok(()) };
        require(
            is_positive(map.cell) && is_positive(map.memory) && (0.0..=60.0).contains(&map.delay),
            || {
                "the clutter map needs a cell and a memory above zero, and a delay of 0 to 60 s"
                    .into()
            },
        )?;
        require(tracking.position.len() <= ClutterMap::COORDINATES.min(sensor.size()), || {
            "a clutter map needs detections that fix a position, of at most three coordinates"
                .into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Matrix;

    #[test]
    fn an_edge_is_as_soft_as_the_estimate_is_vague() {
        let region = Region::new([(Formula::Variable(0), (f64::NEG_INFINITY, 10.0))]);
        let inside = |mean: f64, variance| {
            let belief =
                Gaussian { mean: [mean].into(), covariance: Matrix::from_diagonal(&[variance]) };
            region.probability(Context::new(&[mean], 0.0), &belief)
        };
        assert!((inside(8.0, 4.0) - 0.841_344_746).abs() < 1e-8);
        assert_eq!([inside(9.0, 0.0), inside(11.0, 0.0), inside(10.0, 1.0)], [1.0, 0.0, 0.5]);
    }
}
