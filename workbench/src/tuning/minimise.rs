//! Minimising a negative log-likelihood that has no derivatives and takes long to work out.

use std::f64::consts::LN_10;

use millman_estimation::{Cholesky, Matrix};
use rayon::prelude::*;

use super::descent::{approach, descend};

/// A gain of this much in the log-likelihood moves no parameter by a third of its standard error.
pub(super) const NEGLIGIBLE_GAIN: f64 = 0.05;
/// How often the parameters are scaled afresh.
const ROUNDS: usize = 8;
/// If a jump of a logarithm raises the cost by this much, no longer one is tried on that side.
const CLEAR_LOSS: f64 = 20.0;
/// The step for a first look at a direction, in its units.
pub(super) const PROBE: f64 = 0.05;

/// Curvature is measured over so many standard errors, since outliers make the cost rough on smaller scales.
const REACH: f64 = 3.0;
/// A standard error grows at most thirtyfold from one measurement of it to the next.
const FLATTEST: f64 = 1e-3;
/// The cost where the model is undefined.
const UNDEFINED: f64 = 1e30;
/// Of more parameters than this, the correlations are not worked out.
const CORRELATED: usize = 32;

/// How a parameter is searched.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Axis {
    Logarithm,
    /// It may be of either sign, and is likely of about this size.
    Linear(f64),
}

impl Axis {
    pub fn unit(self) -> f64 {
        if let Self::Linear(unit) = self { unit } else { 1.0 }
    }

    /// The lengths of the jumps that are tried on each side.
    fn jumps(self) -> [f64; 3] {
        match self {
            Self::Logarithm => [LN_10, 2.0 * LN_10, 4.0 * LN_10],
            Self::Linear(unit) => [unit, 4.0 * unit, 16.0 * unit],
        }
    }
}

type Terms<'a> = dyn Fn(&[f64]) -> Vec<f64> + Sync + 'a;

pub(super) struct Objective<'a> {
    /// The cost in parts, such as those of runs of readings.
    pub terms: &'a Terms<'a>,
    pub axes: Vec<Axis>,
    /// Sets of like axes that are also searched together. What several lags share is far less certain than
    /// how they differ, and steps along single axes would crawl along that ridge.
    pub families: Vec<Vec<usize>>,
}

/// A cost, and where it is.
pub(super) type Point = (f64, Vec<f64>);

pub(super) fn total(terms: &[f64]) -> f64 {
    Some(terms.iter().sum::<f64>()).filter(|cost| cost.abs() < UNDEFINED).unwrap_or(UNDEFINED)
}

