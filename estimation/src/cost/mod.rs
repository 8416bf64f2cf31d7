//! Nonlinear cost functions (NCFs) of the state.

mod angle;
mod local;
mod polynomial;

use self::{
    angle::{is_direction, value_near},
    polynomial::Polynomial,
};
use crate::{Error, Formula, Gaussian, State, Turn, Vector, limits};

/// A named function f(x, t) whose mean and variance are wanted.
#[derive(Clone, Debug)]
pub struct Cost {
    name: String,
    /// The states that the cost uses.
    variables: Vec<usize>,
    /// Over `variables` alone.
    formula: Formula,
    polynomial: bool,
    /// Its unit, if its mean is brought to within half a turn of zero.
    turn: Option<Turn>,
}

/// Where a cost's estimate comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CostMethod {
    /// The mean and variance of f under the fused Gaussian.
    #[default]
    State,
    /// The nodes' own means of f, fused with scalar weights (Song, Shin, Lee and Choi, 2014).
    /// The variance is the mean square error over all data, not given this data.
    Local,
}

/// The estimate of a cost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostValue {
    /// E\[f\], or f at the estimate for a bounded estimator.
    pub mean: f64,
    /// Bounded estimators have none.
    pub variance: Option<f64>,
}

impl Cost {
    /// Fails for a polynomial that is past the limits on degree or terms.
    pub fn new(name: impl Into<String>, formula: &Formula) -> Result<Self, Error> {
        let variables = formula.variables();
        let degree = formula.degree();
        if let Some(degree) = degree {
            check_polynomial(degree, variables.len())?;
        }
        let formula =
            formula.renumbered(&|index| variables.partition_point(|&other| other < index));
        let turn = formula.turn(&|_| None).filter(|_| is_direction(&formula));
        Ok(Self { name: name.into(), variables, formula, polynomial: degree.is_some(), turn })
    }

    /// The same cost as an angle, whose mean is within half a turn of zero.
    pub fn as_angle(self, turn: Turn) -> Self {
        Self { turn: Some(turn), ..self }
    }

    fn wrapped(&self, value: f64) -> f64 {
        self.turn.map_or(value, |turn| turn.wrap(value))
    }

    /// What output columns call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// f at one state, or `None` where it is undefined.
    pub fn at(&self, state: &[f64], time: f64) -> Option<f64> {
        let used: Option<Vec<f64>> =
            self.variables.iter().map(|&i| state.get(i).copied()).collect();
        Some(self.wrapped(self.formula.value(&used?, time))).filter(|value| value.is_finite())
    }

    /// E\[f\] and var f: exact for a polynomial, by the unscented transform otherwise.
    /// `None` if f is undefined near the mean.
    pub fn under(&self, belief: &Gaussian, time: f64) -> Option<CostValue> {
        self.moments(belief, time, |point| point)
    }

    /// [`Cost::under`], with no sigma point outside the state's bounds.
    pub fn within(&self, state: &State, belief: &Gaussian, time: f64) -> Option<CostValue> {
        self.moments(belief, time, |mut point| {
            for (value, &index) in point.iter_mut().zip(&self.variables) {
                *value = state.inside(index, *value, belief.mean[index]);
            }
            point
        })
    }

    /// Whether it uses a state that has bounds.
    pub(crate) fn meets_bounds(&self, state: &State) -> bool {
        self.variables.iter().any(|index| state.bounds.contains_key(index))
    }

    fn moments(
        &self,
        belief: &Gaussian,
        time: f64,
        confine: impl Fn(Vector) -> Vector,
    ) -> Option<CostValue> {
        if !self.fits(belief.mean.len()) {
            return None;
        }
        let belief = belief.select(&self.variables);
        let (mean, variance) = if self.polynomial {
            let smoothed =
                Polynomial::expand(&self.formula, &belief.mean, time).smoothed(&belief.covariance);
            (smoothed.constant(), smoothed.covariance(&smoothed, &belief.covariance))
        } else {
            let points = belief.sigma_points();
            let value = |point| value_near(&self.formula, &belief.mean, &confine(point), time);
            let values: Vec<_> =
                points.weighted().map(|(weight, point)| (weight, value(point))).collect();
            let mean: f64 = values.iter().map(|(weight, value)| weight * value).sum();
            let variance =
                values.iter().map(|(weight, value)| weight * (value - mean).powi(2)).sum();
            (mean, variance)
        };
        CostValue::finite(self.wrapped(mean), variance)
    }

    pub(crate) fn fits(&self, states: usize) -> bool {
        self.variables.last().is_none_or(|&last| last < states)
    }
}

impl CostValue {
    fn finite(mean: f64, variance: f64) -> Option<Self> {
        (mean.is_finite() && variance.is_finite())
            .then(|| Self { mean, variance: Some(variance.max(0.0)) })
    }
}

fn check_polynomial(degree: u32, variables: usize) -> Result<(), Error> {
    let (most, terms) = (limits::POLYNOMIAL_DEGREE, limits::POLYNOMIAL_TERMS);
    if degree > most {
        return Err(Error::Limit(format!(
            "a polynomial of degree {degree} is past the limit of {most}"
        )));
    }
    // The binomial coefficient (variables + degree choose degree).
    let count =
        (1..=u64::from(degree)).fold(1_u64, |c, k| c.saturating_mul(variables as u64 + k) / k);
    if count > terms {
        return Err(Error::Limit(format!(
            "a polynomial of degree {degree} in {variables} states has up to {count} terms, \
             past the limit of {terms}"
        )));
    }
    Ok(())
}
