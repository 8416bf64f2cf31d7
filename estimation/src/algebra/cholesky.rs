use super::{Matrix, Vector, add_scaled, dot, large};

/// The share by which [`Cholesky::regularized`] inflates each variance.
pub(crate) const JITTER: f64 = 1e-10;
/// Stands in for a variance of zero, which has no inverse.
const TINY_VARIANCE: f64 = 1e-100;
/// A pivot below this share of its diagonal entry is rounding noise.
pub(super) const NEGLIGIBLE_PIVOT: f64 = 1e-14;

/// The factor L of P = L Lᵀ. Only the lower triangle of P is read.
#[derive(Clone, Debug)]
pub struct Cholesky {
    lower: Matrix,
    /// 1/Lᵢᵢ, or zero where a component depends on earlier ones.
    reciprocals: Vector,
}

/// Substitution with each row of the right side in registers. It does the general loops' operations in their order.
#[inline(always)]
fn substitute<const WIDTH: usize, const IS_UPPER: bool>(
    lower: &[f64],
    reciprocals: &[f64],
    right: &mut [f64],
) {
    let (size, rows) = (reciprocals.len(), right.as_chunks_mut::<WIDTH>().0);
    for step in 0..size {
        let i = if IS_UPPER { size - 1 - step } else { step };
        let mut sums = rows[i];
        for earlier in 0..step {
            let k = if IS_UPPER { size - 1 - earlier } else { earlier };
            add_scaled(
                &mut sums,
                -lower[if IS_UPPER { k * size + i } else { i * size + k }],
                &rows[k],
            );
        }
        rows[i] = sums.map(|sum| sum * reciprocals[i]);
    }
}

impl Cholesky {
    /// Solves by L or by Lᵀ in place. False, and nothing changes, unless the width is that of a small state.
    fn substitute<const IS_UPPER: bool>(&self, right: &mut Matrix) -> bool {
        let (width, lower, reciprocals) =
            (right.columns(), self.lower.as_slice(), self.reciprocals.as_slice());
        match width {
            2 => substitute::<2, IS_UPPER>(lower, reciprocals, right.as_mut_slice()),
            4 => substitute::<4, IS_UPPER>(lower, reciprocals, right.as_mut_slice()),
            6 => substitute::<6, IS_UPPER>(lower, reciprocals, right.as_mut_slice()),
            _ => return false,
        }
        true
    }

    /// `None` unless the matrix is positive definite.
    pub fn new(matrix: &Matrix) -> Option<Self> {
        Self::definite(&mut matrix.clone())
    }

    /// Leaves out each component that earlier ones determine, so that solving applies a
    /// generalised inverse.
    pub fn semidefinite(matrix: &Matrix) -> Self {
        Self::factor(matrix.clone(), NEGLIGIBLE_PIVOT)
    }

    /// Factors P + ε·diag(P), which ignores units and errs on the cautious side.
    ///
    /// ε is 10⁻¹⁰ unless rounding has made P more indefinite than that.
    pub(crate) fn regularized(mut matrix: Matrix) -> Option<Self> {
        let variances = matrix.diagonal();
        let relative = [JITTER, 1e-8, 1e-6].map(|share| (share, 0.0));
        let absolute = [1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0].map(|share| (1e-6, share));
        let largest = |matrix: &Matrix| {
            let below = (0..matrix.rows()).flat_map(|row| &matrix.row(row)[..row]);
            below.chain(variances.iter()).fold(0.0, |largest, entry| entry.abs().max(largest))
        };
        relative.into_iter().chain(absolute).find_map(|(of_itself, of_largest)| {
            let floor = if of_largest > 0.0 { of_largest * largest(&matrix) } else { 0.0 };
            for (i, variance) in variances.iter().enumerate() {
                matrix[(i, i)] = (variance * (1.0 + of_itself)).max(TINY_VARIANCE) + floor;
            }
            Self::definite(&mut matrix)
        })
    }

    /// On failure, the entries below the diagonal are as they were.
    fn definite(matrix: &mut Matrix) -> Option<Self> {
        if matrix.rows() < large::SIZE {
            return Some(Self::factor(matrix.clone(), 0.0)).filter(Self::has_full_rank);
        }
        let lower = large::factor(matrix).then(|| std::mem::take(matrix))?;
        Some(Self {
            reciprocals: lower.diagonal().iter().map(|pivot| pivot.recip()).collect(),
            lower,
        })
    }

    fn is_large(&self) -> bool {
        self.lower.rows() >= large::SIZE && self.has_full_rank()
    }

    fn factor(mut lower: Matrix, negligible: f64) -> Self {
        let size = lower.rows();
        let mut reciprocals = Vector::zeros(size);
        for i in 0..size {
            let (above, rest) = lower.as_mut_slice().split_at_mut(i * size);
            let row = &mut rest[..size];
            for (j, reciprocal) in reciprocals[..i].iter().enumerate() {
                row[j] = (row[j] - dot(&row[..j], &above[j * size..][..j])) * reciprocal;
            }
            let pivot = row[i] - dot(&row[..i], &row[..i]);
            let usable = pivot > (negligible * row[i]).max(0.0) && pivot.is_finite();
            row[i..].fill(0.0);
            if usable {
                row[i] = pivot.sqrt();
                reciprocals[i] = 1.0 / row[i];
            }
        }
        Self { lower, reciprocals }
    }

