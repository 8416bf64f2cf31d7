//! Products with a square matrix on both sides, for the sizes that are too large for [`Fixed`](super::Fixed).
//!
//! The steps in between are kept on the stack, in rows of whole and aligned vectors, and the matrix's zeros are found
//! only once. Every sum runs in the order of [`tiles`](super::tiles), and so has the same bits.

#![allow(
    clippy::needless_range_loop,
    reason = "iterators may be left as calls, without the vector instructions"
)]

use std::ops::RangeInclusive;

use super::{
    LANES, Lanes, Matrix, Processor, Row, array_of,
    tiles::{Part, piece},
    with_processor,
};

const SIZES: RangeInclusive<usize> = 7..=LARGEST;
const LARGEST: usize = 4 * LANES;

/// A B Aᵀ + Q
#[derive(Clone, Copy)]
pub(super) struct Congruence<'a> {
    pub outer: &'a Matrix,
    pub inner: &'a Matrix,
    pub added: Option<&'a Matrix>,
    /// [`Part::Lower`] if B and Q are symmetric.
    pub part: Part,
}

impl Congruence<'_> {
    /// `None` unless all its matrices are square, and of one of the sizes that this serves.
    #[inline]
    pub fn evaluate(self) -> Option<Matrix> {
        let size = self.outer.rows();
        let fits = |matrix: &Matrix| matrix.shape() == (size, size);
        if !(SIZES.contains(&size)
            && fits(self.outer)
            && fits(self.inner)
            && self.added.is_none_or(fits))
        {
            return None;
        }
        let mut result = Matrix::unspecified(size, size);
        let out = result.as_mut_slice();
        match size.div_ceil(LANES) {
            2 => with_processor!(own => self.write::<2>(own, out)),
            3 => with_processor!(own => self.write::<3>(own, out)),
            _ => with_processor!(own => self.write::<4>(own, out)),
        }
        Some(result)
    }

    /// A (A Bᵀ)ᵀ + Q, with V vectors to a row.
    #[inline(always)]
    fn write<const V: usize>(self, own: impl Processor, out: &mut [f64]) {
        let size = self.outer.rows();
        assert_eq!(size.div_ceil(LANES), V);
        let outer = Sparse::<V>::of(own, self.outer);
        let (mut right, mut product) = (Padded::<V>::zeros(), Padded::<V>::zeros());
        if self.part == Part::Lower {
            right.load(self.inner);
        } else {
            product.load(self.inner);
            right.transpose(own, &product);
        }
        outer.multiply(own, &right, &mut product, Part::Whole);
        right.transpose(own, &product);
        outer.multiply(own, &right, &mut product, self.part);
        if self.part == Part::Lower {
            product.mirror(own);
        }
        product.store(own, size, self.added.map(Matrix::as_slice), out);
    }
}

/// Where V vectors begin that cover a row. The last overlaps the one before.
#[inline(always)]
fn starts<const V: usize>(size: usize) -> [usize; V] {
    array_of(|vector| if vector + 1 < V { vector * LANES } else { size - LANES })
}

/// A square matrix, and where its entries are not zero.
struct Sparse<'a, const V: usize> {
    entries: &'a [f64],
    size: usize,
    /// One per row, with a bit per column.
    masks: [u16; LARGEST],
}

impl<'a, const V: usize> Sparse<'a, V> {
    #[inline(always)]
    fn of(own: impl Processor, matrix: &'a Matrix) -> Self {
        let (entries, size, mut masks) = (matrix.as_slice(), matrix.rows(), [0; LARGEST]);
        for i in 0..size {
            let row = &entries[i * size..][..size];
            for first in starts::<V>(size) {
                masks[i] |= (own.nonzeros(piece(row, first)) << first) as u16;
            }
        }
        Self { entries, size, masks }
    }

    #[inline(always)]
    fn multiply(&self, own: impl Processor, right: &Padded<V>, out: &mut Padded<V>, part: Part) {
        for i in 0..self.size {
            let out = &mut out.0[i];
            match if part == Part::Lower { i / LANES + 1 } else { V } {
                1 => self.row::<1, _>(own, i, right, out),
                2 => self.row::<2, _>(own, i, right, out),
                3 => self.row::<3, _>(own, i, right, out),
                _ => self.row::<V, _>(own, i, right, out),
            }
        }
    }

