//! What a scenario's tracks make of its scans: how often each sensor detects them, and what else it detects.

use millman_estimation::{
    Model, Reading,
    kernels::{Scene, density_of_points},
};

/// The detections of a few scans are pooled up to about this many. More would smear a view that moves.
const POOL: usize = 1000;
/// So few say nothing of the region that they come from.
const FEW: usize = 12;

/// One pass over the scans.
pub(crate) struct Census {
    pub sensors: Vec<Counts>,
    /// The detections of confirmed tracks, as readings of named targets. Each comes with its sensor.
    pub assigned: Vec<(usize, Reading)>,
    pub tracks: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Counts {
    pub scans: usize,
    pub detections: usize,
    /// The detections that confirmed tracks took,
    pub assigned: usize,
    /// and the scans that could have had one: Σ existence × the probability of being in view.
    pub chances: f64,
    /// Of the other detections.
    pub clutter_density: Option<f64>,
}

impl Counts {
    /// Laplace's rule, so that it is never 0 or 1. `None` if no track came into view for long.
    pub fn probability(&self) -> Option<f64> {
        (self.chances >= FEW as f64)
            .then(|| (self.assigned as f64 + 1.0) / (self.chances.max(self.assigned as f64) + 2.0))
    }
}

impl Census {
    pub fn of(model: &Model, readings: &[(usize, Reading)]) -> Self {
        let mut census = Self {
            sensors: vec![Counts::default(); model.sensors().len()],
            assigned: Vec::new(),
            tracks: 0,
        };
        let (mut scene, mut unclaimed) =
            (Scene::new(model, model.start()), vec![Vec::new(); model.sensors().len()]);
        for (sensor, scan) in
            readings.iter().filter(|(sensor, scan)| model.check_reading(*sensor, scan).is_ok())
        {
            let (association, counts, detections) = (
                scene.absorb(model, *sensor, scan),
                &mut census.sensors[*sensor],
                scan.detections(),
            );
            counts.scans += 1;
            counts.detections += detections.len();
            counts.assigned += association.assigned.len();
            counts.chances += association.expected
                / model.sensors()[*sensor].detector.as_ref().map_or(1.0, |own| own.probability);
            census.tracks += association.confirmed.len();
            unclaimed[*sensor].push(Vec::from_iter(
                association.unclaimed.iter().map(|&own| &detections[own].values[..]),
            ));
            for (track, detection) in association.assigned {
                let mut reading = scan.of_detection(&detections[detection]);
                reading.target = track;
                census.assigned.push((*sensor, reading));
            }
        }
        for (sensor, (counts, scans)) in census.sensors.iter_mut().zip(&unclaimed).enumerate() {
            // A clean sensor's few false detections are taken to be spread as all its detections are.
            let share = (counts.detections - counts.assigned + 1) as f64 / counts.detections as f64;
            counts.clutter_density =
                density(scans).or_else(|| Some(share * density_of_all(readings, sensor)?));
        }
        census
    }
}

/// The density of a sensor's detections, true and false.
pub(crate) fn density_of_all(readings: &[(usize, Reading)], sensor: usize) -> Option<f64> {
    let scans = readings.iter().filter(|(own, _)| *own == sensor);
    density(&Vec::from_iter(
        scans.map(|(_, scan)| Vec::from_iter(scan.detections().iter().map(|own| &own.values[..]))),
    ))
}

/// Points per scan and per unit of the volume that they occupy.
pub(crate) fn density(scans: &[Vec<&[f64]>]) -> Option<f64> {
    let count: usize = scans.iter().map(Vec::len).sum();
    let pools = scans
        .chunks(scans.len().div_ceil((count / POOL).max(1)).max(1))
        .map(|pool| (pool.len(), pool.concat()));
    let (mut points, mut volume) = (0.0, 0.0);
    for (scans, pool) in pools.filter(|(_, pool)| pool.len() >= FEW) {
        if let Some(density) = density_of_points(&pool) {
            (points, volume) =
                (points + pool.len() as f64, volume + (scans * pool.len()) as f64 / density);
        }
    }
    Some(points / volume).filter(|density| (1e-50..1e50).contains(density))
}
