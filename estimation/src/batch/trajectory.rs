//! The likeliest trajectory near a first guess, by damped Gauss–Newton steps.
//!
//! A trajectory is given by its costates λ: x₀ = m + Pλ₀ and xₖ = f(xₖ₋₁) + Qₖλₖ. Its cost is
//! J = λ₀ᵀPλ₀ + Σ λₖᵀQₖλₖ + Σ rₖᵀRₖ⁻¹rₖ, which needs no inverse of P or Q, so both may be singular.

use std::{cell::OnceCell, sync::Arc};

use super::Batch;
use crate::{
    Cholesky, Gaussian, Matrix, Model, Observation, Time, Transition, Vector, algebra::dot,
    measurement::Measurement, model::HeldInputs,
};

const ITERATIONS: usize = 30;
const BRIEF_ITERATIONS: usize = 3;

/// The shares of a Gauss–Newton step that are tried, in turn.
const DAMPINGS: [f64; 7] = [1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001];

/// It has converged once a full step would lower J by less than this, which is a hundredth of a σ.
const CONVERGED: f64 = 1e-4;

pub(super) struct Problem<'a> {
    pub model: &'a Model,
    pub batch: &'a Batch,
    prior: &'a Gaussian,
    /// Whether to take only a few steps from the known minima, and look for no others.
    pub is_brief: bool,
    /// Each entry's transition, if it is the same on every trajectory.
    fixed: OnceCell<Vec<Option<Arc<Transition>>>>,
}

#[derive(Clone, Debug)]
pub(super) struct Trajectory {
    /// That of the prior, and then one per entry.
    pub costates: Vec<Vector>,
    /// x₀
    pub start: Vector,
    pub steps: Vec<Step>,
    /// J
    pub cost: f64,
}

/// An entry, made linear along a trajectory.
#[derive(Clone, Debug)]
pub(super) struct Step {
    /// xₖ
    pub point: Vector,
    /// From the entry before, if any time has passed.
    pub transition: Option<Arc<Transition>>,
    /// An input has none.
    pub observation: Option<Observation>,
    /// rᵀR⁻¹r
    pub misfit: f64,
}

/// A Kalman filter's run over a trajectory's steps.
pub(super) struct Pass {
    /// The estimate after each step, less the step's point.
    pub filtered: Vec<Gaussian>,
    /// Each step's normalised innovation squared.
    pub nis: Vec<f64>,
    /// Σ log det S
    pub log_determinant: f64,
    /// Each step's K and S⁻¹ν.
    updates: Vec<Option<(Matrix, Vector)>>,
}

impl<'a> Problem<'a> {
    pub fn new(model: &'a Model, batch: &'a Batch, prior: &'a Gaussian) -> Self {
        Self { model, batch, prior, is_brief: false, fixed: OnceCell::new() }
    }

    pub fn transition(
        &self,
        span: (Time, Time),
        point: &Vector,
        inputs: &HeldInputs,
    ) -> Option<Transition> {
        let around =
            Gaussian { mean: point.clone(), covariance: Matrix::zeros(point.len(), point.len()) };
        let transition =
            self.model.held_transition(span, span.1, &around, self.prior, inputs).ok()?;
        Some(self.model.widened(transition, point.len(), span))
    }

