//! The `[tracks]` table, and the keys of sensors that report scans.

use millman_estimation::{ClutterMap, Detector, Region, Tracking};

use super::{
    Context,
    body::Body,
    count_of_targets,
    field::{Field, Parsed, Table},
};
use crate::formula::Scope;

pub(super) const SENSOR_KEYS: [&str; 5] =
    ["detection_probability", "clutter_density", "field_of_view", "clutter_map", "clutter_region"];
pub(super) const NEEDS_TRACKS: &str = "needs a [tracks] table";
/// GOSPA's cut-off distance, unless the scenario gives one.
pub(super) const CUTOFF: f64 = 20.0;

/// Also gives GOSPA's cut-off distance.
pub(super) fn read(
    field: &Field,
    context: &Context,
    body: Option<&Body>,
) -> Parsed<(Tracking, f64)> {
    let table = field.table(&[
        "position",
        "birth_density",
        "lifetime",
        "confirm",
        "hide",
        "drop",
        "separation",
        "confirm_within",
        "limit",
        "cutoff",
    ])?;
    let mut position = match (table.get("position"), body) {
        (None, Some(body)) => body.positions.clone(),
        _ => table.need("position")?.each(|name| name.index_in(&context.state.names))?,
    };
    position.sort_unstable();
    let mut tracking = Tracking::new(position, positive(&table.need("birth_density")?)?);
    let share =
        |field: &Field| field.number_where(|share| share > 0.0 && share < 1.0, "between 0 and 1");
    for (key, value) in [
        ("confirm", &mut tracking.confirm),
        ("hide", &mut tracking.hide),
        ("drop", &mut tracking.drop),
    ] {
        *value = table.optional(key, share)?.unwrap_or(*value);
    }
    tracking.lifetime = table.optional("lifetime", positive)?.unwrap_or(tracking.lifetime);
    tracking.separation =
        table.optional("separation", Field::variance)?.unwrap_or(tracking.separation);
    tracking.confirm_within =
        table.optional("confirm_within", |field| region(field, context.scope()))?;
    tracking.limit = table.optional("limit", count_of_targets)?.unwrap_or(tracking.limit);
    Ok((tracking, table.optional("cutoff", positive)?.unwrap_or(CUTOFF)))
}

/// `scope` has the sensor's known values.
pub(super) fn detector(table: &Table, context: &Context, scope: Scope) -> Parsed<Option<Detector>> {
    if !context.has_tracks {
        return table.forbid(&SENSOR_KEYS, NEEDS_TRACKS).map(|()| None);
    }
    let probability = table
        .need("detection_probability")?
        .number_where(|p| p > 0.0 && p <= 1.0, "above 0, and at most 1")?;
    let mut detector = Detector::new(probability, positive(&table.need("clutter_density")?)?);
    detector.field_of_view = table.optional("field_of_view", |field| region(field, scope))?;
    detector.clutter_map = table.optional("clutter_map", |field| {
        let table = field.table(&["cell", "memory", "delay"])?;
        let mut map = ClutterMap::new(positive(&table.need("cell")?)?);
        map.memory = table.optional("memory", positive)?.unwrap_or(map.memory);
        map.delay = table.optional("delay", Field::variance)?.unwrap_or(map.delay);
        Ok(map)
    })?;
    Ok(Some(detector))
}

fn positive(field: &Field) -> Parsed<f64> {
    field.number_where(|value| value >= 1e-50, "above zero")
}

/// A table of a formula and its limits, or a list of them.
fn region(field: &Field, scope: Scope) -> Parsed<Region> {
    let condition = |field: &Field| {
        let table = field.table(&["formula", "min", "max"])?;
        let (low, high) =
            (table.optional("min", Field::number)?, table.optional("max", Field::number)?);
        field.require(low.or(high).is_some(), "needs `min` or `max`")?;
        let limits = (low.unwrap_or(f64::NEG_INFINITY), high.unwrap_or(f64::INFINITY));
        field.require(limits.0 < limits.1, "must have its `min` below its `max`")?;
        Ok((table.need("formula")?.formula_in(scope)?, limits))
    };
    let conditions = if field.is_list() { field.each(condition)? } else { vec![condition(field)?] };
    field.require((1..=64).contains(&conditions.len()), "needs 1 to 64 formulas")?;
    Ok(Region::new(conditions))
}
