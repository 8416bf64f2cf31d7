//! Fitting a scenario's noises to its logs by maximum likelihood, with no truth.

use std::sync::Mutex;

use argmin::{
    core::{CostFunction, Executor, Gradient},
    solver::{linesearch::MoreThuenteLineSearch, quasinewton::LBFGS},
};
use millman_estimation::{Matrix, Model, Noise, Reading, innovations};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;
use rayon::prelude::*;

use crate::{
    doubts_about_units, failure,
    figure::{Table, short},
    prior::FarPrior,
    recorded,
};

/// The share of readings that may be outliers.
const CONTAMINATION: f64 = 0.005;
/// The standard deviation of a weak prior on each log-factor, which holds a noise that the logs say nothing of.
const PRIOR_DEVIATION: f64 = 10.0;
/// The largest log-factor that is tried.
const MAX_LOG_FACTOR: f64 = 60.0;
const ITERATIONS: u64 = 60;
/// The step in a log-factor for its numerical derivative.
const STEP: f64 = 1e-4;

pub struct Tuned {
    pub scenario: Scenario,
    /// Each noise before and after.
    pub changes: Table,
    pub notes: Vec<String>,
}

/// Whose noise it is, by its index in the model.
#[derive(Clone, Copy)]
enum Owner {
    Dynamics,
    Sensor(usize),
    Input(usize),
}

/// One `noise` key.
struct NoiseKey {
    key: String,
    owner: Owner,
    source: Matrix,
    gain: millman_estimation::TimeMatrix,
    /// Whether each variance has its own factor. A noise that was one number stays one.
    is_list: bool,
}

impl NoiseKey {
    fn parameters(&self) -> usize {
        if self.is_list { self.source.rows() } else { 1 }
    }

    /// D Q D with D = diag(exp(θ/2)), which keeps the correlations.
    fn scaled(&self, logs: &[f64]) -> Matrix {
        let factor = |row: usize| {
            (0.5 * logs[row.min(logs.len() - 1)].clamp(-MAX_LOG_FACTOR, MAX_LOG_FACTOR)).exp()
        };
        Matrix::from_fn(self.source.rows(), self.source.rows(), |i, j| {
            factor(i) * factor(j) * self.source[(i, j)]
        })
    }

    fn text(&self, matrix: &Matrix) -> String {
        let is_diagonal = Matrix::from_diagonal(&matrix.diagonal()) == *matrix;
        // Rounding could make a strongly correlated matrix indefinite.
        let number = |value: &f64| {
            format!(
                "{:?}",
                format!("{value:.*e}", if is_diagonal { 3 } else { 11 }).parse().unwrap_or(*value)
            )
        };
        let list = |values: &[f64]| {
            format!("[{}]", values.iter().map(number).collect::<Vec<_>>().join(", "))
        };
        match (self.is_list, is_diagonal) {
            (false, _) => number(&matrix[(0, 0)]),
            (true, true) => list(&matrix.diagonal()),
            (true, false) => format!(
                "[{}]",
                (0..matrix.rows()).map(|row| list(matrix.row(row))).collect::<Vec<_>>().join(", ")
            ),
        }
    }
}

struct Fit<'a> {
    model: &'a Model,
    readings: &'a [(usize, Reading)],
    noise_keys: &'a [NoiseKey],
    contamination: f64,
    /// The lowest cost so far and where it was, which survives a line search that gives up.
    best: Mutex<(f64, Vec<f64>)>,
    tried_one: &'a (dyn Fn() + Sync),
}

