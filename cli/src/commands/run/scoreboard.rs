//! A run's score against its `[truth]`.

use std::collections::BTreeMap;

use millman_estimation::{Target, Time};
use millman_scenario::{Scenario, Truth};
use millman_simulator::{EstimateError, Score};
use millman_workbench::figure::{Table, short};

use super::{Job, Notes, Row};
use crate::Outcome;

pub struct Scoreboard {
    scenario: Scenario,
    truths: BTreeMap<Target, Truth>,
    /// The states that they cover.
    states: Vec<usize>,
    asked: Time,
    /// One per request.
    scores: Vec<Score>,
}

impl Scoreboard {
    pub(super) fn open(job: &Job, notes: &mut Notes) -> Outcome<Option<Self>> {
        let Some(truth) = job.scenario.open_truth()? else { return Ok(None) };
        let log = truth.log();
        log.survey()
            .notes
            .iter()
            .for_each(|note| notes.note(format!("{}: {note}", log.spec().path.display())));
        Ok(Some(Self {
            scenario: job.scenario.clone(),
            states: truth.states().into(),
            truths: by_target(&job.scenario, truth)?,
            asked: Time::MIN,
            scores: vec![Score::default(); job.requests.len()],
        }))
    }

    /// Scores a row, and gives each state's true value at its time, where known.
    pub fn add(&mut self, request: usize, row: &Row) -> Outcome<Option<Vec<Option<f64>>>> {
        if row.time < std::mem::replace(&mut self.asked, row.time)
            && let Some(rewound) = self.scenario.open_truth()?
        {
            self.truths = by_target(&self.scenario, rewound)?;
        }
        let Some(truth) =
            self.truths.get_mut(&row.target).map(|truth| truth.at(row.time)).transpose()?.flatten()
        else {
            return Ok(None);
        };
        let states = &self.states;
        self.scores[request].add(&EstimateError::new(
            &self.scenario.model,
            states,
            &row.mean,
            row.covariance.as_ref(),
            &truth,
        ));
        Ok(Some(
            (0..truth.len()).map(|state| states.contains(&state).then_some(truth[state])).collect(),
        ))
    }

    /// A heading and a table. `title` names the printed estimate.
    pub(super) fn conclude(self, job: &Job, title: &str) -> (String, Table) {
        let names: Vec<_> = self
            .states
            .iter()
            .map(|&state| job.scenario.model.state().names[state].as_str())
            .collect();
        let heading = match self.scores[0].count {
            0 => "No row lies within the truth's times, so there is no score.".into(),
            count => {
                format!("Score against the truth for {}, over {count} rows:", names.join(", "))
            }
        };
        let titles = [title.to_owned()]
            .into_iter()
            .chain(job.requests[1..].iter().map(|request| request.rule.to_string()));
        (heading, table(titles.zip(self.scores)))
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
