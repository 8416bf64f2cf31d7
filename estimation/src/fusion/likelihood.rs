//! How well a model's noises explain a set of readings.

use std::{
    collections::BTreeMap,
    f64::consts::{PI, TAU},
};

use statrs::function::gamma::ln_gamma;

use super::centralized::{Centralized, Gating};
use crate::{Model, Observation, Reading, Update};

/// An outlier's innovation is Cauchy, with this many times the standard deviation of a good one's.
const OUTLIER_SCALE: f64 = 5.0;

/// What the centralized filter made of one reading.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Innovation {
    /// The index of the reading's sensor.
    pub sensor: usize,
    /// The former name of [`Innovation::nis`].
    #[deprecated(note = "use `nis`")]
    pub innovation: f64,
    /// The normalised innovation squared, νᵀS⁻¹ν.
    pub nis: f64,
    /// How many components were read: the degrees of freedom of the NIS.
    pub degrees: usize,
    /// The logarithm of the reading's density, given the readings before it.
    pub log_likelihood: f64,
    /// The probability that it is an outlier.
    pub outlier: f64,
}

/// The former name of [`Innovation`].
#[deprecated(note = "use `Innovation`")]
pub type Surprise = Innovation;

/// Filters readings that come in time order, each with its sensor, and ignores any gates. Each
/// target has a filter of its own. An input's readings drive the filter, and give no innovation.
///
/// A share `contamination` of the innovations is taken to be heavy-tailed rather than N(0, S),
/// and each update's gain is scaled by the probability that its reading is sound. So the sum of
/// the log-likelihoods is smooth in the noises, and outliers hardly move it.
pub fn innovations<'a>(
    model: &'a Model,
    readings: impl IntoIterator<Item = &'a (usize, Reading)> + 'a,
    contamination: f64,
) -> impl Iterator<Item = Innovation> + 'a {
    let mut filters = BTreeMap::new();
    readings.into_iter().filter_map(move |(sensor, reading)| {
        model.check_reading(*sensor, reading).ok()?;
        let fresh = || Centralized::starting_at(model, model.birth(reading.time));
        let filter = filters.entry(&reading.target).or_insert_with(fresh);
        if model.lifecycle().has_expired(filter.time, reading.time) {
            *filter = fresh();
        }
        if model.sensors()[*sensor].input().is_some() {
            filter.absorb(model, *sensor, reading, Gating::Ungated);
            return None;
        }
        filter.advance(model, reading.time);
        filter.include_errors_of(model, *sensor);
        let (observation, degrees) = (filter.observe(model, *sensor, reading), reading.degrees());
        let (nis, log_determinant) =
            match filter.acquire(model, *sensor, reading, observation.as_ref()) {
                Some(sums) => sums,
                None => update(model, filter, observation?, |nis| {
                    mixture(nis, degrees as f64, contamination).1
                }),
            };
        let (log_density, outlier) = mixture(nis, degrees as f64, contamination);
        let log_likelihood = log_density - 0.5 * log_determinant;
        #[allow(deprecated, reason = "released programs read the field")]
        Some(Innovation { sensor: *sensor, innovation: nis, nis, degrees, log_likelihood, outlier })
    })
}

/// Updates with the gain scaled by the probability that the reading is sound. Gives the NIS and log det S.
fn update(
    model: &Model,
    filter: &mut Centralized,
    observation: Observation,
    outlier: impl Fn(f64) -> f64,
) -> (f64, f64) {
    let mut after = filter.belief.clone();
    let step = observation.correct(model, &mut after);
    let (log_determinant, outlier) =
        (observation.innovation_log_determinant(&filter.belief), outlier(step.nis));
    if let Some(gain) = step.gain.filter(|_| outlier != 0.0) {
        after =
            Update { gain: gain.scaled(1.0 - outlier), observation }.apply(model, &filter.belief);
    }
    if after.is_in_range() {
        filter.belief = after;
    }
    (step.nis, log_determinant)
}

/// The log density of a whitened innovation of squared length d in m dimensions under
/// (1 − ε)·N(0, I) + ε·Cauchy(0, s²I), and the second term's share of it.
fn mixture(d: f64, m: f64, contamination: f64) -> (f64, f64) {
    let sound = (1.0 - contamination).ln() - 0.5 * (d + m * TAU.ln());
    if contamination == 0.0 {
        return (sound, 0.0);
    }
    let power = 0.5 * (m + 1.0);
    let heavy_tailed = contamination.ln() + ln_gamma(power)
        - power * (PI * (1.0 + d / OUTLIER_SCALE.powi(2))).ln()
        - m * OUTLIER_SCALE.ln();
    let total = sound.max(heavy_tailed) + (-(sound - heavy_tailed).abs()).exp().ln_1p();
    (total, (heavy_tailed - total).exp())
}
