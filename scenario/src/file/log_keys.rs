//! The keys that say how to read a log, which sensors and the truth have in common.

use millman_estimation::Turn;

use super::{
    Context, NEEDS_TARGETS, dialect,
    field::{Field, Parsed, Table},
    topic_columns, units,
};
use crate::{
    Columns, Landmarks, LogSpec,
    log::{LandmarkTable, TopicKeys},
};

/// The keys of every log.
pub(super) fn keys() -> Vec<&'static str> {
    [&["log", "topic", "columns", "target_column", "latitude", "longitude"][..], &dialect::KEYS]
        .concat()
}

/// The ways in which a row can bring its own noise.
pub(super) const OWN_NOISE_KEYS: [&str; 3] =
    ["noise_columns", "deviation_columns", "covariance_columns"];
/// The keys that only a sensor's log has.
pub(super) const SENSOR_KEYS: [&str; 7] = [
    "message_covariance",
    OWN_NOISE_KEYS[0],
    OWN_NOISE_KEYS[1],
    OWN_NOISE_KEYS[2],
    "known_columns",
    "landmarks",
    "landmark_column",
];

/// A sensor's keys that say how its instrument writes a log, rather than what is in it.
pub(crate) fn spelling() -> impl Iterator<Item = &'static str> {
    keys().into_iter().filter(|key| !matches!(*key, "log" | "columns")).chain(SENSOR_KEYS)
}

/// `direct` gives, for each component, the state that it reads as it is.
pub(super) fn sensor(
    table: &Table,
    context: &Context,
    direct: &[Option<usize>],
    known: &[String],
) -> Parsed<LogSpec> {
    let per_component =
        |field: &Field| column_names(field, direct.len(), "component of the reading");
    let columns = table.optional("columns", per_component)?;
    let hints = direct.iter().map(|state| Some(context.state.names[(*state)?].clone())).collect();
    let mut spec = common(
        table,
        context,
        columns.map_or(Columns::Count(hints), Columns::Named),
        context.has_targets,
    )?;
    if OWN_NOISE_KEYS.iter().any(|key| table.get(key).is_some()) {
        table.one_of(&OWN_NOISE_KEYS)?;
    }
    spec.topic.usual_columns = topic_columns::of_sensor(table, context, direct);
    spec.topic.ignores_covariance =
        context.bounded || table.optional("message_covariance", Field::boolean)? == Some(false);
    spec.noise_columns = table.optional("noise_columns", per_component)?;
    spec.deviation_columns = table.optional("deviation_columns", per_component)?;
    spec.covariance_columns = table.optional("covariance_columns", |field| {
        let (size, count) = (direct.len(), field.list()?.len());
        let count = if count == size * size { count } else { size * (size + 1) / 2 };
        column_names(field, count, "entry of the covariance's upper triangle, row by row")
    })?;
    spec.known_columns = table
        .optional("known_columns", |field| column_names(field, known.len(), "known value"))?
        .unwrap_or_else(|| known.into());
    if table.get("landmarks").or(table.get("landmark_column")).is_some() {
        let column = table.optional("landmark_column", Field::text)?.unwrap_or("landmark");
        spec.landmarks =
            Some((column.to_owned(), landmarks(&table.need("landmarks")?, context, known.len())?));
    }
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

fn column_names(field: &Field, count: usize, what: &str) -> Parsed<Vec<String>> {
    field.list()?;
    field.one_per(count, what, |name| Ok(name.text()?.to_owned()))
}

/// A file's path, or a table from names to coordinates.
fn landmarks(field: &Field, context: &Context, known: usize) -> Parsed<LandmarkTable> {
    if let Ok(path) = field.text() {
        return Ok(LandmarkTable::File(context.folder.join(path)));
    }
    let mut landmarks = Landmarks::default();
    for (name, place) in field.entries().map_err(|_| field.expected("a file's path or a table"))? {
        let coordinates = place.each(Field::number)?;
        place.require(
            (1..=known).contains(&coordinates.len()),
            format!("needs 1 to {known} numbers, for the first of `known`"),
        )?;
        landmarks
            .insert(name, coordinates[..].into())
            .map_err(|why| place.problem(format!("is wrong: {why}")))?;
    }
    field.require(landmarks.coordinates() > 0, "is empty")?;
    Ok(LandmarkTable::Listed(landmarks.into()))
}

/// `values` is what formulas call the input's columns.
pub(super) fn input(table: &Table, context: &Context, values: &[String]) -> Parsed<LogSpec> {
    table.forbid(&["latitude", "longitude"], "has no meaning for an input")?;
    let columns = table.optional("columns", |field| column_names(field, values.len(), "name"))?;
    let hinted = || Columns::Count(values.iter().cloned().map(Some).collect());
    let mut spec =
        common(table, context, columns.map_or_else(hinted, Columns::Named), context.has_targets)?;
    (spec.topic.usual_columns, spec.topic.ignores_covariance) =
        (topic_columns::of_input(values), true);
    Ok(spec)
}

pub(super) fn truth(field: &Field, context: &Context) -> Parsed<LogSpec> {
    let keys: Vec<_> =
        keys().into_iter().filter(|&key| key != "columns").chain(["units"]).collect();
    let table = field.table(&keys)?;
    table.need("log")?;
    let mut names = context.state.names.clone();
    let mut conversion = None;
    if let Some((frame, latitude, longitude)) = geodetic(&table, context)? {
        let (east, north) = frame.states;
        (names[north], names[east]) = (latitude.text()?.to_owned(), longitude.text()?.to_owned());
        conversion = Some((frame.clone(), north, east));
    }
    let meaning = |(state, unit): (usize, Option<units::Unit>)| {
        Some((state, unit?.meaning(context.state.turn(state).unwrap_or(Turn::RADIANS))))
    };
    let scalings =
        units::read(&table, &names)?.into_iter().enumerate().filter_map(meaning).collect();
    let mut spec =
        common(&table, context, Columns::AnyOf(names), context.has_targets || context.has_tracks)?;
    spec.topic.ignores_covariance = true;
    Ok(LogSpec { scalings, geodetic: conversion, ..spec })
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

fn common(table: &Table, context: &Context, columns: Columns, has_names: bool) -> Parsed<LogSpec> {
    let path = table.optional("log", |field| Ok(context.folder.join(field.text()?)))?;
    if !has_names {
        table.forbid(&["target_column"], NEEDS_TARGETS)?;
    }
    let target_column =
        table.optional("target_column", Field::text)?.or(has_names.then_some("target"));
    let spec = LogSpec {
        target_column: target_column.map(str::to_owned),
        not_before: context.start,
        topic: TopicKeys {
            name: table.optional("topic", Field::text)?.map(str::to_owned),
            frame: context.frame.cloned(),
            ..TopicKeys::default()
        },
        ..LogSpec::new(path.unwrap_or_default(), columns)
    };
    dialect::read(table, spec)
}
