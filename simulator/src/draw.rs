//! Seeded random draws from the distributions that a scenario declares.

use millman_estimation::{Cholesky, Matrix, MatrixNoise, Noise, Scale, Vector};
use millman_scenario::Disturbance;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Poisson, StandardNormal};

/// What a stream of draws is for. Each has its own, so that adding a fault or a sensor leaves
/// the other draws as they were.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    State,
    Sensor(usize),
    Fault(usize),
    Network,
    /// Which targets of a scene there are, and what its sensors make of them.
    Scene,
}

pub(crate) struct Random(ChaCha8Rng);

impl Random {
    pub fn new(seed: u64, purpose: Purpose) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(match purpose {
            Purpose::State => 0,
            Purpose::Network => 1,
            Purpose::Scene => u64::MAX,
            Purpose::Sensor(index) => 2 + 2 * index as u64,
            Purpose::Fault(index) => 3 + 2 * index as u64,
        });
        Self(generator)
    }

    pub fn bits(&mut self) -> u64 {
        self.0.random()
    }

    /// Uniform on [0, 1).
    pub fn unit(&mut self) -> f64 {
        self.0.random()
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.unit()).ln()
    }

    pub fn poisson(&mut self, mean: f64) -> usize {
        Poisson::new(mean)
            .map_or(0, |distribution: Poisson<f64>| self.0.sample(distribution) as usize)
    }

    /// Uniform in a box.
    pub fn within(&mut self, bounds: &[(f64, f64)]) -> Vector {
        bounds.iter().map(|(low, high)| low + (high - low) * self.unit()).collect()
    }

    pub fn gaussian(&mut self, covariance: &Matrix) -> Vector {
        Cholesky::semidefinite(covariance).lower()
            * &(0..covariance.rows()).map(|_| self.normal()).collect::<Vector>()
    }

    pub fn scale(&mut self, scale: &Scale) -> f64 {
        let mut chance = self.unit();
        match scale {
            Scale::Uniform { low, high } => low + (high - low) * chance,
            Scale::Discrete(outcomes) => {
                let drawn = outcomes.iter().find(|(_, probability)| {
                    chance -= probability;
                    chance < 0.0
                });
                drawn.or(outcomes.last()).map_or(1.0, |(value, _)| *value)
            }
            _ => scale.mean(),
        }
    }

    /// Adds Σ εₖMₖx.
    pub fn add_matrix_noise(
        &mut self,
        value: &mut Vector,
        terms: &[MatrixNoise],
        state: &Vector,
        time: f64,
    ) {
        for term in terms {
            value.add_scaled(
                term.variance.value(&[], time).sqrt() * self.normal(),
                &(&*term.matrix.at(time) * state),
            );
        }
    }

    /// G w, with w from the disturbance if there is one.
    pub fn noise(
        &mut self,
        noise: &Noise,
        disturbance: Option<&Disturbance>,
        state: &Vector,
        time: f64,
    ) -> Vector {
        let source = match disturbance {
            Some(Disturbance::Gaussian(covariance)) => self.gaussian(covariance),
            Some(Disturbance::Uniform(bounds)) => self.within(bounds),
            Some(Disturbance::Formulas(formulas)) => {
                let mut variables = state.to_vec();
                variables.extend((0..Disturbance::DRAWS).map(|_| self.unit()));
                variables.extend((0..Disturbance::DRAWS).map(|_| self.normal()));
                formulas.iter().map(|formula| formula.value(&variables, time)).collect()
            }
            _ => self.gaussian(&noise.source().at(time)),
        };
        &*noise.gain().at(time) * &source
    }
}
