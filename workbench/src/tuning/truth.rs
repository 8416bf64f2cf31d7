//! A truth as one more sensor.

use millman_estimation::{Mapping, Matrix, Reading, Sensor, Time, Vector};
use millman_scenario::{Scenario, Truth};
use millman_simulator::RunError;

use super::noises::{NoiseKey, Owner};
use crate::{failure, recording::Recording, series::Series};

/// The truth must cover so many readings.
const READINGS: usize = 20;

pub(super) fn open(scenario: &Scenario) -> Result<Truth, RunError> {
    scenario
        .open_truth()?
        .ok_or_else(|| failure("the scenario has no [truth]: name a log, as in --truth FILE"))
}

/// Appends the truth as a sensor, whose index it gives, and drops the readings after the truth's last.
pub(super) fn append(recording: &mut Recording, truth: &Truth) -> Result<usize, RunError> {
    let (model, states) = (&recording.model, truth.states());
    let matrix = Matrix::from_fn(states.len(), model.declared(), |row, state| {
        f64::from(states[row] == state)
    });
    // No scenario can give a name with a control character.
    let mut sensor =
        Sensor::new("\0truth", Mapping::matrix(matrix), Matrix::identity(states.len()).into());
    sensor.turns = states
        .iter()
        .enumerate()
        .filter_map(|(row, &state)| Some((row, model.state().turn(state)?)))
        .collect();
    sensor.angles = sensor.turns.keys().copied().collect();
    let (index, (first, last)) =
        (model.sensors().len(), truth.log().survey().span.unwrap_or_default());
    recording.readings.retain(|(_, reading)| reading.time <= last);
    let covered = recording.readings.iter().filter(|(_, reading)| reading.time >= first).count();
    if covered < READINGS {
        return Err(failure(format!(
            "the truth's times cover {covered} readings, and it takes {READINGS}: if its clock differs, set `truth.time_offset`"
        )));
    }
    let span =
        model.start()..=recording.readings.last().map_or(Time::MIN, |(_, reading)| reading.time);
    for row in truth.log().readings()? {
        let (_, row) = row?;
        if row.degrees() == states.len() && span.contains(&row.time) {
            let mut reading = Reading::new(
                row.time,
                Vector::from_iter(states.iter().map(|&state| row.values[state])),
            );
            reading.target = row.target;
            recording.readings.push((index, reading));
        }
    }
    recording.readings.sort_by_key(|(_, reading)| reading.time);
    recording.model = model.with_sensors([model.sensors(), &[sensor]].concat()).map_err(failure)?;
    Ok(index)
}

/// A truth has some noise too, which starts as a tenth of its steps.
pub(super) fn noise(sensor: usize, series: &Series) -> NoiseKey {
    let variances =
        Vec::from_iter(series.components.iter().map(|steps| (0.1 * steps.size).powi(2).max(1e-12)));
    NoiseKey {
        key: String::new(),
        owner: Owner::Sensor(sensor),
        gain: Matrix::identity(variances.len()).into(),
        source: Matrix::from_diagonal(&variances),
        is_list: true,
        floors: variances.iter().map(|variance| 1e-4 * variance).collect(),
    }
}
