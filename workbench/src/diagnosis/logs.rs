//! The logs' rates and gaps, and whether their innovations fit the declared noises.

use millman_estimation::{Skip, Time, chi_square_quantile, innovations};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use super::Part;
use crate::{
    doubts_about_units,
    figure::{Table, short},
    prior::FarPrior,
    recorded,
};

/// An interval of this many times the usual one is a gap.
const GAP: f64 = 5.0;
/// Innovations within this factor of their declared variance fit.
const FIT: f64 = 1.5;

pub(super) fn review(scenario: &Scenario, logs: &[Option<Log>]) -> Result<Part, RunError> {
    let (model, readings) = recorded(scenario, logs)?;
    let mut ratios = vec![Vec::new(); logs.len()];
    let mut outliers = vec![0; logs.len()];
    // Each innovation over its own distribution's median, so that outliers cannot sway the verdict.
    let medians: Vec<_> =
        (0..=model.sensors().iter().map(|sensor| sensor.size()).max().unwrap_or(0))
            .map(|size| chi_square_quantile(0.5, size))
            .collect();
    let gated = model.sensors().iter().any(|sensor| sensor.gate.is_some());
    for innovation in innovations(&model, &readings, if gated { 1e-4 } else { 0.0 })
        .filter(|_| !model.has_bounded_noise())
    {
        ratios[innovation.sensor].push(innovation.nis / medians[innovation.degrees]);
        outliers[innovation.sensor] +=
            usize::from(innovation.nis > 25.0 + 2.0 * innovation.degrees as f64);
    }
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
        let own: Vec<_> =
            readings.iter().filter(|(own, _)| *own == index).map(|(_, reading)| reading).collect();
        let times: Vec<Time> = own.iter().map(|reading| reading.time).collect();
        let intervals: Vec<_> = times
            .windows(2)
            .map(|pair| pair[1].seconds_since(pair[0]))
            .filter(|&interval| interval > 0.0)
            .collect();
        let (usual, ratio) = (median(intervals.clone()), median(ratios[index].clone()));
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
                .chain([short(ratio), outliers[index].to_string()]),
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
        // The median of few readings is itself uncertain.
        let slack = FIT * (4.0 / (own.len().max(1) as f64).sqrt()).exp().max(1.0).sqrt();
        lines.extend(ratio.map(|ratio| match ratio {
            _ if ratio > slack => format!("`{name}` does not fit: it scatters {} times as much as declared, so estimates are overconfident. Try `millman tune`.", short(ratio)),
            _ if ratio < 1.0 / slack => format!("`{name}` does not fit: it scatters only {} as much as declared, so estimates are needlessly vague. Try `millman tune`.", short(ratio)),
            _ if outliers[index] > 0 && sensor.gate.is_none() => format!("`{name}` fits its declared noise, but has outliers: give it `gate = 0.9999`."),
            _ => format!("`{name}` fits its declared noise."),
        }));
    }
    let far = (!model.has_bounded_noise()).then(|| FarPrior::find(&model, &readings)).flatten();
    let doubts = doubts_about_units(&model, &readings)
        .into_iter()
        .chain(far.iter().flat_map(|far| far.notes(&model)));
    lines.extend(doubts.map(|doubt| format!("Note that {doubt}.")));
    Ok(Part { title: "The logs", table: Some(table), lines })
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}
