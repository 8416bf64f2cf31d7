//! Named dynamics and sensors, so that common cases need no matrices.

use millman_estimation::{Formula, Function, Mapping, Matrix, Operator};

use super::field::{Field, Parsed, Table};

/// The sensor model of an outside tracker.
pub(super) const TRACKER: &str = "tracker";

/// Continuous dynamics whose first states are positions.
pub(super) struct Motion {
    pub mapping: Mapping,
    /// The noise drives the highest derivatives.
    pub noise_gain: Matrix,
    pub positions: usize,
}

pub(super) fn motion(field: &Field, states: usize) -> Parsed<Motion> {
    let (derivatives, order) = field.choice(&[
        ("random-walk", (1, "")),
        ("constant-velocity", (2, "the positions, then as many velocities")),
        (
            "constant-acceleration",
            (3, "the positions, then as many velocities, then as many accelerations"),
        ),
        ("coordinated-turn", (0, "two positions, their velocities, then the turn rate")),
    ])?;
    let fits = if derivatives == 0 { states == 5 } else { states.is_multiple_of(derivatives) };
    field.require(fits, format!("does not fit {states} states: they must be {order}"))?;
    let driven = |count| {
        Matrix::from_fn(states, count, |state, noise| f64::from(state + count == states + noise))
    };
    if derivatives == 0 {
        return Ok(Motion { mapping: coordinated_turn(), noise_gain: driven(3), positions: 2 });
    }
    let positions = states / derivatives;
    let chain = Matrix::from_fn(states, states, |state, rate| f64::from(rate == state + positions));
    Ok(Motion { mapping: Mapping::matrix(chain), noise_gain: driven(positions), positions })
}

/// (x, y, vx, vy, ω)˙ = (vx, vy, −ω·vy, ω·vx, 0)
fn coordinated_turn() -> Mapping {
    let turned = |velocity| {
        Formula::binary(Operator::Multiply, Formula::Variable(4), Formula::Variable(velocity))
    };
    let left = Formula::unary(Function::Negate, turned(3));
    Mapping::formulas(vec![
        Formula::Variable(2),
        Formula::Variable(3),
        left,
        turned(2),
        Formula::Number(0.0),
    ])
}

/// What a named sensor reads, and which of its components are angles.
pub(super) fn sensor(
    table: &Table,
    field: &Field,
    names: &[String],
    positions: Option<usize>,
) -> Parsed<(Mapping, Vec<usize>)> {
    let kind = ["position", "range", "bearing", "range-bearing", TRACKER];
    let kind = kind[field.index_in(&kind)?];
    if kind == TRACKER {
        let why = "has no meaning for an outside tracker, which gives the whole state";
        table.forbid(&["states", "at", "matrix_noise", "scale", "gate", "filter"], why)?;
        return Ok((Mapping::matrix(Matrix::identity(names.len())), Vec::new()));
    }
    let seen = table.optional("states", |list| list.each(|name| name.index_in(names)))?;
    let seen = seen
        .or(positions.or((names.len() == 1).then_some(1)).map(|count| (0..count).collect()))
        .filter(|seen| !seen.is_empty());
    let seen = seen.ok_or_else(|| {
        field.problem("needs `states`, the names of the positions, unless `dynamics.model` is set")
    })?;
    if kind == "position" {
        table.forbid(&["at"], "has no meaning for a position sensor")?;
        let selection =
            Matrix::from_fn(seen.len(), names.len(), |row, state| f64::from(seen[row] == state));
        return Ok((Mapping::matrix(selection), Vec::new()));
    }
    let mut place = vec![0.0; seen.len()];
    if let Some(at) = table.get("at") {
        place = at.each(Field::number)?;
        let fits = place.len() == seen.len() || place.len() == seen.len() + 1;
        at.require(
            fits,
            format!("needs {} coordinates, and may add a height above the target", seen.len()),
        )?;
    }
    let offset = |axis: usize| {
        let target = seen.get(axis).map_or(Formula::Number(0.0), |&state| Formula::Variable(state));
        Formula::binary(Operator::Subtract, target, Formula::Number(place[axis]))
    };
    let range = (1..place.len()).fold(Formula::unary(Function::Abs, offset(0)), |sum, axis| {
        Formula::binary(Operator::Hypot, sum, offset(axis))
    });
    if kind == "range" {
        return Ok((Mapping::formulas(vec![range]), Vec::new()));
    }
    field.require(seen.len() >= 2, "needs at least two positions to have a bearing")?;
    let bearing = Formula::binary(Operator::Atan2, offset(1), offset(0));
    let formulas = if kind == "bearing" { vec![bearing] } else { vec![range, bearing] };
    let angle = formulas.len() - 1;
    Ok((Mapping::formulas(formulas), vec![angle]))
}
