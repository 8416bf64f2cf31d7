use serde::{Deserialize, Serialize};

use crate::{Cholesky, Matrix, Vector, algebra::sized};

/// Φx + b and ΦPΦᵀ + Q, within [`sized`].
macro_rules! predicted {
    ($belief:expr, $transition:expr) => {{
        let matrix = Square::load(&$transition.matrix);
        (
            &matrix * &Column::load(&$belief.mean) + &Column::load(&$transition.offset),
            matrix.sandwich_plus(
                &Square::load(&$belief.covariance),
                &Square::load(&$transition.noise),
            ),
        )
    }};
}

/// A mean and a covariance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gaussian {
    /// m
    pub mean: Vector,
    /// P
    pub covariance: Matrix,
}

impl Gaussian {
    /// x ← Φx + b, P ← ΦPΦᵀ + Q. Any states past those of the transition are held.
    pub fn predicted(&self, transition: &Transition) -> Self {
        if self.mean.len() > transition.offset.len() {
            return self.with_leading_predicted(transition);
        }
        sized!(up to nine: self.mean.len(), {
            let (mean, covariance) = predicted!(self, transition);
            Self { mean: mean.store(), covariance: covariance.store() }
        } else {
            let covariance = transition.matrix.sandwich_plus(&self.covariance, &transition.noise);
            Self { mean: transition.move_mean(&self.mean), covariance }
        })
    }

    /// [`Gaussian::predicted`] in place. False, and nothing changes, if that would overflow.
    pub(crate) fn predict(&mut self, transition: &Transition) -> bool {
        if self.mean.len() > transition.offset.len() {
            return self.predict_by_copy(transition);
        }
        sized!(up to nine: self.mean.len(), {
            let (mean, covariance) = predicted!(self, transition);
            let is_in_range = mean.is_in_range() & covariance.is_in_range();
            if is_in_range {
                mean.store_in(&mut self.mean);
                covariance.store_in(&mut self.covariance);
            }
            is_in_range
        } else {
            self.predict_by_copy(transition)
        })
    }

    fn predict_by_copy(&mut self, transition: &Transition) -> bool {
        Some(self.predicted(transition))
            .filter(Self::is_in_range)
            .map(|next| *self = next)
            .is_some()
    }

    pub(crate) fn is_in_range(&self) -> bool {
        self.mean.is_in_range() && self.covariance.is_in_range()
    }

    /// The marginal of the first `size` components.
    pub(crate) fn leading(&self, size: usize) -> Self {
        if size >= self.mean.len() {
            return self.clone().into_leading(size);
        }
        Self {
            mean: self.mean[..size].into(),
            covariance: self.covariance.block((0, 0), (size, size)),
        }
    }

    pub(crate) fn into_leading(self, size: usize) -> Self {
        Self { mean: self.mean.resized(size), covariance: self.covariance.resized(size, size) }
    }

    /// The marginal of the listed components.
    pub(crate) fn select(&self, indices: &[usize]) -> Self {
        Self {
            mean: indices.iter().map(|&index| self.mean[index]).collect(),
            covariance: self.covariance.select(indices),
        }
    }

    /// E[xxᵀ] = P + mmᵀ
    pub(crate) fn second_moment(&self) -> Matrix {
        Matrix::outer(&self.mean, &self.mean) + &self.covariance
    }

    pub(crate) fn sigma_points(&self) -> SigmaPoints {
        let size = self.mean.len() as f64;
        let n_plus_kappa = size.max(3.0);
        SigmaPoints {
            factor: Cholesky::semidefinite(&self.covariance),
            mean: self.mean.clone(),
            distance: n_plus_kappa.sqrt(),
            center_weight: 1.0 - size / n_plus_kappa,
        }
    }
}

/// The points m and m ± √(n + κ)·Lₖ of the unscented transform, where P = LLᵀ.
///
/// κ = max(3 − n, 0) matches the Gaussian's fourth moment where no weight turns negative.
pub(crate) struct SigmaPoints {
    pub factor: Cholesky,
    pub mean: Vector,
    /// √(n + κ)
    pub distance: f64,
    pub center_weight: f64,
}

impl SigmaPoints {
    /// The weight of each point but the center.
    pub fn side_weight(&self) -> f64 {
        0.5 / (self.distance * self.distance)
    }

    /// The point on one side (±1) along one column of the factor.
    pub fn point(&self, column: usize, side: f64) -> Vector {
        self.factor.lower().column(column).scaled(side * self.distance) + &self.mean
    }