    /// Writes the first W vectors of row i of the product.
    #[inline(always)]
    fn row<const W: usize, P: Processor>(
        &self,
        own: P,
        i: usize,
        right: &Padded<V>,
        out: &mut [Lanes; V],
    ) {
        let (row, mut used) = (&self.entries[i * self.size..], self.masks[i]);
        let mut sums = [Row::<LANES, P>::zeros(own); W];
        while used != 0 {
            let k = used.trailing_zeros() as usize;
            for vector in 0..W {
                sums[vector] = sums[vector] + row[k] * Row::load(own, &right.0[k][vector]);
            }
            used &= used - 1;
        }
        for vector in 0..W {
            sums[vector].store(&mut out[vector]);
        }
    }
}

/// A square matrix with V vectors to a row.
#[repr(align(64))]
struct Padded<const V: usize>([[Lanes; V]; LARGEST]);

impl<const V: usize> Padded<V> {
    #[inline(always)]
    fn zeros() -> Self {
        Self([[[0.0; LANES]; V]; LARGEST])
    }

    #[inline(always)]
    fn load(&mut self, matrix: &Matrix) {
        let (entries, size) = (matrix.as_slice(), matrix.rows());
        for i in 0..size {
            let (row, place) = (&entries[i * size..][..size], self.0[i].as_flattened_mut());
            for first in starts::<V>(size) {
                place[first..][..LANES].copy_from_slice(&row[first..][..LANES]);
            }
        }
    }

    /// Writes its sum with `added`, without the padding.
    #[inline(always)]
    fn store<P: Processor>(&self, own: P, size: usize, added: Option<&[f64]>, out: &mut [f64]) {
        for i in 0..size {
            let (row, place) = (self.0[i].as_flattened(), &mut out[i * size..][..size]);
            for first in starts::<V>(size) {
                let mut sum = Row::<LANES, P>::load(own, &row[first..]);
                if let Some(added) = added {
                    sum = Row::load(own, &added[i * size + first..]) + sum;
                }
                sum.store(&mut place[first..]);
            }
        }
    }

    /// A square block, counting in blocks.
    #[inline(always)]
    fn block(&self, down: usize, across: usize) -> [Lanes; LANES] {
        array_of(|i| self.0[down * LANES + i][across])
    }

    #[inline(always)]
    fn set_block(&mut self, down: usize, across: usize, block: [Lanes; LANES]) {
        for i in 0..LANES {
            self.0[down * LANES + i][across] = block[i];
        }
    }

    /// Becomes the transpose of another.
    #[inline(always)]
    fn transpose(&mut self, own: impl Processor, other: &Self) {
        for down in 0..V {
            for across in 0..V {
                self.set_block(across, down, own.transposed(other.block(down, across)));
            }
        }
    }

    /// Copies its lower triangle onto its upper one.
    #[inline(always)]
    fn mirror(&mut self, own: impl Processor) {
        for down in 0..V {
            for across in 0..down {
                self.set_block(across, down, own.transposed(self.block(down, across)));
            }
            let lower = self.block(down, down);
            let upper = own.transposed(lower);
            let both = array_of(|i| array_of(|j| if j <= i { lower[i][j] } else { upper[i][j] }));
            self.set_block(down, down, both);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_has_the_bits_of_two_products() {
        for (size, period) in SIZES.flat_map(|size| [(size, 1), (size, 5)]) {
            let filled = |seed: usize, period: usize| {
                Matrix::from_fn(size, size, |i, j| {
                    f64::from((i + 2 * j).is_multiple_of(period))
                        * ((seed + 7 * i + j * j) as f64).sin()
                })
            };
            let (outer, block) = (&filled(1, period), filled(2, 1));
            let symmetric = filled(3, 1).symmetrized();

            let added = Some(&symmetric);
            let whole = Congruence { outer, inner: &block, added, part: Part::Whole };
            assert_eq!(whole.evaluate(), Some(outer * &outer.after(&block) + &symmetric));

            let lower = Congruence { outer, inner: &symmetric, added: None, part: Part::Lower };
            let expected = outer.symmetric_product(&outer.after(&symmetric), None);
            assert_eq!(lower.evaluate(), Some(expected));
        }
    }
}
