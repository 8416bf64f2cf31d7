//! Products with a square matrix on both sides, for the sizes that are too large for [`Fixed`](super::Fixed).
//!
//! The steps in between are kept on the stack, in rows of whole and aligned vectors, and the matrix's zeros are found
//! only once. Every sum runs in the order of [`tiles`](super::tiles), and so has the same bits.

#![allow(
    clippy::needless_range_loop,
    reason = "iterators may be left as calls, without the vector instructions"
)]

use super::{
    LANES, Lanes, Matrix, Processor, Row, array_of,
    tiles::{Part, piece},
    with_processor,
};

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
        if !(fits(self.outer) && fits(self.inner) && self.added.is_none_or(fits)) {
            return None;
        }
        macro_rules! of_size {
            ($($size:literal),*) => {
                match size {
                    $($size => Some(self.sized::<$size, { usize::div_ceil($size, LANES) }>()),)*
                    _ => None,
                }
            };
        }
        of_size!(7, 8, 9, 10, 11, 12, 13, 14, 15, 16)
    }

    /// For N rows, each of V vectors.
    fn sized<const N: usize, const V: usize>(self) -> Matrix {
        let mut result = Matrix::unspecified(N, N);
        let out = &mut result.as_mut_slice().as_chunks_mut::<N>().0[..N];
        with_processor!(own => self.write::<N, V>(own, out));
        result
    }

    /// A (A Bᵀ)ᵀ + Q
    #[inline(always)]
    fn write<const N: usize, const V: usize>(self, own: impl Processor, out: &mut [[f64; N]]) {
        let outer = Sparse::<N, V>::of(own, rows(self.outer));
        let (mut right, mut product) = (Padded::<V>::zeros(), Padded::<V>::zeros());
        if self.part == Part::Lower {
            right.load::<N>(rows(self.inner));
        } else {
            product.load::<N>(rows(self.inner));
            right.transpose(own, &product);
        }
        outer.multiply(own, &right, &mut product, Part::Whole);
        right.transpose(own, &product);
        outer.multiply(own, &right, &mut product, self.part);
        if self.part == Part::Lower {
            product.mirror(own);
        }
        product.store(own, self.added.map(rows), &mut out[..N]);
    }
}

#[inline(always)]
fn rows<const N: usize>(square: &Matrix) -> &[[f64; N]] {
    &square.as_slice().as_chunks().0[..N]
}

/// Where V vectors begin that cover a row. The last overlaps the one before.
#[inline(always)]
fn starts<const V: usize>(size: usize) -> [usize; V] {
    array_of(|vector| if vector + 1 < V { vector * LANES } else { size - LANES })
}

/// A square matrix, and where its entries are not zero.
struct Sparse<'a, const N: usize, const V: usize> {
    rows: &'a [[f64; N]],
    /// One per row, with a bit per column.
    masks: [u16; N],
}

impl<'a, const N: usize, const V: usize> Sparse<'a, N, V> {
    #[inline(always)]
    fn of(own: impl Processor, rows: &'a [[f64; N]]) -> Self {
        let mut masks = [0; N];
        for i in 0..N {
            for first in starts::<V>(N) {
                masks[i] |= (own.nonzeros(piece(&rows[i], first)) << first) as u16;
            }
        }
        Self { rows, masks }
    }

    #[inline(always)]
    fn multiply(&self, own: impl Processor, right: &Padded<V>, out: &mut Padded<V>, part: Part) {
        for i in 0..N {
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
        let (row, mut used) = (&self.rows[i], self.masks[i]);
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
    fn load<const N: usize>(&mut self, rows: &[[f64; N]]) {
        for i in 0..N {
            let place = self.0[i].as_flattened_mut();
            for first in starts::<V>(N) {
                place[first..][..LANES].copy_from_slice(&rows[i][first..][..LANES]);
            }
        }
    }

    /// Writes its sum with `added`, without the padding.
    #[inline(always)]
    fn store<const N: usize, P: Processor>(
        &self,
        own: P,
        added: Option<&[[f64; N]]>,
        out: &mut [[f64; N]],
    ) {
        for i in 0..N {
            for first in starts::<V>(N) {
                let mut sum = Row::<LANES, P>::load(own, &self.0[i].as_flattened()[first..]);
                if let Some(added) = added {
                    sum = Row::load(own, &added[i][first..]) + sum;
                }
                sum.store(&mut out[i][first..]);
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
        for (size, period) in (7..=LARGEST).flat_map(|size| [(size, 1), (size, 5)]) {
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
