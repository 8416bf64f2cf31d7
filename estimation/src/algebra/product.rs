//! Products of matrices. The zeros of a left factor are skipped, so a sparse matrix belongs on that side.

use std::ops;

use super::{
    LANES, Matrix, Processor, Row, VECTORIZED_NUMBERS, Vector, array_of, dot,
    padded::Congruence,
    tiles::{Part, Product, starts},
    with_processor,
};

impl Matrix {
    /// A Bᵀ
    pub fn mul_transpose(&self, other: &Self) -> Self {
        self * &other.transpose()
    }

    /// A P Aᵀ for a symmetric P: the covariance of A x when x has covariance P.
    pub fn sandwich(&self, covariance: &Self) -> Self {
        self.congruence(covariance, None, Part::Lower)
    }

    /// A P Aᵀ + Q for a symmetric P and Q.
    pub(crate) fn sandwich_plus(&self, covariance: &Self, noise: &Self) -> Self {
        self.congruence(covariance, Some(noise), Part::Lower)
    }

    /// A B Aᵀ + Q for any square B.
    pub(crate) fn around_plus(&self, block: &Self, noise: &Self) -> Self {
        self.congruence(block, Some(noise), Part::Whole)
    }

    fn congruence(&self, inner: &Self, added: Option<&Self>, part: Part) -> Self {
        if let Some(result) = (Congruence { outer: self, inner, added, part }).evaluate() {
            return result;
        }
        let added = added.map(|added| (added, 1.0));
        match part {
            Part::Lower => self.symmetric_product(&(self * inner).transpose(), added),
            Part::Whole => self.product(&self.after(inner), added, part),
        }
    }

    /// A B
    pub(crate) fn before(&self, block: &Self) -> Self {
        self * block
    }

    /// B Aᵀ, where this is A.
    pub(crate) fn after(&self, block: &Self) -> Self {
        (self * &block.transpose()).transpose()
    }

    /// A B, or C + s·A B given C and s, where the result is known to be symmetric. That spares almost half the work.
    pub(crate) fn symmetric_product(&self, other: &Self, added_to: Option<(&Self, f64)>) -> Self {
        self.product(other, added_to, Part::Lower).mirrored()
    }

    /// A x
    #[inline]
    pub(crate) fn mul_slice(&self, vector: &[f64]) -> Vector {
        assert_eq!(self.columns(), vector.len(), "matrix and vector sizes do not fit");
        let mut product = Vector::zeros(self.rows());
        let (out, entries) = (product.as_mut_slice(), self.as_slice());
        if out.len() >= LANES && entries.len() >= VECTORIZED_NUMBERS {
            with_processor!(own => for top in starts(out.len(), LANES) {
                dots(own, &entries[top * vector.len()..], vector).store(&mut out[top..]);
            });
        } else {
            for (row, entry) in out.iter_mut().enumerate() {
                *entry = dot(&entries[row * vector.len()..][..vector.len()], vector);
            }
        }
        product
    }

    /// I − A B
    pub(crate) fn identity_minus_product(&self, other: &Self) -> Self {
        self.product(other, Some((&Self::identity(self.rows()), -1.0)), Part::Whole)
    }

    /// tr(A Bᵀ), the sum of the entries' products.
    pub(crate) fn inner(&self, other: &Self) -> f64 {
        dot(self.as_slice(), other.as_slice())
    }

    #[inline]
    fn product(&self, other: &Self, added_to: Option<(&Self, f64)>, part: Part) -> Self {
        let (rows, inner, width) = (self.rows(), self.columns(), other.columns());
        let fits = added_to.is_none_or(|(base, _)| base.shape() == (rows, width));
        assert!(fits && inner == other.rows(), "matrix sizes do not fit");
        if rows * inner * width == 0 {
            return added_to.map_or_else(|| Self::zeros(rows, width), |(base, _)| base.clone());
        }
        let mut result = Self::unspecified(rows, width);
        let product = Product {
            left: self.as_slice(),
            right: other.as_slice(),
            shape: (rows, inner, width),
            added_to: added_to.map(|(base, sign)| (base.as_slice(), sign)),
            part,
        };
        product.write(result.as_mut_slice());
        result
    }
}

