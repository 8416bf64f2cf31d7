//! Matrix products, with unrolled kernels for the sizes of small states.

use std::ops;

use super::{Matrix, Vector, add_scaled, dot, vectorized};

impl Matrix {
    /// A Bᵀ
    pub fn mul_transpose(&self, other: &Self) -> Self {
        self * &other.transpose()
    }

    /// A P Aᵀ for a symmetric P: the covariance of A x when x has covariance P.
    pub fn sandwich(&self, covariance: &Self) -> Self {
        // A stays on the left, where its zeros are skipped.
        (self * &(self * covariance).into_transpose()).symmetrized()
    }

    /// A x
    #[inline]
    pub(crate) fn mul_slice(&self, vector: &[f64]) -> Vector {
        assert_eq!(self.columns(), vector.len(), "matrix and vector sizes do not fit");
        let mut product = Vector::zeros(self.rows());
        for (entry, row) in
            product.iter_mut().zip(self.as_slice().chunks_exact(vector.len().max(1)))
        {
            *entry = dot(row, vector);
        }
        product
    }

    /// I − A B
    pub(crate) fn identity_minus_product(&self, other: &Self) -> Self {
        Self::identity(self.rows()) - &(self * other)
    }

    /// tr(A Bᵀ), the sum of the entries' products.
    pub(crate) fn inner(&self, other: &Self) -> f64 {
        dot(self.as_slice(), other.as_slice())
    }
}

impl ops::Mul for &Matrix {
    type Output = Matrix;

    fn mul(self, other: Self) -> Matrix {
        assert_eq!(self.columns(), other.rows(), "matrix sizes do not fit");
        let mut product = Matrix::zeros(self.rows(), other.columns());
        let (left, right, out) = (self.as_slice(), other.as_slice(), product.as_mut_slice());
        macro_rules! kernels {
            ($($inner:literal x $width:literal),*) => {
                match other.shape() {
                    $(($inner, $width) => fixed::<$inner, $width>(left, right, out),)*
                    (0, _) | (_, 0) => {}
                    (inner, width) => general(left, right, out, inner, width),
                }
            };
        }
        kernels!(
            1 x 1, 1 x 2, 1 x 3, 1 x 4, 2 x 1, 2 x 2, 2 x 3, 2 x 4, 3 x 1, 3 x 2, 3 x 3, 3 x 4,
            4 x 1, 4 x 2, 4 x 3, 4 x 4, 5 x 5, 3 x 6, 6 x 3, 6 x 6
        );
        product
    }
}

impl ops::Mul<&Vector> for &Matrix {
    type Output = Vector;

    fn mul(self, vector: &Vector) -> Vector {
        self.mul_slice(vector)
    }
}

#[inline]
fn fixed<const INNER: usize, const WIDTH: usize>(left: &[f64], right: &[f64], out: &mut [f64]) {
    let right = &right.as_chunks::<WIDTH>().0[..INNER];
    for (left, out) in left.as_chunks::<INNER>().0.iter().zip(out.as_chunks_mut::<WIDTH>().0) {
        let mut sums = [0.0; WIDTH];
        for k in 0..INNER {
            for column in 0..WIDTH {
                sums[column] += left[k] * right[k][column];
            }
        }
        *out = sums;
    }
}

/// Skips the zeros of the left factor, which are most of a transition or a sensor's matrix.
fn general(left: &[f64], right: &[f64], out: &mut [f64], inner: usize, width: usize) {
    macro_rules! widths {
        ($($width:literal)*) => {
            match width {
                $($width => rows_in_registers::<$width>(left, right, out, inner),)*
                _ => rows_in_memory(left, right, out, inner, width),
            }
        };
    }
    vectorized(
        #[inline(always)]
        || widths!(5 6 7 8 9 10 11 12 13 14 15 16 17 18),
    );
}

#[inline(always)]
fn rows_in_registers<const WIDTH: usize>(
    left: &[f64],
    right: &[f64],
    out: &mut [f64],
    inner: usize,
) {
    for (left, out) in left.chunks_exact(inner).zip(out.as_chunks_mut::<WIDTH>().0) {
        let mut sums = [0.0; WIDTH];
        for (&factor, right) in left.iter().zip(right.as_chunks::<WIDTH>().0) {
            if factor != 0.0 {
                add_scaled(&mut sums, factor, right);
            }
        }
        *out = sums;
    }
}

#[inline(always)]
fn rows_in_memory(left: &[f64], right: &[f64], out: &mut [f64], inner: usize, width: usize) {
    for (left, out) in left.chunks_exact(inner).zip(out.chunks_exact_mut(width)) {
        for (&factor, right) in left.iter().zip(right.chunks_exact(width)) {
            if factor != 0.0 {
                add_scaled(out, factor, right);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;

    #[test]
    fn every_kernel_agrees_with_nalgebra() {
        let filled = |rows, columns| Matrix::from_fn(rows, columns, |i, j| (3 * i + j * j) as f64);
        let foreign = |m: &Matrix| DMatrix::from_row_slice(m.rows(), m.columns(), m.as_slice());
        for size in 0..8 * 8 * 8 {
            let (left, right) = (filled(size / 64, size / 8 % 8), filled(size / 8 % 8, size % 8));
            assert_eq!(foreign(&(&left * &right)), foreign(&left) * foreign(&right));
        }
    }
}
