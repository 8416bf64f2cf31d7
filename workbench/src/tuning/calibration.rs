//! A truth as the judge of what `run` makes of a scenario.

use millman_engine::{Row, Run, Sink};
use millman_estimation::{Allowance, Cholesky, Matrix, Request, Rule, Time, Vector};
use millman_scenario::Scenario;
use millman_simulator::{EstimateError, RunError};
use rayon::prelude::*;

use super::{
    Progress,
    minimise::{Axis, Objective},
    truth,
};
use crate::series::mean;

/// The errors of at most so many rows are judged.
const ROWS: usize = 5000;
/// The noises are tried at this many times their variances, up to so many times over.
const WIDENING: (f64, usize) = (4.0, 4);
/// A wider noise must lower the mean square error by this share, which chance hardly does.
const LEAST_GAIN: f64 = 0.1;

/// The least factor on the covariance.
const LEAST_FACTOR: f64 = 0.5;

/// The factors on the variances of the process noise and of the sensors' white noises.
pub(super) type Widening = [f64; 2];

/// The errors of a scenario's own rule, each with its covariance.
pub(super) struct Errors {
    scenario: Scenario,
    /// Those that the truth has.
    states: Vec<usize>,
    rows: Vec<(Vector, Matrix)>,
}

/// Keeps a run's rows, and ends the run after a time.
struct Until(Time, Vec<Row>);

impl Sink for Until {
    type Error = Ending;

    fn row(&mut self, _: usize, row: Row) -> Result<(), Ending> {
        if row.estimate.time > self.0 {
            return Err(Ending(None));
        }
        self.1.push(row);
        Ok(())
    }
}

/// Why a run ended early: an error, or else that time.
struct Ending(Option<millman_engine::Error>);

impl From<millman_engine::Error> for Ending {
    fn from(error: millman_engine::Error) -> Self {
        Self(Some(error))
    }
}

/// The widening that gives the smallest errors.
///
/// The likeliest noises suit the usual reading. Real motions and errors have heavy tails, which a filter
/// with those noises follows too late, or takes for outliers.
pub(super) fn widen(
    scenario_with: &(dyn Fn(Widening) -> Result<Scenario, RunError> + Sync),
    progress: Progress,
) -> Result<(Widening, Errors), RunError> {
    let judge = |factors: Widening| {
        progress("the errors against the truth");
        Ok((factors, Errors::of(scenario_with(factors)?)?))
    };
    let mut best = judge([1.0; 2])?;
    for _ in 0..WIDENING.1 {
        let [process, sensors] = best.0;
        let wider = [[WIDENING.0 * process, sensors], [process, WIDENING.0 * sensors]];
        let tried = wider.into_par_iter().map(judge).collect::<Result<Vec<_>, RunError>>()?;
        let gains =
            |(_, own): &(_, Errors)| own.log_size() < best.1.log_size() + (1.0 - LEAST_GAIN).ln();
        match tried
            .into_iter()
            .filter(gains)
            .min_by(|a, b| a.1.log_size().total_cmp(&b.1.log_size()))
        {
            Some(better) => best = better,
            None => break,
        }
    }
    Ok(best)
}

impl Errors {
    fn of(scenario: Scenario) -> Result<Self, RunError> {
        let (model, truth) = (&scenario.model, truth::open(&scenario)?);
        let (states, mut sink) = (
            truth.states().to_vec(),
            Until(truth.log().survey().span.unwrap_or_default().1, Vec::new()),
        );
        if let Err(Ending(Some(error))) = Run::new(&scenario, scenario.logs()?)?
            .filter(&[Request::new(Rule::default_for(model))], &mut sink)
        {
            return Err(error.into());
        }
        let (mut truths, mut rows) = (truth.by_target()?, Vec::new());
        for Row { target, estimate, .. } in sink.1 {
            let truth =
                truths.get_mut(&target).map(|truth| truth.at(estimate.time)).transpose()?.flatten();
            if let Some((truth, covariance)) = truth.zip(estimate.covariance) {
                rows.push((
                    EstimateError::new(model, &states, &estimate.mean, None, &truth).error,
                    covariance.select(&states),
                ));
            }
        }
        let stride = rows.len().div_ceil(ROWS).max(1);
        Ok(Self { scenario, states, rows: rows.into_iter().step_by(stride).collect() })
    }

    /// Each group of like states, with its mean square error.
    fn squares(&self) -> Vec<(Vec<usize>, f64)> {
        let square = |group: Vec<usize>| {
            let places = Vec::from_iter(
                (0..self.states.len()).filter(|&place| group.contains(&self.states[place])),
            );
            let squares = self
                .rows
                .iter()
                .flat_map(|(error, _)| places.iter().map(|&place| error[place].powi(2)));
            (group, mean(squares).unwrap_or(0.0))
        };
        self.scenario.groups_among(&self.states).into_iter().map(square).collect()
    }

    /// The mean of those errors' logarithms.
    fn log_size(&self) -> f64 {
        mean(self.squares().iter().map(|(_, square)| square.max(f64::MIN_POSITIVE).ln()))
            .unwrap_or(0.0)
    }

    /// The NEES per state.
    pub fn nees(&self) -> Option<f64> {
        let each = self
            .rows
            .iter()
            .map(|(error, covariance)| Cholesky::semidefinite(covariance).squared_distance(error));
        Some(mean(each)? / self.states.len() as f64).filter(|nees| nees.is_finite())
    }

    /// The allowance under which they are likeliest, with one variance for each group of like states.
    pub fn allowance(&self) -> Allowance {
        let squares = self.squares();
        let allowance = |logs: &[f64], states: &[usize]| {
            let variance = |state: &usize| {
                let own =
                    squares.iter().zip(&logs[1..]).find(|((group, _), _)| group.contains(state));
                own.map_or(0.0, |((_, square), log)| square * log.exp())
            };
            // The variances could else take the place of P, and with it of its growth in an outage.
            Allowance::new(LEAST_FACTOR + logs[0].exp(), states.iter().map(variance).collect())
        };
        let terms = |logs: &[f64]| {
            let allowance = allowance(logs, &self.states);
            let surprise = |(error, covariance): &(Vector, Matrix)| {
                let factor = Cholesky::semidefinite(&allowance.applied_to(covariance.clone()));
                0.5 * (factor.squared_distance(error) + factor.log_determinant())
            };
            self.rows.iter().map(surprise).collect()
        };
        let objective = Objective {
            terms: &terms,
            axes: vec![Axis::Logarithm; 1 + squares.len()],
            families: Vec::new(),
        };
        let (_, logs) = objective.minimum(&vec![-1.0; 1 + squares.len()], true);
        allowance(&logs, &Vec::from_iter(0..self.scenario.model.declared()))
    }
}
