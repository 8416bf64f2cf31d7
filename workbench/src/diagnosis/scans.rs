//! How logs of scans fit what their sensors are declared to detect.

use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use super::Part;
use crate::{
    detection::Census,
    figure::{Table, short},
    recording::Recording,
};

pub(super) fn review(scenario: &Scenario, logs: &[Option<Log>]) -> Result<Part, RunError> {
    let Recording { model, readings, .. } = Recording::of(scenario, logs)?;
    let census = Census::of(&model, &readings);
    let mut table = Table::new([
        "sensor",
        "scans",
        "detections",
        "of tracks",
        "P(detection)",
        "declared",
        "clutter density",
        "declared",
    ]);
    let mut lines = vec![format!(
        "The scans give {} confirmed tracks. `millman tune` fits the declared figures to those that are found.",
        census.tracks
    )];
    for ((sensor, counts), log) in model.sensors().iter().zip(&census.sensors).zip(logs) {
        let (Some(detector), Some(log)) = (&sensor.detector, log) else { continue };
        let figures = [
            counts.probability(),
            Some(detector.probability),
            counts.clutter_density,
            Some(detector.clutter_density),
        ];
        let counts =
            [counts.scans, counts.detections, counts.assigned].map(|count| count.to_string());
        table.push([sensor.name.clone()].into_iter().chain(counts).chain(figures.map(short)));
        lines.extend(
            log.survey().notes.iter().map(|note| format!("{}: {note}.", log.spec().path.display())),
        );
    }
    Ok(Part { title: "The logs", table: Some(table), lines })
}
