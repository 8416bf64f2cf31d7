//! How well a model's noises explain a set of readings.

use std::{
    collections::BTreeMap,
    f64::consts::{PI, TAU},
};

use statrs::function::gamma::ln_gamma;

use super::{
    NominalTrajectory,
    centralized::{Centralized, Gating},
};
use crate::{
    Gaussian, Model, Observation, Reading, Target, Vector,
    batch::{Batch, Solution},
};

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
    let mut pass =
        Pass::new(model, contamination, Vagueness::Batches { credit: BATCH_CREDIT, found: None });
    readings.into_iter().filter_map(move |(sensor, reading)| pass.innovation(*sensor, reading))
}

/// What [`innovations`] finds where it solves readings together.
pub fn nominal_trajectory(
    model: &Model,
    readings: &[(usize, Reading)],
    contamination: f64,
) -> NominalTrajectory {
    let mut found = NominalTrajectory::default();
    if !model.is_linear() {
        let vagueness = Vagueness::Batches { credit: BATCH_CREDIT, found: Some(&mut found) };
        let mut pass = Pass::new(model, contamination, vagueness);
        readings.iter().for_each(|(sensor, reading)| _ = pass.innovation(*sensor, reading));
    }
    found
}

/// As [`innovations`], with a nominal trajectory in place of the batches, and with `None` for each reading that gives none.
pub fn innovations_along<'a>(
    model: &'a Model,
    readings: &'a [(usize, Reading)],
    contamination: f64,
    nominal: &'a NominalTrajectory,
) -> impl Iterator<Item = Option<Innovation>> {
    let mut pass = Pass::new(model, contamination, Vagueness::Nominal { nominal, place: 0 });
    readings.iter().map(move |(sensor, reading)| pass.innovation(*sensor, reading))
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
    let mut pass =
        Pass::new(model, contamination, Vagueness::Batches { credit: BATCH_CREDIT, found: None });
    readings.into_iter().filter_map(move |(sensor, reading)| {
        let (innovation, misses, filter) = pass.absorb(*sensor, reading, misses)?;
        let mut estimate = filter.belief.clone();
        model.pad(&mut estimate, model.full_size());
        Some(Residual { innovation, reading, misses: misses.unwrap_or_default(), estimate })
    })
}

/// What a pass does where its estimate is too vague to linearise at.
enum Vagueness<'a> {
    /// It solves readings together, for as long as it has the credit, and may note what it has found.
    Batches { credit: f64, found: Option<&'a mut NominalTrajectory> },
    /// It linearises along a trajectory, and keeps its place in that.
    Nominal { nominal: &'a NominalTrajectory, place: usize },
}

/// One pass over some readings, with a filter for each target.
struct Pass<'a> {
    model: &'a Model,
    filters: BTreeMap<Target, Centralized>,
    mixture: Mixture,
    vagueness: Vagueness<'a>,
}

impl<'a> Pass<'a> {
    fn new(model: &'a Model, contamination: f64, vagueness: Vagueness<'a>) -> Self {
        Self {
            model,
            filters: BTreeMap::new(),
            mixture: Mixture::new(model, contamination),
            vagueness,
        }
    }

    /// Not generic, so that it is compiled with this crate's optimisation and not with its caller's.
    fn innovation(&mut self, sensor: usize, reading: &Reading) -> Option<Innovation> {
        self.absorb(sensor, reading, |_, _| ()).map(|(own, ..)| own)
    }

    /// Gives a reading's innovation, what was seen of its filter `before` the update, and that filter after it.
    fn absorb<Seen>(
        &mut self,
        sensor: usize,
        reading: &Reading,
        before: impl FnOnce(&Centralized, Option<&Observation>) -> Seen,
    ) -> Option<(Innovation, Seen, &Centralized)> {
        let (model, Reading { time, target, .. }) = (self.model, reading);
        model.check_reading(sensor, reading).ok()?;
        if self.filters.get(target).is_none_or(|own| model.lifecycle().has_expired(own.time, *time))
        {
            self.filters
                .insert(target.clone(), Centralized::starting_at(model, model.birth(*time)));
            if let Vagueness::Batches { credit, .. } = &mut self.vagueness {
                *credit += BIRTH_CREDIT;
            }
        }
        let filter = self.filters.get_mut(target)?;
        match &mut self.vagueness {
            Vagueness::Batches { .. } => drop(filter.advance(model, *time)),
            Vagueness::Nominal { nominal, place } => {
                let from =
                    model.has_nonlinear_dynamics().then(|| nominal.at(target, filter.time, place));
                filter.advance_along(model, *time, from.flatten())
            }
        }
        if model.sensors()[sensor].input().is_some() {
            filter.absorb(model, sensor, reading, Gating::Ungated);
            self.vagueness.note(model, target, filter);
            return None;
        }
        filter.include_errors_of(model, sensor);
        let nominal = self.vagueness.nominal_state(reading);
        let observation = observe(model, filter, (sensor, reading), nominal);
        let (seen, degrees) = (before(filter, observation.as_ref()), reading.degrees());
        let batch = self.vagueness.solve(model, filter, (sensor, reading), observation.as_ref());
        let (nis, log_determinant, (log_density, outlier)) = if let Some(sums) = batch {
            (sums.0, sums.1, self.mixture.at(sums.0, degrees))
        } else {
            let observation = observation.as_ref()?;
            let innovation = observation.innovation(model, &filter.belief);
            let statistics = observation.statistics(&filter.belief, &innovation);
            let (log_density, outlier) = self.mixture.at(statistics.nis, degrees);
            // A batch takes each reading whole. Even a thousandth of a vague prior would be too far off to linearise at.
            if outlier == 0.0 || nominal.is_some() {
                filter.belief.correct_unwrapped(
                    &observation.matrix,
                    &observation.noise,
                    &innovation,
                );
            } else {
                let share = 1.0 - outlier;
                filter.belief.correct_in_part(
                    observation,
                    &innovation,
                    statistics.covariance,
                    share,
                );
            }
            model.wrap(&mut filter.belief.mean);
            (statistics.nis, statistics.log_determinant, (log_density, outlier))
        };
        let log_likelihood = log_density - 0.5 * log_determinant;
        #[allow(deprecated, reason = "released programs read the field")]
        let innovation =
            Innovation { sensor, innovation: nis, nis, degrees, log_likelihood, outlier };
        Some((innovation, seen, filter))
    }
}

