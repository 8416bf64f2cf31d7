//! Going downhill in steps that are uncorrelated and each about a standard error long.
//!
//! In such steps the cost is nearly round, so a few gradients do however many parameters there are. Far from the
//! minimum they are measured afresh for each move, as in Fisher's scoring. Near it, L-BFGS takes over.

use std::sync::Mutex;

use argmin::{
    core::{CostFunction, Error, Executor, Gradient},
    solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS},
};
use millman_estimation::{Cholesky, Matrix, Vector};
use rayon::prelude::*;

use super::minimise::{Axis, NEGLIGIBLE_GAIN, Objective, PROBE, Point, total};

/// A place is far from the minimum while a move gains this much,
const LARGE_GAIN: f64 = 5.0;
/// for at most so many moves.
const MOVES: usize = 20;
/// The most units by which the first try of such a move changes a parameter.
const LONGEST_MOVE: f64 = 2.0;
/// The steps of L-BFGS after which the parameters are scaled afresh.
const ITERATIONS: u64 = 20;
/// A line search is given up after so many tries without a gain.
const FRUITLESS_TRIES: u32 = 4;
/// L-BFGS may ask for the cost so many times.
const CALLS: u32 = 400;
/// The step for a derivative, in standard errors.
const STEP: f64 = 0.02;
/// The share of a measured correlation that is believed, which bounds how far a step is stretched.
const SHRINKAGE: f64 = 0.97;

/// What a look to both sides shows of one direction.
struct Profile {
    /// The axes that move.
    axes: Vec<usize>,
    /// The standard error, or less where the first step down a nearly straight slope would be over two units.
    scale: f64,
    /// Per that much.
    slope: f64,
    /// The slope of each term of the cost, less their mean. Its square length is the curvature per that much.
    scores: Vec<f64>,
}

impl Profile {
    fn new(objective: &Objective, (cost, place): &Point, axes: Vec<usize>) -> Self {
        let axis = objective.axes[axes[0]];
        let side = |sign: f64| {
            let mut place = place.clone();
            axes.iter().for_each(|&own| place[own] += sign * PROBE * axis.unit());
            (objective.terms)(&place)
        };
        let (above, below) = rayon::join(|| side(1.0), || side(-1.0));
        let slope = (total(&above) - total(&below)) / (2.0 * PROBE);
        let curvature = (total(&above) + total(&below) - 2.0 * cost) / (PROBE * PROBE);
        let scale = curvature.max(0.5 * slope.abs()).max(0.25).sqrt().recip();
        // A lag moves readings from one term to another, so its scores would be mostly jumps.
        let scores = match axis {
            Axis::Logarithm => scores(&above, &below, scale * curvature.max(0.0).sqrt()),
            Axis::Linear(_) => Vec::new(),
        };
        Self { axes, scale: scale * axis.unit(), slope: scale * slope, scores }
    }
}

/// The terms' differences less their mean, scaled to a length. There are none if they do not vary.
fn scores(above: &[f64], below: &[f64], length: f64) -> Vec<f64> {
    let differences = || above.iter().zip(below).map(|(above, below)| above - below);
    let mean = differences().sum::<f64>() / above.len() as f64;
    let factor = length / differences().map(|own| (own - mean).powi(2)).sum::<f64>().sqrt();
    differences().map(|own| factor * (own - mean)).take_while(|_| factor.is_finite()).collect()
}

/// The steps as the columns of a matrix, and the cost's slope along each.
///
/// The readings' scores are correlated as the Hessian H is (Berndt, Hall, Hall and Hausman, 1974), so H = LLᵀ costs
/// no further passes. The steps are the columns of L⁻ᵀ.
fn steps(objective: &Objective, from: &Point) -> (Matrix, Vec<f64>) {
    let is_needed =
        |axes: &Vec<usize>| axes.len() == 1 || objective.axes[axes[0]] != Axis::Logarithm;
    let directions = objective.directions().into_par_iter().filter(is_needed);
    let profiles: Vec<_> = directions.map(|axes| Profile::new(objective, from, axes)).collect();
    let hessian = Matrix::from_fn(profiles.len(), profiles.len(), |i, j| {
        let products = profiles[i].scores.iter().zip(&profiles[j].scores).map(|(a, b)| a * b);
        if i == j { 1.0 } else { SHRINKAGE * products.sum::<f64>() }
    });
    let factor = Cholesky::semidefinite(&hessian);
    let whitening = factor.solve(factor.lower().clone());
    let scaled = Matrix::from_fn(from.1.len(), profiles.len(), |axis, direction| {
        if profiles[direction].axes.contains(&axis) { profiles[direction].scale } else { 0.0 }
    });
    let slopes = Vector::from_iter(profiles.iter().map(|own| own.slope));
    (&scaled * &whitening, (&whitening.transpose() * &slopes).to_vec())
}

