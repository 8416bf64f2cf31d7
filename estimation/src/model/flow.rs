//! The differential equations of continuous dynamics: ẋ = f(x, u, t), Φ̇ = FΦ and Q̇ = FQ + QFᵀ + W,
//! with F = ∂f/∂x.

use super::{
    Dynamics,
    inputs::Forcing,
    layout::Layout,
    mapping::Evaluation,
    runge_kutta::{Equation, Failure, integrate},
};
use crate::{
    Context, Gaussian, Matrix, Transition, Vector,
    algebra::{LANES, Lanes, Portable, Processor, Row, array_of, with_processor},
    formula::Extent,
};

/// The error of a step, as a share of each number's size, where the result should be exact.
const EXACT_TOLERANCE: f64 = 1e-9;
/// The error of a step, in standard deviations of the estimate, where that is linearised anyway.
const NOISE_TOLERANCE: f64 = 1e-5;
/// Seconds in the first step of dynamics that depend on t, so that it cannot jump over a feature.
const FIRST_VARYING_STEP: f64 = 0.05;
/// Seconds in the first step of other dynamics.
const FIRST_STEP: f64 = 0.5;

/// Where a path starts, and what drives it.
#[derive(Clone, Copy)]
pub(super) struct Path<'a> {
    pub dynamics: &'a Dynamics,
    pub forcing: &'a Forcing<'a>,
    /// t at its start.
    pub start: f64,
    pub span: f64,
}

impl Path<'_> {
    /// Where it ends, from x = `point`.
    pub fn end(self, point: &Vector) -> Option<Vector> {
        let evaluation = self.dynamics.mapping.evaluation(Extent::Values);
        let mut equation = StateEquation { path: self, states: point.len(), evaluation };
        let mut end = point.clone().resized(point.len().next_multiple_of(LANES));
        integrate(Portable, &mut equation, end.as_chunks_mut().0, self.span).ok()?;
        Some(end.resized(point.len()))
    }

    /// Φ and Q along it from x = `point`, with its end as the offset.
    ///
    /// Nonlinear dynamics are integrated only as accurately as the `covariance` at the start
    /// warrants. Random matrices scale their noise by the second moment of `prior`.
    pub fn transition(
        self,
        point: &Vector,
        covariance: &Matrix,
        prior: &Gaussian,
    ) -> Result<Transition, Failure> {
        let dynamics = self.dynamics;
        if dynamics.mapping.is_linear()
            || !dynamics.noise.is_constant()
            || !dynamics.matrix_noise.is_empty()
        {
            return self.integrated_transition(point, None, prior);
        }
        let quick = (!dynamics.inputs.is_empty())
            .then(|| self.midpoint_transition(point, covariance))
            .flatten();
        quick.map_or_else(|| self.integrated_transition(point, Some(covariance), prior), Ok)
    }

    /// The same by adaptive steps, whose errors are judged beside `covariance`, or else beside the numbers' sizes.
    pub(super) fn integrated_transition(
        self,
        point: &Vector,
        covariance: Option<&Matrix>,
        prior: &Gaussian,
    ) -> Result<Transition, Failure> {
        let (dynamics, is_random) = (self.dynamics, !self.dynamics.matrix_noise.is_empty());
        let extent =
            if self.forcing.is_noisy() { Extent::GivenJacobian } else { Extent::StateJacobian };
        let layout = Layout::new(point.len());
        let mut equation = TransitionEquation {
            path: self,
            layout,
            evaluation: dynamics.mapping.evaluation(extent),
            covariance,
            centered_prior: is_random.then(|| Gaussian {
                mean: &prior.mean - point,
                covariance: prior.covariance.clone(),
            }),
            noise: Matrix::default(),
        };
        let mut value = layout.initial(point);
        if !equation.has_varying_noise() {
            equation.noise =
                equation.noise_at(self.start, &value).ok_or(Failure::Undefined(0.0))?;
        }
        with_processor!(own => integrate(own, &mut equation, value.as_chunks_mut().0, self.span))?;
        Ok(layout.transition(&value))
    }

    pub(super) fn context<'a>(&'a self, state: &'a [f64], elapsed: f64) -> Context<'a> {
        Context::new(state, self.start + elapsed).with_given(self.forcing.values)
    }

    fn first_step(&self) -> f64 {
        if self.dynamics.uses_time() { FIRST_VARYING_STEP } else { FIRST_STEP }
    }
}