    /// Every point of nonzero weight, with that weight.
    pub fn weighted(&self) -> impl Iterator<Item = (f64, Vector)> {
        let center = (self.center_weight > 0.0).then(|| (self.center_weight, self.mean.clone()));
        let sides = (0..self.mean.len()).flat_map(|column| [(column, 1.0), (column, -1.0)]);
        center.into_iter().chain(sides.map(|(k, side)| (self.side_weight(), self.point(k, side))))
    }
}

/// What the dynamics do over an interval: x ← Φx + b + w, where w has covariance Q.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    /// Φ
    pub matrix: Matrix,
    /// b
    pub offset: Vector,
    /// Q
    pub noise: Matrix,
}

impl Transition {
    /// An interval in which nothing happens.
    pub fn identity(size: usize) -> Self {
        Self {
            matrix: Matrix::identity(size),
            offset: Vector::zeros(size),
            noise: Matrix::zeros(size, size),
        }
    }

    /// This interval followed by a later one: Φ = Φ₂Φ₁, b = Φ₂b₁ + b₂, Q = Φ₂Q₁Φ₂ᵀ + Q₂.
    pub fn then(&self, later: &Self) -> Self {
        let mut whole = self.clone();
        Self::extend_all(std::iter::once(&mut whole), later);
        whole
    }

    /// [`Transition::then`] for many intervals, in place.
    pub(crate) fn extend_all<'a>(intervals: impl Iterator<Item = &'a mut Self>, later: &Self) {
        sized!(later.offset.len(), {
            let (matrix, offset, noise) = (
                Square::load(&later.matrix),
                Column::load(&later.offset),
                Square::load(&later.noise),
            );
            for interval in intervals {
                (&matrix * &Square::load(&interval.matrix)).store_in(&mut interval.matrix);
                (&matrix * &Column::load(&interval.offset) + &offset)
                    .store_in(&mut interval.offset);
                (matrix.sandwich(&Square::load(&interval.noise)) + &noise)
                    .store_in(&mut interval.noise);
            }
        } else {
            intervals.for_each(|interval| interval.extend(later));
        });
    }

    fn extend(&mut self, later: &Self) {
        self.matrix = &later.matrix * &self.matrix;
        self.offset = later.move_mean(&self.offset);
        self.noise = later.matrix.sandwich_plus(&self.noise, &later.noise);
    }

    /// This interval `count` times over, by doubling.
    pub(crate) fn repeated(&self, count: u64) -> Self {
        match count {
            0 => Self::identity(self.offset.len()),
            1 => self.clone(),
            _ if count.is_multiple_of(2) => self.then(self).repeated(count / 2),
            _ => self.repeated(count - 1).then(self),
        }
    }

    /// Φx + b
    pub fn move_mean(&self, mean: &Vector) -> Vector {
        &self.matrix * mean + &self.offset
    }

    pub(crate) fn is_in_range(&self) -> bool {
        self.matrix.is_in_range() && self.offset.is_in_range() && self.noise.is_in_range()
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::*;

    #[test]
    fn every_size_predicts_as_nalgebra_does() {
        for size in 1..=20 {
            let entry = |i: usize, j: usize| {
                f64::from(!(i + 2 * j).is_multiple_of(3)) * ((7 * i + j) as f64).sin()
            };
            let matrix = Matrix::from_fn(size, size, entry);
            let noise = matrix.mul_transpose(&matrix).symmetrized();
            let (phi, q) = (DMatrix::from(&matrix), DMatrix::from(&noise));
            let transition = Transition { offset: matrix.column(0), matrix, noise: noise.clone() };
            let mut belief = Gaussian { mean: noise.diagonal(), covariance: noise };
            let mean = &phi * DVector::from(&belief.mean) + phi.column(0);
            let (copy, twice) = (belief.predicted(&transition), transition.then(&transition));
            assert!(belief.predict(&transition));
            assert_eq!(belief, copy);
            assert!((DVector::from(&belief.mean) - mean).amax() < 1e-12);
            for covariance in [&belief.covariance, &twice.noise] {
                assert!(
                    (DMatrix::from(covariance) - &phi * &q * phi.transpose() - &q).amax() < 1e-12
                );
            }
            assert!((DMatrix::from(&twice.matrix) - &phi * &phi).amax() < 1e-12);
        }
    }
}
