//! The experiments of the five papers, on the production nodes and center.
//!
//! Every verdict is worked out from the results, so a change that breaks one shows up as such.

mod bounded_noise;
mod correlated_noise;
mod cost_functions;
mod harness;
mod multirate;
mod prediction;

use millman_simulator::RunError;

use crate::figure::{Chart, Table};

pub struct Paper {
    /// What the command line calls it.
    pub name: &'static str,
    pub subject: &'static str,
    pub authors: &'static str,
    /// Comparisons that need another paper's algorithm.
    pub left_out: &'static [&'static str],
    experiments: fn(Runs) -> Result<Findings, RunError>,
}

pub const PAPERS: [Paper; 5] = [
    cost_functions::PAPER,
    prediction::PAPER,
    multirate::PAPER,
    correlated_noise::PAPER,
    bounded_noise::PAPER,
];

impl Paper {
    /// `runs` replaces the paper's own numbers of Monte Carlo runs.
    pub fn reproduce(&self, runs: Option<u32>) -> Result<Findings, RunError> {
        (self.experiments)(Runs(runs))
    }
}

#[derive(Clone, Copy)]
struct Runs(Option<u32>);

impl Runs {
    fn or(self, usual: u32) -> u32 {
        self.0.unwrap_or(usual)
    }
}

#[derive(Default)]
pub struct Findings {
    pub experiments: Vec<Experiment>,
    pub figures: Vec<Figure>,
}

#[derive(Default)]
pub struct Experiment {
    pub title: String,
    /// What is run.
    pub setting: String,
    pub comparisons: Vec<Comparison>,
    pub charts: Vec<Chart>,
    pub table: Option<Table>,
}

/// A claim of the paper, beside our result.
pub struct Comparison {
    pub claim: &'static str,
    pub result: String,
    pub agrees: bool,
}

/// An exact error variance at the end of a scenario, which no random draw affects.
pub struct Figure {
    pub scenario: &'static str,
    pub quantity: String,
    /// Seconds.
    pub time: f64,
    /// Each estimator's name and variance.
    pub variances: Vec<(&'static str, f64)>,
}

impl Experiment {
    fn new(title: &str, setting: impl Into<String>) -> Self {
        Self { title: title.into(), setting: setting.into(), ..Self::default() }
    }

    fn compare(mut self, claim: &'static str, agrees: bool, result: String) -> Self {
        self.comparisons.push(Comparison { claim, result, agrees });
        self
    }

    fn chart(mut self, chart: Chart) -> Self {
        self.charts.push(chart);
        self
    }
}
