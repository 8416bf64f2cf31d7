//! Ready dynamics for a point that moves at random.

use millman_estimation::{Formula, Function, Mapping, Matrix, Operator};

use super::{
    body::Body,
    dynamics::Equation,
    field::{Field, Parsed},
};

/// Each model's name, its number of derivatives of position, and the order of its states.
pub(super) const MODELS: [(&str, usize, &str); 4] = [
    ("random-walk", 1, ""),
    ("constant-velocity", 2, "the positions, then as many velocities"),
    (
        "constant-acceleration",
        3,
        "the positions, then as many velocities, then as many accelerations",
    ),
    ("coordinated-turn", 0, "two positions, their velocities, then the turn rate"),
];

/// Continuous dynamics whose first states are positions. The noise drives the highest derivatives.
pub(super) fn motion(field: &Field, states: usize) -> Parsed<Equation> {
    let (_, derivatives, order) = MODELS[field.index_in(&MODELS.map(|(name, ..)| name))?];
    let fits = if derivatives == 0 { states == 5 } else { states.is_multiple_of(derivatives) };
    field.require(fits, format!("does not fit {states} states: they must be {order}"))?;
    let driven = |count| {
        Matrix::from_fn(states, count, |state, noise| f64::from(state + count == states + noise))
    };
    if derivatives == 0 {
        return Ok(Equation {
            mapping: coordinated_turn(),
            noise_gain: Some(driven(3)),
            body: Some(Body::point(2, true)),
        });
    }
    let positions = states / derivatives;
    let chain = Matrix::from_fn(states, states, |state, rate| f64::from(rate == state + positions));
    Ok(Equation {
        mapping: Mapping::matrix(chain),
        noise_gain: Some(driven(positions)),
        body: Some(Body::point(positions, derivatives > 1)),
    })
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