/// ẋ = f(x, u, t) alone.
struct StateEquation<'a> {
    path: Path<'a>,
    states: usize,
    evaluation: Evaluation<'a>,
}

impl Equation for StateEquation<'_> {
    fn rate(&mut self, _: impl Processor, time: f64, state: &[Lanes], rate: &mut [Lanes]) -> bool {
        let context = self.path.context(&state.as_flattened()[..self.states], time);
        let (rate, padding) = rate.as_flattened_mut().split_at_mut(self.states);
        self.evaluation.run(context, rate);
        padding.fill(0.0);
        true
    }

    fn relative_error(&self, before: &[f64], after: &[f64], error: &[f64]) -> f64 {
        error_beside_size(before, after, error, 1e-9) / EXACT_TOLERANCE
    }

    fn first_step(&self) -> f64 {
        self.path.first_step()
    }

    fn is_tolerant(&self) -> bool {
        false
    }
}

struct TransitionEquation<'a> {
    path: Path<'a>,
    layout: Layout,
    evaluation: Evaluation<'a>,
    /// The estimate's covariance at the start, if errors are judged beside it.
    covariance: Option<&'a Matrix>,
    /// The prior less the path's start, if a random matrix needs it.
    centered_prior: Option<Gaussian>,
    /// [`TransitionEquation::noise_at`] the last stage. Most dynamics have the same at all.
    noise: Matrix,
}

impl Equation for TransitionEquation<'_> {
    #[inline(always)]
    fn rate(
        &mut self,
        own: impl Processor,
        elapsed: f64,
        value: &[Lanes],
        rate: &mut [Lanes],
    ) -> bool {
        let (layout @ Layout { states, padded }, path) = (self.layout, self.path);
        let context = path.context(&value.as_flattened()[..states], elapsed);
        if self.has_varying_noise() {
            let Some(noise) = self.noise_at(context.time, value.as_flattened()) else {
                return false;
            };
            self.noise = noise;
        }
        rate.fill([0.0; LANES]);
        self.evaluation.run(context, &mut rate.as_flattened_mut()[..states]);
        let vectors = padded / LANES;
        self.evaluation.for_each_slope(
            #[inline(always)]
            |row, column, slope| {
                let target = &mut rate[(1 + 2 * row) * vectors..][..2 * vectors];
                let source = &value[(1 + 2 * column) * vectors..][..2 * vectors];
                for (target, source) in target.iter_mut().zip(source) {
                    (Row::<LANES, _>::load(own, target) + slope * Row::load(own, source))
                        .store(target);
                }
            },
        );
        layout.add_transpose(own, rate, self.noise.as_slice().as_chunks().0);
        let rate = rate.as_flattened_mut();
        path.forcing
            .for_each_noise(&self.evaluation, |i, j, term| rate[layout.noise_index(i, j)] += term);
        true
    }

    #[inline(always)]
    fn relative_error(&self, before: &[f64], after: &[f64], error: &[f64]) -> f64 {
        match self.covariance {
            Some(covariance) => self.error_beside_noise(covariance, after, error) / NOISE_TOLERANCE,
            None => self.error_beside_sizes(before, after, error) / EXACT_TOLERANCE,
        }
    }

    fn first_step(&self) -> f64 {
        self.path.first_step()
    }

    fn is_tolerant(&self) -> bool {
        self.covariance.is_some()
    }
}

