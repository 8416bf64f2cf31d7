//! One cheap step of continuous dynamics, for the short intervals between an input's readings.

use super::flow::Path;
use crate::{Matrix, Transition, Vector, formula::Extent};

/// The longest interval for which it is tried, in seconds.
const LONGEST_SPAN: f64 = 0.05;
/// How far the second-order state may be from the third-order one, which is used, in standard deviations.
const STATE_TOLERANCE: f64 = 1e-3;
/// How far an error of one standard deviation in every state may move another, in its own. The terms of Φ
/// that are left out are below a sixth of the cube of this.
const LARGEST_COUPLING: f64 = 0.1;

impl Path<'_> {
    /// The state by Kutta's third-order rule, and Φ and Q from the Jacobians at the midpoint alone: with
    /// M = I + ½hF, Φ = I + hFM and Q = hMWMᵀ. `None` if that is too coarse beside `covariance`.
    pub(super) fn midpoint_transition(
        self,
        point: &Vector,
        covariance: &Matrix,
    ) -> Option<Transition> {
        if self.span > LONGEST_SPAN || self.dynamics.uses_time() {
            return None;
        }
        self.midpoint_step(point, covariance)
    }

    fn midpoint_step(self, point: &[f64], covariance: &Matrix) -> Option<Transition> {
        let (mapping, states, h) = (&self.dynamics.mapping, point.len(), self.span);
        let (mut plain, mut full) =
            (mapping.evaluation(Extent::Values), mapping.evaluation(Extent::GivenJacobian));
        let mut memory = Vector::zeros(5 * states);
        let mut parts = memory.chunks_exact_mut(states);
        let [first, middle, last, stage, deviations] =
            [(); 5].map(|()| parts.next().unwrap_or_default());

        plain.run(self.context(point, 0.0), first);
        (0..states).for_each(|i| stage[i] = point[i] + 0.5 * h * first[i]);
        full.run(self.context(stage, 0.5 * h), middle);
        (0..states).for_each(|i| stage[i] = point[i] + h * (2.0 * middle[i] - first[i]));
        plain.run(self.context(stage, h), last);

        let mut noise = self.forcing.process_noise(self.dynamics, self.start, None)?;
        let entries = noise.as_mut_slice();
        self.forcing.for_each_noise(&full, |i, j, term| entries[i * states + j] += term);

        let coupling = stage;
        coupling.fill(0.0);
        for (i, deviation) in deviations.iter_mut().enumerate() {
            *deviation = (covariance[(i, i)] + h * entries[i * (states + 1)]).sqrt();
        }
        let (mut jacobian, mut halfway) = (Matrix::zeros(states, states), Matrix::identity(states));
        let (slopes, halves) = (jacobian.as_mut_slice(), halfway.as_mut_slice());
        full.for_each_slope(|i, j, slope| {
            coupling[i] += h * slope.abs() * deviations[j];
            slopes[i * states + j] = h * slope;
            halves[i * states + j] += 0.5 * h * slope;
        });
        let is_accurate = (0..states).all(|i| {
            let gap = h / 6.0 * (first[i] - 2.0 * middle[i] + last[i]);
            gap.abs() <= STATE_TOLERANCE * deviations[i].min(1.0)
                && coupling[i] <= LARGEST_COUPLING * deviations[i]
        });
        if !is_accurate {
            return None;
        }

        let mut matrix = &jacobian * &halfway;
        matrix.as_mut_slice().iter_mut().step_by(states + 1).for_each(|entry| *entry += 1.0);
        let noise = halfway.sandwich(&noise).scaled(h);

        let end = |i: usize| point[i] + h / 6.0 * (first[i] + 4.0 * middle[i] + last[i]);
        Some(Transition { matrix, offset: (0..states).map(end).collect(), noise })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Dynamics, Formula, Function, Gaussian, Input, Mapping, Operator,
        model::inputs::{Forcing, GivenNoise},
    };

    #[test]
    fn it_agrees_with_the_adaptive_integrator_or_declines() {
        // A unicycle: (v cos ψ, v sin ψ, ω).
        let along = |function| {
            Formula::binary(
                Operator::Multiply,
                Formula::Given(0),
                Formula::unary(function, Formula::Variable(2)),
            )
        };
        let mapping =
            Mapping::formulas(vec![along(Function::Cos), along(Function::Sin), Formula::Given(1)]);
        let mut dynamics = Dynamics::continuous(mapping, Matrix::zeros(3, 3).into());
        dynamics.inputs.push(Input {
            noise: Matrix::from_diagonal(&[0.1, 0.01]),
            ..Input::new("wheels", vec!["v".into(), "w".into()])
        });
        let forcing =
            Forcing { values: &[5.0, 1.0], noise: &GivenNoise::of(&dynamics), extra_noise: None };
        let path = Path { dynamics: &dynamics, forcing: &forcing, start: 0.0, span: 0.02 };
        let belief = Gaussian {
            mean: [1.0, 2.0, 0.7].into(),
            covariance: Matrix::from_diagonal(&[0.04, 0.04, 0.01]),
        };

        let quick = path.midpoint_transition(&belief.mean, &belief.covariance).unwrap();
        let exact = path.integrated_transition(&belief.mean, None, &belief).ok().unwrap();
        assert!((&quick.offset - &exact.offset).iter().all(|gap| gap.abs() < 1e-9));
        assert!((quick.matrix - &exact.matrix).largest() < 1e-5);
        assert!((quick.noise - &exact.noise).largest() < 2e-4 * exact.noise.largest());
        assert!(
            path.midpoint_transition(&belief.mean, &Matrix::from_diagonal(&[1e-6, 1e-6, 1.0]))
                .is_none()
        );
    }
}
