//! The gain of a bounded-noise estimator, without a semidefinite solver.
//!
//! An update gives the error e ← Me + Nξ, with M = (I − KC)A and N = [(I − KC)B, −KD]. The
//! paper's matrix inequalities reduce to a convex problem in K alone:
//!
//! minimise tr(Nᵀ(I − MMᵀ/ρ)⁻¹N) subject to ‖M‖² ≤ ρ.

use crate::{Cholesky, Matrix, Observation, Transition, algebra::sized};

/// Where no gain meets ρ, the bound becomes this multiple of the least ‖M‖².
const RELAXATION: f64 = 1.01;
/// The barrier's weights, as shares of the objective.
const BARRIERS: [f64; 5] = [1e-1, 1e-3, 1e-5, 1e-8, 1e-11];
const NEWTON_STEPS: usize = 50;

/// The best gain, and whether it meets the contraction bound ρ.
///
/// K₀ = A(CA)⁺ has the least ‖M‖, so it decides feasibility and starts Newton's method.
pub fn bounded_gain(
    transition: &Transition,
    observation: &Observation,
    bound: f64,
) -> Option<(Matrix, bool)> {
    let sensor = &observation.matrix;
    let gramian = transition.matrix.mul_transpose(&transition.matrix);
    let start =
        &gramian.mul_transpose(sensor) * &sensor.sandwich(&gramian).symmetric_pseudo_inverse()?;
    let least = start.identity_minus_product(sensor).sandwich(&gramian).largest_eigenvalue()?;
    let contracts = least < bound * (1.0 - 1e-9);
    let problem = Problem {
        sensor,
        gramian: gramian.scaled(1.0 / if contracts { bound } else { RELAXATION * least }),
        process_noise: &transition.noise,
        sensor_noise: &observation.noise,
    };
    Some((problem.solve(start)?, contracts))
}

struct Problem<'a> {
    /// C
    sensor: &'a Matrix,
    /// AAᵀ/ρ
    gramian: Matrix,
    /// BBᵀ
    process_noise: &'a Matrix,
    /// DDᵀ
    sensor_noise: &'a Matrix,
}

/// A feasible gain, with J = I − KC, S = I − MMᵀ/ρ and T = NNᵀ.
struct Point {
    gain: Matrix,
    /// J
    error_map: Matrix,
    /// W = S⁻¹
    weight: Matrix,
    /// T
    noise: Matrix,
    /// tr(WT)
    objective: f64,
    /// −log det S
    barrier: f64,
}

