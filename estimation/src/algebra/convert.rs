//! To and from nalgebra's types.

use nalgebra::{DMatrix, DVector, Dim, SMatrix, SVector, Storage, U1};

use super::{Matrix, Vector};
use crate::Error;

type Foreign<R, C, S> = nalgebra::Matrix<f64, R, C, S>;

impl<R: Dim, C: Dim, S: Storage<f64, R, C>> From<&Foreign<R, C, S>> for Matrix {
    fn from(matrix: &Foreign<R, C, S>) -> Self {
        Self::from_fn(matrix.nrows(), matrix.ncols(), |row, column| matrix[(row, column)])
    }
}

impl<R: Dim, C: Dim, S: Storage<f64, R, C>> From<Foreign<R, C, S>> for Matrix {
    fn from(matrix: Foreign<R, C, S>) -> Self {
        Self::from(&matrix)
    }
}

impl<R: Dim, S: Storage<f64, R>> From<&Foreign<R, U1, S>> for Vector {
    fn from(vector: &Foreign<R, U1, S>) -> Self {
        vector.iter().copied().collect()
    }
}

impl<R: Dim, S: Storage<f64, R>> From<Foreign<R, U1, S>> for Vector {
    fn from(vector: Foreign<R, U1, S>) -> Self {
        Self::from(&vector)
    }
}

impl From<&Matrix> for DMatrix<f64> {
    fn from(matrix: &Matrix) -> Self {
        Self::from_row_slice(matrix.rows(), matrix.columns(), matrix.as_slice())
    }
}

impl From<&Vector> for DVector<f64> {
    fn from(vector: &Vector) -> Self {
        Self::from_column_slice(vector)
    }
}

impl<const R: usize, const C: usize> TryFrom<&Matrix> for SMatrix<f64, R, C> {
    type Error = Error;

    fn try_from(matrix: &Matrix) -> Result<Self, Error> {
        match matrix.shape() {
            shape if shape == (R, C) => Ok(Self::from_row_slice(matrix.as_slice())),
            (rows, columns) => {
                Err(Error::Request(format!("the matrix is {rows}×{columns}, not {R}×{C}")))
            }
        }
    }
}

impl<const N: usize> TryFrom<&Vector> for SVector<f64, N> {
    type Error = Error;

    fn try_from(vector: &Vector) -> Result<Self, Error> {
        match vector.len() {
            size if size == N => Ok(Self::from_column_slice(vector)),
            size => Err(Error::Request(format!("the vector has {size} entries, not {N}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{Matrix2x3, Matrix3x2, Vector2, Vector3};

    use super::*;

    #[test]
    fn rows_stay_rows_in_both_directions() {
        let theirs = Matrix2x3::new(1.0, 2.0, 3.0, 4.0, 5.0, 6.0);
        let ours = Matrix::from(theirs);
        assert_eq!(ours, Matrix::from_rows(&[[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]));
        assert_eq!(DMatrix::from(&ours), theirs);
        assert_eq!(Matrix2x3::try_from(&ours), Ok(theirs));
        assert_eq!(Vector::from(theirs.column(1)), Vector::from([2.0, 5.0]));
        assert_eq!(DVector::from(&Vector::from([2.0, 5.0])), theirs.column(1));
    }

    #[test]
    fn a_fixed_size_that_does_not_fit_is_refused() {
        assert!(Matrix3x2::try_from(&Matrix::zeros(2, 3)).is_err());
        assert!(Vector3::try_from(&Vector::zeros(2)).is_err());
        assert_eq!(Vector2::try_from(&Vector::zeros(2)), Ok(Vector2::zeros()));
    }
}
