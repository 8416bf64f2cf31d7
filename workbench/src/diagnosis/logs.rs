//! The logs' rates and gaps, and whether their innovations fit the declared noises.

use millman_estimation::{Skip, Time};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use super::{Part, verdicts::verdicts};
use crate::{
    figure::{Table, short},
    innovations::Innovations,
    prior::FarPrior,
    recording::Recording,
    series::median,
};

/// An interval of this many times the usual one is a gap.
const GAP: f64 = 5.0;

pub(super) fn review(scenario: &Scenario, logs: &[Option<Log>]) -> Result<Part, RunError> {
    let recording = Recording::of(scenario, logs)?;
    let Recording { model, readings, .. } = &recording;
    let gated = model.sensors().iter().any(|sensor| sensor.gate.is_some());
    // With no gate, outliers spoil every sensor's innovations. If all fit without them, they are the one fault.
    let robust = Innovations::all(model, readings, 1e-4);
    let innovations = match gated || robust.iter().all(|own| own.symptoms().is_empty()) {
        true => robust,
        false => Innovations::all(model, readings, 0.0),
    };
    let mut table = Table::new([
        "sensor",
        "readings",
        "skipped",
        "rate/Hz",
        "gaps",
        "longest/s",
        "innovations",
        "outliers",
    ]);
    let mut lines = vec!["`innovations` is how much the readings scatter about the predictions, over how much they should: 1 is a fit.".to_owned()];
    for (index, (sensor, log)) in model.sensors().iter().zip(logs).enumerate() {
        let (name, Some(log)) = (&sensor.name, log) else { continue };
        let own: Vec<_> = recording.readings_of(index).collect();
        let times: Vec<Time> = own.iter().map(|reading| reading.time).collect();
        let intervals: Vec<_> = times
            .windows(2)
            .map(|pair| pair[1].seconds_since(pair[0]))
            .filter(|&interval| interval > 0.0)
            .collect();
        let (usual, ratio) = (median(intervals.clone()), innovations[index].scatter());
        let gaps = intervals
            .iter()
            .filter(|&&interval| usual.is_some_and(|usual| interval > GAP * usual))
            .count();
        let counts = [own.len(), log.survey().skipped + log.survey().readings - own.len()]
            .map(|count| count.to_string());
        let timing = [
            short(usual.map(f64::recip)),
            gaps.to_string(),
            short(intervals.into_iter().reduce(f64::max)),
        ];
        table.push(
            [name.clone()]
                .into_iter()
                .chain(counts)
                .chain(timing)
                .chain([short(ratio), innovations[index].outliers.to_string()]),
        );

        lines.extend(
            log.survey().notes.iter().map(|note| format!("{}: {note}.", log.spec().path.display())),
        );
        let between = own
            .iter()
            .filter(|reading| model.check_reading(index, reading) == Err(Skip::BetweenSteps))
            .count();
        lines.extend((between > 0).then(|| {
            format!("`{name}` has {between} readings like this: {}.", Skip::BetweenSteps)
        }));
    }
    lines.extend(verdicts(scenario, logs, &recording, &innovations));
    let far = (!model.has_bounded_noise()).then(|| FarPrior::find(model, readings)).flatten();
    let doubts = recording
        .doubts_about_units()
        .into_iter()
        .chain(far.iter().flat_map(|far| far.notes(model)));
    lines.extend(doubts.map(|doubt| format!("Note that {doubt}.")));
    Ok(Part { title: "The logs", table: Some(table), lines })
}
