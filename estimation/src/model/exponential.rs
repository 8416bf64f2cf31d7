//! The exact transition of ẋ = Fx + c + w with constant F, c and noise intensity W.

use crate::{Matrix, Transition, Vector, algebra::sized};

/// With ‖F‖h ≤ ½, later terms are below rounding.
const TERMS: usize = 20;

/// Power series in the interval h:
///
/// Φ = Σ Fᵏhᵏ/k!, b = Σ Fᵏc hᵏ⁺¹/(k+1)!, Q = Σ ℒᵏ(W) hᵏ⁺¹/(k+1)!, where ℒ(X) = FX + XFᵀ.
///
/// They are summed over a short interval and doubled up to the whole one. Nothing in that
/// grows unless the state does, whereas Van Loan's exponential overflows on stiff models.
#[derive(Clone, Debug)]
pub(super) struct Exponential {
    /// The coefficients of (h/unit)ᵏ.
    terms: Vec<Transition>,
    unit: f64,
}

impl Exponential {
    pub fn new(jacobian: &Matrix, input: &Vector, intensity: &Matrix) -> Self {
        let row_sum = |row| jacobian.row(row).iter().map(|entry| entry.abs()).sum::<f64>();
        let norm = (0..jacobian.rows()).map(row_sum).fold(0.0, f64::max);
        let unit = 0.5 / norm.max(1e-9);
        let mut terms = vec![Transition::identity(jacobian.rows())];
        for k in 1..TERMS {
            let (last, factor) = (&terms[k - 1], unit / k as f64);
            let drift = jacobian * &last.noise;
            let mut offset = jacobian * &last.offset;
            let mut noise = drift.transpose() + &drift;
            if k == 1 {
                (offset, noise) = (input.clone(), intensity.clone());
            }
            let matrix = (jacobian * &last.matrix).scaled(factor);
            if matrix.is_zero() && noise.is_zero() && offset.iter().all(|&entry| entry == 0.0) {
                break;
            }
            let (offset, noise) = (offset.scaled(factor), noise.scaled(factor));
            terms.push(Transition { matrix, offset, noise });
        }
        Self { terms, unit }
    }

    /// The transition of an interval. `None` if it overflows.
    #[inline]
    pub fn over(&self, seconds: f64) -> Option<Transition> {
        let size = self.terms[0].offset.len();
        let blank = || Matrix::unspecified(size, size);
        let mut transition =
            Transition { matrix: blank(), offset: Vector::zeros(size), noise: blank() };
        self.write_over(seconds, &mut transition).then_some(transition)
    }

    /// The same in place of another of its size. False if it has overflowed.
    pub fn write_over(&self, seconds: f64, place: &mut Transition) -> bool {
        let units = seconds / self.unit;
        // The series of kinematic models end, and so hold for any interval.
        if self.terms.len() < TERMS || units <= 1.0 {
            return self.sum(units, place);
        }
        let doublings = units.log2().ceil();
        self.sum(units / doublings.exp2(), place);
        (0..doublings as u32).for_each(|_| *place = place.then(place));
        place.is_in_range()
    }

    fn sum(&self, units: f64, sum: &mut Transition) -> bool {
        let first = &self.terms[0];
        sized!(first.offset.len(), {
            let (mut matrix, mut offset, mut noise) = (
                Square::load(&first.matrix),
                Column::load(&first.offset),
                Square::load(&first.noise),
            );
            let mut power = 1.0;
            for term in &self.terms[1..] {
                power *= units;
                matrix = matrix + &Square::load(&term.matrix).scaled(power);
                offset = offset + &Column::load(&term.offset).scaled(power);
                noise = noise + &Square::load(&term.noise).scaled(power);
            }
            let is_in_range = matrix.is_in_range() & offset.is_in_range() & noise.is_in_range();
            matrix.store_in(&mut sum.matrix);
            offset.store_in(&mut sum.offset);
            noise.store_in(&mut sum.noise);
            is_in_range
        } else {
            let mut power = 1.0;
            *sum = first.clone();
            for term in &self.terms[1..] {
                power *= units;
                sum.matrix.add_scaled(power, &term.matrix);
                sum.offset.add_scaled(power, &term.offset);
                sum.noise.add_scaled(power, &term.noise);
            }
            sum.is_in_range()
        })
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;

    #[test]
    fn agrees_with_van_loan() {
        let jacobian = Matrix::from_rows(&[[0.0, 1.0], [-3.0, -0.4]]);
        let intensity = Matrix::from_rows(&[[0.3, 0.1], [0.1, 5.0]]);
        let mut block = Matrix::zeros(4, 4);
        block.set_block((0, 0), &jacobian.clone().scaled(-1.0));
        block.set_block((0, 2), &intensity);
        block.set_block((2, 2), &jacobian.transpose());
        for seconds in [1e-4, 0.1, 2.7] {
            let exponential = (DMatrix::from_row_slice(4, 4, block.as_slice()) * seconds).exp();
            let matrix = Matrix::from_fn(2, 2, |i, j| exponential[(j + 2, i + 2)]);
            let noise = &matrix * &Matrix::from_fn(2, 2, |i, j| exponential[(i, j + 2)]);
            let ours =
                Exponential::new(&jacobian, &Vector::zeros(2), &intensity).over(seconds).unwrap();
            assert!((ours.matrix - &matrix).largest() < 1e-13);
            assert!((ours.noise - &noise).largest() < 1e-12 * noise.largest());
        }
    }

    #[test]
    fn a_stiff_model_reaches_its_steady_state_over_a_long_gap() {
        let scalar = |value| Matrix::from_diagonal(&[value]);
        let year = Exponential::new(&scalar(-1e4), &[3e4].into(), &scalar(8.0)).over(3e7).unwrap();
        assert_eq!(year.matrix[(0, 0)], 0.0);
        assert!((year.offset[0] - 3.0).abs() < 1e-12);
        assert!((year.noise[(0, 0)] / 4e-4 - 1.0).abs() < 1e-12);
    }
}
