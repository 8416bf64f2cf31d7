//! Whether a node's update follows from its reading.
//!
//! The center repeats an update with the node's own gain, which is right for any gain. But it also takes the
//! node's word for the residual, H and R, and a faulty node could get those wrong with an honest reading.

use crate::{
    Gaussian, Linearization, Matrix, Model, Observation, Update, algebra::dot,
    measurement::Measurement,
};

/// Processors and releases differ by less than this share of a number or of its standard deviation.
const ROUNDING: f64 = 1e-6;
/// The share of a sum's terms that rounding may leave in it.
const CANCELLATION: f64 = 1e-12;
/// An error of this many times the noise that is claimed for it is no chance: five sigma.
const GROSS_RATIO: f64 = 25.0;

impl Measurement<'_> {
    /// Whether an observation is the reading made linear at the observation's point.
    ///
    /// A statistical linearisation depends on a covariance that only the node had. It is held to its own
    /// noise instead: miss² + ΔH·P·ΔHᵀ ≤ 25R, where P is that of `reference`, if there is one.
    pub(super) fn bears_out(&self, claimed: &Observation, reference: Option<&Gaussian>) -> bool {
        let (values, sensor) = (&self.reading.values, &self.model.sensors()[self.sensor]);
        let allowed = |i: usize| {
            let terms =
                claimed.matrix.row(i).iter().zip(claimed.point.iter()).map(|(h, x)| (h * x).abs());
            ROUNDING * claimed.noise[(i, i)].abs().sqrt()
                + CANCELLATION * (values[i].abs() + terms.sum::<f64>())
        };
        if let Some((matrix, noise)) =
            self.model.constant_linear(self.sensor, self.reading, claimed.point.len())
        {
            let fits = |i: usize| {
                let miss = values[i] - dot(matrix.row(i), &claimed.point) - claimed.residual[i];
                miss == 0.0 || miss.abs() <= allowed(i)
            };
            return is_close(claimed.matrix.as_slice(), matrix.as_slice())
                && is_close(claimed.noise.as_slice(), noise.as_slice())
                && (0..values.len()).all(fits);
        }
        let is_statistical =
            !sensor.nonlinear_in.is_empty() && sensor.linearization != Linearization::Extended;
        let Some(tangent) = self.tangent(&claimed.point) else { return is_statistical };
        let mut miss = &claimed.residual - &tangent.residual;
        sensor.wrap(&mut miss);
        // A random matrix adds noise by the node's own prior, which may be of another age than the center's.
        let declared = || {
            self.reading.own_noise().or_else(|| {
                Some(sensor.noise.covariance(self.model.elapsed(self.reading.time))?.into_owned())
            })
        };
        let declared = sensor.is_random().then(declared).flatten();
        let least = declared.as_ref().unwrap_or(&tangent.noise);
        let has_noise = |i: usize| {
            !self.reading.has(i) || claimed.noise[(i, i)] >= (1.0 - ROUNDING) * least[(i, i)]
        };
        if !(0..values.len()).all(has_noise) {
            return false;
        }
        if !is_statistical {
            return (0..values.len()).all(|i| {
                miss[i].abs() <= allowed(i)
                    && is_close(claimed.matrix.row(i), tangent.matrix.row(i))
            });
        }
        reference.is_none_or(|reference| {
            let tilt = (claimed.matrix.clone() - &tangent.matrix).sandwich(&reference.covariance);
            claimed
                .noisy_components()
                .all(|i| miss[i].powi(2) + tilt[(i, i)] <= GROSS_RATIO * claimed.noise[(i, i)])
        })
    }
}

/// Whether an anchor claims no more than the `reference` knows: it reads the whole state, with at least the
/// reference's variances, and lies within five sigma of it.
pub(super) fn is_sound_anchor(model: &Model, anchor: &Update, reference: &Gaussian) -> bool {
    let Observation { point, residual, matrix, noise } = &anchor.observation;
    let gap = model.difference(&(point.clone() + residual), &reference.mean);
    let fits = |i: usize| {
        let rounding = (CANCELLATION * point[i]).powi(2);
        noise[(i, i)] >= (1.0 - ROUNDING) * reference.covariance[(i, i)]
            && gap[i].powi(2) <= GROSS_RATIO * noise[(i, i)] + rounding
    };
    *matrix == Matrix::identity(point.len()) && (0..model.declared()).all(fits)
}

/// Whether two lists are equal but for rounding.
pub(super) fn is_close(claimed: &[f64], own: &[f64]) -> bool {
    claimed == own || {
        let largest = own.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
        claimed
            .iter()
            .zip(own)
            .all(|(a, b)| (a - b).abs() <= ROUNDING * b.abs() + CANCELLATION * largest)
    }
}
