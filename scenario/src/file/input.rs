//! The `[[input]]` tables.

use millman_estimation::{Dynamics, Input, Sensor, limits};

use super::{
    Context, NEEDS_KALMAN, expressions,
    field::{Field, Parsed, Table},
    log_keys, matrix, units,
};
use crate::Source;

const KEYS: [&str; 9] =
    ["name", "units", "names", "noise", "initial", "timeout", "deviation", "period", "signal"];
const VALUE: &str = "value of the input";

/// An input as its table gives it.
pub(super) struct Declared<'a> {
    pub input: Input,
    pub source: Source,
    table: Table<'a>,
}

/// Reads every input, and makes their values' names known to the context's formulas.
pub(super) fn read_all<'a: 'b, 'b>(
    root: &Table<'a>,
    context: &mut Context<'b>,
) -> Parsed<Vec<Declared<'a>>> {
    if context.bounded {
        root.forbid(&["input"], NEEDS_KALMAN)?;
    }
    let (mut inputs, mut given) = (Vec::<Declared>::new(), Vec::new());
    for table in root.each("input", |item| item.table(&[&KEYS[..], &log_keys::keys()].concat()))? {
        let values = expressions::declare(
            &names(&table)?,
            context.scope(),
            &mut given,
            "give the input other `names`",
        )?;
        let name = table.need("name")?;
        name.require(
            given.len() <= limits::SENSORS,
            format!("takes the inputs past the limit of {} values", limits::SENSORS),
        )?;
        let declared = read(table, values, context)?;
        name.require(
            inputs.iter().all(|other| other.input.name != declared.input.name),
            format!("gives a second input the name `{}`", declared.input.name),
        )?;
        let columns = declared.source.log.columns.names().unwrap_or(&declared.input.values);
        context.input_units.extend(units::read(&declared.table, columns)?);
        inputs.push(declared);
    }
    context.inputs = given;
    Ok(inputs)
}

/// What formulas call the values.
fn names<'a>(table: &Table<'a>) -> Parsed<Field<'a>> {
    table.get("names").map_or_else(|| table.need("columns"), Ok)
}

fn read<'a>(table: Table<'a>, values: Vec<String>, context: &Context) -> Parsed<Declared<'a>> {
    let size = values.len();
    let source = Source {
        log: log_keys::input(&table, context, &values)?,
        period: table.optional("period", Field::period)?,
        disturbance: None,
        may_read_true_north: false,
        clutter_region: None,
        signal: table.optional("signal", |field| {
            field.one_per(size, VALUE, |formula| formula.formula_in(context.scope()))
        })?,
    };
    let mut input = Input::new(table.need("name")?.name()?, values);
    if let Some(field) = table.get("noise") {
        input.noise = matrix::constant_covariance(&field, (size, VALUE))?;
    }
    if let Some(field) = table.get("initial") {
        input.initial = field.vector(size, VALUE)?;
    }
    input.timeout = table.optional("timeout", Field::period)?;
    input.deviations = table.optional("deviation", |field| {
        Ok(field.one_per(size, VALUE, Field::variance)?[..].into())
    })?;
    Ok(Declared { input, source, table })
}

/// Refuses an input that shares a sensor's name, or has a value that nothing uses.
pub(super) fn check_use(
    inputs: &[Declared],
    dynamics: &Dynamics,
    sensors: &[Sensor],
) -> Parsed<()> {
    let mappings = sensors.iter().map(|sensor| &sensor.mapping).chain([&dynamics.mapping]);
    let used: std::collections::BTreeSet<_> =
        mappings.flat_map(|mapping| mapping.givens()).collect();
    for (index, Declared { input, table, .. }) in inputs.iter().enumerate() {
        let is_new = sensors.iter().all(|sensor| sensor.name != input.name);
        table.need("name")?.require(is_new, format!("is `{}`, as a sensor's is", input.name))?;
        for (place, (item, name)) in names(table)?.list()?.iter().zip(&input.values).enumerate() {
            item.require(
                used.contains(&(dynamics.first_value_of(index) + place)),
                format!(
                    "has `{name}`, which no formula uses: use it in the dynamics, or remove it"
                ),
            )?;
        }
    }
    Ok(())
}
