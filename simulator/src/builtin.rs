//! The scenarios that come with the binary.

use std::path::Path;

use millman_scenario::{Scenario, ScenarioError};

macro_rules! scenarios {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../scenarios/", $name, ".toml")))),*]
    };
}

/// Each one's name and text. The first is the demo's.
pub const SCENARIOS: &[(&str, &str)] = scenarios![
    "harbour",
    "fleet",
    "crossing",
    "manoeuvres",
    "wheeled-robot",
    "inertial-drive",
    "lying-sensor",
    "partition",
    "center-crash",
    "faulty-fourth-sensor",
    "constant-power",
    "signal-power",
    "oil-spill",
    "oscillator",
    "water-tank",
    "power-supply",
    "correlated-noise",
    "bounded-tracking",
    "bounded-robot",
    "kalman-robot",
    "time-varying",
];

/// Loads the file at a path, or else the built-in scenario of that name.
pub fn load(name: &Path) -> Result<Scenario, ScenarioError> {
    match SCENARIOS.iter().find(|(builtin, _)| Path::new(builtin) == name && !name.is_file()) {
        Some((builtin, text)) => Scenario::parse(builtin, text, Path::new("")),
        None => Scenario::load(name),
    }
}

/// The built-in scenario of this name, whatever files there are.
pub fn named(name: &str) -> Result<Scenario, ScenarioError> {
    let text = SCENARIOS.iter().find(|(builtin, _)| *builtin == name).map_or("", |(_, text)| text);
    Scenario::parse(name, text, Path::new(""))
}
