//! The `[[sensor]]` tables.

use millman_estimation::{Mapping, Scale, Sensor, Vector, limits};

use super::{
    Context, NEEDS_KALMAN,
    body::Body,
    conversion,
    dynamics::Motion,
    expressions,
    field::{Field, Parsed, Table},
    linearization, log_keys, matrix, sensor_errors, sensor_models, tracks,
};
use crate::{Source, formula::Scope};

const KEYS: [&str; 20] = [
    "units",
    "true_north",
    "name",
    "matrix",
    "formulas",
    "model",
    "known",
    "signal",
    "noise_gain",
    "noise",
    "matrix_noise",
    "scale",
    "offset",
    "scale_error",
    "lag",
    "angles",
    "gate",
    "filter",
    "period",
    "disturbance",
];

pub(super) fn read_all(
    field: &Field,
    context: &Context,
    motion: &Motion,
) -> Parsed<(Vec<Sensor>, Vec<Source>)> {
    let items = field.list()?;
    let count = items.len();
    field.require(
        (1..=limits::SENSORS).contains(&count),
        format!("has {count} sensors, but the limit is 1 to {}", limits::SENSORS),
    )?;
    let (mut sensors, mut sources) = (Vec::<Sensor>::new(), Vec::new());
    for item in items {
        let table = item.table(
            &[
                &KEYS[..],
                &sensor_models::KEYS,
                &log_keys::keys(),
                &log_keys::SENSOR_KEYS,
                &tracks::SENSOR_KEYS,
            ]
            .concat(),
        )?;
        let (sensor, source) = read(&table, context, motion)?;
        let is_new = sensors.iter().all(|other| other.name != sensor.name);
        table
            .need("name")?
            .require(is_new, format!("gives a second sensor the name `{}`", sensor.name))?;
        sensors.push(sensor);
        sources.push(source);
    }
    Ok((sensors, sources))
}

fn read(table: &Table, context: &Context, motion: &Motion) -> Parsed<(Sensor, Source)> {
    let (name, names) = (table.need("name")?.name()?, &context.state.names);
    let mut given = context.inputs.clone();
    let remedy = "choose another, and name its column in `known_columns`";
    let known = table
        .optional("known", |list| expressions::declare(list, context.scope(), &mut given, remedy))?
        .unwrap_or_default();
    if known.is_empty() {
        table.forbid(
            &["known_columns", "landmarks", "landmark_column", "signal"],
            "needs `known`",
        )?;
    }
    let (mapping, mut angles) = mapping(table, context.scope_with(&given), motion.body.as_ref())?;
    let size = (mapping.outputs(), "component of the reading");
    if context.bounded {
        table.forbid(&["matrix_noise", "scale", "gate", "filter"], NEEDS_KALMAN)?;
        table.forbid(&log_keys::OWN_NOISE_KEYS, NEEDS_KALMAN)?;
    }
    let direct = direct_states(&mapping, names.len());
    let mut log = log_keys::sensor(table, context, &direct, &known)?;
    if let Some(field) = table.get("angles") {
        let columns = log
            .columns
            .names()
            .ok_or_else(|| field.problem("names columns, so `columns` must list them"))?;
        angles.extend(field.each(|name| name.index_in(columns))?);
    }
    angles.extend(
        (0..size.0)
            .filter(|&row| direct[row].is_some_and(|state| context.state.angles.contains(&state))),
    );
    angles.sort_unstable();
    angles.dedup();

    let mut sensor = Sensor::new(name, mapping, matrix::noise(table, size, None, context.bounded)?);
    sensor.angles = angles;
    let velocities = frame_velocities(context, motion);
    let may_read_true_north =
        table.get("true_north").is_none() && reads_frame_axes(table, context, &direct, velocities);
    conversion::apply(table, context, &log, &direct, velocities, &mut sensor)?;
    sensor.outside = table.optional("model", Field::text)? == Some(sensor_models::TRACKER);
    sensor.matrix_noise = matrix::matrix_noise(table, size, names.len())?;
    sensor.scale = table.optional("scale", scale)?;
    let share = "the share of good readings that pass, between 0 and 1, such as 0.9999";
    sensor.gate =
        table.optional("gate", |gate| gate.number_where(|p| p > 0.0 && p < 1.0, share))?;
    sensor.linearization =
        table.optional("filter", linearization)?.unwrap_or(context.linearization);
    let disturbance = matrix::disturbance(table, &sensor.noise, names, context.bounded)?;
    let signal = table.optional("signal", |field| {
        field.one_per(known.len(), "known value", |formula| formula.formula_in(context.scope()))
    })?;
    sensor.known = known;
    sensor.detector = tracks::detector(table, context, context.scope_with(&given))?;
    log.has_scans = context.has_tracks;
    sensor.errors = sensor_errors::read(table, size.0)?;
    log.time_offset = log.time_offset.minus(sensor.known_lag());
    Ok((
        sensor,
        Source {
            log,
            period: table.optional("period", Field::period)?,
            disturbance,
            signal,
            may_read_true_north,
            clutter_region: table
                .optional("clutter_region", |field| matrix::intervals(field, size))?,
        },
    ))
}

