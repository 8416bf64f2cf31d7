//! The product of matrices of any size, by tiles that fit the processor's vector registers.
//!
//! A tile at an edge is moved inwards, so that it overlaps its neighbour and no size needs padding.
//! Every sum runs through the inner index in order, so the tiling changes no bit of the result.

use super::{LANES, Processor, Row, with_processor};

/// The rows of a tile.
const HEIGHT: usize = 4;
/// The lengths of the left factor's rows for which its zeros are looked for.
const SPARSE_LENGTHS: std::ops::RangeInclusive<usize> = 7..=64;

/// Which entries of a result are worked out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Whole,
    /// At least those on and below the diagonal.
    Lower,
}

/// base + sign · left · right, with each matrix given by its rows.
#[derive(Clone, Copy)]
pub(super) struct Product<'a> {
    pub left: &'a [f64],
    pub right: &'a [f64],
    /// The rows of `left`, its columns, and the columns of `right`. None is zero.
    pub shape: (usize, usize, usize),
    /// The base and the sign. `None` for the product alone.
    pub added_to: Option<(&'a [f64], f64)>,
    pub part: Part,
}

/// Where pieces of a size begin, to cover a length that is no shorter.
#[inline(always)]
pub(crate) fn starts(length: usize, size: usize) -> impl Iterator<Item = usize> {
    (0..length.div_ceil(size)).map(move |piece| (piece * size).min(length - size))
}

impl Product<'_> {
    #[inline]
    pub fn write(&self, out: &mut [f64]) {
        macro_rules! small {
            ($($inner:literal x $width:literal),*) => {
                match self.shape {
                    $((_, $inner, $width) => self.write_small::<$inner, $width>(out),)*
                    _ => self.write_tiles(out),
                }
            };
        }
        small!(1 x 1, 1 x 2, 1 x 3, 1 x 4, 2 x 1, 2 x 2, 2 x 3, 2 x 4, 3 x 1, 3 x 2, 3 x 3, 3 x 4, 4 x 1, 4 x 2, 4 x 3, 4 x 4)
    }

    /// A right factor this small is multiplied sooner than tiles are laid out.
    fn write_small<const INNER: usize, const WIDTH: usize>(&self, out: &mut [f64]) {
        let right = &self.right.as_chunks::<WIDTH>().0[..INNER];
        for (left, out) in
            self.left.as_chunks::<INNER>().0.iter().zip(out.as_chunks_mut::<WIDTH>().0)
        {
            *out = std::array::from_fn(|column| {
                (0..INNER).fold(0.0, |sum, k| sum + left[k] * right[k][column])
            });
        }
        if let Some((base, sign)) = self.added_to {
            out.iter_mut().zip(base).for_each(|(sum, base)| *sum = base + sign * *sum);
        }
    }

    fn write_tiles(&self, out: &mut [f64]) {
        with_processor!(processor => match self.shape.0 {
            1 => self.rows::<1>(processor, 0, out),
            2 => self.rows::<2>(processor, 0, out),
            3 => self.rows::<3>(processor, 0, out),
            rows => for top in starts(rows, HEIGHT) {
                self.rows::<HEIGHT>(processor, top, out);
            }
        })
    }

    /// Writes R rows of the result, from `top` on: together, or one by one if their zeros are in different places.
    #[inline(always)]
    fn rows<const R: usize>(&self, processor: impl Processor, top: usize, out: &mut [f64]) {
        let (_, inner, width) = self.shape;
        let rows = [&self.left[..inner]; R];
        let mut strip = Strip { product: self, processor, top, rows, used: None };
        for (offset, row) in strip.rows.iter_mut().enumerate() {
            *row = &self.left[(top + offset) * inner..][..inner];
        }
        if SPARSE_LENGTHS.contains(&inner) && width >= LANES {
            let mut masks = [0; R];
            for first in starts(inner, LANES) {
                for (mask, row) in masks.iter_mut().zip(strip.rows) {
                    *mask |= processor.nonzeros(piece(row, first)) << first;
                }
            }
            let (used, terms) = masks
                .iter()
                .fold((0, 0), |(used, terms), own| (used | own, terms + own.count_ones()));
            if 2 * terms as usize <= R * used.count_ones() as usize || R == 1 {
                return strip.write_by_rows(masks, out);
            }
            strip.used = (used.count_ones() as usize != inner).then_some(used);
        }
        strip.write(out);
    }
}

struct Strip<'a, const R: usize, P> {
    product: &'a Product<'a>,
    processor: P,
    top: usize,
    /// Those of the left factor.
    rows: [&'a [f64]; R],
    /// Bit k is set unless column k of those is all zeros, as most of a transition or a sensor's matrix is. `None` for all.
    used: Option<u64>,
}