impl TransitionEquation<'_> {
    #[inline(always)]
    fn has_varying_noise(&self) -> bool {
        !self.path.dynamics.noise.is_constant() || self.centered_prior.is_some()
    }

    /// [`Forcing::process_noise`] with padded rows.
    fn noise_at(&self, time: f64, value: &[f64]) -> Option<Matrix> {
        let moved = |prior: &Gaussian| prior.predicted(&self.layout.transition(value));
        let prior = self.centered_prior.as_ref().map(moved);
        let noise = self.path.forcing.process_noise(self.path.dynamics, time, prior)?;
        Some(noise.resized(self.layout.states, self.layout.padded))
    }

    /// The largest error, with each state in units of its standard deviation σ: δxᵢ/σᵢ, δΦᵢⱼσⱼ/σᵢ and
    /// δQᵢⱼ/σᵢσⱼ. A state that is known exactly or hardly at all is judged by its size instead.
    #[inline(always)]
    fn error_beside_noise(&self, covariance: &Matrix, after: &[f64], error: &[f64]) -> f64 {
        let layout @ Layout { states, padded } = self.layout;
        let largest = after[..states].iter().fold(1e-9, |largest, x| x.abs().max(largest));
        let mut scales = Vector::zeros(2 * padded);
        let (deviations, reciprocals) = scales.split_at_mut(padded);
        let mut worst = 0.0f64;
        for i in 0..states {
            let size = after[i].abs() + 1e-3 * largest;
            let variance = covariance[(i, i)] + after[layout.noise_index(i, i)];
            deviations[i] =
                variance.abs().sqrt().max(size * EXACT_TOLERANCE / NOISE_TOLERANCE / 1e3);
            reciprocals[i] = 1.0 / deviations[i];
            let floor = size * EXACT_TOLERANCE / NOISE_TOLERANCE;
            worst = worst.max(error[i].abs() / deviations[i].clamp(floor, size));
        }
        let rows = layout.rows(after).zip(layout.rows(error));
        for (i, ((matrix, _), (of_matrix, of_noise))) in rows.enumerate() {
            // Sums bound the largest term, and need no comparisons.
            let spread = weighted_size(matrix, deviations).max(deviations[i]);
            worst = worst
                .max(weighted_size(of_matrix, deviations) / spread)
                .max(weighted_size(of_noise, reciprocals) * reciprocals[i]);
        }
        worst
    }

    /// The largest error, with x, Φ and Q each held to their own scale.
    fn error_beside_sizes(&self, before: &[f64], after: &[f64], error: &[f64]) -> f64 {
        let [before, after, error] =
            [before, after, error].map(|value| self.layout.transition(value));
        let matrix = error_beside_size(
            before.matrix.as_slice(),
            after.matrix.as_slice(),
            error.matrix.as_slice(),
            1e-6,
        );
        let offset = error_beside_size(&before.offset, &after.offset, &error.offset, 1e-9);
        // A covariance is small or large beside the variances of its two states.
        let variances = after.noise.diagonal();
        let negligible = 1e-6 * variances.iter().fold(1e-30, |a, b| b.max(a));
        let scales: Vector =
            variances.iter().map(|variance| (variance.abs() + negligible).sqrt()).collect();
        let rows = scales.iter().enumerate().flat_map(|(i, of_row)| {
            error
                .noise
                .row(i)
                .iter()
                .zip(scales.iter())
                .map(move |(gap, scale)| gap.abs() / (of_row * scale))
        });
        rows.fold(matrix.max(offset), f64::max)
    }
}

