//! Starting afresh from the recent readings, once the filter as a whole has lost the state.
//!
//! Large innovations alone do not show that: one sensor may lie, or two may conflict. It is shown when the
//! same readings agree with one another as soon as the estimate from before them is forgotten.

use std::sync::Arc;

use millman_records::{format1, stored_as};

use super::Centralized;
use crate::{Cholesky, Gaussian, Model, Reading, Sensor, batch::Batch, chi_square_quantile};

/// The sum of the readings' NIS that makes a restart worth trying.
const EVIDENCE: f64 = 150.0;

/// A reading with this NIS per value is far off.
const FAR_OFF: f64 = 9.0;

/// The readings must have this many values to spare, or they would fit anything.
const REDUNDANCY: f64 = 2.9;

/// They agree with one another at this level,
const CONFIDENCE: f64 = 0.999;

/// or if a restart lowers their sum of squares by this factor, since their noises may be understated.
const IMPROVEMENT: f64 = 100.0;

/// A restart waits for so many readings of every sensor, since a free path could pass through fewer of a liar's,
const READINGS_PER_SENSOR: usize = 3;

/// but for no more readings than that and this.
const READINGS: usize = 32;

/// The inputs' rows may make a batch this many times as long.
const INPUT_RATIO: usize = 32;

/// The variances are widened by this times the largest NIS, which covers the error with ten sigma to spare,
const WIDENING_RATIO: f64 = 100.0;

/// within limits that forget the past and leave some of a double's digits.
const WIDENING_RANGE: (f64, f64) = (1e4, 1e11);

/// The variance of an angle about which nothing is known, in squared radians.
const UNKNOWN_ANGLE: f64 = 3.3;

/// After each restart that fails, twice as many readings pass before the next is begun, up to 2¹⁰.
const LONGEST_PAUSE: u32 = 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Divergence {
    /// The readings since the filter began to misfit, or since the last pause.
    pub batch: Option<Batch>,
    /// The sum and the largest of their NIS.
    nis: (f64, f64),
    /// The sensor of each that was far off.
    far_off: Vec<usize>,
    /// How many readings the batch had when it was last solved.
    solved: usize,
    failures: u32,
    /// Readings that are still to pass before a batch is begun.
    pause: u32,
}

impl Centralized {
    /// Call it after each update, with its NIS.
    #[inline(always)]
    pub(super) fn watch_divergence(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        nis: f64,
    ) {
        if self.symptoms.observe(model, sensor, reading, nis) || self.divergence.is_some() {
            self.consider_restart(model, sensor, reading, nis);
        }
    }

    fn consider_restart(&mut self, model: &Model, sensor: usize, reading: &Reading, nis: f64) {
        let divergence = self.divergence.take();
        if !model.estimator().recovery
            || self.is_ambiguous()
            || self.suspects_a_fault()
            || self.symptoms.misfitting().next().is_none()
        {
            return;
        }
        let mut divergence = Arc::unwrap_or_clone(divergence.unwrap_or_default());
        if divergence.pause > 0 {
            divergence.pause -= 1;
        } else {
            let begin = || Batch::new(self.time, self.belief.clone(), self.inputs.clone());
            divergence.batch.get_or_insert_with(begin).push(sensor, reading);
            divergence.nis = (divergence.nis.0 + nis, divergence.nis.1.max(nis));
            let is_far_off = nis > FAR_OFF * reading.degrees() as f64;
            divergence.far_off.extend(is_far_off.then_some(sensor));
            if self.try_restart(model, &mut divergence) {
                return self.symptoms.forget_misfits();
            }
        }
        self.divergence = Some(divergence.into());
    }