/// The [`dot`] of a vector with each of a matrix's first four rows, to the bit.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "a zip may be left as a call")]
fn dots<P: Processor>(own: P, entries: &[f64], vector: &[f64]) -> Row<LANES, P> {
    let (length, load) = (vector.len(), |part: &[f64]| Row::<LANES, P>::load(own, part));
    let rows: [&[f64]; LANES] = array_of(|i| &entries[i * length..][..length]);
    let mut sums = [Row::<LANES, P>::zeros(own); LANES];
    for (k, part) in vector.as_chunks::<LANES>().0.iter().enumerate() {
        for i in 0..LANES {
            sums[i] = sums[i] + load(&rows[i].as_chunks::<LANES>().0[k]) * load(part);
        }
    }
    let mut tails = load(&[-0.0; LANES]);
    for k in length - length % LANES..length {
        tails = tails + vector[k] * load(&array_of::<_, LANES>(|i| rows[i][k]));
    }
    let [a, b, c, d] = own.transposed(array_of(|i| sums[i].lanes(0)));
    (load(&a) + load(&c)) + (load(&b) + load(&d)) + tails
}

impl ops::Mul for &Matrix {
    type Output = Matrix;

    fn mul(self, other: Self) -> Matrix {
        self.product(other, None, Part::Whole)
    }
}

impl ops::Mul<&Vector> for &Matrix {
    type Output = Vector;

    fn mul(self, vector: &Vector) -> Vector {
        self.mul_slice(vector)
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;

    const SIZES: [usize; 16] = [0, 1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 30, 64, 67];

    /// Whole numbers, so that every order of summing gives the same. One in `period` is not zero.
    fn filled(rows: usize, columns: usize, period: usize) -> Matrix {
        Matrix::from_fn(rows, columns, |i, j| {
            f64::from((i + j).is_multiple_of(period)) * (((3 * i + j * j) % 19) as f64 - 9.0)
        })
    }

    #[test]
    fn products_of_every_shape_agree_with_nalgebra() {
        for (rows, inner) in SIZES.iter().flat_map(|&a| SIZES.map(|b| (a, b))) {
            for (width, period) in SIZES.iter().flat_map(|&width| [(width, 1), (width, 7)]) {
                let (left, right) = (filled(rows, inner, period), filled(inner, width, 1));
                let expected = DMatrix::from(&left) * DMatrix::from(&right);
                assert_eq!(DMatrix::from(&(&left * &right)), expected);
                assert_eq!(DMatrix::from(&right.transpose()), DMatrix::from(&right).transpose());
            }
        }
    }

    #[test]
    fn a_product_with_a_vector_has_the_bits_of_each_rows_own() {
        for (rows, columns) in SIZES.iter().flat_map(|&a| SIZES.map(|b| (a, b))) {
            let matrix = Matrix::from_fn(rows, columns, |i, j| ((7 * i + j * j) as f64).sin());
            let vector: Vector = (0..columns).map(|j| (j as f64).cos()).collect();
            let expected: Vector = (0..rows).map(|i| dot(matrix.row(i), &vector)).collect();
            assert_eq!(&matrix * &vector, expected);
        }
    }

    #[test]
    fn symmetric_products_agree_with_nalgebra() {
        let symmetric = |size| filled(size, size, 1).symmetrized();
        for (rows, inner) in SIZES.iter().flat_map(|&a| SIZES.map(|b| (a, b))) {
            for period in [1, 7] {
                let (map, block) = (filled(rows, inner, period), filled(inner, inner, 2));
                let (covariance, noise) = (symmetric(inner), symmetric(rows));
                let expected = |middle: &Matrix| {
                    let map = DMatrix::from(&map);
                    Matrix::from(&map * DMatrix::from(middle) * map.transpose()) + &noise
                };
                assert_eq!(map.sandwich_plus(&covariance, &noise), expected(&covariance));
                assert_eq!(map.around_plus(&block, &noise), expected(&block));
            }
        }
    }
}
