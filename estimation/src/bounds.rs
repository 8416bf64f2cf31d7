//! Estimates that respect the bounds on states.

use crate::{Caveat, Gaussian, Matrix, State, Vector};

/// A bound that is so many standard deviations away cuts nothing off.
const REACH: f64 = 7.0;

/// An estimate that is so many standard deviations outside a bound contradicts it.
const CONTRADICTION: f64 = 5.0;

/// Intervals of Simpson's rule, which give the moments to about six digits.
const INTERVALS: usize = 256;

/// A point outside a bound is put this share of the way from the bound to the mean, since a formula
/// such as `log` may be undefined on the bound itself.
const INSET: f64 = 1e-3;

impl State {
    /// Conditions a belief on the bounds, one state after another, and gives a caveat if it
    /// contradicts them.
    ///
    /// With the truncated marginal's mean μ and variance s², and k = Peᵢ/Pᵢᵢ:
    /// x ← x + k(μ − xᵢ) and P ← (I − keᵢᵀ)P(I − keᵢᵀ)ᵀ + s²kkᵀ.
    pub(crate) fn truncate(&self, belief: &mut Gaussian) -> Option<Caveat> {
        let mut contradicted = None;
        for (&state, &(low, high)) in &self.bounds {
            let (mean, variance) = (belief.mean[state], belief.covariance[(state, state)]);
            let deviation = variance.max(0.0).sqrt();
            if (low - mean).max(mean - high) > CONTRADICTION * deviation {
                contradicted = Some(Caveat::OutOfBounds(self.names[state].clone()));
            }
            let (below, above) = ((low - mean) / deviation, (high - mean) / deviation);
            if deviation == 0.0 || below < -REACH && above > REACH {
                continue;
            }
            let (shift, share) = truncated_moments(below, above);
            let gain = belief.covariance.column(state).scaled(variance.recip());
            let mut map = Matrix::identity(gain.len());
            gain.iter().enumerate().for_each(|(row, entry)| map[(row, state)] -= entry);
            let mut truncated = Gaussian {
                mean: gain.clone().scaled(shift * deviation) + &belief.mean,
                covariance: map.sandwich(&belief.covariance),
            };
            truncated.covariance.add_scaled(share * variance, &Matrix::outer(&gain, &gain));
            if truncated.is_in_range() {
                *belief = truncated;
            }
        }
        // A later state's correction may have moved an earlier one out again.
        self.clamp(&mut belief.mean);
        contradicted
    }

    /// Brings a value of the state to within its bounds.
    pub fn clamp(&self, values: &mut [f64]) {
        for (&state, &(low, high)) in &self.bounds {
            values[state] = values[state].clamp(low, high);
        }
    }

    pub(crate) fn contains(&self, values: &[f64]) -> bool {
        self.bounds.iter().all(|(&state, &(low, high))| (low..=high).contains(&values[state]))
    }

    /// A value of the state, with whatever is on or beyond a bound brought just inside it.
    pub(crate) fn just_inside(&self, values: &Vector) -> Vector {
        let mut values = values.clone();
        for (&state, &(low, high)) in &self.bounds {
            let margin =
                INSET * INSET * self.prior.covariance[(state, state)].sqrt().min(high - low);
            values[state] = values[state].max(low + margin).min(high - margin);
        }
        values
    }

    /// A value of one state, or else the nearest that is just inside its bounds.
    pub(crate) fn inside(&self, state: usize, value: f64, mean: f64) -> f64 {
        match self.bounds.get(&state).map(|&(low, high)| value.clamp(low, high)) {
            Some(bound) if bound != value => bound + INSET * (mean - bound),
            _ => value,
        }
    }
}

/// The mean and variance of a standard normal between two limits.
///
/// Quadrature about the mode keeps the digits that the closed form loses in far tails and narrow ranges.
fn truncated_moments(low: f64, high: f64) -> (f64, f64) {
    let mode = 0_f64.clamp(low, high);
    // Where the density has fallen by as much as at REACH from a mode of zero.
    let reach = REACH * REACH / (mode.hypot(REACH) + mode.abs());
    let (from, to) = ((low - mode).max(-reach), (high - mode).min(reach));
    let mut sums = [0.0; 3];
    for index in 0..=INTERVALS {
        let offset = from + (to - from) * index as f64 / INTERVALS as f64;
        let weight = if index % INTERVALS == 0 { 1.0 } else { [2.0, 4.0][index % 2] };
        let mass = weight * (-offset * (mode + 0.5 * offset)).exp();
        sums = [sums[0] + mass, sums[1] + mass * offset, sums[2] + mass * offset * offset];
    }
    let mean = sums[1] / sums[0];
    (mode + mean, (sums[2] / sums[0] - mean * mean).max(0.0))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;

    #[test]
    fn moments_match_the_half_normal_the_uniform_and_the_exponential() {
        for ((low, high), mean, variance) in [
            ((0.0, f64::INFINITY), (2.0 / PI).sqrt(), 1.0 - 2.0 / PI),
            ((1e-6, 3e-6), 2e-6, 4e-12 / 12.0),
            ((f64::NEG_INFINITY, -1e4), -1e4 - 1e-4, 1e-8),
        ] {
            let moments = truncated_moments(low, high);
            assert!((moments.0 - mean).abs() < 1e-4 * variance.sqrt(), "{moments:?}");
            assert!((moments.1 / variance - 1.0).abs() < 1e-4, "{moments:?}");
        }
    }

    #[test]
    fn a_correlated_state_moves_by_its_regression() {
        let covariance = Matrix::from_rows(&[[4.0, 1.0], [1.0, 1.0]]);
        let mut belief = Gaussian { mean: [0.0, 5.0].into(), covariance };
        let mut state = State::new(vec!["a".into(), "b".into()], belief.clone());
        state.bounds.insert(0, (0.0, f64::INFINITY));
        assert_eq!(state.truncate(&mut belief), None);
        assert!((belief.mean[1] - 5.0 - 0.5 * (2.0 / PI).sqrt()).abs() < 1e-6);
        assert!((belief.covariance[(1, 1)] - (1.0 - 0.5 / PI)).abs() < 1e-6);
    }
}
