//! Running built-in scenarios, once or many times.

use std::time::Duration;

use millman_engine::Engine;
use millman_estimation::{Estimate, Request, Rule, Vector};
use millman_scenario::Scenario;
use millman_simulator::{Origin, RunError, Samples, builtin};
use rayon::prelude::*;

use super::Figure;

/// A quantity over time.
#[derive(Clone, Default)]
pub struct Curve(pub Vec<(f64, f64)>);

impl Curve {
    pub fn points(&self) -> Vec<(f64, f64)> {
        self.0.clone()
    }

    pub fn last(&self) -> f64 {
        self.0.last().map_or(f64::NAN, |point| point.1)
    }

    pub fn mean(&self) -> f64 {
        self.mean_over(f64::MIN, f64::MAX)
    }

    pub fn mean_over(&self, from: f64, to: f64) -> f64 {
        let values: Vec<_> = self
            .0
            .iter()
            .filter(|point| (from..=to).contains(&point.0))
            .map(|point| point.1)
            .collect();
        values.iter().sum::<f64>() / values.len() as f64
    }

    /// Whether it is nowhere above the other, but for the jitter of the fusion rules.
    pub fn is_below(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(own, other)| own.1 <= other.1 * (1.0 + 1e-6))
    }
}

/// By how many percent the first exceeds the second.
pub fn excess(value: f64, base: f64) -> f64 {
    100.0 * (value / base - 1.0)
}

/// A built-in scenario as its paper has it: with no isolation of faulty sensors.
pub fn scenario(name: &str) -> Result<Scenario, RunError> {
    Ok(builtin::named(name)?.with("estimator.isolation", "false")?)
}

pub fn ask(rule: Rule, lead: f64) -> Request {
    let mut request = Request::new(rule);
    request.lead = Duration::from_millis((1000.0 * lead).round() as u64);
    request
}

/// Simulates `world`, and filters its readings by the model of `filter`. Gives the truth and the
/// estimate at each instant.
pub fn track(
    world: &Scenario,
    filter: &Scenario,
    request: &Request,
    seed: u64,
) -> Result<Vec<(Vector, Estimate)>, RunError> {
    let samples = Samples::with_faults(
        world,
        &Origin::Simulated { duration: world.simulation.duration },
        seed,
    )?;
    let mut engine =
        Engine::from_model(&filter.model.starting_at(samples.start)).with_window(Duration::ZERO);
    let sensors = filter.model.sensors().len();
    let step = |sample: Result<millman_simulator::Sample, RunError>| {
        let sample = sample?;
        engine.absorb_all(sample.readings.into_iter().filter(|(sensor, _)| *sensor < sensors))?;
        Ok((
            sample.truth.unwrap_or_default(),
            engine.estimate_at(&sample.target, sample.time, request)?.estimate,
        ))
    };
    samples.map(step).collect()
}

/// Something that each estimate of one run says of itself.
pub fn reported(
    scenario: &Scenario,
    request: &Request,
    value: impl Fn(&Estimate) -> Option<f64>,
) -> Result<Curve, RunError> {
    let point = |(_, estimate): &(Vector, Estimate)| {
        (estimate.time.seconds(), value(estimate).unwrap_or(f64::NAN))
    };
    Ok(Curve(track(scenario, scenario, request, 0)?.iter().map(point).collect()))
}

/// The exact error variance of one state.
pub fn variance(scenario: &Scenario, request: &Request, state: usize) -> Result<Curve, RunError> {
    reported(scenario, request, |estimate| Some(estimate.covariance.as_ref()?[(state, state)]))
}

/// The mean of a squared error over seeded runs. Equal seeds give every filter the same readings.
pub fn monte_carlo(
    world: &Scenario,
    filter: &Scenario,
    request: &Request,
    runs: u32,
    squared_error: impl Fn(&Vector, &Estimate) -> f64 + Sync,
) -> Result<Curve, RunError> {
    let one = |seed: u32| {
        let track = track(world, filter, request, seed.into())?;
        Ok(track
            .iter()
            .map(|(truth, estimate)| (estimate.time.seconds(), squared_error(truth, estimate)))
            .collect())
    };
    let all: Vec<Vec<(f64, f64)>> =
        (0..runs).into_par_iter().map(one).collect::<Result<_, RunError>>()?;
    let mean = |index: usize| {
        (all[0][index].0, all.iter().map(|run| run[index].1).sum::<f64>() / f64::from(runs))
    };
    Ok(Curve((0..all.first().map_or(0, Vec::len)).map(mean).collect()))
}

/// |x̂ − x|² over the first so many states.
pub fn distance(states: usize) -> impl Fn(&Vector, &Estimate) -> f64 + Sync + Copy {
    move |truth, estimate| {
        (0..states).map(|state| (estimate.mean[state] - truth[state]).powi(2)).sum()
    }
}

/// The first state's final variance under each rule.
pub fn final_variances(name: &'static str, lead: f64) -> Result<Figure, RunError> {
    let scenario = scenario(name)?;
    let last = |rule| Ok::<_, RunError>(variance(&scenario, &ask(rule, lead), 0)?.last());
    let best = Rule::locals(&scenario.model)
        .into_iter()
        .try_fold(f64::INFINITY, |best, rule| last(rule).map(|own| own.min(best)))?;
    let state = &scenario.model.state().names[0];
    Ok(Figure {
        scenario: name,
        quantity: if lead > 0.0 { format!("{state}, lead {lead}") } else { state.clone() },
        time: (scenario.simulation.duration.unwrap_or_default() + ask(Rule::Matrix, lead).lead)
            .as_secs_f64(),
        variances: vec![
            ("centralized", last(Rule::Centralized)?),
            ("least-squares", last(Rule::LeastSquares)?),
            ("matrix", last(Rule::Matrix)?),
            ("best node", best),
        ],
    })
}
