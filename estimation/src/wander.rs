//! States that come after the model's own, and that only fade towards zero and are stirred by noise.
//!
//! They never act on the other states, so moving e of them beside n others costs O(n²e + e²), where
//! general states would cost O((n + e)³).

use millman_records::{format1, stored_as};
use smallvec::SmallVec;

use crate::{
    Gaussian, Matrix, Transition, Vector,
    algebra::{add_scaled, dot},
};

/// A Gauss–Markov process, ḃ = −b/τ + w, that has reached its stationary variance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Wander {
    /// σ²
    pub variance: f64,
    /// 1/τ, which is zero for a constant.
    pub rate: f64,
}

impl Wander {
    /// exp(−t/τ)
    fn decay(self, seconds: f64) -> f64 {
        (-self.rate * seconds).exp()
    }

    /// σ²(1 − exp(−2t/τ))
    fn noise(self, seconds: f64) -> f64 {
        -self.variance * (-2.0 * self.rate * seconds).exp_m1()
    }
}

/// Each one's decay. Neighbours mostly share a time constant, and so one exponential.
fn decays(wanders: &[Wander], seconds: f64) -> Vector {
    let runs = wanders.chunk_by(|a, b| a.rate == b.rate);
    runs.flat_map(|run| std::iter::repeat_n(run[0].decay(seconds), run.len())).collect()
}

impl Matrix {
    /// M ← ΦMΦᵀ + Q, where Φ and Q cover only the first rows and columns.
    pub(crate) fn move_leading(&mut self, Transition { matrix, noise, .. }: &Transition) {
        let size = matrix.rows();
        let (width, mut old) = (self.columns(), SmallVec::<[f64; 128]>::new());
        old.extend_from_slice(&self.as_slice()[..size * width]);
        for (row, slopes) in
            self.as_mut_slice().chunks_exact_mut(width).zip(matrix.as_slice().chunks_exact(size))
        {
            row.fill(0.0);
            let terms =
                slopes.iter().zip(old.chunks_exact(width)).filter(|(slope, _)| **slope != 0.0);
            terms.for_each(|(&slope, own)| add_scaled(row, slope, own));
        }
        let old = &mut old[..size];
        for (index, row) in self.as_mut_slice().chunks_exact_mut(width).enumerate() {
            old.copy_from_slice(&row[..size]);
            row.iter_mut()
                .zip(matrix.as_slice().chunks_exact(size))
                .for_each(|(entry, slopes)| *entry = dot(slopes, old));
            if index < size {
                add_scaled(row, 1.0, noise.row(index));
            }
        }
    }

    /// Multiplies its last rows and its last columns by the decays of the wanders that they are for.
    pub(crate) fn decay(&mut self, rows: &[Wander], columns: &[Wander], seconds: f64) {
        let (top, left) = (self.rows() - rows.len(), self.columns() - columns.len());
        let (rows, columns) = (decays(rows, seconds), decays(columns, seconds));
        for row in 0..self.rows() {
            let entries = self.row_mut(row);
            entries[left..]
                .iter_mut()
                .zip(columns.iter())
                .for_each(|(entry, decay)| *entry *= decay);
            if let Some(decay) = row.checked_sub(top).map(|own| rows[own]) {
                entries.iter_mut().for_each(|entry| *entry *= decay);
            }
        }
    }
}

impl Gaussian {
    /// Appends states that nothing has told of yet.
    pub(crate) fn append(&mut self, wanders: &[Wander]) {
        let (first, size) = (self.mean.len(), self.mean.len() + wanders.len());
        self.mean = std::mem::take(&mut self.mean).resized(size);
        self.covariance = std::mem::take(&mut self.covariance).resized(size, size);
        for (state, wander) in (first..).zip(wanders) {
            self.covariance[(state, state)] = wander.variance;
        }
    }

    /// [`Gaussian::predicted`] by a transition of the first states alone. The others are held.
    pub(crate) fn with_leading_predicted(&self, transition: &Transition) -> Self {
        let (Self { mut mean, mut covariance }, size) = (self.clone(), transition.offset.len());
        let moved = transition.matrix.mul_slice(&mean[..size]) + &transition.offset;
        mean[..size].copy_from_slice(&moved);
        covariance.move_leading(transition);
        Self { mean, covariance: covariance.symmetrized() }
    }

    /// Lets time pass for its last states, which are these.
    pub(crate) fn wander(&mut self, wanders: &[Wander], seconds: f64) {
        if wanders.iter().all(|wander| wander.rate == 0.0) {
            return;
        }
        self.covariance.decay(wanders, wanders, seconds);
        let mut state = self.mean.len() - wanders.len();
        for run in wanders.chunk_by(|a, b| a.rate == b.rate) {
            let (decay, share) =
                (run[0].decay(seconds), Wander { variance: 1.0, ..run[0] }.noise(seconds));
            for wander in run {
                self.mean[state] *= decay;
                self.covariance[(state, state)] += share * wander.variance;
                state += 1;
            }
        }
    }
}

impl Transition {
    /// The same interval for a state that goes on with these.
    pub(crate) fn with_wanders(self, wanders: &[Wander], seconds: f64) -> Self {
        let (first, size) = (self.offset.len(), self.offset.len() + wanders.len());
        let (mut matrix, mut noise) =
            (self.matrix.resized(size, size), self.noise.resized(size, size));
        for (state, wander) in (first..).zip(wanders) {
            matrix[(state, state)] = wander.decay(seconds);
            noise[(state, state)] = wander.noise(seconds);
        }
        Self { matrix, offset: self.offset.resized(size), noise }
    }
}

stored_as!(struct Wander => format1::Wander { variance, rate });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_structured_prediction_equals_the_general_one() {
        let wanders =
            [(2.0, 0.3), (0.5, 0.3), (4.0, 0.0)].map(|(variance, rate)| Wander { variance, rate });
        let root = Matrix::from_fn(5, 5, |i, j| ((3 * i + j * j) as f64).sin());
        let belief = Gaussian {
            mean: [1.0, -2.0, 0.3, 0.4, 0.5].into(),
            covariance: root.mul_transpose(&root),
        };
        let transition = Transition {
            matrix: Matrix::from_rows(&[[1.0, 0.7], [-0.2, 0.9]]),
            offset: [0.1, 0.2].into(),
            noise: Matrix::from_rows(&[[0.3, 0.1], [0.1, 0.2]]),
        };
        let mut structured = belief.predicted(&transition);
        structured.wander(&wanders, 0.7);
        let general = belief.predicted(&transition.with_wanders(&wanders, 0.7));
        assert!((structured.covariance - &general.covariance).largest() < 1e-13);
        assert!((structured.mean - &general.mean).iter().all(|miss| miss.abs() < 1e-13));
    }
}
