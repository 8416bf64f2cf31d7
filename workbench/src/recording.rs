//! A scenario's readings, in memory.

use std::collections::BTreeSet;

use millman_estimation::{Caveat, Model, Reading};
use millman_scenario::{Log, Scenario};
use millman_simulator::{Origin, RunError, Samples};

#[derive(Clone)]
pub(crate) struct Recording {
    /// Its prior holds at the start.
    pub model: Model,
    /// Whether the scenario gives that start, which is otherwise the time of the first reading.
    pub has_fixed_start: bool,
    /// In time order, each with its sensor.
    pub readings: Vec<(usize, Reading)>,
}

impl Recording {
    pub fn of(scenario: &Scenario, logs: &[Option<Log>]) -> Result<Self, RunError> {
        let samples = Samples::new(scenario, &Origin::Recorded(logs.to_vec()), 0)?;
        let (model, mut readings) = (scenario.model.starting_at(samples.start), Vec::new());
        for sample in samples {
            readings.extend(sample?.readings);
        }
        Ok(Self { model, has_fixed_start: scenario.start.is_some(), readings })
    }

    pub fn readings_of(&self, sensor: usize) -> impl Iterator<Item = &Reading> {
        self.readings.iter().filter(move |(own, _)| *own == sensor).map(|(_, reading)| reading)
    }

    /// Seconds from the first reading to the last.
    pub fn span(&self) -> f64 {
        let ends = self.readings.first().zip(self.readings.last());
        ends.map_or(0.0, |((_, first), (_, last))| last.time.seconds_since(first.time))
    }

    /// A warning for each sensor whose angles cannot be in radians.
    pub fn doubts_about_units(&self) -> Vec<String> {
        let sensors = self.model.sensors();
        let doubted = self
            .readings
            .iter()
            .filter(|(sensor, reading)| sensors[*sensor].is_beyond_radians(reading));
        let doubted = BTreeSet::from_iter(doubted.map(|(sensor, _)| *sensor));
        doubted
            .into_iter()
            .map(|sensor| Caveat::NotRadians(sensors[sensor].name.clone()).to_string())
            .collect()
    }
}
