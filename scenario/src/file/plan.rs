//! The `[[fault]]` and `[experiment]` tables.

use std::time::Duration;

use millman_estimation::Sensor;

use super::field::{Field, Parsed, Table};
use crate::{Fault, FaultKind, Thresholds};

/// Each kind of fault, with the keys that belong to it.
const KINDS: [(&str, &[&str]); 13] = [
    ("bias", &["size"]),
    ("drift", &["rate"]),
    ("frozen", &[]),
    ("noise", &["variance"]),
    ("outliers", &["probability", "size"]),
    ("gain", &["factor"]),
    ("silence", &[]),
    ("clutter", &["factor"]),
    ("clock", &["offset"]),
    ("delay", &["delay", "jitter"]),
    ("resets", &["period"]),
    ("partition", &[]),
    ("crash", &["lose_disk"]),
];
const COMMON: [&str; 4] = ["kind", "subject", "start", "end"];

pub(super) fn fault(
    field: &Field,
    sensors: &[Sensor],
    duration: Option<Duration>,
) -> Parsed<Fault> {
    let every_key: Vec<_> =
        COMMON.iter().chain(KINDS.iter().flat_map(|(_, keys)| *keys)).copied().collect();
    let (name, keys) =
        KINDS[field.table(&every_key)?.need("kind")?.index_in(&KINDS.map(|(name, _)| name))?];
    let table = field.table(&[&COMMON, keys].concat())?;
    let subjects: Vec<_> =
        sensors.iter().map(|sensor| sensor.name.as_str()).chain(["center"]).collect();
    let subject = table.need("subject")?;
    let sensor = Some(subject.index_in(&subjects)?).filter(|&index| index < sensors.len());
    let kind = kind(&table, name, sensor.map_or(1, |index| sensors[index].size()))?;
    subject.require(
        sensor.is_some() || !kind.is_of_sensor(),
        format!("must be a sensor for a `{name}` fault"),
    )?;
    let is_scanner = sensor.is_some_and(|sensor| sensors[sensor].detector.is_some());
    subject.require(name != "clutter" || is_scanner, "must report scans for a `clutter` fault")?;
    let (start, end) = (table.need("start")?.duration()?, table.need("end")?.duration()?);
    table
        .need("end")?
        .require(end > start, format!("must be after the start at {} s", start.as_secs_f64()))?;
    table.need("start")?.require(
        duration.is_none_or(|duration| start < duration),
        "is after the end of `simulation.duration`",
    )?;
    Ok(Fault { kind, sensor, start, end })
}

fn kind(table: &Table, name: &str, size: usize) -> Parsed<FaultKind> {
    const COMPONENT: &str = "component of the reading";
    let sizes = |key| table.need(key)?.vector(size, COMPONENT);
    Ok(match name {
        "bias" => {
            FaultKind::Bias(table.need("size")?.one_per(size, COMPONENT, |size| size.formula(&[]))?)
        }
        "drift" => FaultKind::Drift(sizes("rate")?),
        "frozen" => FaultKind::Frozen,
        "noise" => FaultKind::Noise(
            table.need("variance")?.one_per(size, COMPONENT, Field::variance)?[..].into(),
        ),
        "outliers" => FaultKind::Outliers {
            probability: table.need("probability")?.probability()?,
            size: sizes("size")?,
        },
        "gain" => FaultKind::Gain(table.need("factor")?.number()?),
        "silence" => FaultKind::Silence,
        "clutter" => FaultKind::Clutter(
            table.need("factor")?.number_where(|factor| factor >= 1.0, "at least 1")?,
        ),
        "clock" => FaultKind::Clock(
            table
                .need("offset")?
                .number_where(|offset| offset.abs() <= 1e9, "within ±1e9 seconds")?,
        ),
        "delay" => FaultKind::Delay {
            delay: table.need("delay")?.duration()?,
            jitter: table.optional("jitter", Field::duration)?.unwrap_or_default(),
        },
        "resets" => {
            let period = table.need("period")?;
            period.number_where(|seconds| seconds >= 0.01, "at least 0.01 seconds")?;
            FaultKind::Resets(period.duration()?)
        }
        "partition" => FaultKind::Partition,
        _ => FaultKind::Crash {
            lose_disk: table.optional("lose_disk", Field::boolean)?.unwrap_or(false),
        },
    })
}

#[derive(Default)]
pub(super) struct Experiment {
    pub runs: Option<u32>,
    pub states: Option<Vec<usize>>,
    pub thresholds: Thresholds,
}

pub(super) fn experiment(field: &Field, states: &[String]) -> Parsed<Experiment> {
    let table = field.table(&[
        "runs",
        "states",
        "max_rmse",
        "max_nees",
        "max_gospa",
        "max_detection_delay",
        "max_recovery_time",
        "max_false_isolations",
    ])?;
    let is_count = |runs: f64| runs.fract() == 0.0 && (1.0..=1e6).contains(&runs);
    let runs = table.optional("runs", |field| {
        field.number_where(is_count, "a whole number from 1 to 1000000")
    })?;
    let limit = |key| table.optional(key, Field::variance);
    Ok(Experiment {
        runs: runs.map(|runs| runs as u32),
        states: Some(table.each("states", |name| name.index_in(states))?)
            .filter(|states| !states.is_empty()),
        thresholds: Thresholds {
            rmse: limit("max_rmse")?,
            nees: limit("max_nees")?,
            gospa: limit("max_gospa")?,
            detection_delay: limit("max_detection_delay")?,
            recovery_time: limit("max_recovery_time")?,
            false_isolations: limit("max_false_isolations")?,
        },
    })
}