/// A reading made linear at a nominal state, or else about the filter's estimate.
fn observe(
    model: &Model,
    filter: &Centralized,
    (sensor, reading): (usize, &Reading),
    nominal: Option<&Vector>,
) -> Option<Observation> {
    let along = |state: &Vector| {
        let mut point = filter.belief.mean.clone();
        point[..state.len()].copy_from_slice(state);
        filter.measurement(model, sensor, reading).tangent(&point)
    };
    nominal.and_then(along).or_else(|| filter.observe(model, sensor, reading))
}

impl<'a> Vagueness<'a> {
    /// The state that stands in for a batch's solution.
    fn nominal_state(&mut self, reading: &Reading) -> Option<&'a Vector> {
        let Self::Nominal { nominal, place } = self else { return None };
        nominal.at(&reading.target, reading.time, place)
    }

    /// Takes a reading by a batch if it needs one and can have one, and then gives its NIS and log det S.
    fn solve(
        &mut self,
        model: &Model,
        filter: &mut Centralized,
        (sensor, reading): (usize, &Reading),
        observation: Option<&Observation>,
    ) -> Option<(f64, f64)> {
        let Self::Batches { credit, found } = self else { return None };
        let mut is_noted = false;
        let note_solution = |batch: &Batch, solution: &Solution| {
            let Some(found) = found else { return };
            let times = batch.entries.iter().map(|(_, own)| own.time);
            times
                .zip(solution.points())
                .for_each(|(time, state)| found.set(model, &reading.target, time, Some(state)));
            is_noted = true;
        };
        let sums = (*credit >= 1.0)
            .then(|| filter.acquire(model, sensor, reading, observation, note_solution))
            .flatten();
        *credit += BATCH_SHARE - f64::from(sums.is_some());
        if sums.is_none() && filter.is_ambiguous() {
            *filter = filter.with_belief(filter.belief.clone());
        }
        if !is_noted {
            self.note(model, &reading.target, filter);
        }
        sums
    }

    /// Between a batch's solutions, the filter's estimate is the best there is.
    fn note(&mut self, model: &Model, target: &Target, filter: &Centralized) {
        if let Self::Batches { found: Some(found), .. } = self {
            found.set(
                model,
                target,
                filter.time,
                filter.is_ambiguous().then_some(&filter.belief.mean),
            );
        }
    }
}

/// The density (1 − ε)·N(0, I) + ε·Cauchy(0, s²I) of a whitened innovation.
struct Mixture {
    /// For each dimension m, the logarithms of the two terms at zero.
    peaks: Vec<(f64, f64)>,
}

impl Mixture {
    fn new(model: &Model, contamination: f64) -> Self {
        let peaks = |dimension: usize| {
            let (m, power) = (dimension as f64, 0.5 * (dimension + 1) as f64);
            let heavy_tailed = ln_gamma(power) - power * PI.ln() - m * OUTLIER_SCALE.ln();
            ((1.0 - contamination).ln() - 0.5 * m * TAU.ln(), contamination.ln() + heavy_tailed)
        };
        let largest = model.sensors().iter().map(|sensor| sensor.size()).max().unwrap_or(0);
        Self { peaks: (0..=largest).map(peaks).collect() }
    }

    /// Its logarithm at the squared length d in m dimensions, and the second term's share of it.
    fn at(&self, d: f64, m: usize) -> (f64, f64) {
        let (sound, heavy_tailed) = (self.peaks[m].0 - 0.5 * d, self.peaks[m].1);
        if heavy_tailed == f64::NEG_INFINITY {
            return (sound, 0.0);
        }
        let heavy_tailed =
            heavy_tailed - 0.5 * (m + 1) as f64 * (1.0 + d / OUTLIER_SCALE.powi(2)).ln();
        let ratio = (-(sound - heavy_tailed).abs()).exp();
        let share = if heavy_tailed > sound { 1.0 } else { ratio } / (1.0 + ratio);
        (sound.max(heavy_tailed) + (1.0 + ratio).ln(), share)
    }
}
