use std::{fmt, ops};

use serde::{Deserialize, Serialize};

use super::{Cholesky, Entries, Vector, sized, transposition, vectorized_over};

/// More would make every move of a matrix a call to `memcpy`, which costs more than its pool does.
const INLINE: usize = 4;

/// A dense matrix, stored row by row. Arithmetic on sizes that do not fit panics.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Matrix {
    rows: u32,
    columns: u32,
    entries: Entries<INLINE>,
}

impl Matrix {
    /// A matrix of zeros.
    #[inline]
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { rows: rows as u32, columns: columns as u32, entries: Entries::zeros(rows * columns) }
    }

    /// For a caller that writes every entry before it reads it.
    #[inline]
    pub(crate) fn unspecified(rows: usize, columns: usize) -> Self {
        Self {
            rows: rows as u32,
            columns: columns as u32,
            entries: Entries::unspecified(rows * columns),
        }
    }

    /// I
    pub fn identity(size: usize) -> Self {
        let mut matrix = Self::zeros(size, size);
        matrix.entries.iter_mut().step_by(size + 1).for_each(|entry| *entry = 1.0);
        matrix
    }

    /// A square matrix with zeros off its diagonal.
    pub fn from_diagonal(diagonal: &[f64]) -> Self {
        Self::from_fn(diagonal.len(), diagonal.len(), |i, j| if i == j { diagonal[i] } else { 0.0 })
    }

    /// The matrix whose entry at each row and column is given by a function.
    #[inline]
    pub fn from_fn(
        rows: usize,
        columns: usize,
        mut entry: impl FnMut(usize, usize) -> f64,
    ) -> Self {
        let mut matrix = Self::unspecified(rows, columns);
        let entries = matrix.as_mut_slice();
        for row in 0..rows {
            for column in 0..columns {
                entries[row * columns + column] = entry(row, column);
            }
        }
        matrix
    }

    /// A matrix from its rows, such as `&[[1.0, 2.0], [3.0, 4.0]]`.
    pub fn from_rows<const N: usize>(rows: &[[f64; N]]) -> Self {
        Self::from_fn(rows.len(), N, |row, column| rows[row][column])
    }

    /// `None` unless there are exactly `rows` × `columns` entries.
    #[inline(always)]
    pub fn from_row_major(rows: usize, columns: usize, entries: &[f64]) -> Option<Self> {
        (rows.checked_mul(columns) == Some(entries.len())).then(|| Self {
            rows: rows as u32,
            columns: columns as u32,
            entries: Entries::copy_of(entries),
        })
    }

    /// u vᵀ
    pub fn outer(left: &[f64], right: &[f64]) -> Self {
        Self::from_fn(left.len(), right.len(), |row, column| left[row] * right[column])
    }

    /// How many rows it has.
    #[inline]
    pub fn rows(&self) -> usize {
        self.rows as usize
    }

    /// How many columns it has.
    #[inline]
    pub fn columns(&self) -> usize {
        self.columns as usize
    }

    /// Its numbers of rows and of columns.
    #[inline]
    pub fn shape(&self) -> (usize, usize) {
        (self.rows(), self.columns())
    }

    /// The entries, row by row.
    #[inline(always)]
    pub fn as_slice(&self) -> &[f64] {
        &self.entries
    }

    #[inline(always)]
    pub(crate) fn as_mut_slice(&mut self) -> &mut [f64] {
        &mut self.entries
    }

    /// One row's entries, counting from zero.
    #[inline]
    pub fn row(&self, row: usize) -> &[f64] {
        &self.entries[row * self.columns()..][..self.columns()]
    }

    #[inline]
    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f64] {
        let columns = self.columns();
        &mut self.entries[row * columns..][..columns]
    }

    /// One column's entries, counting from zero.
    pub fn column(&self, column: usize) -> Vector {
        (0..self.rows()).map(|row| self[(row, column)]).collect()
    }

    /// The entries on its diagonal.
    #[inline]
    pub fn diagonal(&self) -> Vector {
        let mut diagonal = Vector::zeros(self.rows().min(self.columns()));
        let entries = self.as_slice().iter().step_by(self.columns() + 1);
        diagonal.iter_mut().zip(entries).for_each(|(place, entry)| *place = *entry);
        diagonal
    }

    /// The sum of its diagonal.
    pub fn trace(&self) -> f64 {
        self.diagonal().iter().sum()
    }

    /// Aᵀ
    pub fn transpose(&self) -> Self {
        let mut transpose = Self::unspecified(self.columns(), self.rows());
        self.write_transposed(&mut transpose.entries, self.rows());
        transpose
    }

    /// Writes its rows `stride` entries apart.
    pub(crate) fn write(&self, entries: &mut [f64], stride: usize) {
        for (row, values) in self.entries.chunks_exact(self.columns().max(1)).enumerate() {
            entries[row * stride..][..values.len()].copy_from_slice(values);
        }
    }

    /// The same for its columns.
    #[inline]
    pub(crate) fn write_transposed(&self, entries: &mut [f64], stride: usize) {
        transposition::transpose(self.shape(), (&self.entries, self.columns()), (entries, stride));
    }

    /// The symmetric matrix that has this lower triangle.
    pub(super) fn mirrored(mut self) -> Self {
        transposition::mirror(self.rows(), &mut self.entries);
        self
    }

    /// Every entry times a factor.
    pub fn scaled(mut self, factor: f64) -> Self {
        let own = self.as_mut_slice();
        vectorized_over(
            own.len(),
            #[inline(always)]
            move || {
                for entry in own {
                    *entry *= factor
                }
            },
        );
        self
    }

    /// self ← self + factor · other
    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        assert_eq!(self.shape(), other.shape(), "matrix sizes differ");
        let (own, other) = (self.as_mut_slice(), other.as_slice());
        vectorized_over(
            own.len(),
            #[inline(always)]
            move || super::add_scaled(own, factor, other),
        );
    }

    /// (A + Aᵀ)/2, which removes the asymmetry that rounding leaves.
    pub fn symmetrized(mut self) -> Self {
        let (size, entries) = (self.rows(), self.as_mut_slice());
        for row in 1..size {
            let (above, own) = entries.split_at_mut(row * size);
            for (below, other) in own.iter_mut().zip(above.chunks_exact_mut(size)) {
                *below = 0.5 * (*below + other[row]);
                other[row] = *below;
            }
        }
        self
    }

    /// The rows and columns at these indices, in their order.
    pub fn select(&self, indices: &[usize]) -> Self {
        let (entries, stride) = (self.as_slice(), self.columns());
        Self::from_fn(indices.len(), indices.len(), |i, j| {
            entries[indices[i] * stride + indices[j]]
        })
    }

    pub(crate) fn block(&self, (top, left): (usize, usize), shape: (usize, usize)) -> Self {
        let mut block = Self::unspecified(shape.0, shape.1);
        for (row, entries) in block.entries.chunks_exact_mut(shape.1.max(1)).enumerate() {
            entries.copy_from_slice(&self.row(top + row)[left..][..shape.1]);
        }
        block
    }

    pub(crate) fn set_block(&mut self, (top, left): (usize, usize), block: &Self) {
        for row in 0..block.rows() {
            self.row_mut(top + row)[left..][..block.columns()].copy_from_slice(block.row(row));
        }
    }

    /// Cut short, or padded with zeros.
    #[inline]
    pub(crate) fn resized(self, rows: usize, columns: usize) -> Self {
        if self.shape() == (rows, columns) { self } else { self.resized_copy(rows, columns) }
    }

    fn resized_copy(&self, rows: usize, columns: usize) -> Self {
        let (mut resized, shared) = (Self::zeros(rows, columns), columns.min(self.columns()));
        let own = self.entries.chunks_exact(self.columns().max(1));
        for (row, own) in resized.entries.chunks_exact_mut(columns.max(1)).zip(own) {
            row[..shared].copy_from_slice(&own[..shared]);
        }
        resized
    }

    /// Whether every entry is finite, and within [`limits::MAGNITUDE`](crate::limits::MAGNITUDE).
    #[inline]
    pub fn is_in_range(&self) -> bool {
        let entries = self.as_slice();
        vectorized_over(
            entries.len(),
            #[inline(always)]
            move || super::all_in_range(entries),
        )
    }

    /// The former name of [`Matrix::is_in_range`].
    #[deprecated(note = "use `is_in_range`")]
    pub fn is_bounded(&self) -> bool {
        self.is_in_range()
    }

    /// Whether every entry is zero.
    pub fn is_zero(&self) -> bool {
        self.entries.iter().all(|&entry| entry == 0.0)
    }

    /// The largest magnitude of an entry.
    pub fn largest(&self) -> f64 {
        self.entries.iter().fold(0.0, |largest, entry| largest.max(entry.abs()))
    }

    /// Checks that this is symmetric and positive semi-definite, to rounding and whatever the
    /// units. The error completes the sentence "the matrix …".
    pub fn check_covariance(&self) -> Result<(), &'static str> {
        const SLACK: f64 = 1e-9;
        if self.rows != self.columns {
            return Err("is not square");
        }
        if !self.is_in_range() {
            return Err("has an entry that is not finite or is too large");
        }
        let is_definite = sized!(self.rows(), {
            let matrix = Square::load(self);
            matrix == matrix.transpose() && matrix.factor().has_full_rank()
        } else {
            *self == self.transpose() && self.factor().has_full_rank()
        });
        if is_definite {
            return Ok(());
        }
        let deviations: Vector = self.diagonal().iter().map(|variance| variance.sqrt()).collect();
        if !deviations.is_in_range() {
            return Err("has a negative variance");
        }
        let mut correlation = Self::identity(self.rows()).scaled(1.0 + SLACK);
        for i in 0..self.rows() {
            for j in 0..i {
                let scale = deviations[i] * deviations[j];
                if (self[(i, j)] - self[(j, i)]).abs() > SLACK * scale {
                    return Err("is not symmetric");
                }
                if self[(i, j)] != 0.0 {
                    correlation[(i, j)] = self[(i, j)] / scale;
                }
            }
        }
        Cholesky::new(&correlation).map(drop).ok_or("is not positive semi-definite")
    }

    /// This covariance, without the negative directions that rounding may have given it.
    ///
    /// A variance of −v shows that rounding has reached v. It becomes v, since zero would claim that the state is exact.
    pub(crate) fn repaired(self) -> Self {
        if self.check_covariance().is_ok() {
            return self;
        }
        let mut factor = Cholesky::semidefinite(&self).lower().clone();
        for row in 0..self.rows() {
            // Keep each variance, and let the correlations give way.
            let (length, variance) =
                (super::dot(factor.row(row), factor.row(row)), self[(row, row)]);
            let scale = if length > 0.0 { (variance.max(0.0) / length).sqrt() } else { 0.0 };
            factor.row_mut(row).iter_mut().for_each(|entry| *entry *= scale);
            if variance < 0.0 {
                factor[(row, row)] = (-variance).sqrt();
            }
        }
        factor.mul_transpose(&factor).symmetrized()
    }
}

impl Clone for Matrix {
    #[inline]
    fn clone(&self) -> Self {
        Self { rows: self.rows, columns: self.columns, entries: self.entries.clone() }
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        (self.rows, self.columns) = (source.rows, source.columns);
        self.entries.clone_from(&source.entries);
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries((0..self.rows()).map(|row| self.row(row))).finish()
    }
}

impl ops::Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.entries[row * self.columns() + column]
    }
}

impl ops::IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        let index = row * self.columns() + column;
        &mut self.entries[index]
    }
}

impl ops::Add<&Matrix> for Matrix {
    type Output = Self;

    fn add(mut self, other: &Self) -> Self {
        self.add_scaled(1.0, other);
        self
    }
}

impl ops::Sub<&Matrix> for Matrix {
    type Output = Self;

    fn sub(mut self, other: &Self) -> Self {
        self.add_scaled(-1.0, other);
        self
    }
}
