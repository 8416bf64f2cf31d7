//! Ready dynamics for vehicles on a plane. Their first states are x, y and the heading.

use millman_estimation::{Function, Mapping};

use super::{
    field::{Field, Parsed, Table},
    term::{self, Term, ZERO, number, state},
};

pub(super) const POSE: [usize; 3] = [0, 1, 2];

/// From the speed and the turn rate, or from the left and the right wheel's speeds a track width b
/// apart: v = (l + r)/2 and ω = (r − l)/b.
pub(super) fn differential_drive(
    table: &Table,
    [first, second]: [Term; 2],
    states: usize,
) -> Parsed<Mapping> {
    Ok(match table.optional("track_width", length)? {
        None => unicycle(first, second, states),
        Some(width) => unicycle((&first + &second) * number(0.5), (second - first) / width, states),
    })
}

/// From the rear axle's speed and the front wheel's angle δ, a wheelbase L apart: ω = v tan δ / L.
pub(super) fn bicycle(
    table: &Table,
    [speed, steering]: [Term; 2],
    states: usize,
) -> Parsed<Mapping> {
    let turn_rate = &speed * steering.apply(Function::Tan) / length(&table.need("wheelbase")?)?;
    Ok(unicycle(speed, turn_rate, states))
}

/// (x, y, ψ)˙ = (v cos ψ, v sin ψ, ω). Any further states are constant but for their noise.
fn unicycle(speed: Term, turn_rate: Term, states: usize) -> Mapping {
    let (sin, cos) = state(POSE[2]).sin_cos();
    let rates = [&speed * cos, &speed * sin, turn_rate].into_iter().chain(std::iter::repeat(ZERO));
    Mapping::formulas(term::formulas(rates.take(states)))
}

fn length(field: &Field) -> Parsed<Term> {
    field.number_where(|length| length > 0.0, "more than zero").map(number)
}
