//! Whether the first readings bear the prior out.

use std::collections::BTreeMap;

use millman_estimation::{Gaussian, Model, Reading, Smoother, State};

use crate::figure::short;

/// A state that starts so many standard deviations from its prior is far from it.
const FAR: f64 = 5.0;

/// The factor on the prior's variances that leaves the start to the readings.
const WIDENING: f64 = 1e6;

/// Readings of each target from which its start is worked out, not counting those of inputs.
const READINGS: usize = 50;

/// How many targets are looked at.
const TARGETS: usize = 20;

/// Where the readings put the start, for the states whose prior is far from there.
pub(crate) struct FarPrior(BTreeMap<usize, Offset>);

struct Offset {
    /// From the prior's mean.
    distance: f64,
    /// The same in standard deviations.
    deviations: f64,
}

impl FarPrior {
    /// `None` if the prior fits.
    pub fn find(model: &Model, readings: &[(usize, Reading)]) -> Option<Self> {
        let (prior, vague) = (&model.state().prior, vague(model)?);
        let mut smoothers = BTreeMap::new();
        for (sensor, reading) in readings {
            if smoothers.len() < TARGETS || smoothers.contains_key(&reading.target) {
                let begin = || (Smoother::starting_at(&vague, model.birth(reading.time)), 0);
                let (smoother, count) = smoothers.entry(&reading.target).or_insert_with(begin);
                if *count < READINGS && smoother.absorb(*sensor, reading).is_ok() {
                    *count += usize::from(model.sensors()[*sensor].input().is_none());
                }
            }
        }
        let mut far = BTreeMap::<usize, Offset>::new();
        for (smoother, _) in smoothers.into_values() {
            let start =
                smoother.estimates().into_iter().next().filter(|start| start.caveats.is_empty());
            let Some((mean, Some(covariance))) = start.map(|start| (start.mean, start.covariance))
            else {
                continue;
            };
            for (state, &distance) in model.difference(&mean, &prior.mean).iter().enumerate() {
                let deviations = distance.abs()
                    / (prior.covariance[(state, state)] + covariance[(state, state)]).sqrt();
                let is_farthest =
                    deviations > far.get(&state).map_or(FAR, |known| known.deviations);
                far.extend(
                    (is_farthest && deviations.is_finite())
                        .then_some((state, Offset { distance, deviations })),
                );
            }
        }
        (!far.is_empty()).then_some(Self(far))
    }

    /// The model with a prior that is wide enough.
    pub fn covered(&self, model: &Model) -> Option<Model> {
        let mut state = model.state().clone();
        for (&index, offset) in &self.0 {
            state.prior.covariance[(index, index)] += offset.distance.powi(2);
        }
        rebuilt(model, state)
    }

    pub fn notes(&self, model: &Model) -> impl Iterator<Item = String> {
        let State { names, prior: Gaussian { mean, .. }, .. } = model.state();
        self.0.iter().map(|(&state, Offset { distance, deviations })| {
            format!(
                "the prior of `{}` is {deviations:.0}σ off, since the first readings put it near {}: \
                 move `state.mean` there, or widen `state.covariance`",
                names[state],
                short(mean[state] + distance)
            )
        })
    }
}

/// Nonlinear dynamics cannot be followed from a prior that knows nothing, so with them only the states
/// that the sensors read are widened.
fn vague(model: &Model) -> Option<Model> {
    let (mut state, is_linear) =
        (model.state().clone(), model.dynamics().mapping.is_linear() && !model.has_inputs());
    let slopes: Vec<_> = model
        .sensors()
        .iter()
        .map(|sensor| sensor.mapping.value_and_jacobian(&state.prior.mean, 0.0).1)
        .collect();
    for index in (0..model.declared()).filter(|&index| model.state().turn(index).is_none()) {
        if is_linear
            || slopes.iter().any(|slopes| slopes.column(index).iter().any(|&slope| slope != 0.0))
        {
            state.prior.covariance[(index, index)] *= WIDENING;
        }
    }
    rebuilt(model, state)
}

fn rebuilt(model: &Model, state: State) -> Option<Model> {
    let (sensors, shared) = (model.sensors().to_vec(), model.shared_noises().to_vec());
    let rebuilt =
        Model::new(state, model.dynamics().clone(), sensors, shared, model.estimator().clone());
    Some(rebuilt.ok()?.starting_at(model.start()))
}
