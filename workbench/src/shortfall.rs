//! How much less accurate than the centralized filter a rule says that it is.

use millman_estimation::Rule;
use millman_scenario::Scenario;

use crate::figure::short;

/// A predicted error of more than this many times the centralized filter's is worth a warning.
const RATIO: f64 = 2.0;

/// For each group of like states, the mean over time of a rule's variance over the centralized filter's.
pub struct Shortfall<'a> {
    scenario: &'a Scenario,
    sums: Vec<f64>,
    count: u32,
}

impl<'a> Shortfall<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self { scenario, sums: vec![0.0; scenario.groups.len()], count: 0 }
    }

    /// Takes each state's variance under both, at one time.
    pub fn add(&mut self, own: &[f64], centralized: &[f64]) {
        for (sum, group) in self.sums.iter_mut().zip(&self.scenario.groups) {
            let [own, best] =
                [own, centralized].map(|all| group.iter().map(|&state| all[state]).sum::<f64>());
            *sum += if best > 0.0 { own / best } else { 1.0 };
        }
        self.count += 1;
    }

    /// A sentence on the worst group, if it is bad enough.
    pub fn warning(&self, rule: &Rule) -> Option<String> {
        let (sum, group) =
            self.sums.iter().zip(&self.scenario.groups).max_by(|a, b| a.0.total_cmp(b.0))?;
        let ratio = (sum / f64::from(self.count)).sqrt();
        (ratio > RATIO).then(|| format!(
   "the rule `{rule}` predicts an error in {} of {} times the centralized filter's: set `estimator.rule = \"centralized\"` for the better estimate",
   self.scenario.names_of(group), short(ratio)))
    }
}
