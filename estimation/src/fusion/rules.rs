//! The weights W = [W₁ … W_L], with ΣWᵢ = I, that make one estimate of several.

use super::{Rule, Stack, intersection::intersect};
use crate::{Cholesky, Gaussian, Matrix, Model, Vector, algebra::JITTER};

pub(super) struct Fused {
    pub belief: Gaussian,
    /// tr(Wᵢ)/n for each member.
    pub shares: Vec<f64>,
}

/// x̂ = WX, with the covariance that the rule vouches for.
///
/// The rule sees the declared states only. Shared draws, which prediction needs, are fused on
/// their own.
pub(super) fn fuse(model: &Model, stack: Stack, rule: &Rule) -> Option<Fused> {
    let (declared, size, members) = (model.declared(), stack.states(), stack.members());
    if stack.members() == 1 {
        return Some(Fused { belief: stack.member(0), shares: vec![1.0] });
    }
    let (base, differences) = stack.differences(model.state().angle_units());
    let (weights, covariance) = if declared == size {
        weigh(stack, rule)?
    } else {
        let (states, draws): (Vec<_>, Vec<_>) = (0..size).partition(|&state| state < declared);
        let (of_states, bound) = weigh(stack.select_states(&states), rule)?;
        let (of_draws, _) = matrix_weights(stack.select_states(&draws))?;
        let mut weights = Matrix::zeros(size, size * stack.members());
        for member in 0..stack.members() {
            let part = |all: &Matrix| all.block((0, member * all.rows()), (all.rows(), all.rows()));
            weights.set_block((0, member * size), &part(&of_states));
            weights.set_block((declared, member * size + declared), &part(&of_draws));
        }
        let mut covariance = true_covariance(&stack, &weights);
        covariance.set_block((0, 0), &bound);
        (weights, covariance)
    };

    let share = |member| {
        (0..declared).map(|s| weights[(s, member * size + s)]).sum::<f64>() / declared as f64
    };
    let belief = Gaussian { mean: &weights * &differences + &base, covariance };
    let shares = (0..members).map(share).collect();
    (belief.is_in_range() && weights.is_in_range()).then_some(Fused { belief, shares })
}

fn weigh(stack: Stack, rule: &Rule) -> Option<(Matrix, Matrix)> {
    let (states, members) = (stack.states(), stack.members());
    let per_state: Vec<Vector> = match rule {
        Rule::Diagonal => (0..states)
            .map(|state| scalar_weights(stack.select_states(&[state]).covariance()))
            .collect::<Option<_>>()?,
        Rule::Scalar => {
            vec![
                scalar_weights(&Matrix::from_fn(members, members, |i, j| stack
                    .block(i, j)
                    .trace()))?;
                states
            ]
        }
        _ => {
            let uncertain = uncertain_states(&stack);
            let (weights, covariance) = if *rule == Rule::Intersection {
                intersect(&stack)
            } else {
                matrix_weights(stack)
            }?;
            return Some((
                weights,
                uncertain
                    .iter()
                    .fold(covariance, |covariance, projection| projection.sandwich(&covariance)),
            ));
        }
    };
    let weights = Matrix::from_fn(states, states * members, |state, column| {
        if column % states == state { per_state[state][column / states] } else { 0.0 }
    });
    let covariance = true_covariance(&stack, &weights);
    Some((weights, covariance))
}

/// W = CEᵀP⁻¹ and the fused covariance C = (EᵀP⁻¹E)⁻¹, where E = [I … I]ᵀ.
fn matrix_weights(stack: Stack) -> Option<(Matrix, Matrix)> {
    let (states, members) = (stack.states(), stack.members());
    let Some(groups) = stack.independent_groups() else {
        return weights_of_group(stack.into_covariance(), states);
    };
    let (mut weights, mut covariance) =
        (Matrix::zeros(states, states * members), Matrix::zeros(states, states));
    let mut rows = Vec::new();
    for group in groups {
        rows.clear();
        rows.extend(
            (0..members).flat_map(|member| group.iter().map(move |state| member * states + state)),
        );
        let (own_weights, own) = weights_of_group(stack.covariance().select(&rows), group.len())?;
        for (place, &state) in group.iter().enumerate() {
            rows.iter()
                .zip(own_weights.row(place))
                .for_each(|(&row, &weight)| weights[(state, row)] = weight);
            group
                .iter()
                .zip(own.row(place))
                .for_each(|(&other, &entry)| covariance[(state, other)] = entry);
        }
    }
    Some((weights, covariance))
}

/// [`matrix_weights`] for the joint covariance P of estimates of so many states.
fn weights_of_group(joint: Matrix, states: usize) -> Option<(Matrix, Matrix)> {
    let replication = Stack::replication_of(joint.rows(), states);
    let factor = Cholesky::regularized(joint)?;
    let whitened = factor.solve_lower(replication);
    let information = whitened.transpose().symmetric_product(&whitened, None);
    let covariance =
        Cholesky::new(&information).or_else(|| Cholesky::regularized(information))?.inverse();
    Some((factor.solve_upper(&whitened * &covariance).transpose(), covariance))
}

/// a = P⁻¹1 / 1ᵀP⁻¹1, for the covariance P of several scalar errors.
pub(crate) fn scalar_weights(covariance: &Matrix) -> Option<Vector> {
    let weights =
        Cholesky::regularized(covariance.clone())?.solve_vector(&vec![1.0; covariance.rows()]);
    let total: f64 = weights.iter().sum();
    Some(weights.scaled(1.0 / total)).filter(Vector::is_in_range)
}

/// WPWᵀ, with the jitter that the weights were chosen under, so that rounding cannot make a
/// variance negative.
fn true_covariance(stack: &Stack, weights: &Matrix) -> Matrix {
    let variances = stack.covariance().diagonal();
    let jittered = Matrix::from_fn(weights.rows(), weights.columns(), |i, j| {
        JITTER * variances[j] * weights[(i, j)]
    });
    (weights * stack.covariance() + &jittered).mul_transpose(weights).symmetrized()
}

/// A projection that restores the zero variance of a state that some node knows exactly, if there is one.
fn uncertain_states(stack: &Stack) -> Option<Matrix> {
    let uncertain: Vector = (0..stack.states())
        .map(|state| {
            f64::from((0..stack.members()).all(|member| stack.variance(member, state) > 0.0))
        })
        .collect();
    uncertain.contains(&0.0).then(|| Matrix::from_diagonal(&uncertain))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_weighed_apart_as_they_would_be_together() {
        let (states, members) = (12, 4);
        let entry = |i: usize, j: usize| {
            f64::from(i % 5 == j % 5) * ((i * i + 3 * j * (i + j)) as f64).sin()
        };
        let root = Matrix::from_fn(states * members, 60, |row, column| {
            entry(row % states + 60 * (row / states), column)
        });
        let joint = root.mul_transpose(&root).symmetrized() + &Matrix::identity(states * members);
        let block = |i: usize, j: usize| joint.block((i * states, j * states), (states, states));
        let beliefs = Vec::from_iter(
            (0..members).map(|i| Gaussian { mean: Vector::zeros(states), covariance: block(i, i) }),
        );
        let mut stack = Stack::independent(beliefs.iter());
        (0..members).for_each(|i| (0..i).for_each(|j| stack.set_cross(i, j, &block(i, j))));
        assert_eq!(stack.independent_groups().unwrap().len(), 5);

        let (apart, together) =
            (matrix_weights(stack).unwrap(), weights_of_group(joint, states).unwrap());
        assert!(
            (apart.0 - &together.0).largest() < 1e-12 && (apart.1 - &together.1).largest() < 1e-12
        );
    }
}
