//! Joining outside trackers to the fusion of our own nodes.
//!
//! How a tracker's errors are correlated with ours is unknown, so covariance intersection joins
//! them. Only its latest estimate counts, and nothing of it is fed back, so nothing counts twice.

use super::{KalmanFusion, estimate::add_once};
use crate::{
    Caveat, Cholesky, Error, Gaussian, Model, Rule, Time,
    fusion::{Stack, rules::fuse},
};

/// An estimate, and each sensor's share of it. The centralized filter has no shares.
pub(super) type Weighted = (Gaussian, Vec<f64>);

impl KalmanFusion {
    /// The trackers that take part at `time`, and their estimates for the time `at`.
    pub(super) fn tracks(&self, model: &Model, time: Time, at: Time) -> Vec<(usize, Gaussian)> {
        (0..self.reported.len())
            .filter(|&sensor| {
                model.sensors()[sensor].outside && self.monitor.is_trusted(model, sensor, time)
            })
            .filter_map(|sensor| {
                Some((
                    sensor,
                    self.local_estimate(model, sensor, time, at)
                        .ok()
                        .filter(Gaussian::is_in_range)?,
                ))
            })
            .collect()
    }

    pub(super) fn join(
        &self,
        model: &Model,
        own: Result<Weighted, Error>,
        tracks: &[(usize, Gaussian)],
        caveats: &mut Vec<Caveat>,
    ) -> Result<Weighted, Error> {
        let (own, mut weights) = match own {
            _ if tracks.is_empty() => return own,
            Ok((Gaussian { mean, covariance }, weights)) => {
                (Some(Gaussian { mean, covariance: covariance.repaired() }), weights)
            }
            Err(Error::NoEstimate) => (None, vec![0.0; self.reported.len()]),
            Err(error) => return Err(error),
        };
        let members: Vec<_> = tracks.iter().map(|(_, track)| track).chain(&own).collect();
        // A wild reading can leave our covariance with too few digits to invert, and the trackers then go on alone.
        let intersect = |count: usize| {
            fuse(model, Stack::independent(members[..count].iter().copied()), &Rule::Intersection)
        };
        let fused = (1..=members.len()).rev().find_map(intersect).ok_or(Error::NoEstimate)?;
        if fused.shares.len() < members.len() {
            add_once(caveats, Caveat::DigitsLost);
        }

        let ours = fused.shares.get(tracks.len()).copied().unwrap_or(0.0);
        weights.iter_mut().for_each(|weight| *weight *= ours);
        for (index, ((sensor, track), share)) in tracks.iter().zip(fused.shares).enumerate() {
            weights.get_mut(*sensor).into_iter().for_each(|weight| *weight = share);
            if members[index + 1..].iter().any(|other| self.conflict(model, track, other)) {
                caveats.push(Caveat::Conflict(model.sensors()[*sensor].name.clone()));
            }
        }
        Ok((fused.belief, weights))
    }

    /// Under any correlation, the covariance of a − b is at most 2(A + B).
    fn conflict(&self, model: &Model, a: &Gaussian, b: &Gaussian) -> bool {
        let factor = Cholesky::semidefinite(&(a.covariance.clone() + &b.covariance));
        factor.squared_distance(&model.difference(&a.mean, &b.mean)) > 2.0 * self.monitor.threshold
    }
}
