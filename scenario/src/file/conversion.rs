//! From what a sensor's model gives to what its columns hold.

use millman_estimation::{Mapping, Sensor, Turn};

use super::{
    Context,
    field::{Field, Parsed, Table},
    sensor_models::TRACKER,
    term::{self, Term},
    true_north::TrueAxes,
    units::{self, Unit},
};
use crate::{Frame, LogSpec};

/// Applies `true_north` and `units`. `direct` has the state that each component reads as it is, and
/// `velocities` are the rates of the frame's east and north.
pub(super) fn apply(
    table: &Table,
    context: &Context,
    log: &LogSpec,
    direct: &[Option<usize>],
    velocities: Option<(usize, usize)>,
    sensor: &mut Sensor,
) -> Parsed<()> {
    let (state, size) = (context.state, sensor.size());
    let columns = log.columns.names().map_or_else(|| vec![String::new(); size], <[_]>::to_vec);
    let mut units = units::read(table, &[&columns[..], &log.known_columns].concat())?;
    let given = [context.input_units.clone(), units.split_off(size)].concat();

    let terms = units::terms(&sensor.mapping, state.names.len());
    let shown = |component: usize| terms.as_ref()?[component].0.turn(&|index| state.turn(index));
    // The unit in which the model gives each component that is an angle.
    let mut turns = vec![None; size];
    if sensor.mapping.is_linear() && !state.turns.is_empty() {
        // Such as 90 − h. States in radians are left as they were, since stored fingerprints cover them.
        let is_angle = |&component: &usize| {
            let turn = terms.as_ref().and_then(|terms| {
                terms[component].0.turn(&|index| state.turns.get(&index).copied())
            });
            turn.is_some_and(|turn| turn.is_like(Turn::DEGREES) || turn.is_like(Turn::RADIANS))
        };
        sensor.angles = (0..size)
            .filter(|component| sensor.angles.contains(component) || is_angle(component))
            .collect();
    }
    for &angle in &sensor.angles {
        let is_in_degrees =
            !state.turns.is_empty() && shown(angle).is_some_and(|turn| turn.is_like(Turn::DEGREES));
        turns[angle] = Some(if is_in_degrees { Turn::DEGREES } else { Turn::RADIANS });
        sensor.turns.extend(is_in_degrees.then_some((angle, Turn::DEGREES)));
    }
    for (component, unit) in each(&units) {
        turns[component] = unit.formula_turn(shown(component))?.or(turns[component]);
        let is_degrees = log
            .geodetic
            .as_ref()
            .is_some_and(|(_, north, east)| [*north, *east].contains(&component));
        unit.field.require(!is_degrees, "has no meaning for a latitude or a longitude")?;
    }

    let listed = true_north(table, context, &columns, &units)?;
    let key = listed
        .as_ref()
        .map(|(field, _)| field)
        .or(each(&units).next().map(|(_, unit)| &unit.field));
    if let Some(key) = key {
        let is_plain = table.get("matrix_noise").or(table.get("scale")).is_none()
            && table.optional("model", Field::text)? != Some(TRACKER);
        let mut terms = terms.filter(|_| is_plain).ok_or_else(|| {
            key.problem("cannot be used with a random matrix, one that changes with t, or an outside tracker")
        })?;
        if let Some(((field, listed), frame)) = listed.as_ref().zip(context.frame) {
            let is_crossed = |pair: &[usize]| {
                velocities.is_some_and(|(_, north)| direct[pair[0]] == Some(north))
            };
            let pairs: Vec<_> =
                listed.iter().copied().filter(|&component| turns[component].is_none()).collect();
            field.require(
                !pairs.chunks(2).any(is_crossed),
                "must list the velocity east before the velocity north",
            )?;
            TrueAxes::at(frame, place(table, context, frame)?)
                .turn(field, listed, &turns, &mut terms)?;
        }
        for (component, unit) in each(&units) {
            let turn;
            (terms[component], turn) =
                unit.cell(&terms[component], turns[component].unwrap_or(Turn::RADIANS));
            sensor.turns.extend(turns[component].map(|_| (component, turn)));
        }
        sensor.angles = (0..size).filter(|&component| turns[component].is_some()).collect();
        sensor.mapping = Mapping::formulas(term::formulas(terms));
    }
    sensor.mapping = units::with_given(sensor.mapping.clone(), &given);
    Ok(())
}

fn each<'a, 'b>(units: &'a [Option<Unit<'b>>]) -> impl Iterator<Item = (usize, &'a Unit<'b>)> {
    units.iter().enumerate().filter_map(|(component, unit)| Some((component, unit.as_ref()?)))
}

/// The components that are against true north, and the key that says so. A compass is, unless told otherwise.
fn true_north<'a>(
    table: &Table<'a>,
    context: &Context,
    columns: &[String],
    units: &[Option<Unit<'a>>],
) -> Parsed<Option<(Field<'a>, Vec<usize>)>> {
    let compasses: Vec<_> = each(units).filter(|(_, unit)| unit.is_compass()).collect();
    if let Some(((_, unit), frame)) = compasses.first().zip(context.frame) {
        unit.field.require(
            table.get("model").is_none() || frame.states.0 < frame.states.1,
            "needs the state east to come before the state north",
        )?;
    }
    let Some(field) = table.get("true_north") else {
        let listed = compasses.iter().map(|(component, _)| *component).collect();
        return Ok(compasses
            .first()
            .filter(|_| context.frame.is_some())
            .map(|(_, unit)| (unit.field.clone(), listed)));
    };
    field.require(
        context.frame.is_some(),
        "needs a [frame] table with the origin's latitude and longitude",
    )?;
    if field.list()?.is_empty() {
        return Ok(None);
    }
    field.require(
        columns.iter().all(|name| !name.is_empty()),
        "names columns, so `columns` must list them",
    )?;
    let listed = field.each(|name| name.index_in(columns))?;
    field.require(
        (1..listed.len()).all(|k| !listed[..k].contains(&listed[k])),
        "lists a column twice",
    )?;
    Ok(Some((field, listed)))
}

/// Where the instrument is: at `at` if it takes a bearing from there, and else on the target.
fn place(table: &Table, context: &Context, frame: &Frame) -> Parsed<[Term; 2]> {
    let model = table.optional("model", Field::text)?;
    if !matches!(model, Some("bearing" | "range-bearing")) {
        return Ok([frame.states.0, frame.states.1].map(term::state));
    }
    let given = [context.inputs.clone(), table.each("known", Field::name)?].concat();
    let [east, north, _] = term::padded(
        table.each("at", |item| item.formula_in(context.scope_with(&given)).map(Term))?,
    );
    Ok([east, north])
}