impl Fit<'_> {
    fn noises<'b>(&'b self, mut logs: &'b [f64]) -> impl Iterator<Item = (&'b NoiseKey, Matrix)> {
        self.noise_keys.iter().map(move |noise_key| {
            (
                noise_key,
                noise_key.scaled(logs.split_off(..noise_key.parameters()).unwrap_or(&[0.0])),
            )
        })
    }

    fn model(&self, logs: &[f64]) -> Option<Model> {
        let (mut dynamics, mut sensors) =
            (self.model.dynamics().clone(), self.model.sensors().to_vec());
        for (noise_key, source) in self.noises(logs) {
            let noise = || Noise::new(noise_key.gain.clone(), source.clone().into());
            match noise_key.owner {
                Owner::Dynamics => dynamics.noise = noise()?,
                Owner::Sensor(sensor) => sensors[sensor].noise = noise()?,
                Owner::Input(input) => dynamics.inputs[input].noise = source,
            }
        }
        let model = Model::new(
            self.model.state().clone(),
            dynamics,
            sensors,
            self.model.shared_noises().to_vec(),
            self.model.estimator().clone(),
        );
        Some(model.ok()?.starting_at(self.model.start()))
    }

    /// The negative log-posterior per reading, on a scale that keeps a bad start's gradient tame.
    fn value(&self, logs: &[f64]) -> f64 {
        (self.tried_one)();
        let likelihood = |model: Model| {
            innovations(&model, self.readings, self.contamination)
                .map(|innovation| innovation.log_likelihood)
                .sum()
        };
        let penalty: f64 = logs.iter().map(|log| 0.5 * (log / PRIOR_DEVIATION).powi(2)).sum();
        let cost = ((penalty - self.model(logs).map_or(f64::NAN, likelihood))
            / self.readings.len() as f64
            / 10.0)
            .asinh()
            * 10.0;
        let cost = if cost.is_finite() { cost } else { 1e4 };
        if let Some(mut best) = self.best.lock().ok().filter(|best| cost < best.0) {
            *best = (cost, logs.to_vec());
        }
        cost
    }

    fn best(&self) -> (f64, Vec<f64>) {
        self.best.lock().map(|best| best.clone()).unwrap_or_default()
    }

    /// Tries each factor in decades and then all together, which L-BFGS cannot do: a variance
    /// that is far too small has no gradient.
    fn scan(&self) {
        let size = self.best().1.len();
        for chosen in [None].into_iter().chain((0..size).map(Some)) {
            let (_, from) = self.best();
            let moved = |decades: i32| {
                let shift = |index| {
                    f64::from(decades)
                        * std::f64::consts::LN_10
                        * f64::from(chosen.is_none_or(|own| own == index))
                };
                from.iter().enumerate().map(|(index, log)| log + shift(index)).collect::<Vec<_>>()
            };
            [-4, -2, -1, 1, 2, 4].into_par_iter().for_each(|decades| {
                self.value(&moved(decades));
            });
        }
    }

    fn minimise(self) -> Result<Vec<f64>, RunError> {
        self.value(&self.best().1);
        for _ in 0..4 {
            let before = self.best().0;
            self.scan();
            let solver = LBFGS::new(MoreThuenteLineSearch::new(), 10)
                .with_tolerance_cost(1e-9)
                .and_then(|solver| solver.with_tolerance_grad(1e-6));
            // An error here only means that no further step could be found.
            Executor::new(&self, solver.map_err(failure)?)
                .configure(|state| state.param(self.best().1).max_iters(ITERATIONS))
                .run()
                .ok();
            if before - self.best().0 < 1e-3 {
                break;
            }
        }
        Ok(self.best().1)
    }
}

impl CostFunction for &Fit<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, logs: &Vec<f64>) -> Result<f64, argmin::core::Error> {
        if logs.iter().all(|log| log.is_finite()) {
            Ok(self.value(logs))
        } else {
            Err(argmin::core::Error::msg("lost"))
        }
    }
}

impl Gradient for &Fit<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, logs: &Vec<f64>) -> Result<Vec<f64>, argmin::core::Error> {
        let at = |index: usize, shift: f64| {
            let mut moved = logs.clone();
            moved[index] += shift;
            self.value(&moved)
        };
        Ok((0..logs.len())
            .into_par_iter()
            .map(|index| (at(index, STEP) - at(index, -STEP)) / (2.0 * STEP))
            .collect())
    }
}

