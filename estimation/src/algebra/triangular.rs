//! Factoring and substitution by whole rows, a panel of which stays in vector registers.
//!
//! Rows are padded to whole vectors. Terms with a factor of zero are passed over, so groups of states
//! that never mix cost little more than they would apart.

use super::{LANES, Lanes, Matrix, Vector, transposition::transpose, vectorized};

/// The vectors in a panel.
const PANEL: usize = 4;

/// row ← scale · (row − Σ factorₖ · rowₖ), from the vector `first` on.
#[inline(always)]
fn eliminate<'a>(
    row: &mut [Lanes],
    first: usize,
    terms: impl Iterator<Item = (f64, &'a [Lanes])> + Clone,
    scale: f64,
) {
    let mut first = first;
    while first < row.len() {
        match row.len() - first {
            1 => eliminate_panel::<1>(row, first, terms.clone(), scale),
            2 => eliminate_panel::<2>(row, first, terms.clone(), scale),
            3 => eliminate_panel::<3>(row, first, terms.clone(), scale),
            _ => eliminate_panel::<PANEL>(row, first, terms.clone(), scale),
        }
        first += PANEL;
    }
}

#[inline(always)]
fn eliminate_panel<'a, const V: usize>(
    row: &mut [Lanes],
    first: usize,
    terms: impl Iterator<Item = (f64, &'a [Lanes])>,
    scale: f64,
) {
    let (panel, mut sums) = (&mut row[first..first + V], [[0.0; LANES]; V]);
    sums.copy_from_slice(panel);
    for (factor, other) in terms {
        if factor.to_bits() << 1 != 0 {
            for (sums, other) in sums.iter_mut().zip(&other[first..first + V]) {
                for lane in 0..LANES {
                    sums[lane] -= factor * other[lane];
                }
            }
        }
    }
    for (place, sums) in panel.iter_mut().zip(sums) {
        for lane in 0..LANES {
            place[lane] = scale * sums[lane];
        }
    }
}

/// Turns the lower triangle of P into L, and gives each 1/Lᵢᵢ, or zero where a pivot is not usable beside its entry of P.
///
/// It works on U = D½Lᵀ, whose row i is Pᵢ − Σₖ (Uₖᵢ/Dₖ)·Uₖ with Dₖ = Uₖₖ, so that no row waits for a square root.
pub(super) fn factor(matrix: &mut Matrix, is_usable: impl Fn(f64, f64) -> bool) -> Vector {
    let size = matrix.rows();
    let (stride, vectors) = (size.next_multiple_of(LANES), size.div_ceil(LANES));
    let (mut upper, mut reciprocals) = (Matrix::zeros(size, stride), Vector::zeros(size));
    transpose((size, size), (matrix.as_slice(), size), (upper.as_mut_slice(), stride));
    vectorized(
        #[inline(always)]
        || {
            let (rows, inverses) =
                (upper.as_mut_slice().as_chunks_mut::<LANES>().0, reciprocals.as_mut_slice());
            for i in 0..size {
                let (above, rest) = rows.split_at_mut(i * vectors);
                let (row, own, lane) = (&mut rest[..vectors], i / LANES, i % LANES);
                let terms = above.chunks_exact(vectors).zip(&*inverses);
                let variance = row[own][lane];
                eliminate(
                    row,
                    own,
                    terms.map(|(other, inverse)| (other[own][lane] * inverse, other)),
                    1.0,
                );
                if is_usable(row[own][lane], variance) {
                    inverses[i] = 1.0 / row[own][lane];
                } else {
                    row.fill([0.0; LANES]);
                }
            }
            for (i, (row, inverse)) in rows.chunks_exact_mut(vectors).zip(inverses).enumerate() {
                *inverse = inverse.sqrt();
                for (vector, lanes) in row.iter_mut().enumerate() {
                    let is_left = |lane: usize| ((vector * LANES + lane) as i64) < i as i64;
                    *lanes = std::array::from_fn(|lane| {
                        if is_left(lane) { 0.0 } else { *inverse * lanes[lane] }
                    });
                }
            }
        },
    );
    transpose((size, size), (upper.as_slice(), stride), (matrix.as_mut_slice(), size));
    reciprocals
}

/// L⁻¹B, or L⁻ᵀB if it `IS_UPPER`.
pub(super) fn solve<const IS_UPPER: bool>(
    lower: &Matrix,
    reciprocals: &[f64],
    right: Matrix,
) -> Matrix {
    let ((size, width), lower) = (right.shape(), lower.as_slice());
    if width == 0 {
        return right;
    }
    let vectors = width.div_ceil(LANES);
    let mut padded = right.resized(size, vectors * LANES);
    vectorized(
        #[inline(always)]
        || {
            let rows = padded.as_mut_slice().as_chunks_mut::<LANES>().0;
            for step in 0..size {
                let i = if IS_UPPER { size - 1 - step } else { step };
                let (above, rest) = rows.split_at_mut(i * vectors);
                let (row, below) = rest.split_at_mut(vectors);
                if IS_UPPER {
                    let column = lower.rchunks_exact(size).map(|own| own[i]);
                    eliminate(row, 0, column.zip(below.rchunks_exact(vectors)), reciprocals[i]);
                } else {
                    let factors = lower[i * size..].iter().copied();
                    eliminate(row, 0, factors.zip(above.chunks_exact(vectors)), reciprocals[i]);
                }
            }
        },
    );
    padded.resized(size, width)
}

/// L⁻¹. It is lower triangular too, so a row is worked out only as far as the diagonal.
pub(super) fn invert(lower: &Matrix, reciprocals: &[f64]) -> Matrix {
    let (size, lower) = (lower.rows(), lower.as_slice());
    let vectors = size.div_ceil(LANES);
    let mut padded = Matrix::zeros(size, vectors * LANES);
    (0..size).for_each(|i| padded[(i, i)] = 1.0);
    vectorized(
        #[inline(always)]
        || {
            let rows = padded.as_mut_slice().as_chunks_mut::<LANES>().0;
            for i in 0..size {
                let (above, rest) = rows.split_at_mut(i * vectors);
                for first in (0..=i / LANES).step_by(PANEL) {
                    let (top, end) = (first * LANES, (first + PANEL).min(i / LANES + 1));
                    let factors = lower[i * size + top..].iter().copied();
                    let terms = factors.zip(above[top * vectors..].chunks_exact(vectors));
                    eliminate(&mut rest[..end], first, terms, reciprocals[i]);
                }
            }
        },
    );
    padded.resized(size, size)
}
