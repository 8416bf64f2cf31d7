//! In-place kernels for states that are too many for registers and few enough for the stack.

use super::{Matrix, add_scaled, all_in_range, dot};

/// `with_size!(n, N, { … }, { … })` compiles the first block with the constant `N` for each such size, and
/// the second for the others.
macro_rules! with_size {
    ($size:expr, $name:ident, $body:block, $other:block) => {
        $crate::algebra::with_size!(@match $size, $name, $body, $other, 5 7 8 9 10 11 12 13 14 15 16 17 18)
    };
    (@match $size:expr, $name:ident, $body:block, $other:block, $($n:literal)*) => {
        match $size {
            $($n => {
                const $name: usize = $n;
                $crate::algebra::vectorized(#[inline(always)] || $body)
            })*
            _ => $other,
        }
    };
}
pub(crate) use with_size;

type Rows<const N: usize> = [[f64; N]; N];

#[inline(always)]
fn rows<const N: usize>(matrix: &Matrix) -> &[[f64; N]] {
    &matrix.as_slice().as_chunks().0[..N]
}

/// A square matrix that knows where its zeros are.
pub(crate) struct Sparse<'a, const N: usize> {
    rows: &'a [[f64; N]],
    /// Bit k of a row's is set if its entry k is not zero.
    masks: [u32; N],
}

impl<'a, const N: usize> Sparse<'a, N> {
    #[inline(always)]
    pub fn of(matrix: &'a Matrix) -> Self {
        let (rows, mut masks) = (rows::<N>(matrix), [0; N]);
        for (mask, row) in masks.iter_mut().zip(rows) {
            *mask = (0..N).fold(0, |mask, k| mask | u32::from(row[k] != 0.0) << k);
        }
        Self { rows, masks }
    }

    /// A B
    #[inline(always)]
    fn times(&self, right: &[[f64; N]], product: &mut Rows<N>) {
        for ((out, row), mut mask) in product.iter_mut().zip(self.rows).zip(self.masks) {
            let mut sums = [0.0; N];
            while mask != 0 {
                let k = mask.trailing_zeros() as usize;
                add_scaled(&mut sums, row[k], &right[k]);
                mask &= mask - 1;
            }
            *out = sums;
        }
    }

    /// B ← AB
    #[inline(always)]
    pub fn premultiply(&self, matrix: &mut Matrix) {
        let mut product = [[0.0; N]; N];
        self.times(rows::<N>(matrix), &mut product);
        matrix.as_mut_slice().copy_from_slice(product.as_flattened());
    }

    /// Ax + b
    #[inline(always)]
    pub fn affine(&self, vector: &[f64], offset: &[f64]) -> [f64; N] {
        let (vector, offset, mut result) = (&vector[..N], &offset[..N], [0.0; N]);
        for i in 0..N {
            result[i] = dot(&self.rows[i], vector) + offset[i];
        }
        result
    }

    /// P ← APAᵀ + Q for a symmetric P. False, and nothing changes, if it `must_fit` and would overflow.
    #[inline(always)]
    pub fn propagate(&self, covariance: &mut Matrix, noise: &Matrix, must_fit: bool) -> bool {
        let (mut one, mut other) = ([[0.0; N]; N], [[0.0; N]; N]);
        self.times(rows::<N>(covariance), &mut one);
        transpose(N, one.as_flattened(), other.as_flattened_mut());
        self.times(&other, &mut one);
        transpose(N, one.as_flattened(), other.as_flattened_mut());
        for ((own, mirror), noise) in
            one.as_flattened_mut().iter_mut().zip(other.as_flattened()).zip(noise.as_slice())
        {
            *own = 0.5 * (*own + mirror) + noise;
        }
        let is_kept = !must_fit || all_in_range(one.as_flattened());
        if is_kept {
            covariance.as_mut_slice().copy_from_slice(one.as_flattened());
        }
        is_kept
    }
}

/// Of a square matrix, given by its entries.
#[inline(always)]
pub(crate) fn transpose(size: usize, from: &[f64], to: &mut [f64]) {
    let (from, to) = (&from[..size * size], &mut to[..size * size]);
    for i in 0..size {
        for j in 0..size {
            to[i * size + j] = from[j * size + i];
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Gaussian, Matrix, Transition};

    #[test]
    fn every_size_predicts_in_place_as_the_general_products_do() {
        for size in 1..=20 {
            let entry = |i: usize, j: usize| {
                f64::from(!(i + 2 * j).is_multiple_of(3)) * ((7 * i + j) as f64).sin()
            };
            let matrix = Matrix::from_fn(size, size, entry);
            let noise = matrix.mul_transpose(&matrix).symmetrized();
            let transition = Transition { offset: matrix.column(0), matrix, noise: noise.clone() };
            let mut belief = Gaussian { mean: noise.diagonal(), covariance: noise };
            let (expected, twice) = (belief.predicted(&transition), transition.then(&transition));
            assert!(belief.predict(&transition));
            assert_eq!(belief, expected);
            assert!((twice.noise - &expected.covariance).largest() < 1e-12);
            assert!((twice.matrix - &(&transition.matrix * &transition.matrix)).largest() < 1e-12);
        }
    }
}