impl Objective<'_> {
    pub fn value(&self, place: &[f64]) -> f64 {
        total(&(self.terms)(place))
    }

    fn moved(&self, from: &[f64], shifts: impl IntoIterator<Item = (usize, f64)>) -> Point {
        let mut place = from.to_vec();
        shifts.into_iter().for_each(|(axis, shift)| place[axis] += shift);
        (self.value(&place), place)
    }

    /// The axes that move together in each direction of search.
    pub fn directions(&self) -> Vec<Vec<usize>> {
        let families = self.families.iter().filter(|family| family.len() > 1).cloned();
        families.chain((0..self.axes.len()).map(|axis| vec![axis])).collect()
    }

    /// A place from which little is left to gain, from a start that may be decades off.
    pub fn rough_minimum(&self, start: &[f64]) -> Point {
        let mut best = self.moved(start, []);
        for round in 0..ROUNDS / 2 {
            let before = best.0;
            best = self.scan(best);
            if round > 0 && before - best.0 < CLEAR_LOSS {
                break;
            }
            best = approach(self, best).0;
        }
        best
    }

    /// With `is_far`, the start may be decades off.
    pub fn minimum(&self, start: &[f64], is_far: bool) -> Point {
        let (mut best, mut has_converged) = (self.moved(start, []), false);
        for round in 0..ROUNDS {
            let before = best.0;
            if is_far && round < ROUNDS / 2 {
                best = self.scan(best);
            }
            if has_converged && best.0 == before {
                break;
            }
            (best, has_converged) = descend(self, best);

            if before - best.0 < 10.0 * NEGLIGIBLE_GAIN {
                break;
            }
        }
        best
    }

    /// Tries long jumps in each direction. A variance that is far
    /// too small has no gradient, and a lag that is far off may have the wrong one.
    fn scan(&self, mut best: Point) -> Point {
        for chosen in self.directions() {
            let axis = self.axes[chosen[0]];
            let side = |sign: f64| {
                let mut tried = Vec::<Point>::new();
                for size in axis.jumps() {
                    if axis != Axis::Logarithm
                        || tried.last().is_none_or(|last| last.0 < best.0 + CLEAR_LOSS)
                    {
                        tried.push(
                            self.moved(&best.1, chosen.iter().map(|&axis| (axis, sign * size))),
                        );
                    }
                }
                tried
            };
            let (above, below) = rayon::join(|| side(1.0), || side(-1.0));
            best = above
                .into_iter()
                .chain(below)
                .fold(best, |best, own| if own.0 < best.0 - NEGLIGIBLE_GAIN { own } else { best });
        }
        best
    }

    /// The inverse of the Hessian at a minimum, which is the covariance of the parameters.
    ///
    /// It is measured three times, each over steps of a few standard errors along the axes of the one before.
    /// Strongly correlated parameters would otherwise magnify every flaw of the differences.
    pub fn covariance(&self, place: &[f64]) -> Matrix {
        let (size, center) = (place.len(), self.value(place));
        let mut covariance = Matrix::from_diagonal(&Vec::from_iter(
            self.axes.iter().map(|axis| (PROBE * axis.unit()).powi(2)),
        ));
        for round in 0..3 {
            let steps = Cholesky::semidefinite(&covariance).lower().clone();
            let is_measured = |(i, j): &(usize, usize)| i == j || round > 0 && size <= CORRELATED;
            let pairs = Vec::from_iter(
                (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))).filter(is_measured),
            );
            // The second difference along one step, or along the sum of two.
            let bend = |&(i, j): &(usize, usize)| {
                let step =
                    |axis: usize| steps[(axis, i)] + if i == j { 0.0 } else { steps[(axis, j)] };
                let side = |sign: f64| {
                    self.moved(place, (0..size).map(|axis| (axis, sign * REACH * step(axis)))).0
                };
                (side(1.0) + side(-1.0) - 2.0 * center) / (REACH * REACH)
            };
            let mut bends = Matrix::zeros(size, size);
            pairs
                .iter()
                .zip(pairs.par_iter().map(bend).collect::<Vec<_>>())
                .for_each(|(&pair, own)| bends[pair] = own);
            let hessian = |damping: f64| {
                Matrix::from_fn(size, size, |i, j| match (i.max(j), i.min(j)) {
                    _ if i == j => bends[(i, i)].max(0.0) + FLATTEST,
                    pair if is_measured(&pair) => {
                        0.5 * damping * (bends[pair] - bends[(i, i)] - bends[(j, j)])
                    }
                    _ => 0.0,
                })
            };
            // Where it is not definite, it is taken to be just so, which leaves some combination all but unknown.
            let factor = (0..=100)
                .rev()
                .find_map(|percent| Cholesky::new(&hessian(f64::from(percent) / 100.0)));
            covariance = factor.map_or(covariance, |factor| steps.sandwich(&factor.inverse()));
        }
        covariance
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn it_finds_a_normal_samples_mean_and_variance_from_far_off_with_their_errors() {
        // A thousand values with a mean of 7 and a variance of 4.
        let terms =
            |at: &[f64]| vec![500.0 * (at[1] + (4.0 + (at[0] - 7.0).powi(2)) * (-at[1]).exp())];
        let objective = Objective {
            terms: &terms,
            axes: vec![Axis::Linear(1.0), Axis::Logarithm],
            families: Vec::new(),
        };
        let (_, place) = objective.minimum(&[-20.0, -15.0], true);
        assert!((place[0] - 7.0).abs() < 0.01 && (place[1].exp() - 4.0).abs() < 0.03, "{place:?}");
        let variances = objective.covariance(&place).diagonal();
        assert!(
            (variances[0] / 4e-3 - 1.0).abs() < 0.02 && (variances[1] / 2e-3 - 1.0).abs() < 0.02
        );
    }

    /// Each value's variance is the sum of two neighbouring ones, which so are strongly correlated.
    #[test]
    fn the_passes_for_correlated_variances_grow_as_their_number_and_not_as_its_square() {
        let passes_per_variance = |count: usize| {
            let (truth, passes) = (|k: usize| 1.0 + (k % 3) as f64, AtomicUsize::new(0));
            let terms = |logs: &[f64]| {
                passes.fetch_add(1, Ordering::Relaxed);
                let term = |index: usize| {
                    let (k, share, square) =
                        (index / 4 % count, [0.35, 0.65][index / 2 % 2], [0.0, 2.0][index % 2]);
                    let mix = |variance: &dyn Fn(usize) -> f64| {
                        share * variance(k) + (1.0 - share) * variance((k + 1) % count)
                    };
                    let variance = mix(&|k| logs[k].exp());
                    0.5 * (variance.ln() + square * mix(&truth) / variance)
                };
                Vec::from_iter((0..4000 * count).map(term))
            };
            let objective = Objective {
                terms: &terms,
                axes: vec![Axis::Logarithm; count],
                families: vec![Vec::from_iter(0..count)],
            };
            let (cost, _) = objective.minimum(&vec![-6.0; count], true);
            let least = objective.value(&Vec::from_iter((0..count).map(|k| truth(k).ln())));
            assert!(cost - least < 2.0 * NEGLIGIBLE_GAIN, "{count}: {}", cost - least);
            passes.into_inner() / count
        };
        let (few, many) = (passes_per_variance(4), passes_per_variance(24));
        assert!(many <= few + few / 2 && few < 30, "{few} {many}");
    }
}
