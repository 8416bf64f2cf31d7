use super::{Matrix, Vector, dot, large, triangular};

/// The share by which [`Cholesky::regularized`] inflates each variance.
pub(crate) const JITTER: f64 = 1e-10;
/// Stands in for a variance of zero, which has no inverse.
const TINY_VARIANCE: f64 = 1e-100;
/// A pivot below this share of its diagonal entry is rounding noise.
pub(super) const NEGLIGIBLE_PIVOT: f64 = 1e-14;

/// Rows from which a matrix is factored by vector instructions.
const VECTORIZED_SIZE: usize = 7;

/// The factor L of P = L Lᵀ. Only the lower triangle of P is read.
#[derive(Clone, Debug)]
pub struct Cholesky {
    lower: Matrix,
    /// 1/Lᵢᵢ, or zero where a component depends on earlier ones.
    reciprocals: Vector,
}

impl Cholesky {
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
        // The reciprocal of a pivot that is too small to be normal would overflow.
        let is_usable = |pivot: f64, variance: f64| {
            pivot > (negligible * variance).max(f64::MIN_POSITIVE) && pivot.is_finite()
        };

        let size = lower.rows();
        if size >= VECTORIZED_SIZE {
            return Self { reciprocals: triangular::factor(&mut lower, is_usable), lower };
        }
        let mut reciprocals = Vector::zeros(size);
        let (entries, scales) = (lower.as_mut_slice(), reciprocals.as_mut_slice());
        for j in 0..size {
            let less_earlier = |entries: &[f64], i: usize| {
                (0..j).fold(entries[i * size + j], |rest, k| {
                    rest - entries[i * size + k] * entries[j * size + k]
                })
            };
            let pivot = less_earlier(entries, j);
            let root = if is_usable(pivot, entries[j * size + j]) { pivot.sqrt() } else { 0.0 };
            entries[j * size + j] = root;
            scales[j] = if root > 0.0 { 1.0 / root } else { 0.0 };
            for i in j + 1..size {
                entries[i * size + j] = less_earlier(entries, i) * scales[j];
                entries[j * size + i] = 0.0;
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
    pub(crate) fn solve_lower(&self, right: Matrix) -> Matrix {
        match self.is_large() {
            true => large::solve_lower(&self.lower, right),
            false => triangular::solve::<false>(&self.lower, &self.reciprocals, right),
        }
    }

    /// L⁻ᵀ B
    pub(crate) fn solve_upper(&self, right: Matrix) -> Matrix {
        match self.is_large() {
            true => large::solve_upper(&self.lower, right),
            false => triangular::solve::<true>(&self.lower, &self.reciprocals, right),
        }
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
        let root = match self.is_large() {
            true => large::solve_lower(&self.lower, Matrix::identity(self.lower.rows())),
            false => triangular::invert(&self.lower, &self.reciprocals),
        };
        root.transpose().symmetric_product(&root, None)
    }

    /// vᵀ P⁻¹ v, the squared Mahalanobis distance.
    pub fn squared_distance(&self, vector: &[f64]) -> f64 {
        let whitened = self.whiten(vector);
        dot(&whitened, &whitened)
    }

    /// L⁻¹ v
    pub(crate) fn whiten(&self, vector: &[f64]) -> Vector {
        let mut whitened = Vector::from(vector);
        let entries = whitened.as_mut_slice();
        for (i, reciprocal) in self.reciprocals.iter().enumerate() {
            entries[i] = (entries[i] - dot(&self.lower.row(i)[..i], &entries[..i])) * reciprocal;
        }
        whitened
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
        for size in (1..=20).chain([33, 70, 200]) {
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
    fn every_size_agrees_with_nalgebra_and_reads_only_the_lower_triangle() {
        for size in (1..=20).chain([33, 70, 200]) {
            let matrix = gram(size, 12) + &Matrix::identity(size);
            let lower =
                Matrix::from_fn(size, size, |i, j| if j > i { f64::NAN } else { matrix[(i, j)] });
            let (ours, theirs) = (
                Cholesky::new(&lower).unwrap(),
                nalgebra::DMatrix::from(&matrix).cholesky().unwrap(),
            );
            assert!(ours.lower().is_in_range());
            assert!((Matrix::from(theirs.l()) - ours.lower()).largest() < 1e-12);
            assert!((Matrix::from(theirs.inverse()) - &ours.inverse()).largest() < 1e-12);
        }
    }

    #[test]
    fn the_rank_of_a_larger_singular_matrix_is_found() {
        let factor = Matrix::from_fn(13, 5, |i, j| f64::from(i % 5 == j) * f64::from(1 << (i / 5)));
        let matrix = factor.mul_transpose(&factor);
        let factor = Cholesky::semidefinite(&matrix);
        assert_eq!(factor.rank(), 5);
        assert!((matrix.sandwich(&factor.inverse()) - &matrix).largest() < 1e-12);
    }

    #[test]
    fn a_repair_keeps_the_size_of_every_variance() {
        let broken = [[4.0, 7.0, 3.0, 0.0], [7.0, -9.0, 1.0, 0.0], [3.0, 1.0, 1.0, 0.0], [0.0; 4]];
        let expected = [[4.0, 0.0, 2.0, 0.0], [0.0, 9.0, 0.0, 0.0], [2.0, 0.0, 1.0, 0.0], [0.0; 4]];
        let repaired = Matrix::from_rows(&broken).repaired();
        assert!((repaired - &Matrix::from_rows(&expected)).largest() < 1e-12);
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
