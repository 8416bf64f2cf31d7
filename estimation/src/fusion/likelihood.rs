//! How well a model's noises explain a set of readings.

use std::{
    collections::BTreeMap,
    f64::consts::{PI, TAU},
};

use statrs::function::gamma::ln_gamma;

use super::centralized::{Centralized, Gating};
use crate::{Cholesky, Gaussian, Matrix, Model, Observation, Reading, algebra::dot, limits};

/// An outlier's innovation is Cauchy, with this many times the standard deviation of a good one's.
const OUTLIER_SCALE: f64 = 5.0;

/// A reading in a batch costs a hundred others, and absurd noises would keep the filter in one for good. So
/// at most so many readings are solved that way,
const BATCH_CREDIT: f64 = 32.0;
/// and so many more for each target,
const BIRTH_CREDIT: f64 = 16.0;
/// and this share of all.
const BATCH_SHARE: f64 = 0.01;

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
    filtered(model, readings, contamination, |_, _| (), |innovation, (), _, _| innovation)
}

/// An [`Innovation`], with all that tests of a model need to know of it.
pub struct Residual<'a> {
    /// What [`innovations`] gives.
    pub innovation: Innovation,
    /// The reading that it is of.
    pub reading: &'a Reading,
    /// For each component that was read and could be predicted: its index, ν and its variance.
    pub misses: Vec<(usize, f64, f64)>,
    /// The estimate after it, followed by every error state.
    pub estimate: Gaussian,
}

/// [`innovations`] in full.
pub fn residuals<'a>(
    model: &'a Model,
    readings: impl IntoIterator<Item = &'a (usize, Reading)> + 'a,
    contamination: f64,
) -> impl Iterator<Item = Residual<'a>> + 'a {
    let misses = |filter: &Centralized, observation: Option<&Observation>| {
        let Observation { residual, matrix, noise, .. } =
            observation.filter(|_| !filter.is_ambiguous())?;
        let variances = (matrix.sandwich(&filter.belief.covariance) + noise).diagonal();
        let each = (0..residual.len())
            .map(|component| (component, residual[component], variances[component]));
        Some(Vec::from_iter(each.filter(|(.., variance)| *variance > 0.0)))
    };
    filtered(model, readings, contamination, misses, |innovation, misses, reading, filter| {
        let mut estimate = filter.belief.clone();
        model.pad(&mut estimate, model.full_size());
        Residual { innovation, reading, misses: misses.unwrap_or_default(), estimate }
    })
}

/// Looks at the filter `before` each update, and gives what `after` makes of that.
fn filtered<'a, Seen, Item>(
    model: &'a Model,
    readings: impl IntoIterator<Item = &'a (usize, Reading)> + 'a,
    contamination: f64,
    before: impl Fn(&Centralized, Option<&Observation>) -> Seen + 'a,
    after: impl Fn(Innovation, Seen, &'a Reading, &Centralized) -> Item + 'a,
) -> impl Iterator<Item = Item> + 'a {
    let (mut filters, mut credit) = (BTreeMap::new(), BATCH_CREDIT);
    readings.into_iter().filter_map(move |(sensor, reading)| {
        model.check_reading(*sensor, reading).ok()?;
        let mut fresh = || {
            credit += BIRTH_CREDIT;
            Centralized::starting_at(model, model.birth(reading.time))
        };
        let filter = filters.entry(&reading.target).or_insert_with(&mut fresh);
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
        let seen = before(filter, observation.as_ref());
        let batch = (credit >= 1.0)
            .then(|| filter.acquire(model, *sensor, reading, observation.as_ref()))
            .flatten();
        credit += BATCH_SHARE - f64::from(batch.is_some());
        if batch.is_none() && filter.is_ambiguous() {
            *filter = filter.with_belief(filter.belief.clone());
        }
        let (nis, log_determinant) = match batch {
            Some(sums) => sums,
            None => update(model, filter, observation?, |nis| {
                mixture(nis, degrees as f64, contamination).1
            }),
        };
        let (log_density, outlier) = mixture(nis, degrees as f64, contamination);
        let log_likelihood = log_density - 0.5 * log_determinant;
        #[allow(deprecated, reason = "released programs read the field")]
        let innovation =
            Innovation { sensor: *sensor, innovation: nis, nis, degrees, log_likelihood, outlier };
        Some(after(innovation, seen, reading, filter))
    })
}

/// Updates with the gain scaled by the probability that the reading is sound. Gives the NIS and log det S.
fn update(
    model: &Model,
    filter: &mut Centralized,
    observation: Observation,
    outlier: impl Fn(f64) -> f64,
) -> (f64, f64) {
    let cross = &observation.matrix * &filter.belief.covariance;
    let spread = Matrix::from_fn(cross.rows(), cross.rows(), |i, j| {
        dot(cross.row(i), observation.matrix.row(j)) + observation.noise[(i, j)]
    });
    let factor = Cholesky::semidefinite(&spread);
    let nis = factor.squared_distance(&observation.residual).min(1e200);
    let gains = factor.solve(cross.clone()).scaled(1.0 - outlier(nis));
    if gains.largest() * observation.residual.iter().fold(0.0, |sum, own| sum + own.abs())
        <= limits::MAGNITUDE
        && gains.is_in_range()
    {
        filter.belief.shift_by_rows(&observation, &cross, &gains);
        model.wrap(&mut filter.belief.mean);
    }
    (nis, factor.log_determinant())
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
