//! Fitting sensors that report scans.
//!
//! The settings decide which detections the tracks take, and those detections give better settings. So the
//! two are found in turn.

use std::time::Duration;

use millman_estimation::{Model, Targets};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use super::{Inputs, Progress, Scope, Tuned, changes, edited, keys::number, with_fitting_prior};
use crate::{
    detection::{Census, density_of_all},
    failure,
    figure::Table,
    recording::Recording,
};

const ROUNDS: usize = 7;
/// The noises are fitted after these rounds,
const NOISE_ROUNDS: [usize; 2] = [1, 3];
/// to at most so many detections.
const NOISE_READINGS: usize = 10_000;
/// Under a higher detection probability, the first round could lose every track to a few misses.
const FIRST_PROBABILITY: f64 = 0.6;

pub(super) fn tune(
    given: &Scenario,
    logs: &[Option<Log>],
    scope: Scope,
    progress: Progress,
) -> Result<Tuned, RunError> {
    if scope == Scope::Truth {
        return Err(failure(
            "tracks are fitted to the scans alone: leave out --truth, and let `millman run` score the result",
        ));
    }
    let Recording { model, readings, .. } = Recording::of(given, logs)?;
    let mut fit = Fit { scenario: given.clone(), changes: Table::new(["key", "before", "after"]) };
    // At first every detection counts as clutter, so that no guess that is far too low can make false tracks.
    for (sensor, detector) in model
        .sensors()
        .iter()
        .enumerate()
        .filter_map(|(index, own)| Some((index, own.detector.as_ref()?)))
    {
        fit.set_detector(
            sensor,
            Some(detector.probability.min(FIRST_PROBABILITY)),
            density_of_all(&readings, sensor),
        )?;
    }
    let mut notes = Vec::new();
    for round in 0..ROUNDS {
        progress("detection probabilities and clutter densities");
        let tracked = fit.scenario.model.starting_at(model.start());
        let census = Census::of(&tracked, &readings);
        if census.tracks == 0 {
            return Err(failure(
                "no track was confirmed, so there is nothing to fit: see that the noises and the prior's velocities are not \
                 too small, and try a higher `tracks.birth_density`",
            ));
        }
        for (sensor, counts) in census.sensors.iter().enumerate() {
            fit.set_detector(sensor, counts.probability(), counts.clutter_density)?;
            if round + 1 == ROUNDS && counts.probability().is_none() {
                notes.push(format!(
                    "no track was long in view of `{}`, so its detection probability is a guess",
                    model.sensors()[sensor].name
                ));
            }
        }
        if NOISE_ROUNDS.contains(&round) && model.modes().is_empty() {
            notes.clear();
            match fit_noises(&fit.scenario, &tracked, census, progress, &mut notes) {
                Ok(changes) => fit.apply(changes)?,
                Err(why) => notes.push(format!("the noises are left alone, because {why}")),
            }
        }
    }
    notes.extend(
        (!model.modes().is_empty())
            .then(|| "the noises are left alone, because there are modes".into()),
    );
    notes.push("these are averages over each sensor's field of view, and no offsets or lags were looked for".into());
    Ok(Tuned { scenario: fit.scenario, changes: fit.changes, differences: Vec::new(), notes })
}

/// The scenario so far, and each key's first and latest value.
struct Fit {
    scenario: Scenario,
    changes: Table,
}

impl Fit {
    fn apply(&mut self, changes: Table) -> Result<(), RunError> {
        self.scenario = edited(&self.scenario, &changes)?;
        for change in changes.rows {
            match self.changes.rows.iter_mut().find(|row| row[0] == change[0]) {
                Some(row) => row[2].clone_from(&change[2]),
                None => self.changes.push(change),
            }
        }
        Ok(())
    }

    fn set_detector(
        &mut self,
        sensor: usize,
        probability: Option<f64>,
        density: Option<f64>,
    ) -> Result<(), RunError> {
        let Some(detector) = &self.scenario.model.sensors()[sensor].detector else { return Ok(()) };
        let mut changes = Table::new(["key", "before", "after"]);
        for (key, before, after) in [
            ("detection_probability", detector.probability, probability),
            ("clutter_density", detector.clutter_density, density),
        ] {
            after.into_iter().for_each(|after| {
                changes.push([
                    format!("{}.{key}", self.scenario.key_of(sensor)),
                    number(before, 3),
                    number(after, 3),
                ])
            });
        }
        self.apply(changes)
    }
}

/// Given the assignment, the tracks are named targets.
fn fit_noises(
    scenario: &Scenario,
    model: &Model,
    census: Census,
    progress: Progress,
    notes: &mut Vec<String>,
) -> Result<Table, RunError> {
    let (mut estimator, mut sensors, mut targets) =
        (model.estimator().clone(), model.sensors().to_vec(), Targets::default());
    targets.idle = Duration::MAX;
    (estimator.tracking, estimator.targets) = (None, Some(targets));
    sensors.iter_mut().for_each(|sensor| sensor.detector = None);
    let named =
        Model::new(model.state().clone(), model.dynamics().clone(), sensors, Vec::new(), estimator)
            .map_err(failure)?;
    let readings = census.assigned.into_iter().take(NOISE_READINGS).collect();
    let recording =
        Recording { model: named.starting_at(model.start()), has_fixed_start: true, readings };
    let inputs = Inputs::of(scenario, &recording, None, notes)?;
    // A track takes its position from its first detection, so how far off the prior is does not matter.
    let (covered, white) =
        with_fitting_prior(&inputs.problem(&recording, None, progress), &mut Vec::new());
    let problem = inputs.problem(covered.as_ref().unwrap_or(&recording), None, progress);
    let (fitted, _) = problem.realise(&white).ok_or_else(|| failure("none make a usable model"))?;
    Ok(changes(scenario, &inputs.noises, &fitted, [1.0; 2]))
}
