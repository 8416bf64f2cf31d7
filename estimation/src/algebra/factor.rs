//! The factor of a covariance whose size is known to the compiler.

use std::ops;

use super::{Fixed, Processor, Row, Vector, array_of, cholesky::NEGLIGIBLE_PIVOT};

/// P = LDLᵀ, with the methods of [`Cholesky`](super::Cholesky).
pub(crate) struct Factor<const N: usize> {
    /// L below its diagonal of ones.
    lower: [[f64; N]; N],
    /// D⁻¹, or zero where a component depends on earlier ones.
    reciprocals: [f64; N],
}

impl<const N: usize> Factor<N> {
    /// As [`Cholesky::semidefinite`](super::Cholesky::semidefinite), but with no square roots. It reads only the lower triangle.
    #[inline(always)]
    pub fn of(mut rest: [[f64; N]; N]) -> Self {
        let variances: [f64; N] = array_of(|i| rest[i][i]);
        let mut reciprocals = [0.0; N];
        for j in 0..N {
            let (pivot, column): (_, [f64; N]) = (rest[j][j], array_of(|i| rest[i][j]));
            if pivot > (NEGLIGIBLE_PIVOT * variances[j]).max(f64::MIN_POSITIVE) {
                reciprocals[j] = 1.0 / pivot;
            } else {
                std::hint::cold_path();
            }
            for i in j + 1..N {
                let lower = column[i] * reciprocals[j];
                rest[i] = array_of(|k| {
                    if k > j {
                        rest[i][k] - lower * column[k]
                    } else if k == j {
                        lower
                    } else {
                        rest[i][k]
                    }
                });
            }
        }
        Self { lower: rest, reciprocals }
    }

    #[inline(always)]
    pub fn has_full_rank(&self) -> bool {
        self.reciprocals.iter().all(|&reciprocal| reciprocal > 0.0)
    }

    /// L⁻¹ B, where the rows of B are numbers or [`Row`]s.
    #[inline(always)]
    fn forward<T: Copy + ops::Sub<Output = T>>(&self, mut rows: [T; N]) -> [T; N]
    where
        f64: ops::Mul<T, Output = T>,
    {
        for i in 0..N {
            for k in 0..i {
                rows[i] = rows[i] - self.lower[i][k] * rows[k];
            }
        }
        rows
    }

    #[inline(always)]
    pub fn solve<const C: usize, P: Processor>(&self, right: Fixed<N, C, P>) -> Fixed<N, C, P> {
        let mut rows = self.forward::<Row<C, P>>(right.rows);
        for i in (0..N).rev() {
            rows[i] = self.reciprocals[i] * rows[i];
            for k in i + 1..N {
                rows[i] = rows[i] - self.lower[k][i] * rows[k];
            }
        }
        Fixed::new(rows)
    }

    /// D^(−½) L⁻¹ B, as with the factor of [`Cholesky`](super::Cholesky).
    #[inline(always)]
    pub fn solve_lower<const C: usize, P: Processor>(
        &self,
        right: Fixed<N, C, P>,
    ) -> Fixed<N, C, P> {
        let rows = self.forward::<Row<C, P>>(right.rows);
        Fixed::from_rows(
            right.processor(),
            #[inline(always)]
            |i| self.reciprocals[i].sqrt() * rows[i],
        )
    }

    /// The same for a vector.
    #[inline(always)]
    pub fn whiten(&self, vector: &[f64]) -> [f64; N] {
        let solved = self.forward::<f64>(array_of(|i| vector[i]));
        array_of(|i| self.reciprocals[i].sqrt() * solved[i])
    }

    /// Bᵀ P⁻¹ v
    #[inline(always)]
    pub fn weighted_sum<const C: usize, P: Processor>(
        &self,
        right: &Fixed<N, C, P>,
        vector: &[f64; N],
    ) -> Fixed<1, C, P, Vector> {
        let (solved, weights) = (
            Fixed::<N, C, P>::new(self.forward::<Row<C, P>>(right.rows)),
            self.forward::<f64>(*vector),
        );
        Fixed::new([solved.combination(|i| self.reciprocals[i] * weights[i])])
    }

    /// A − Bᵀ P⁻¹ B, in such an order that a symmetric A stays so to the bit.
    #[inline(always)]
    pub fn less_squares<const C: usize, P: Processor>(
        &self,
        from: &Fixed<C, C, P>,
        right: &Fixed<N, C, P>,
    ) -> Fixed<C, C, P> {
        let solved = self.forward::<Row<C, P>>(right.rows);
        Fixed::from_rows(
            from.processor(),
            #[inline(always)]
            |i| {
                let mut rest = from.rows[i];
                for (row, reciprocal) in solved.iter().zip(&self.reciprocals) {
                    rest = rest - *reciprocal * (row.at(i) * *row);
                }
                rest
            },
        )
    }

    #[inline(always)]
    pub fn squared_distance(&self, vector: &[f64]) -> f64 {
        let whitened = self.forward::<f64>(array_of(|i| vector[i]));
        array_of::<_, N>(|i| whitened[i] * self.reciprocals[i] * whitened[i]).iter().sum()
    }

    pub fn log_determinant(&self) -> f64 {
        -self
            .reciprocals
            .iter()
            .filter(|&&reciprocal| reciprocal > 0.0)
            .map(|reciprocal| reciprocal.ln())
            .sum::<f64>()
    }
}
