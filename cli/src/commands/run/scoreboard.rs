//! A run's score against its `[truth]`.

use std::collections::BTreeMap;

use millman_estimation::{Target, Time};
use millman_scenario::{Scenario, Truth};
use millman_simulator::{EstimateError, Score};
use millman_workbench::figure::{Table, short};

use super::Row;
use crate::Outcome;

/// The scores of some estimates, for each group of like states.
pub struct Scoreboard<'a> {
    scenario: &'a Scenario,
    /// It is never read itself, only rewound.
    truth: Truth,
    truths: BTreeMap<Target, Truth>,
    /// The states that they cover, in groups.
    groups: Vec<Vec<usize>>,
    asked: Time,
    /// Each estimate's name, and its score for each group.
    scores: Vec<(String, Vec<Score>)>,
}

impl<'a> Scoreboard<'a> {
    pub fn new(
        scenario: &'a Scenario,
        truth: &Truth,
        names: impl IntoIterator<Item = String>,
    ) -> Outcome<Self> {
        let groups = scenario.groups_among(truth.states());
        let scores =
            names.into_iter().map(|name| (name, vec![Score::default(); groups.len()])).collect();
        Ok(Self {
            scenario,
            groups,
            truth: truth.rewound()?,
            truths: by_target(scenario, truth.rewound()?)?,
            asked: Time::MIN,
            scores,
        })
    }

    /// Scores a row of the estimate with this index, and gives the true state at its time.
    pub fn add(&mut self, estimate: usize, row: &Row) -> Outcome<Option<Vec<Option<f64>>>> {
        if row.time < std::mem::replace(&mut self.asked, row.time) {
            self.truths = by_target(self.scenario, self.truth.rewound()?)?;
        }
        let Some(known) = self.truths.get_mut(&row.target) else { return Ok(None) };
        let Some(truth) = known.at(row.time)? else { return Ok(None) };
        for (score, group) in self.scores[estimate].1.iter_mut().zip(&self.groups) {
            score.add(&EstimateError::new(
                &self.scenario.model,
                group,
                &row.mean,
                row.covariance.as_ref(),
                &truth,
            ));
        }
        let each =
            (0..truth.len()).map(|state| known.states().contains(&state).then_some(truth[state]));
        Ok((estimate == 0).then(|| each.collect()))
    }

    /// How many rows of the first estimate have been scored.
    pub fn count(&self) -> u64 {
        self.scores[0].1.first().map_or(0, |score| score.count)
    }

    /// A heading and a table for each group. `when` ends the heading.
    pub fn tables(&self, when: &str) -> Vec<(String, Table)> {
        let of_group = |(index, group): (usize, &Vec<usize>)| {
            let heading =
                format!("Score against the truth for {}, {when}:", self.scenario.names_of(group));
            (
                heading,
                table(
                    self.scores.iter().map(|(name, scores)| (name.clone(), scores[index].clone())),
                ),
            )
        };
        self.groups.iter().enumerate().map(of_group).collect()
    }
}

/// An only target's truth stays on disk.
fn by_target(scenario: &Scenario, truth: Truth) -> Outcome<BTreeMap<Target, Truth>> {
    Ok(if scenario.model.targets().is_some() {
        truth.by_target()?
    } else {
        [(Target::default(), truth)].into()
    })
}

pub fn table(scores: impl IntoIterator<Item = (String, Score)>) -> Table {
    let mut table = Table::new(["estimate", "RMSE", "predicted RMSE", "NEES per state"]);
    for (name, score) in scores {
        table.push([name, short(score.rmse()), short(score.predicted_rmse()), short(score.nees())]);
    }
    table
}