/// What the sensor reads, and the components that a named model knows to be angles.
fn mapping(table: &Table, scope: Scope, body: Option<&Body>) -> Parsed<(Mapping, Vec<usize>)> {
    let (form, field) = table.one_of(&["matrix", "formulas", "model"])?;
    if form == "model" {
        return sensor_models::read(table, &field, scope, body);
    }
    table.forbid(&sensor_models::KEYS, "needs a named `model`")?;
    if form == "matrix" {
        return Ok((
            Mapping::matrix(matrix::matrix(&field, None, Some((scope.variables.len(), "state")))?),
            Vec::new(),
        ));
    }
    let formulas = field.each(|formula| formula.formula_in(scope))?;
    let most = limits::READING_SIZE;
    field.require(
        (1..=most).contains(&formulas.len()),
        format!("has {} formulas, but the limit is 1 to {most}", formulas.len()),
    )?;
    Ok((Mapping::formulas(formulas), Vec::new()))
}

/// The states that are the rates of the frame's east and north, if there are such.
fn frame_velocities(context: &Context, motion: &Motion) -> Option<(usize, usize)> {
    let (east, north) = context.frame?.states;
    let (mapping, states) = (&motion.dynamics.mapping, context.state.names.len());
    let (_, slopes) = mapping.value_and_jacobian(&Vector::zeros(states), 0.0);
    let rate =
        |axis: usize| (0..states).find(|&state| state != axis && slopes[(axis, state)] > 0.0);
    rate(east).zip(rate(north))
}

/// Whether it reads a direction or a velocity on the frame's axes, which an instrument can hardly know.
fn reads_frame_axes(
    table: &Table,
    context: &Context,
    direct: &[Option<usize>],
    velocities: Option<(usize, usize)>,
) -> bool {
    let model = table.get("model").and_then(|model| model.text().ok()).unwrap_or_default();
    let is_ready = ["velocity", "position-velocity", "heading", "attitude"].contains(&model);
    context.frame.is_some() && is_ready
        || model != sensor_models::TRACKER
            && velocities.is_some_and(|(east, north)| {
                direct.contains(&Some(east)) && direct.contains(&Some(north))
            })
}

/// For each component, the state that it reads as it is, if any.
fn direct_states(mapping: &Mapping, states: usize) -> Vec<Option<usize>> {
    let (_, matrix) = mapping.value_and_jacobian(&Vector::zeros(states), 0.0);
    let direct = |row: &[f64]| {
        let alone = mapping.is_linear()
            && mapping.is_constant()
            && row.iter().filter(|&&entry| entry != 0.0).count() == 1;
        row.iter().position(|&entry| entry == 1.0).filter(|_| alone)
    };
    (0..matrix.rows()).map(|row| direct(matrix.row(row))).collect()
}

fn scale(field: &Field) -> Parsed<Scale> {
    let table = field.table(&["bernoulli", "uniform", "values", "probabilities"])?;
    let (kind, field) = table.one_of(&["bernoulli", "uniform", "values"])?;
    if kind == "values" {
        let (values, chances) = (field.each(Field::number)?, table.need("probabilities")?);
        let probabilities = chances.one_per(values.len(), "value", Field::probability)?;
        let total: f64 = probabilities.iter().sum();
        chances.require((total - 1.0).abs() < 1e-6, format!("must add up to 1, not {total}"))?;
        return Ok(Scale::Discrete(values.into_iter().zip(probabilities).collect()));
    }
    table.forbid(&["probabilities"], "needs `values`")?;
    if kind == "uniform" {
        return matrix::interval(&field).map(|(low, high)| Scale::Uniform { low, high });
    }
    field.probability().map(|present| Scale::Discrete(vec![(0.0, 1.0 - present), (1.0, present)]))
}
