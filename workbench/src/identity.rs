//! Finding a column that names the target of each row, in a log of several targets.

use std::collections::BTreeSet;

use millman_estimation::Reading;
use millman_scenario::{Log, LogReader, LogSpec, Scenario};

use crate::{
    series::{mean, neighbours},
    starter::{is_metadata, words},
};

/// Rows from which a column is passed over at a glance, and rows from which it is judged.
const ROWS: (usize, usize) = (200, 20_000);
/// Rows of different targets differ by this many times what those of one target do.
const JUMP_RATIO: f64 = 3.0;
/// The same where the column has whole numbers and its name is no hint, so that it might be a measurement.
const NUMBER_JUMP_RATIO: f64 = 10.0;
/// The share of rows that must follow another target's, where the column's name is no hint.
const MIXED_SHARE: f64 = 0.3;

const NAMES: [&str; 22] = [
    "id", "ids", "uid", "uuid", "name", "target", "tag", "track", "object", "obj", "vehicle",
    "device", "robot", "agent", "asset", "unit", "serial", "mac", "mmsi", "icao", "icao24",
    "callsign",
];

/// The same log, read with such a column as its targets.
pub(crate) fn by_target(log: &Log) -> Option<Log> {
    let (spec, survey) = (log.spec(), log.survey());
    let is_free = |label: &&String| {
        **label != survey.time_column
            && !spec.columns.names().is_some_and(|names| names.contains(label))
    };
    let mut labels =
        Vec::from_iter(survey.labels.iter().filter(is_free).filter(|_| spec.path.is_file()));
    labels.sort_by_key(|label| !is_named_as_one(label));
    labels.into_iter().filter(|label| is_named_as_one(label) || !is_metadata(label)).find_map(
        |label| {
            let mut spec = spec.clone();
            spec.target_column = Some(label.clone());
            let log = could_be_names(&spec).then(|| Log::open(&spec).ok())??;
            let readings = Vec::from_iter(
                log.readings().ok()?.take(ROWS.1).flatten().map(|(_, reading)| reading),
            );
            tells_apart(&readings, is_named_as_one(label)).then_some(log)
        },
    )
}

fn is_named_as_one(label: &str) -> bool {
    words(label).last().is_some_and(|word| NAMES.contains(&word.as_str()))
}

/// Whether its first cells are words or whole numbers.
fn could_be_names(spec: &LogSpec) -> bool {
    let reader = LogReader::open(spec).ok();
    let mut names =
        reader.into_iter().flatten().take(ROWS.0).flatten().flat_map(|row| row.reading).peekable();
    let is_fraction =
        |name: &str| name.replace(',', ".").parse::<f64>().is_ok_and(|value| value.fract() != 0.0);
    names.peek().is_some() && names.all(|reading| !is_fraction(reading.target.as_str()))
}

/// Whether the rows of each name are a track of their own.
fn tells_apart(readings: &[Reading], is_named: bool) -> bool {
    let (same, names) =
        (neighbours(readings), BTreeSet::from_iter(readings.iter().map(|own| &own.target)));
    let others = Vec::from_iter(
        readings.windows(2).map(|pair| (&pair[0], &pair[1])).filter(|(a, b)| a.target != b.target),
    );
    if names.len() < 2 || readings.len() < 3 * names.len() {
        return false;
    }
    let repeats = |pairs: &[(&Reading, &Reading)]| {
        pairs.iter().filter(|(a, b)| a.time == b.time).count() as f64
            > MIXED_SHARE * readings.len() as f64
    };
    let step = |pairs: &[(&Reading, &Reading)], k| {
        mean(
            pairs
                .iter()
                .filter(|(a, b)| a.has(k) && b.has(k))
                .map(|(a, b)| (a.values[k] - b.values[k]).abs()),
        )
    };
    // A value that never changes within a name may just be another name.
    let is_text = names.iter().any(|name| name.as_str().parse::<f64>().is_err());
    let ratio =
        if is_named || is_text || repeats(&others) { JUMP_RATIO } else { NUMBER_JUMP_RATIO };
    let jumps = |k| {
        step(&others, k)
            .zip(step(&same, k))
            .is_some_and(|(between, within)| within > 0.0 && between > ratio * within)
    };
    let is_mixed = others.len() as f64 > MIXED_SHARE * readings.len() as f64;
    !repeats(&same)
        && ((0..readings[0].values.len()).any(jumps) && (is_named || is_mixed)
            || is_named && repeats(&others))
}

/// A sentence on each log that holds several targets, if the scenario follows only one.
pub(crate) fn mixed_targets(scenario: &Scenario, logs: &[Option<Log>]) -> Vec<String> {
    let each = logs
        .iter()
        .zip(scenario.model.sensors())
        .filter(|(_, sensor)| scenario.model.targets().is_none() && sensor.known.is_empty());
    let describe = |log: Log| {
        let column = log.spec().target_column.clone().unwrap_or_default();
        format!(
            "{} holds several targets, named in `{column}`, and they are fused as if they were one: add a [targets] table, and \
             `target_column = {column:?}` to the sensor",
            log.spec().path.display()
        )
    };
    each.filter_map(|(log, _)| by_target(log.as_ref()?)).map(describe).collect()
}