/// Σ |aⱼ|·wⱼ, for a padded row.
#[inline(always)]
fn weighted_size(row: &[f64], weights: &[f64]) -> f64 {
    let mut sums = [0.0; LANES];
    for (row, weights) in row.as_chunks::<LANES>().0.iter().zip(weights.as_chunks::<LANES>().0) {
        sums = array_of(|lane| sums[lane] + row[lane].abs() * weights[lane]);
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}

/// The largest error as a share of its number's size, or of a thousandth of the largest number's.
fn error_beside_size(before: &[f64], after: &[f64], error: &[f64], smallest: f64) -> f64 {
    let largest = before.iter().chain(after).fold(smallest, |a, b| a.max(b.abs()));
    (before.iter().zip(after).zip(error))
        .map(|((before, after), error)| {
            error.abs() / (after.abs().max(before.abs()) + 1e-3 * largest)
        })
        .fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Formula, Function, Mapping, Operator,
        model::{exponential::Exponential, inputs::GivenNoise},
    };

    fn integrated(
        dynamics: &Dynamics,
        span: f64,
        belief: &Gaussian,
        is_tolerant: bool,
    ) -> Transition {
        let forcing = Forcing { values: &[], noise: &GivenNoise::default(), extra_noise: None };
        let path = Path { dynamics, forcing: &forcing, start: 0.0, span };
        let covariance = is_tolerant.then_some(&belief.covariance);
        path.integrated_transition(&belief.mean, covariance, belief).ok().unwrap()
    }

    #[test]
    fn linear_dynamics_of_every_size_end_where_their_exponential_does() {
        for size in 1..=13 {
            let drift =
                Matrix::from_fn(size, size, |i, j| 0.4 * ((7 * i + j * j + 1) as f64).sin());
            let noise = drift.mul_transpose(&drift).symmetrized();
            let belief = Gaussian { mean: drift.column(0), covariance: Matrix::identity(size) };
            let exact = Exponential::new(&drift, &Vector::zeros(size), &noise).over(0.7).unwrap();
            let dynamics = Dynamics::continuous(Mapping::matrix(drift), noise.into());

            let found = integrated(&dynamics, 0.7, &belief, false);
            assert_eq!(found.noise, found.noise.transpose());
            let miss = &found.offset - &exact.move_mean(&belief.mean);
            assert!(miss.iter().all(|gap| gap.abs() < 1e-8));
            assert!((found.matrix - &exact.matrix).largest() < 1e-8);
            assert!((found.noise - &exact.noise).largest() < 1e-8);
        }
    }

    #[test]
    fn a_turning_robot_is_predicted_within_a_ten_thousandth_of_a_standard_deviation() {
        // (v cos ψ, v sin ψ, ω, 0, 0)
        let along = |function| {
            let direction = Formula::unary(function, Formula::Variable(2));
            Formula::binary(Operator::Multiply, Formula::Variable(3), direction)
        };
        let mut formulas = vec![along(Function::Cos), along(Function::Sin), Formula::Variable(4)];
        formulas.resize(5, Formula::Number(0.0));
        let noise = Matrix::from_diagonal(&[1e-4, 1e-4, 1e-3, 0.01, 1.0]);
        let dynamics = Dynamics::continuous(Mapping::formulas(formulas), noise.into());
        for (span, rate) in
            [0.04, 0.13, 0.4, 3.0, 30.0].into_iter().flat_map(|span| [(span, 0.0), (span, 3.0)])
        {
            let belief = Gaussian {
                mean: [1.0, 2.0, 0.7, 0.4, rate].into(),
                covariance: Matrix::from_diagonal(&[2e-3, 2e-3, 0.05, 1e-4, 1e-3]),
            };
            let [(mean, covariance), (exact_mean, exact)] = [true, false].map(|is_tolerant| {
                let Transition { matrix, offset, noise } =
                    integrated(&dynamics, span, &belief, is_tolerant);
                (offset, matrix.sandwich_plus(&belief.covariance, &noise))
            });
            for i in 0..5 {
                assert!(
                    (mean[i] - exact_mean[i]).abs() < 1e-4 * exact[(i, i)].sqrt(),
                    "{span} {rate}"
                );
                assert!(
                    ((covariance[(i, i)] / exact[(i, i)]).sqrt() - 1.0).abs() < 1e-4,
                    "{span} {rate}"
                );
            }
        }
    }
}