/// The best of a few lengths of Newton's move.
fn newton(objective: &Objective, from: Point, steps: &Matrix, slopes: &[f64]) -> Point {
    let (origin, uphill) = (Vector::from(&from.1[..]), steps * &Vector::from(slopes));
    let longest = uphill
        .iter()
        .zip(&objective.axes)
        .map(|(own, axis)| own.abs() / axis.unit())
        .fold(0.0, f64::max);
    let at = |length: f64| {
        let place = uphill.clone().scaled(-length * (LONGEST_MOVE / longest).min(1.0)) + &origin;
        (objective.value(&place), place.to_vec())
    };
    let (plain, double) = rayon::join(|| at(1.0), || at(2.0));
    let lengths = match () {
        () if double.0 < plain.0.min(from.0) => Some((3.0, 5.0)),
        () if plain.0 < from.0 => None,
        () => Some((0.4, 0.1)),
    };
    let others =
        lengths.map(|(first, second)| <[Point; 2]>::from(rayon::join(|| at(first), || at(second))));
    let tried = [plain, double].into_iter().chain(others.into_iter().flatten());
    tried.fold(from, |best, other| if other.0 < best.0 { other } else { best })
}

/// Moves for as long as that gains much. It also gives the steps and slopes there, if it has them.
pub(super) fn approach(
    objective: &Objective,
    mut best: Point,
) -> (Point, Option<(Matrix, Vec<f64>)>) {
    for _ in 0..MOVES {
        let ((steps, slopes), before) = (steps(objective, &best), best.0);
        if 0.5 * slopes.iter().map(|slope| slope * slope).sum::<f64>() < LARGE_GAIN {
            return (best, Some((steps, slopes)));
        }
        best = newton(objective, best, &steps, &slopes);
        if before - best.0 < LARGE_GAIN {
            break;
        }
    }
    (best, None)
}

/// The lowest place that it finds, and whether the slope there is nil.
pub(super) fn descend(objective: &Objective, from: Point) -> (Point, bool) {
    let (from, measured) = approach(objective, from);
    let (steps, slopes) = measured.unwrap_or_else(|| steps(objective, &from));
    let origin = vec![0.0; slopes.len()];
    let memory = Memory {
        last: (from.0, origin.clone()),
        slopes,
        best: from.clone(),
        fruitless: 0,
        calls: 0,
    };
    let descent =
        Descent { objective, origin: from.1[..].into(), steps, memory: Mutex::new(memory) };
    let solver = LBFGS::new(MoreThuenteLineSearch::new(), 10)
        .with_tolerance_cost(0.2 * NEGLIGIBLE_GAIN)
        .and_then(|solver| solver.with_tolerance_grad(NEGLIGIBLE_GAIN.sqrt()));
    // An error only means that no further step could be found.
    drop(solver.and_then(|solver| {
        Executor::new(&descent, solver)
            .configure(|state| state.param(origin).max_iters(ITERATIONS))
            .run()
    }));
    let memory = descent.memory();
    (
        memory.best.clone(),
        memory.slopes.iter().map(|slope| slope * slope).sum::<f64>() < NEGLIGIBLE_GAIN,
    )
}

/// The objective as a function of how many of each step are taken.
struct Descent<'a> {
    objective: &'a Objective<'a>,
    origin: Vector,
    steps: Matrix,
    memory: Mutex<Memory>,
}

struct Memory {
    /// The last steps that were asked for, and the gradient there.
    last: Point,
    slopes: Vec<f64>,
    /// The lowest cost so far, which survives a line search that gives up.
    best: Point,
    fruitless: u32,
    calls: u32,
}

impl Descent<'_> {
    fn memory(&self) -> std::sync::MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// The cost after some steps, and after a little more of one of them.
    fn at(&self, counts: &[f64], further: Option<usize>) -> Point {
        let mut counts = Vector::from(counts);
        further.iter().for_each(|&step| counts[step] += STEP);
        let place = &self.steps * &counts + &self.origin;
        (self.objective.value(&place), place.to_vec())
    }
}

impl CostFunction for &Descent<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    /// The line search wants the gradient wherever it wants the cost, so all those passes run side by side.
    fn cost(&self, counts: &Vec<f64>) -> Result<f64, Error> {
        let mut memory = self.memory();
        // A line search may also ask for one place for ever.
        memory.calls += 1;
        if memory.calls > CALLS {
            return Err(Error::msg("the line search does not end"));
        }
        if memory.last.1 != *counts {
            if memory.fruitless >= FRUITLESS_TRIES || !counts.iter().all(|own| own.is_finite()) {
                return Err(Error::msg("no step gains"));
            }
            let mut points: Vec<_> = (0..=counts.len())
                .into_par_iter()
                .map(|pass| self.at(counts, pass.checked_sub(1)))
                .collect();
            let point = points.remove(0);
            memory.slopes = points.iter().map(|further| (further.0 - point.0) / STEP).collect();
            (memory.last, memory.fruitless) = ((point.0, counts.clone()), memory.fruitless + 1);
            if point.0 < memory.best.0 {
                (memory.best, memory.fruitless) = (point, 0);
            }
        }
        Ok(memory.last.0)
    }
}

impl Gradient for &Descent<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, counts: &Vec<f64>) -> Result<Vec<f64>, Error> {
        self.cost(counts).map(|_| self.memory().slopes.clone())
    }
}