    pub(crate) fn has_full_rank(&self) -> bool {
        self.rank() == self.reciprocals.len()
    }

    /// How many components no earlier ones determine.
    pub fn rank(&self) -> usize {
        self.reciprocals.iter().filter(|&&reciprocal| reciprocal != 0.0).count()
    }

    /// L
    pub fn lower(&self) -> &Matrix {
        &self.lower
    }

    /// L⁻¹ B
    pub(crate) fn solve_lower(&self, mut right: Matrix) -> Matrix {
        if self.is_large() {
            return large::solve_lower(&self.lower, right);
        }
        let width = right.columns();
        if self.substitute::<false>(&mut right) {
            return right;
        }
        for (i, reciprocal) in self.reciprocals.iter().enumerate() {
            let (solved, rest) = right.as_mut_slice().split_at_mut(i * width);
            let row = &mut rest[..width];
            for (k, &factor) in self.lower.row(i)[..i].iter().enumerate() {
                add_scaled(row, -factor, &solved[k * width..][..width]);
            }
            row.iter_mut().for_each(|entry| *entry *= reciprocal);
        }
        right
    }

    /// L⁻ᵀ B
    pub(crate) fn solve_upper(&self, mut right: Matrix) -> Matrix {
        if self.is_large() {
            return large::solve_upper(&self.lower, right);
        }
        let width = right.columns();
        if self.substitute::<true>(&mut right) {
            return right;
        }
        for (i, reciprocal) in self.reciprocals.iter().enumerate().rev() {
            let (unsolved, rest) = right.as_mut_slice().split_at_mut(i * width);
            let row = &mut rest[..width];
            row.iter_mut().for_each(|entry| *entry *= reciprocal);
            for (k, &factor) in self.lower.row(i)[..i].iter().enumerate() {
                add_scaled(&mut unsolved[k * width..][..width], -factor, row);
            }
        }
        right
    }

    /// P⁻¹ B
    pub fn solve(&self, right: Matrix) -> Matrix {
        self.solve_upper(self.solve_lower(right))
    }

    /// P⁻¹ b
    pub fn solve_vector(&self, right: &[f64]) -> Vector {
        self.solve(Matrix::outer(right, &[1.0])).as_slice().into()
    }

    /// P⁻¹, or a generalised inverse if P is singular.
    pub fn inverse(&self) -> Matrix {
        self.solve(Matrix::identity(self.lower.rows())).symmetrized()
    }

    /// vᵀ P⁻¹ v, the squared Mahalanobis distance.
    pub fn squared_distance(&self, vector: &[f64]) -> f64 {
        let mut whitened = Vector::from(vector);
        for (i, reciprocal) in self.reciprocals.iter().enumerate() {
            whitened[i] = (whitened[i] - dot(&self.lower.row(i)[..i], &whitened[..i])) * reciprocal;
        }
        dot(&whitened, &whitened)
    }

    /// log det P, over the components that were kept.
    pub fn log_determinant(&self) -> f64 {
        -2.0 * self.reciprocals.iter().filter(|&&r| r != 0.0).map(|r| r.ln()).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gram(size: usize, rank: usize) -> Matrix {
        let factor = Matrix::from_fn(size, rank, |i, j| ((i * i + 3 * j * (i + j)) as f64).sin());
        factor.mul_transpose(&factor)
    }

    #[test]
    fn solving_undoes_multiplying() {
        for size in [9, 70] {
            let matrix = gram(size, 12) + &Matrix::identity(size);
            let factor = Cholesky::new(&matrix).unwrap();
            assert!((factor.lower().mul_transpose(factor.lower()) - &matrix).largest() < 1e-12);
            assert!((factor.solve(matrix) - &Matrix::identity(size)).largest() < 1e-10);
        }
    }

    #[test]
    fn a_failed_attempt_leaves_the_matrix_for_the_next() {
        for size in [9, 70, 300] {
            let matrix = gram(size, 4) - &Matrix::identity(size).scaled(1e-7);
            let factor = Cholesky::regularized(matrix.clone()).unwrap();
            assert!(Cholesky::new(&matrix).is_none());
            assert!((factor.lower().mul_transpose(factor.lower()) - &matrix).largest() < 1e-4);
        }
    }

    #[test]
    fn a_singular_matrix_gets_a_generalised_inverse() {
        let matrix = Matrix::from_rows(&[[4.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 9.0]]);
        let factor = Cholesky::semidefinite(&matrix);
        assert_eq!(factor.rank(), 2);
        assert!((matrix.sandwich(&factor.inverse()) - &matrix).largest() < 1e-12);
        assert!(Cholesky::new(&matrix).is_none());
    }

    #[test]
    fn covariances_are_told_from_other_matrices() {
        assert_eq!(gram(6, 2).check_covariance(), Ok(()));
        assert_eq!(Matrix::from_diagonal(&[1e20, 0.0, 1e-20]).check_covariance(), Ok(()));
        for (rows, cause) in [
            ([[1.0, 0.0], [0.0, -1.0]], "negative"),
            ([[1.0, 0.5], [0.0, 1.0]], "symmetric"),
            ([[1.0, 2.0], [2.0, 1.0]], "semi-definite"),
            ([[0.0, 1.0], [1.0, 1.0]], "semi-definite"),
            ([[f64::NAN, 0.0], [0.0, 1.0]], "finite"),
        ] {
            assert!(Matrix::from_rows(&rows).check_covariance().unwrap_err().contains(cause));
        }
    }
}
