//! Factoring and solving by faer, which is several times as fast on large matrices.

use faer::{
    MatMut, MatRef, Par,
    dyn_stack::{MemBuffer, MemStack},
    linalg::{cholesky::llt::factor as llt, triangular_solve},
};

use super::Matrix;

/// Rows from which it is worth it.
pub(super) const SIZE: usize = 32;

/// The lower Cholesky factor, or `None` unless the matrix is positive definite.
pub(super) fn factor(mut matrix: Matrix) -> Option<Matrix> {
    let size = matrix.rows();
    let mut scratch =
        MemBuffer::new(llt::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default()));
    // faer uses vector instructions only down columns, so it gets the transpose.
    transpose(&mut matrix);
    let view = MatMut::from_column_major_slice_mut(matrix.as_mut_slice(), size, size);
    llt::cholesky_in_place(
        view,
        Default::default(),
        Par::Seq,
        MemStack::new(&mut scratch),
        Default::default(),
    )
    .ok()?;
    transpose(&mut matrix);
    (0..size).for_each(|row| matrix.row_mut(row)[row + 1..].fill(0.0));
    matrix.diagonal().iter().all(|&pivot| pivot > 0.0 && pivot.is_finite()).then_some(matrix)
}

/// In place, and in strips that stay in the cache.
fn transpose(square: &mut Matrix) {
    const STRIP: usize = 8;
    let (size, entries) = (square.rows(), square.as_mut_slice());
    for left in (0..size).step_by(STRIP) {
        for row in left + 1..size {
            (left..row.min(left + STRIP))
                .for_each(|column| entries.swap(row * size + column, column * size + row));
        }
    }
}

fn view(matrix: &Matrix) -> MatRef<'_, f64> {
    MatRef::from_row_major_slice(matrix.as_slice(), matrix.rows(), matrix.columns())
}

fn view_mut(matrix: &mut Matrix) -> MatMut<'_, f64> {
    let (rows, columns) = matrix.shape();
    MatMut::from_row_major_slice_mut(matrix.as_mut_slice(), rows, columns)
}

/// L⁻¹ B
pub(super) fn solve_lower(lower: &Matrix, mut right: Matrix) -> Matrix {
    triangular_solve::solve_lower_triangular_in_place(view(lower), view_mut(&mut right), Par::Seq);
    right
}

/// L⁻ᵀ B
pub(super) fn solve_upper(lower: &Matrix, mut right: Matrix) -> Matrix {
    triangular_solve::solve_upper_triangular_in_place(
        view(lower).transpose(),
        view_mut(&mut right),
        Par::Seq,
    );
    right
}
