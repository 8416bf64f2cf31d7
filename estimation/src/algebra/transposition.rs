//! Transposing by blocks that fit the vector registers. Blocks at an edge overlap their neighbours.

use super::{
    LANES, Lanes, Processor,
    tiles::{piece, starts},
    with_processor,
};

#[inline(always)]
fn load(entries: &[f64], first: usize, stride: usize) -> [Lanes; LANES] {
    let entries = &entries[first..][..3 * stride + LANES];
    [
        piece(entries, 0),
        piece(entries, stride),
        piece(entries, 2 * stride),
        piece(entries, 3 * stride),
    ]
}

#[inline(always)]
fn store(entries: &mut [f64], first: usize, stride: usize, block: [Lanes; LANES]) {
    let entries = &mut entries[first..][..3 * stride + LANES];
    for (row, lanes) in block.iter().enumerate() {
        entries[row * stride..][..LANES].copy_from_slice(lanes);
    }
}

/// Writes the transpose of a matrix of this shape. Each side's rows begin `stride` entries apart.
#[inline]
pub(super) fn transpose(
    (rows, columns): (usize, usize),
    (from, from_stride): (&[f64], usize),
    (to, to_stride): (&mut [f64], usize),
) {
    if rows < LANES || columns < LANES {
        for row in 0..rows {
            for (column, &entry) in from[row * from_stride..][..columns].iter().enumerate() {
                to[column * to_stride + row] = entry;
            }
        }
        return;
    }
    with_processor!(processor => for top in starts(rows, LANES) {
        for left in starts(columns, LANES) {
            let block = processor.transposed(load(from, top * from_stride + left, from_stride));
            store(to, left * to_stride + top, to_stride, block);
        }
    })
}

/// Copies the lower triangle of a square matrix onto its upper one.
pub(super) fn mirror(size: usize, entries: &mut [f64]) {
    // The blocks of a row end before the diagonal. What is left of it goes an entry at a time.
    for row in 1..size {
        let first = if size < 3 * LANES { 0 } else { row.min(size - LANES) / LANES * LANES };
        for column in first..row {
            entries[column * size + row] = entries[row * size + column];
        }
    }
    if size >= 3 * LANES {
        with_processor!(processor => for top in starts(size, LANES) {
            for left in (0..top / LANES).map(|block| block * LANES) {
                let block = processor.transposed(load(entries, top * size + left, size));
                store(entries, left * size + top, size, block);
            }
        })
    }
}
