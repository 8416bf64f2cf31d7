//! Crossing a gap that is too long to take step by step, once the dynamics have settled.

use std::time::Duration;

use super::{Model, inputs::Forcing};
use crate::{Gaussian, Time, Transition};

/// The first stretch that is tried, in seconds or in steps.
const FIRST_STRETCH: f64 = 1.0;

/// Each stretch is this many times the last, so that the last is most of the work.
const GROWTH: u32 = 4;

/// A share of a standard deviation that counts as nothing, even when it is added up over the gap.
const NEGLIGIBLE: f64 = 1e-4;

/// The same for the relative difference between two transitions, which are themselves integrated.
const ALIKE: f64 = 1e-5;

/// Other starts are tried at this many times the sigma points' distance, which makes 3σ or more.
const REACH: f64 = 1.75;

impl Model {
    /// The transition over a gap from that over a stretch of it. `None` if the dynamics do not settle
    /// within a stretch that can be followed.
    pub(super) fn settled_transition(
        &self,
        (from, to): (Time, Time),
        around: &Gaussian,
        prior: &Gaussian,
        forcing: &Forcing,
    ) -> Option<Transition> {
        let follow =
            |span, around: &Gaussian| self.stepwise_transition(span, around, prior, forcing).ok();
        let mut stretch =
            Duration::from_secs_f64(self.dynamics.step.unwrap_or(1.0) * FIRST_STRETCH);
        while stretch.checked_mul(GROWTH)? < to.since(from) {
            // Whatever forgets its start within the last stretch needs nothing before that.
            let last = follow((to - stretch, to), around)?;
            let settled = around.predicted(&last);
            // Dynamics with several resting places forget a start that is near one, but not which it is near.
            let has_one_end = || {
                let points = around.sigma_points();
                (0..around.mean.len()).flat_map(|axis| [(axis, REACH), (axis, -REACH)]).all(
                    |(axis, side)| {
                        let start = Gaussian {
                            mean: points.point(axis, side),
                            covariance: around.covariance.clone(),
                        };
                        follow((to - stretch, to), &start).is_some_and(|own| {
                            let miss = self.difference(
                                &own.move_mean(&start.mean),
                                &last.move_mean(&start.mean),
                            );
                            miss.iter().enumerate().all(|(i, miss)| {
                                miss * miss <= 25.0 * settled.covariance[(i, i)] + f64::EPSILON
                            })
                        })
                    },
                )
            };
            if forgets(&last, around, &settled) {
                return has_one_end().then_some(last);
            }
            // Otherwise some states drift on, but the linearisation may no longer change.
            if !self.dynamics.uses_time() {
                let count = (to.since(from).as_nanos() / stretch.as_nanos()) as u64 - 1;
                let step = follow((from, from + stretch), &settled)?;
                let most = last.then(&step.repeated(count));
                let end = around.predicted(&most);
                let again =
                    end.is_in_range().then(|| follow((from, from + stretch), &end)).flatten();
                if again.is_some_and(|again| are_alike(&step, &again, &end, count)) {
                    has_one_end().then_some(())?;
                    let rest = Duration::from_nanos(
                        (to.since(from).as_nanos() % stretch.as_nanos()) as u64,
                    );
                    return Some(most.then(&follow((from, from + rest), &end)?));
                }
            }
            stretch *= GROWTH;
        }
        None
    }
}

/// Whether neither the start's error nor its distance from the end leaves a trace: Φ(P + ddᵀ)Φᵀ ≪ P′.
fn forgets(transition: &Transition, start: &Gaussian, end: &Gaussian) -> bool {
    let offset = Gaussian {
        mean: &start.mean - &end.mean,
        covariance: start.covariance.clone() + &end.covariance,
    };
    let trace = transition.matrix.sandwich(&offset.second_moment());
    (0..end.mean.len()).all(|i| {
        let rounding = (f64::EPSILON * (start.mean[i].abs() + end.mean[i].abs())).powi(2);
        trace[(i, i)] <= NEGLIGIBLE.powi(4) * end.covariance[(i, i)] + rounding
    })
}

/// Whether two transitions do the same to `belief`, so that `count` of one can stand for the other.
fn are_alike(one: &Transition, other: &Transition, belief: &Gaussian, count: u64) -> bool {
    let (a, b) = (belief.predicted(one), belief.predicted(other));
    (0..belief.mean.len()).all(|i| {
        let (variance, gap) = (a.covariance[(i, i)], (a.mean[i] - b.mean[i]).abs());
        // The error of a state that keeps its value adds up from stretch to stretch.
        let repeats = (1.0 - one.matrix[(i, i)].abs()).max(1.0 / count as f64).recip();
        gap * repeats <= NEGLIGIBLE * variance.sqrt() + 1e-12 * repeats * a.mean[i].abs()
            && (variance - b.covariance[(i, i)]).abs() <= ALIKE * variance
            && (one.noise[(i, i)] - other.noise[(i, i)]).abs() <= 1e2 * ALIKE * one.noise[(i, i)]
    })
}