    /// True if the filter has restarted.
    fn try_restart(&mut self, model: &Model, divergence: &mut Divergence) -> bool {
        let (Some(batch), (evidence, peak)) = (&divergence.batch, divergence.nis) else {
            return false;
        };
        let readings = batch.readings(model);
        let is_full = readings >= capacity(model);
        let has_read = |(index, sensor): (usize, &Sensor)| {
            sensor.outside
                || sensor.input().is_some()
                || sensor.is_retired_at(self.time)
                || batch.readings_of(index) >= READINGS_PER_SENSOR
        };
        let is_due = 4 * readings >= 5 * divergence.solved
            && model.sensors().iter().enumerate().all(has_read);
        // A few surprises among readings that fit are manoeuvres or outliers, from which it catches up by itself.
        let keeps_missing = |sensor| {
            let count = divergence.far_off.iter().filter(|&&own| own == sensor).count();
            count >= READINGS_PER_SENSOR && 3 * count >= 2 * batch.readings_of(sensor)
        };
        if evidence < EVIDENCE
            || !(is_due || is_full)
            || !self.symptoms.misfitting().any(keeps_missing)
        {
            if is_full {
                divergence.give_up();
            }
            return false;
        }
        let mut fresh = batch.clone();
        self.widen(model, &mut fresh.start, peak);
        divergence.solved = readings;
        match fresh.solve(model, self.prior()) {
            Some(solution) if solution.redundancy < REDUNDANCY && !is_full => {}
            Some(solution) => {
                let limit = chi_square_quantile(CONFIDENCE, solution.redundancy.ceil() as usize);
                let fits = solution.redundancy >= REDUNDANCY
                    && solution.cost() <= limit.max(evidence / IMPROVEMENT);
                let spread = Cholesky::semidefinite(
                    &(solution.belief.covariance.clone() + &self.belief.covariance),
                );
                let distance = spread
                    .squared_distance(&model.difference(&solution.belief.mean, &self.belief.mean));

                // A filter that has caught up by itself knows more than these few readings do.
                if fits && distance > chi_square_quantile(CONFIDENCE, self.belief.mean.len()) {
                    self.adopt(fresh, solution);
                    return true;
                }
                divergence.give_up();
            }
            None => divergence.give_up(),
        }
        false
    }

    /// Forgets what a belief knows. Nonlinear dynamics cannot be followed from a belief that knows nothing,
    /// so there the states that no misfitting sensor reads go back to the prior's variances.
    fn widen(&self, model: &Model, belief: &mut Gaussian, peak_nis: f64) {
        let factor = (WIDENING_RATIO * peak_nis).clamp(WIDENING_RANGE.0, WIDENING_RANGE.1);
        let is_read = |state| {
            self.symptoms.misfitting().any(|sensor| model.sensors()[sensor].mapping.reads(state))
        };
        for state in 0..model.declared() {
            let most = model
                .state()
                .turn(state)
                .map_or(f64::MAX, |turn| UNKNOWN_ANGLE * turn.radian().powi(2));
            if !model.has_nonlinear_dynamics() || is_read(state) {
                belief.covariance[(state, state)] +=
                    (factor * belief.covariance[(state, state)]).min(most);
            }
        }
        if model.has_nonlinear_dynamics() {
            let size = belief.mean.len();
            belief.covariance.add_scaled(1.0, &model.prior().covariance.resized(size, size));
        }
    }

    /// Takes an input's reading.
    pub(super) fn keep_for_restart(&mut self, model: &Model, sensor: usize, reading: &Reading) {
        let Some(divergence) =
            self.divergence.as_mut().filter(|divergence| divergence.batch.is_some())
        else {
            return;
        };
        let divergence = Arc::make_mut(divergence);
        match &mut divergence.batch {
            Some(batch) if batch.entries.len() < INPUT_RATIO * capacity(model) => {
                batch.push(sensor, reading)
            }
            _ => divergence.give_up(),
        }
    }
}

fn capacity(model: &Model) -> usize {
    READINGS + READINGS_PER_SENSOR * model.sensors().len()
}

impl Divergence {
    fn give_up(&mut self) {
        let pause = (1 << self.failures) - 1;
        *self = Self { failures: (self.failures + 1).min(LONGEST_PAUSE), pause, ..Self::default() };
    }
}

stored_as!(struct Divergence => format1::Divergence { batch, nis, far_off, solved, failures, pause });
