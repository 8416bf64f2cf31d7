//! The keys that say how to read a log, which sensors and the truth have in common.

use millman_estimation::Time;

use super::{
    Context, NEEDS_TARGETS,
    field::{Field, Parsed, Table},
};
use crate::{Columns, LogSpec};

pub(super) const KEYS: [&str; 11] = [
    "log",
    "columns",
    "target_column",
    "time_column",
    "time_unit",
    "time_format",
    "time_offset",
    "delimiter",
    "decimal",
    "latitude",
    "longitude",
];

/// A sensor's keys that say how its instrument writes a log, rather than what is in it.
pub(crate) fn spelling() -> impl Iterator<Item = &'static str> {
    KEYS.into_iter().filter(|key| !matches!(*key, "log" | "columns")).chain(["noise_columns"])
}

/// `direct` gives, for each component, the state that it reads as it is.
pub(super) fn sensor(
    table: &Table,
    context: &Context,
    direct: &[Option<usize>],
) -> Parsed<LogSpec> {
    let per_component = |field: &Field| {
        field.list()?;
        field.one_per(direct.len(), "component of the reading", |name| Ok(name.text()?.to_owned()))
    };
    let columns = table.optional("columns", per_component)?;
    let hints = direct.iter().map(|state| Some(context.state.names[(*state)?].clone())).collect();
    let mut spec = common(table, context, columns.map_or(Columns::Count(hints), Columns::Named))?;
    spec.noise_columns = table.optional("noise_columns", per_component)?;
    if let Some((frame, latitude, longitude)) = geodetic(table, context)? {
        let names = spec
            .columns
            .names()
            .ok_or_else(|| latitude.problem("names a column, so `columns` must list them"))?;
        let (north, east) = (latitude.index_in(names)?, longitude.index_in(names)?);
        let crossed = direct[north] == Some(frame.states.0) || direct[east] == Some(frame.states.1);
        latitude.require(
            !crossed,
            "becomes metres north, but the sensor reads east there: swap the two in `columns`",
        )?;
        spec.geodetic = Some((frame.clone(), north, east));
    }
    Ok(spec)
}

pub(super) fn truth(field: &Field, context: &Context) -> Parsed<LogSpec> {
    let keys: Vec<_> = KEYS.into_iter().filter(|&key| key != "columns").collect();
    let table = field.table(&keys)?;
    table.need("log")?;
    let mut names = context.state.names.clone();
    let mut conversion = None;
    if let Some((frame, latitude, longitude)) = geodetic(&table, context)? {
        let (east, north) = frame.states;
        (names[north], names[east]) = (latitude.text()?.to_owned(), longitude.text()?.to_owned());
        conversion = Some((frame.clone(), north, east));
    }
    Ok(LogSpec { geodetic: conversion, ..common(&table, context, Columns::AnyOf(names))? })
}

fn geodetic<'a, 'b>(
    table: &Table<'a>,
    context: &Context<'b>,
) -> Parsed<Option<(&'b crate::Frame, Field<'a>, Field<'a>)>> {
    let Some(given) = table.get("latitude").or(table.get("longitude")) else { return Ok(None) };
    let frame = context.frame.ok_or_else(|| {
        given.problem("needs a [frame] table with the origin's latitude and longitude")
    })?;
    Ok(Some((frame, table.need("latitude")?, table.need("longitude")?)))
}

fn common(table: &Table, context: &Context, columns: Columns) -> Parsed<LogSpec> {
    let text = |field: &Field| Ok(field.text()?.to_owned());
    let path = table.optional("log", |field| Ok(context.folder.join(field.text()?)))?;
    if table.get("time_format").is_some() {
        table.forbid(&["time_unit"], "cannot be used with `time_format`")?;
    }
    if !context.has_targets {
        table.forbid(&["target_column"], NEEDS_TARGETS)?;
    }
    let delimiters = [(",", b','), (";", b';'), ("\t", b'\t'), (" ", b' '), ("|", b'|')];
    Ok(LogSpec {
        time_column: table.optional("time_column", text)?,
        target_column: table
            .optional("target_column", text)?
            .or(context.has_targets.then(|| "target".into())),
        time_unit: table.optional("time_unit", |unit| {
            unit.choice(&[("s", 9), ("ms", 6), ("us", 3), ("ns", 0)])
        })?,
        time_format: table.optional("time_format", text)?,
        time_offset: table.optional("time_offset", Field::time)?.unwrap_or(Time::ZERO),
        delimiter: table.optional("delimiter", |field| field.choice(&delimiters))?,
        decimal: table.optional("decimal", |field| field.choice(&[(".", '.'), (",", ',')]))?,
        ..LogSpec::new(path.unwrap_or_default(), columns)
    })
}
