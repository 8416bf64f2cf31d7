//! The noises that are fitted, each by a factor on the declared one.

use millman_estimation::{Matrix, Model, Reading};
use millman_scenario::Scenario;

use super::keys::{list, number};
use crate::series::Series;

/// The largest log-factor that is tried.
pub(super) const MAX_LOG_FACTOR: f64 = 60.0;

/// Whose noise it is, by its index in the model.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    Dynamics,
    Sensor(usize),
    Input(usize),
}

/// One `noise` key.
pub(super) struct NoiseKey {
    /// Empty if it is not the scenario's.
    pub key: String,
    pub owner: Owner,
    pub source: Matrix,
    pub gain: millman_estimation::TimeMatrix,
    /// Whether each variance has its own factor. A noise that was one number stays one.
    pub is_list: bool,
    /// The least that each variance can be, or none.
    pub floors: Vec<f64>,
}

impl NoiseKey {
    pub fn parameters(&self) -> usize {
        if self.is_list { self.source.rows() } else { 1 }
    }

    /// D Q D with D = diag(exp(θ/2)), which keeps the correlations, and then the floors on top.
    pub fn scaled(&self, logs: &[f64]) -> Matrix {
        let factor = |row: usize| {
            (0.5 * logs[row.min(logs.len() - 1)].clamp(-MAX_LOG_FACTOR, MAX_LOG_FACTOR)).exp()
        };
        Matrix::from_fn(self.source.rows(), self.source.rows(), |i, j| {
            let floor = self.floors.get(i).filter(|_| i == j).unwrap_or(&0.0);
            factor(i) * factor(j) * self.source[(i, j)] + floor
        })
    }

    pub fn value_in(&self, model: &Model) -> Matrix {
        match self.owner {
            Owner::Dynamics => model.dynamics().noise.source().at(0.0).into_owned(),
            Owner::Sensor(sensor) => model.sensors()[sensor].noise.source().at(0.0).into_owned(),
            Owner::Input(input) => model.dynamics().inputs[input].noise.clone(),
        }
    }

    pub fn text(&self, matrix: &Matrix) -> String {
        // Rounding could make a strongly correlated matrix indefinite.
        let row = |row| list(matrix.row(row).iter().map(|&entry| number(entry, 12)));
        match (self.is_list, Matrix::from_diagonal(&matrix.diagonal()) == *matrix) {
            (false, _) => number(matrix[(0, 0)], 4),
            (true, true) => list(matrix.diagonal().iter().map(|&entry| number(entry, 4))),
            (true, false) => list((0..matrix.rows()).map(row)),
        }
    }
}

/// q²/12 for readings that are rounded to a grid of q, whose runs of equal values would otherwise seem exact.
fn rounding_noise(series: &Series, is_list: bool) -> Vec<f64> {
    let floors = Vec::from_iter(series.components.iter().map(|steps| steps.quantum.powi(2) / 12.0));
    let least = floors.iter().copied().fold(f64::MAX, f64::min);
    if is_list { floors } else { vec![least; floors.len()] }
}

/// Each that can be fitted. The others get a note.
pub(super) fn noise_keys(
    scenario: &Scenario,
    readings: &[(usize, Reading)],
    series: &[Series],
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
            (
                sensor.is_some_and(|sensor| {
                    series[sensor].components.iter().all(|own| own.count > 0 && own.size == 0.0)
                }) && matches!(owner, Owner::Sensor(_)),
                "its readings never change",
            ),
            (!is_used, "every reading brings its own, or there is none"),
        ];
        match reasons.into_iter().find(|(holds, _)| *holds) {
            Some((_, why)) => notes.push(format!("`{key}` is left alone, because {why}")),
            None => {
                let is_list = match owner {
                    Owner::Dynamics => scenario.is_list("dynamics", None, "noise"),
                    Owner::Sensor(sensor) => scenario.is_list("sensor", Some(sensor), "noise"),
                    Owner::Input(input) => scenario.is_list("input", Some(input), "noise"),
                };
                let is_plain = *noise.gain().at(0.0) == Matrix::identity(source.rows());
                let floors = match owner {
                    Owner::Sensor(sensor) if is_plain => rounding_noise(&series[sensor], is_list),
                    _ => Vec::new(),
                };
                noise_keys.push(NoiseKey {
                    floors,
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
