//! What a sensor's readings are like by themselves, with no model of the state.

use std::collections::BTreeMap;

use millman_estimation::Reading;

use crate::recording::Recording;

/// Readings are taken to be rounded to a grid if this share of them repeat the one before.
const REPEATS: f64 = 0.1;

/// One sensor's readings.
pub(crate) struct Series {
    /// The usual seconds from one reading of a target to the next.
    pub interval: Option<f64>,
    /// One per component.
    pub components: Vec<Steps>,
}

/// How one component changes from each reading to the next.
#[derive(Clone, Default)]
pub(crate) struct Steps {
    pub count: usize,
    /// Their root mean square.
    pub size: f64,
    /// The spacing of the grid that the values are rounded to, or zero.
    pub quantum: f64,
    /// The usual variance of the readings that bring their own.
    pub own_noise: Option<f64>,
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), own| (sum + own, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// Each reading but a target's first, after the one before it of the same target.
pub(crate) fn neighbours<'a>(
    readings: impl IntoIterator<Item = &'a Reading>,
) -> Vec<(&'a Reading, &'a Reading)> {
    let mut last = BTreeMap::new();
    readings
        .into_iter()
        .filter_map(|reading| Some((last.insert(&reading.target, reading)?, reading)))
        .collect()
}

impl Series {
    /// One per sensor.
    pub fn all(recording: &Recording) -> Vec<Self> {
        (0..recording.model.sensors().len()).map(|sensor| Self::of(recording, sensor)).collect()
    }

    fn of(recording: &Recording, index: usize) -> Self {
        let (sensor, pairs) =
            (&recording.model.sensors()[index], neighbours(recording.readings_of(index)));
        let steps = |k: usize| {
            let step = |(before, after): &(&Reading, &Reading)| {
                let mut change = &after.values - &before.values;
                sensor.wrap(&mut change);
                (before.has(k) && after.has(k)).then(|| change[k].abs())
            };
            let steps = Vec::from_iter(pairs.iter().filter_map(step));
            let is_rounded =
                mean(steps.iter().map(|&step| f64::from(step == 0.0))) >= Some(REPEATS);
            let least = steps.iter().copied().filter(|&step| step > 0.0).reduce(f64::min);
            let own_noise = |reading: &Reading| {
                let of_covariance = || reading.covariance.as_ref().map(|own| own[(k, k)]);
                reading
                    .variances
                    .as_ref()
                    .map(|own| own[k])
                    .or_else(of_covariance)
                    .filter(|_| reading.has(k))
            };
            Steps {
                count: steps.len(),
                size: mean(steps.iter().map(|step| step * step)).unwrap_or(0.0).sqrt(),
                quantum: least.filter(|_| is_rounded).unwrap_or(0.0),
                own_noise: median(recording.readings_of(index).filter_map(own_noise)),
            }
        };
        let intervals = pairs.iter().map(|(before, after)| after.time.seconds_since(before.time));
        Self {
            interval: median(intervals.filter(|&own| own > 0.0)),
            components: (0..sensor.size()).map(steps).collect(),
        }
    }
}