/// Scales each constant `noise` to fit the logs. `tried_one` is called for each pass over them.
pub fn tune(
    scenario: &Scenario,
    logs: &[Option<Log>],
    tried_one: &(dyn Fn() + Sync),
) -> Result<Tuned, RunError> {
    if scenario.model.has_bounded_noise() {
        return Err(failure("bounded estimators have no noise variances to fit"));
    }
    let (model, readings) = recorded(scenario, logs)?;
    let mut notes = doubts_about_units(&model, &readings);
    let noise_keys = noise_keys(scenario, &readings, &mut notes);
    let factors = vec![0.0; noise_keys.iter().map(NoiseKey::parameters).sum()];
    if noise_keys.is_empty() || readings.len() < 5 * factors.len() {
        return Err(failure(format!(
            "there is too little to fit: {} noises and {} readings. {}",
            factors.len(),
            readings.len(),
            notes.join(". ")
        )));
    }
    let fit = |model, contamination, start| Fit {
        model,
        readings: &readings,
        noise_keys: &noise_keys,
        contamination,
        best: Mutex::new((f64::MAX, start)),
        tried_one,
    };
    // Outliers inflate a plain fit, which is then a start from which no good reading is doubted.
    let fitted =
        |model| fit(model, CONTAMINATION, fit(model, 0.0, factors.clone()).minimise()?).minimise();
    // A far prior would be blamed on the noises. Noises that are far too small make any prior look far.
    let covered = FarPrior::find(&model, &readings).and_then(|far| far.covered(&model));
    let mut factors = fitted(covered.as_ref().unwrap_or(&model))?;
    let tuned = fit(&model, CONTAMINATION, Vec::new()).model(&factors);
    let far =
        tuned.filter(|_| covered.is_some()).and_then(|tuned| FarPrior::find(&tuned, &readings));
    if covered.is_some() && far.is_none() {
        factors = fitted(&model)?;
    }
    notes.extend(far.iter().flat_map(|far| far.notes(&model)));
    let fit = fit(
        covered.as_ref().filter(|_| far.is_some()).unwrap_or(&model),
        CONTAMINATION,
        Vec::new(),
    );
    let mut changes = Table::new(["key", "before", "after"]);
    let mut settings = Vec::new();
    for (noise_key, matrix) in fit.noises(&factors) {
        changes.push([
            noise_key.key.clone(),
            noise_key.text(&noise_key.source),
            noise_key.text(&matrix),
        ]);
        settings.push((noise_key.key.clone(), Some(noise_key.text(&matrix))));
    }
    notes.extend(fit.model(&factors).iter().flat_map(|model| outliers(model, &readings)));
    Ok(Tuned { scenario: scenario.edited(settings)?, changes, notes })
}

fn noise_keys(
    scenario: &Scenario,
    readings: &[(usize, Reading)],
    notes: &mut Vec<String>,
) -> Vec<NoiseKey> {
    let dynamics = scenario.model.dynamics();
    let sensors = scenario.model.sensors().iter().enumerate().map(|(index, sensor)| {
        let key = format!("{}.noise", scenario.key_of(index));
        match sensor.input() {
            Some(input) => {
                (key, Owner::Input(input), Some(index), dynamics.inputs[input].noise.clone().into())
            }
            None => (key, Owner::Sensor(index), Some(index), sensor.noise.clone()),
        }
    });
    let mut noise_keys = Vec::new();
    for (key, owner, sensor, noise) in
        [("dynamics.noise".to_owned(), Owner::Dynamics, None, dynamics.noise.clone())]
            .into_iter()
            .chain(sensors)
    {
        let source = noise.source().at(0.0).into_owned();
        let is_used = sensor.is_none()
            || readings
                .iter()
                .any(|(own, reading)| Some(*own) == sensor && !reading.has_own_noise());
        let reasons = [
            (
                sensor.is_some_and(|sensor| scenario.model.sensors()[sensor].outside),
                "it is an outside tracker's",
            ),
            (!noise.source().is_constant(), "it is a formula in t"),
            (source.is_zero(), "it is zero; give it any other value to have it fitted"),
            (!is_used, "no reading uses it"),
        ];
        match reasons.into_iter().find(|(holds, _)| *holds) {
            Some((_, why)) => notes.push(format!("`{key}` is left alone, because {why}")),
            None => {
                let is_list = match owner {
                    Owner::Dynamics => scenario.is_list("dynamics", None, "noise"),
                    Owner::Sensor(sensor) => scenario.is_list("sensor", Some(sensor), "noise"),
                    Owner::Input(input) => scenario.is_list("input", Some(input), "noise"),
                };
                noise_keys.push(NoiseKey {
                    key,
                    owner,
                    source,
                    gain: noise.gain().clone(),
                    is_list,
                });
            }
        }
    }
    noise_keys
}

fn outliers(model: &Model, readings: &[(usize, Reading)]) -> Vec<String> {
    let mut counts = vec![(0_u32, 0_u32); model.sensors().len()];
    for innovation in innovations(model, readings, CONTAMINATION) {
        let (outliers, all) = &mut counts[innovation.sensor];
        (*outliers, *all) = (*outliers + u32::from(innovation.outlier > 0.99), *all + 1);
    }
    let ungated = model
        .sensors()
        .iter()
        .zip(counts)
        .filter(|(sensor, (outliers, _))| *outliers > 0 && sensor.gate.is_none());
    let advise = |(sensor, (outliers, all)): (&millman_estimation::Sensor, (u32, u32))| {
        format!(
            "{outliers} readings of `{}` ({}%) look like outliers and were discounted: give it `gate = 0.9999` to have `run` reject them too",
            sensor.name,
            short(100.0 * f64::from(outliers) / f64::from(all))
        )
    };
    ungated.map(advise).collect()
}
