//! Fusion of the nodes' own cost estimates.
//!
//! Node i estimates zᵢ = gᵢ(x̂ᵢ), the mean of f under its own Gaussian, with the error
//! εᵢ = f(x) − zᵢ. The scalar weights minimise the mean square of Σ aᵢεᵢ.

use super::{Cost, CostValue, Polynomial, value_near};
use crate::{
    Error, Gaussian, Matrix, Vector,
    fusion::{Stack, scalar_weights},
    limits,
};

impl Cost {
    /// Fuses the costs of the nodes in `stack`, whose first member is the prior node.
    pub(crate) fn fuse_local(&self, stack: &Stack, time: f64) -> Result<Option<CostValue>, Error> {
        let size = (stack.members() - 1) * self.variables.len();
        if size > limits::LOCAL_COST_SIZE {
            return Err(Error::Limit(format!(
                "local costs over {size} sensors times states are past the limit of {}: use the costs `state`",
                limits::LOCAL_COST_SIZE
            )));
        }
        let estimates =
            (1..stack.members()).map(|node| Some(self.under(&stack.member(node), time)?.mean));
        let Some(estimates) = estimates.collect::<Option<Vector>>() else { return Ok(None) };
        let stack = stack.select_states(&self.variables);
        let errors = if self.polynomial {
            self.exact_errors(&stack, time)
        } else {
            self.unscented_errors(&stack, time)
        };
        let weights = Some(&errors).filter(|errors| errors.is_in_range()).and_then(scalar_weights);
        Ok(weights.and_then(|weights| {
            let turn = self.turn.or(self.formula.turn(&|_| None));
            let offset = |z: f64| turn.map_or(z - estimates[0], |turn| turn.wrap(z - estimates[0]));
            let offsets = weights.iter().zip(estimates.iter()).map(|(a, &z)| a * offset(z));
            let mean_square = Matrix::outer(&[1.0], &weights).sandwich(&errors)[(0, 0)];
            CostValue::finite(self.wrapped(estimates[0] + offsets.sum::<f64>()), mean_square)
        }))
    }

    /// E[εᵢεⱼ] from the joint Gaussian of x = m + e₀ and x̂ᵢ = m + e₀ − eᵢ.
    fn exact_errors(&self, stack: &Stack, time: f64) -> Matrix {
        // Member 0 stands for x itself, and f for its g.
        let cross = |i: usize, j: usize| {
            let mut cross = stack.block(0, 0);
            for (row, column, sign, present) in
                [(i, 0, -1.0, i > 0), (0, j, -1.0, j > 0), (i, j, 1.0, i * j > 0)]
            {
                if present {
                    cross.add_scaled(sign, &stack.block(row, column));
                }
            }
            cross
        };
        let expansion = Polynomial::expand(&self.formula, &stack.member(0).mean, time);
        let smoothed: Vec<_> = (0..stack.members())
            .map(|i| {
                expansion.smoothed(&if i == 0 {
                    cross(0, 0)
                } else {
                    cross(i, i) + &stack.block(i, i)
                })
            })
            .collect();
        let moments = Matrix::from_fn(stack.members(), stack.members(), |i, j| {
            if j <= i { smoothed[i].covariance(&smoothed[j], &cross(i, j)) } else { 0.0 }
        });
        let bias = |i: usize| smoothed[0].constant() - smoothed[i].constant();
        Matrix::from_fn(stack.members() - 1, stack.members() - 1, |i, j| {
            let (i, j) = (i.max(j) + 1, i.min(j) + 1);
            (moments[(0, 0)] - moments[(i, 0)]) - (moments[(j, 0)] - moments[(i, j)])
                + bias(i) * bias(j)
        })
    }

    /// The same by one set of sigma points over (e₀, e₁, …), which keeps it semi-definite.
    fn unscented_errors(&self, stack: &Stack, time: f64) -> Matrix {
        let (states, nodes) = (self.variables.len(), stack.members() - 1);
        let centered =
            |covariance: Matrix| Gaussian { mean: Vector::zeros(covariance.rows()), covariance };
        let sigma_points: Vec<Vec<_>> = (1..=nodes)
            .map(|node| centered(stack.block(node, node)).sigma_points().weighted().collect())
            .collect();
        let prior_mean = stack.member(0).mean;
        let mut moments = Matrix::zeros(nodes, nodes);
        for (weight, errors) in centered(stack.covariance().clone()).sigma_points().weighted() {
            let error = |member: usize| Vector::from(&errors[member * states..][..states]);
            let state = error(0) + &prior_mean;
            let cost = self.formula.value(&state, time);
            let cost_errors: Vector = (sigma_points.iter().enumerate())
                .map(|(node, points)| {
                    let estimate = &state - &error(node + 1);
                    let at = |offset: &Vector| {
                        value_near(&self.formula, &state, &(offset.clone() + &estimate), time)
                    };
                    cost - points.iter().map(|(weight, offset)| weight * at(offset)).sum::<f64>()
                })
                .collect();
            moments.add_scaled(weight, &Matrix::outer(&cost_errors, &cost_errors));
        }
        moments
    }
}
