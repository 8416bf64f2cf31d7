//! Work on scenarios away from a running system: writing, checking and tuning them, and
//! reproducing the papers.
//!
//! This crate is internal to Millman: its interface may change in any release.

mod diagnosis;
pub mod figure;
mod identity;
pub mod papers;
mod prior;
mod recording;
mod series;
mod shortfall;
mod starter;
mod tuning;

pub use diagnosis::{Diagnosis, Part, diagnose};
pub use shortfall::Shortfall;
pub use starter::{Starter, columns, relative, starter};
pub use tuning::{Tuned, tune};

use millman_estimation::{Caveat, Model, Reading};
use millman_scenario::{Log, Scenario};
use millman_simulator::{Origin, RunError, Samples};

fn failure(why: impl ToString) -> RunError {
    RunError::Other(why.to_string())
}

/// The model at its start, and all the logs' readings in time order, each with its sensor.
fn recorded(
    scenario: &Scenario,
    logs: &[Option<Log>],
) -> Result<(Model, Vec<(usize, Reading)>), RunError> {
    let samples = Samples::new(scenario, &Origin::Recorded(logs.to_vec()), 0)?;
    let (model, mut readings) = (scenario.model.starting_at(samples.start), Vec::new());
    for sample in samples {
        readings.extend(sample?.readings);
    }
    Ok((model, readings))
}

/// A warning for each sensor whose angles cannot be in radians.
fn doubts_about_units(model: &Model, readings: &[(usize, Reading)]) -> Vec<String> {
    let doubted = readings
        .iter()
        .filter(|(sensor, reading)| model.sensors()[*sensor].is_beyond_radians(reading));
    let sensors = std::collections::BTreeSet::from_iter(doubted.map(|(sensor, _)| *sensor));
    sensors
        .into_iter()
        .map(|sensor| Caveat::NotRadians(model.sensors()[sensor].name.clone()).to_string())
        .collect()
}
