//! Costs that hold an `atan2`, whose values lie on both sides of ±π when it is near there.

use crate::{Formula, Function, Operator, Turn};

/// The formula's value at `state`, with each `atan2` on the same side of ±π as it is at `center`.
///
/// Only arithmetic passes a jump on. Inside a function such as `abs` or `sin` it is meant, or harmless.
pub(super) fn value_near(formula: &Formula, center: &[f64], state: &[f64], time: f64) -> f64 {
    let near = |part| value_near(part, center, state, time);
    match formula {
        Formula::Binary(Operator::Atan2, ..) => {
            let value = formula.value(state, time);
            value - Turn::RADIANS.whole(value - formula.value(center, time))
        }
        Formula::Binary(
            operator @ (Operator::Add | Operator::Subtract | Operator::Multiply | Operator::Divide),
            left,
            right,
        ) => operator.apply(near(left), near(right)),
        Formula::Unary(Function::Negate, argument) => -near(argument),
        _ => formula.value(state, time),
    }
}

/// Whether it is an `atan2` times a number, and so lies within half a turn of zero.
pub(super) fn is_direction(formula: &Formula) -> bool {
    match formula {
        Formula::Unary(Function::Negate, part) => is_direction(part),
        Formula::Binary(operator, left, right) => match (operator, &**left, &**right) {
            (Operator::Atan2, ..) => true,
            (Operator::Multiply, Formula::Number(_), part)
            | (Operator::Multiply | Operator::Divide, part, Formula::Number(_)) => {
                is_direction(part)
            }
            _ => false,
        },
        _ => false,
    }
}
