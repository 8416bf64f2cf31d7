//! Whether `tune` could help, found by a short trial of it.

use millman_scenario::Scenario;

use super::{Inputs, absurdities, hypothesis::Hypothesis, selection::margin};
use crate::recording::Recording;

/// The trial fits so many readings.
const READINGS: usize = 3000;

/// What the trial found, in words, if it explains all the readings clearly better than the scenario does.
pub(crate) fn prospect(scenario: &Scenario, recording: &Recording) -> Option<Vec<String>> {
    let inputs = Inputs::of(scenario, recording, None, &mut Vec::new()).ok()?;
    let whole = inputs.problem(recording, None, &|_| {});
    let first = Recording {
        readings: recording.readings.iter().take(READINGS).cloned().collect(),
        ..recording.clone()
    };
    let trial = inputs.problem(&first, None, &|_| {});
    let white = trial.fit_noises();
    let cleaned = trial.without_outliers(&white);
    let trial = trial.on(&cleaned);
    let choice = trial.choose(white);
    let gain = whole.cost(&Hypothesis::default()) - whole.cost(&choice.hypothesis);
    let (model, readings) = trial.realise(&choice.hypothesis)?;
    let is_better = gain > margin(choice.hypothesis.values.len())
        && absurdities(&model, &readings, &inputs.series).is_empty();
    is_better.then(|| {
        trial
            .differences(scenario, &choice, &model, &readings)
            .into_iter()
            .map(|own| own.words)
            .collect()
    })
}