impl<const R: usize, P: Processor> Strip<'_, R, P> {
    /// The columns before this are wanted.
    #[inline(always)]
    fn end(&self) -> usize {
        if self.product.part == Part::Lower { self.top + R } else { self.product.shape.2 }
    }

    #[inline(always)]
    fn write(&self, out: &mut [f64]) {
        let (width, end, mut column) = (self.product.shape.2, self.end(), 0);
        match width {
            1 => self.tile::<1>(0, out),
            2 => self.tile::<2>(0, out),
            3 => self.tile::<3>(0, out),
            _ => {
                while column < end {
                    if end - column > LANES && width >= 2 * LANES {
                        self.tile::<{ 2 * LANES }>(column.min(width - 2 * LANES), out);
                        column += 2 * LANES;
                    } else {
                        self.tile::<LANES>(column.min(width - LANES), out);
                        column += LANES;
                    }
                }
            }
        }
    }

    /// One row alone has the registers for wider tiles. The result is at least a vector wide.
    #[inline(always)]
    fn write_by_rows(&self, masks: [u64; R], out: &mut [f64]) {
        let (width, end, mut column) = (self.product.shape.2, self.end(), 0);
        while column < end {
            let span = (end.max(LANES) - column).min(4 * LANES);
            let first = column.min(width - span.max(LANES));
            match span.div_ceil(LANES) {
                1 => self.row_tiles::<1>(masks, first, LANES, out),
                2 => self.row_tiles::<2>(masks, first, span, out),
                3 => self.row_tiles::<3>(masks, first, span, out),
                _ => self.row_tiles::<4>(masks, first, span, out),
            }
            column += span;
        }
    }

    /// Writes `span` columns of each row, from `first` on, as V vectors of which the last may overlap.
    #[inline(always)]
    fn row_tiles<const V: usize>(
        &self,
        masks: [u64; R],
        first: usize,
        span: usize,
        out: &mut [f64],
    ) {
        let Product { right, shape: (_, _, width), added_to, .. } = *self.product;
        assert!((V * LANES + 1 - LANES..=V * LANES).contains(&span) && span >= LANES);
        let start = |vector: usize| if vector + 1 < V { vector * LANES } else { span - LANES };
        #[allow(
            clippy::needless_range_loop,
            reason = "a zip is left as a call, which costs the sums their registers"
        )]
        for offset in 0..R {
            let (row, mut used) = (self.rows[offset], masks[offset]);
            let mut sums = [Row::<LANES, P>::zeros(self.processor); V];
            while used != 0 {
                let k = used.trailing_zeros() as usize;
                let (factor, right) = (row[k], &right[k * width + first..][..span]);
                for (vector, sums) in sums.iter_mut().enumerate() {
                    *sums = *sums + factor * Row::load(self.processor, &right[start(vector)..]);
                }
                used &= used - 1;
            }
            let place = (self.top + offset) * width + first;
            if let Some((base, sign)) = added_to {
                let base = &base[place..][..span];
                for (vector, sums) in sums.iter_mut().enumerate() {
                    *sums = Row::load(self.processor, &base[start(vector)..]) + sign * *sums;
                }
            }
            let out = &mut out[place..][..span];
            for (vector, sums) in sums.iter().enumerate() {
                sums.store(&mut out[start(vector)..]);
            }
        }
    }

    /// Writes W columns of it, from `column` on.
    #[inline(always)]
    fn tile<const W: usize>(&self, column: usize, out: &mut [f64]) {
        let Product { right, shape: (_, inner, width), added_to, .. } = *self.product;
        let mut sums = [Row::<W, P>::zeros(self.processor); R];
        match self.used {
            None => {
                for k in 0..inner {
                    self.add_term(&mut sums, k, &right[k * width + column..]);
                }
            }
            Some(mut used) => {
                while used != 0 {
                    let k = used.trailing_zeros() as usize;
                    self.add_term(&mut sums, k, &right[k * width + column..]);
                    used &= used - 1;
                }
            }
        }
        for (offset, mut sums) in sums.into_iter().enumerate() {
            let place = (self.top + offset) * width + column;
            if let Some((base, sign)) = added_to {
                sums = Row::load(self.processor, &base[place..]) + sign * sums;
            }
            sums.store(&mut out[place..]);
        }
    }

    #[inline(always)]
    fn add_term<const W: usize>(&self, sums: &mut [Row<W, P>; R], k: usize, right: &[f64]) {
        let right = Row::load(self.processor, right);
        for (sums, row) in sums.iter_mut().zip(self.rows) {
            *sums = *sums + row[k] * right;
        }
    }
}

#[inline(always)]
pub(super) fn piece<const W: usize>(entries: &[f64], first: usize) -> [f64; W] {
    let mut piece = [0.0; W];
    piece.copy_from_slice(&entries[first..first + W]);
    piece
}