impl Problem<'_> {
    /// Follows the minimum of tr(WT) − μ log det S as μ shrinks.
    fn solve(&self, start: Matrix) -> Option<Matrix> {
        let mut point = self.evaluate(start)?;
        for share in BARRIERS {
            let weight = share * point.objective;
            for _ in 0..NEWTON_STEPS {
                let Some(better) = self.descend(&point, weight) else { break };
                point = better;
            }
        }
        Some(point.gain)
    }

    /// `None` outside the constraint.
    fn evaluate(&self, gain: Matrix) -> Option<Point> {
        sized!(gain.shape() => {
            let k = Tall::load(&gain);
            let error_map = k.identity_minus_product(&Wide::load(self.sensor));
            let slack = (Square::identity(gain.rows()) - &error_map.sandwich(&Square::load(&self.gramian))).factor();
            let noise = error_map.sandwich(&Square::load(self.process_noise)) + &k.sandwich(&Small::load(self.sensor_noise));
            let weight = slack.solve(Square::identity(gain.rows())).symmetrized();
            let objective = weight.inner(&noise);
            (slack.has_full_rank() && objective.is_finite()).then(|| Point {
                gain: k.store(),
                error_map: error_map.store(),
                weight: weight.store(),
                noise: noise.store(),
                objective,
                barrier: -slack.log_determinant(),
            })
        })
    }

    /// One damped Newton step, or `None` once there is nothing left to gain.
    fn descend(&self, point: &Point, barrier: f64) -> Option<Point> {
        let (gradient, hessian) = self.derivatives(point, barrier);
        let step = Cholesky::regularized(hessian)?.solve_vector(gradient.as_slice());
        let step = Matrix::from_row_major(gradient.rows(), gradient.columns(), &step)?;
        let decrement = step.inner(&gradient);
        let value = |point: &Point| point.objective + barrier * point.barrier;
        if decrement <= 1e-4 * barrier {
            return None;
        }
        (0..40).map(|halvings| 0.5_f64.powi(halvings)).find_map(|length| {
            self.evaluate(point.gain.clone() - &step.clone().scaled(length))
                .filter(|next| value(next) < value(point) - 0.1 * length * decrement)
        })
    }

    /// With U = KDDᵀ − JBBᵀCᵀ, V = JAAᵀCᵀ/ρ and Z = WTW + μW, the gradient is 2(WU − ZV).
    /// The Hessian is its differential along each entry of K, where dT = dK Uᵀ + U dKᵀ and
    /// dS = dK Vᵀ + V dKᵀ.
    fn derivatives(&self, point: &Point, barrier: f64) -> (Matrix, Matrix) {
        let (shape, unknowns) = (point.gain.shape(), point.gain.as_slice().len());
        let mut hessian = Matrix::zeros(unknowns, unknowns);
        sized!(shape => {
                    let (w, j, c) = (Square::load(&point.weight), Square::load(&point.error_map), Wide::load(self.sensor));
                    let (q, r, gramian) = (Square::load(self.process_noise), Small::load(self.sensor_noise), Square::load(&self.gramian));
                    let u = &Tall::load(&point.gain) * &r - &(&j * &q).mul_transpose(&c);
                    let v = (&j * &gramian).mul_transpose(&c);
                    let wt = &w * &Square::load(&point.noise);
                    let z = &wt * &w + &Square::load(&point.weight).scaled(barrier);
                    let (u_derivative, v_derivative) = (c.sandwich(&q) + &r, c.sandwich(&gramian));
                    let plus_transpose = |matrix: Square| matrix.transpose() + &matrix;
                    for unknown in 0..unknowns {
                        let mut dk = Matrix::zeros(shape.0, shape.1);
                        dk.as_mut_slice()[unknown] = 2.0;
        let dk = Tall::load(&dk);
                        let dw = w.sandwich(&plus_transpose(dk.mul_transpose(&v))).scaled(-1.0);
                        let dz = plus_transpose(&wt * &dw) + &w.sandwich(&plus_transpose(dk.mul_transpose(&u)));
                        let change = &dw * &u + &(&(&w * &dk) * &u_derivative) + &(&(&z * &dk) * &v_derivative) - &(&(dw.scaled(barrier) + &dz) * &v);
                        change.write(hessian.row_mut(unknown), shape.1);
                    }
                    ((&w * &u - &(&z * &v)).scaled(2.0).store(), hessian)
                })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Vector;

    fn tracking(sensor: [f64; 2]) -> (Transition, Observation) {
        let transition = Transition {
            matrix: Matrix::from_rows(&[[1.0, 0.5], [0.0, 1.0]]),
            offset: Vector::zeros(2),
            noise: Matrix::outer(&[0.125, 0.5], &[0.125, 0.5]),
        };
        let observation = Observation {
            point: Vector::zeros(2),
            residual: Vector::zeros(1),
            matrix: Matrix::from_rows(&[sensor]),
            noise: Matrix::identity(1),
        };
        (transition, observation)
    }

    fn problem<'a>(transition: &'a Transition, observation: &'a Observation) -> Problem<'a> {
        Problem {
            sensor: &observation.matrix,
            gramian: transition.matrix.mul_transpose(&transition.matrix).scaled(1.0 / 0.99),
            process_noise: &transition.noise,
            sensor_noise: &observation.noise,
        }
    }

    #[test]
    fn no_gain_on_a_grid_does_better() {
        let (transition, observation) = tracking([0.5, 1.0]);
        let problem = problem(&transition, &observation);
        let (gain, contracts) = bounded_gain(&transition, &observation, 0.99).unwrap();
        let grid = (0..300 * 300).map(|k| [[(k / 300) as f64 / 200.0], [(k % 300) as f64 / 200.0]]);
        let feasible = grid.filter_map(|gain| problem.evaluate(Matrix::from_rows(&gain)));
        let best = feasible.map(|point| point.objective).fold(f64::INFINITY, f64::min);
        let ours = problem.evaluate(gain).unwrap().objective;
        assert!(contracts && ours <= best && best < 1.01 * ours, "{ours} against {best}");
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let (transition, observation) = tracking([0.5, 1.0]);
        let problem = problem(&transition, &observation);
        let at = |gain: [f64; 2]| problem.evaluate(Matrix::outer(&gain, &[1.0])).unwrap();
        let (gradient, hessian) = problem.derivatives(&at([0.6, 0.6]), 0.3);
        for axis in 0..2 {
            let [above, below] = [1e-6, -1e-6].map(|shift| {
                let mut gain = [0.6, 0.6];
                gain[axis] += shift;
                at(gain)
            });
            let rise = above.objective - below.objective + 0.3 * (above.barrier - below.barrier);
            assert!((rise / 2e-6 / gradient[(axis, 0)] - 1.0).abs() < 1e-6);
            let bend = problem.derivatives(&above, 0.3).0 - &problem.derivatives(&below, 0.3).0;
            for other in 0..2 {
                assert!((bend[(other, 0)] / 2e-6 / hessian[(axis, other)] - 1.0).abs() < 1e-6);
            }
        }
    }

    #[test]
    fn a_velocity_sensor_cannot_contract_but_still_has_a_gain() {
        let (transition, observation) = tracking([0.0, 1.0]);
        let (gain, contracts) = bounded_gain(&transition, &observation, 0.99).unwrap();
        assert!(!contracts && gain.is_in_range());
    }
}
