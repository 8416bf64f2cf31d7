//! Fitting sensors that report scans.
//!
//! The settings decide which detections the tracks take, and those detections give better settings. So the
//! two are found in turn.

use std::time::Duration;

use millman_estimation::{Model, Targets};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use super::{Progress, Scope, Tuned, edited, fit_recording, keys::number};
use crate::{
    detection::{Census, density_of_all},
    failure,
    figure::Table,
    recording::Recording,
};

const ROUNDS: usize = 7;
/// The white noises are fitted after these rounds, and all that the scope names after the last,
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
    let (mut notes, mut differences) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let is_last = round + 1 == ROUNDS;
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
            if is_last && counts.probability().is_none() {
                notes.push(format!(
                    "no track was long in view of `{}`, so its detection probability is a guess",
                    model.sensors()[sensor].name
                ));
            }
        }
        if (is_last || NOISE_ROUNDS.contains(&round)) && model.modes().is_empty() {
            let scope = if is_last { scope } else { Scope::Noises };
            match fit_recording(&fit.scenario, as_named_targets(&tracked, census)?, scope, progress)
            {
                Ok(tuned) => {
                    fit.apply(tuned.changes)?;
                    differences = tuned.differences;
                    notes.extend(
                        tuned.notes.into_iter().filter(|note| is_last && !note.contains("--truth")),
                    );
                }
                Err(why) => notes
                    .extend(is_last.then(|| format!("the noises are left alone, because {why}"))),
            }
        }
    }
    notes.extend(
        (!model.modes().is_empty())
            .then(|| "the noises are left alone, because there are modes".into()),
    );
    notes.push("these are averages over each sensor's field of view. An error that all the sensors share cannot show: state it in [allowance]".into());
    Ok(Tuned { scenario: fit.scenario, changes: fit.changes, differences, notes })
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
fn as_named_targets(model: &Model, census: Census) -> Result<Recording, RunError> {
    let (mut estimator, mut sensors, mut targets) =
        (model.estimator().clone(), model.sensors().to_vec(), Targets::default());
    targets.idle = Duration::MAX;
    (estimator.tracking, estimator.targets) = (None, Some(targets));
    sensors.iter_mut().for_each(|sensor| sensor.detector = None);
    let named =
        Model::new(model.state().clone(), model.dynamics().clone(), sensors, Vec::new(), estimator)
            .map_err(failure)?;
    let readings = census.assigned.into_iter().take(NOISE_READINGS).collect();
    Ok(Recording { model: named.starting_at(model.start()), has_fixed_start: true, readings })
}