    pub fn measurement(&self, entry: usize, inputs: &'a HeldInputs) -> Measurement<'a> {
        let (sensor, reading) = &self.batch.entries[entry];
        Measurement {
            model: self.model,
            sensor: *sensor,
            reading,
            prior: self.prior,
            inputs: inputs.values(),
        }
    }

    /// The trajectory with these costates, of which the missing ones are zero. `None` if the dynamics
    /// or a sensor are undefined on it.
    pub fn follow(&self, mut costates: Vec<Vector>) -> Option<Trajectory> {
        let Batch { time, start, inputs, entries, .. } = self.batch;
        costates.resize(entries.len() + 1, Vector::zeros(start.mean.len()));
        let (mut time, mut inputs) = (*time, inputs.clone());
        let offset = &start.covariance * &costates[0];
        let (mut cost, start) = (dot(&offset, &costates[0]), offset + &start.mean);
        let (mut point, mut steps) = (start.clone(), Vec::with_capacity(entries.len()));
        for (index, ((sensor, reading), costate)) in entries.iter().zip(&costates[1..]).enumerate()
        {
            let transition = match self.fixed.get() {
                Some(fixed) => fixed[index].clone(),
                None if reading.time <= time => None,
                None => Some(self.transition((time, reading.time), &point, &inputs)?.into()),
            };
            time = time.max(reading.time);
            if let Some(transition) = &transition {
                let noise = &transition.noise * costate;
                cost += dot(&noise, costate);
                point = transition.move_mean(&point) + &noise;
            }
            let observation = match self.model.sensors()[*sensor].input() {
                Some(input) => {
                    inputs.hold(self.model, input, reading);
                    None
                }
                None => Some(self.measurement(index, &inputs).tangent(&point)?),
            };
            let misfit =
                observation.as_ref().map_or(0.0, |Observation { noise, residual, .. }| {
                    Cholesky::semidefinite(noise).squared_distance(residual)
                });
            cost += misfit;
            steps.push(Step { point: point.clone(), transition, observation, misfit });
        }
        if !self.model.has_nonlinear_dynamics() {
            self.fixed.get_or_init(|| steps.iter().map(|step| step.transition.clone()).collect());
        }
        cost.is_finite().then_some(Trajectory { costates, start, steps, cost })
    }

    /// Filters the deviation δ from a trajectory: δ₀ = −Pλ₀, δ ← Φδ − Qλₖ, and ν = r − Hδ.
    pub fn filter(&self, trajectory: &Trajectory) -> Option<Pass> {
        let covariance = self.batch.start.covariance.clone();
        let mut belief =
            Gaussian { mean: (&covariance * &trajectory.costates[0]).scaled(-1.0), covariance };
        let mut pass = Pass {
            filtered: Vec::new(),
            nis: Vec::new(),
            log_determinant: 0.0,
            updates: Vec::new(),
        };
        for (step, costate) in trajectory.steps.iter().zip(&trajectory.costates[1..]) {
            if let Some(transition) = &step.transition {
                belief = belief.predicted(&transition.of_deviation(costate));
            }
            let mut nis = 0.0;
            pass.updates.push(step.observation.as_ref().map(
                |Observation { residual, matrix, noise, .. }| {
                    let innovation = residual - &(matrix * &belief.mean);
                    let cross = matrix * &belief.covariance;
                    let factor = Cholesky::semidefinite(&(cross.mul_transpose(matrix) + noise));
                    let (gain, weighted) =
                        (factor.solve(cross).transpose(), factor.solve_vector(&innovation));
                    belief.mean.add_scaled(1.0, &(&gain * &innovation));
                    belief.covariance =
                        gain.identity_minus_product(matrix).sandwich(&belief.covariance)
                            + &gain.sandwich(noise);
                    nis = dot(&innovation, &weighted);
                    pass.log_determinant += factor.log_determinant();
                    (gain, weighted)
                },
            ));
            pass.nis.push(nis);
            pass.filtered.push(belief.clone());
        }
        belief.is_in_range().then_some(pass)
    }

    /// The costates that minimise the linearised cost, by the Bryson–Frazier recursion backwards:
    /// λ ← λ + Hᵀ(S⁻¹ν − Kᵀλ) at a reading, and λ ← Φᵀλ across a transition.
    fn newton(&self, trajectory: &Trajectory, pass: &Pass) -> Vec<Vector> {
        let mut costate = Vector::zeros(trajectory.start.len());
        let mut costates = Vec::with_capacity(trajectory.costates.len());
        for (step, update) in trajectory.steps.iter().zip(&pass.updates).rev() {
            if let Some((observation, (gain, weighted))) =
                step.observation.as_ref().zip(update.as_ref())
            {
                let pull = weighted - &(&gain.transpose() * &costate);
                costate.add_scaled(1.0, &(&observation.matrix.transpose() * &pull));
            }
            costates.push(costate.clone());
            if let Some(transition) = &step.transition {
                costate = &transition.matrix.transpose() * &costate;
            }
        }
        costates.push(costate);
        costates.reverse();
        costates
    }

    /// The local minimum of J that these costates lead to.
    pub fn descend(&self, costates: Vec<Vector>) -> Option<(Trajectory, Pass)> {
        let mut trajectory = self.follow(costates)?;
        let mut pass = self.filter(&trajectory)?;
        for _ in 0..if self.is_brief { BRIEF_ITERATIONS } else { ITERATIONS } {
            if pass.is_converged(&trajectory) {
                break;
            }
            let goal = self.newton(&trajectory, &pass);
            let step = |share: &f64| {
                let blend = |(from, to): (&Vector, &Vector)| (to - from).scaled(*share) + from;
                let mut next =
                    self.follow(trajectory.costates.iter().zip(&goal).map(blend).collect())?;
                // A step along a curved valley leaves it, and a second one comes back further on.
                if next.cost >= trajectory.cost {
                    next = self.follow(self.newton(&next, &self.filter(&next)?))?;
                }
                let pass = (next.cost < trajectory.cost).then(|| self.filter(&next))??;
                Some((next, pass))
            };
            let Some(better) = DAMPINGS.iter().find_map(step) else { break };
            (trajectory, pass) = better;
        }
        Some((trajectory, pass))
    }
}

impl Pass {
    /// How much a full step would lower the cost, were the problem linear.
    pub fn decrement(&self, trajectory: &Trajectory) -> f64 {
        trajectory.cost - self.nis.iter().sum::<f64>()
    }

    fn is_converged(&self, trajectory: &Trajectory) -> bool {
        self.decrement(trajectory) <= CONVERGED * (1.0 + 1e-3 * trajectory.cost)
    }
}

impl Transition {
    /// The same dynamics for the deviation from a trajectory that has this costate.
    pub(super) fn of_deviation(&self, costate: &Vector) -> Self {
        Self { offset: (&self.noise * costate).scaled(-1.0), ..self.clone() }
    }
}
