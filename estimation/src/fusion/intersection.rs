//! Covariance intersection: C⁻¹ = Σ ωᵢPᵢᵢ⁻¹, with ω on the simplex minimising tr C.

use super::Stack;
use crate::{Cholesky, Matrix, Vector, algebra::dot};

/// The barrier's last weight, as a share of tr C.
const ACCURACY: f64 = 1e-10;
const NEWTON_STEPS: usize = 30;

/// The weights Wᵢ = ωᵢCPᵢᵢ⁻¹, and C.
///
/// The problem is convex. Newton's method follows the minimum of tr C − μ Σ log ωᵢ as μ
/// shrinks, which shares the weight evenly among nodes that are alike.
pub(super) fn intersect(stack: &Stack) -> Option<(Matrix, Matrix)> {
    let (members, states) = (stack.members(), stack.states());
    let informations =
        (0..members).map(|i| Some(Cholesky::regularized(stack.block(i, i))?.inverse()));
    let problem = Problem { informations: informations.collect::<Option<_>>()? };
    let mut point = problem.evaluate((0..members).map(|_| 1.0 / members as f64).collect())?;
    let mut share = 0.1 / members as f64;
    while share > ACCURACY {
        let barrier = share * point.covariance.trace();
        for _ in 0..NEWTON_STEPS {
            let Some(better) = problem.descend(&point, barrier) else { break };
            point = better;
        }
        share *= 0.1;
    }
    let mut weights = Matrix::zeros(states, states * members);
    for (member, information) in problem.informations.iter().enumerate() {
        weights.set_block(
            (0, member * states),
            &(&point.covariance * information).scaled(point.weights[member]),
        );
    }
    Some((weights, point.covariance))
}

struct Problem {
    /// Yᵢ = Pᵢᵢ⁻¹
    informations: Vec<Matrix>,
}

struct Point {
    weights: Vector,
    covariance: Matrix,
}

impl Point {
    fn value(&self, barrier: f64) -> f64 {
        self.covariance.trace()
            - barrier * self.weights.iter().map(|weight| weight.ln()).sum::<f64>()
    }
}

impl Problem {
    fn evaluate(&self, weights: Vector) -> Option<Point> {
        let size = self.informations.first()?.rows();
        let mut information = Matrix::zeros(size, size);
        for (&weight, own) in weights.iter().zip(&self.informations) {
            information.add_scaled(Some(weight).filter(|&weight| weight > 0.0)?, own);
        }
        Some(Point { weights, covariance: Cholesky::new(&information)?.inverse() })
    }

    /// One damped Newton step within Σω = 1. The gradient of tr C is −tr(CYᵢC), and its
    /// Hessian 2 tr(CYᵢC YⱼC).
    fn descend(&self, point: &Point, barrier: f64) -> Option<Point> {
        let (weights, members) = (&point.weights, self.informations.len());
        let once: Vec<_> = self.informations.iter().map(|own| &point.covariance * own).collect();
        let twice: Vec<_> = once.iter().map(|once| once * &point.covariance).collect();
        let gradient: Vector =
            (0..members).map(|i| -twice[i].trace() - barrier / weights[i]).collect();
        let hessian = Cholesky::regularized(Matrix::from_fn(members, members, |i, j| {
            2.0 * twice[i].inner(&once[j]) + if i == j { barrier / weights[i].powi(2) } else { 0.0 }
        }))?;
        let (mut step, along) =
            (hessian.solve_vector(&gradient), hessian.solve_vector(&vec![1.0; members]));
        step.add_scaled(-step.iter().sum::<f64>() / along.iter().sum::<f64>(), &along);
        let decrement = dot(&step, &gradient);
        if decrement <= 1e-3 * barrier {
            return None;
        }
        (0..40).map(|halvings| 0.5_f64.powi(halvings)).find_map(|length| {
            let next = weights - &step.clone().scaled(length);
            let total: f64 = next.iter().sum();
            self.evaluate(next.scaled(1.0 / total)).filter(|next| {
                next.value(barrier) < point.value(barrier) - 0.1 * length * decrement
            })
        })
    }
}
