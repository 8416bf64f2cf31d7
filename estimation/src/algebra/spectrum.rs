//! What needs the eigenvalues of a symmetric matrix.

use nalgebra::{DMatrix, Dyn, SymmetricEigen};

use super::Matrix;

impl Matrix {
    fn spectrum(&self) -> Option<SymmetricEigen<f64, Dyn>> {
        let matrix = DMatrix::from(self);
        self.is_in_range().then(|| matrix.try_symmetric_eigen(f64::EPSILON, 10_000))?
    }

    pub(crate) fn largest_eigenvalue(&self) -> Option<f64> {
        Some(self.spectrum()?.eigenvalues.max())
    }

    /// The Moore–Penrose inverse of a positive semi-definite matrix.
    pub(crate) fn symmetric_pseudo_inverse(&self) -> Option<Self> {
        let spectrum = self.spectrum()?;
        let negligible = 1e-12 * spectrum.eigenvalues.max();
        let mut inverse = Self::zeros(self.rows(), self.rows());
        for (&value, vector) in spectrum.eigenvalues.iter().zip(spectrum.eigenvectors.column_iter())
        {
            if value > negligible {
                inverse.add_scaled(1.0 / value, &Self::outer(vector.as_slice(), vector.as_slice()));
            }
        }
        Some(inverse)
    }
}
