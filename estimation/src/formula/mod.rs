//! Expressions in the state and the time, with exact derivatives.

mod program;
mod rules;

pub(crate) use program::{Entry, Extent, Program};
pub use rules::{Function, Operator};

use crate::{Turn, Vector};

/// A real function of the state x, of given values, and of t, the seconds since the prior.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Formula {
    /// A constant.
    Number(f64),
    /// A component of the state, by index.
    Variable(usize),
    /// t
    Time,
    /// A value that is [given](Context::given), by index.
    Given(usize),
    /// A function of one formula.
    Unary(Function, Box<Formula>),
    /// An operator on two formulas.
    Binary(Operator, Box<Formula>, Box<Formula>),
}

/// Everything that a formula can refer to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Context<'a> {
    /// x
    pub state: &'a [f64],
    /// t, in seconds since the prior.
    pub time: f64,
    /// Values that are given rather than estimated, such as the inputs of the dynamics or a
    /// sensor's known columns.
    pub given: &'a [f64],
}

impl<'a> Context<'a> {
    /// A state and a time, with no given values.
    pub fn new(state: &'a [f64], time: f64) -> Self {
        Self { state, time, given: &[] }
    }

    /// The same with these given values.
    pub fn with_given(self, given: &'a [f64]) -> Self {
        Self { given, ..self }
    }

    /// The same at another state.
    pub fn with_state(self, state: &'a [f64]) -> Self {
        Self { state, ..self }
    }
}

impl Formula {
    /// Applies a function, at once if the argument is a number.
    pub fn unary(function: Function, argument: Self) -> Self {
        match argument {
            Self::Number(value) => Self::Number(function.apply(value)),
            _ => Self::Unary(function, argument.into()),
        }
    }

    /// Applies an operator, at once if both operands are numbers.
    pub fn binary(operator: Operator, left: Self, right: Self) -> Self {
        match (&left, &right) {
            (Self::Number(a), Self::Number(b)) => Self::Number(operator.apply(*a, *b)),
            _ => Self::Binary(operator, left.into(), right.into()),
        }
    }

    /// Its value, which is NaN or infinite where the formula is undefined.
    pub fn evaluate(&self, context: Context) -> f64 {
        match self {
            Self::Number(value) => *value,
            Self::Variable(index) => context.state.get(*index).copied().unwrap_or(f64::NAN),
            Self::Time => context.time,
            Self::Given(index) => context.given.get(*index).copied().unwrap_or(f64::NAN),
            Self::Unary(function, argument) => function.apply(argument.evaluate(context)),
            Self::Binary(operator, left, right) => {
                operator.apply(left.evaluate(context), right.evaluate(context))
            }
        }
    }

    /// f and ∂f/∂x, by the chain rule.
    pub fn evaluate_with_gradient(&self, context: Context) -> (f64, Vector) {
        let (value, gradient) = self.differentiate(context);
        (value, gradient.unwrap_or_else(|| Vector::zeros(context.state.len())))
    }

    /// [`Formula::evaluate`] at a state and a time.
    pub fn value(&self, state: &[f64], time: f64) -> f64 {
        self.evaluate(Context::new(state, time))
    }

    /// [`Formula::evaluate_with_gradient`] at a state and a time.
    pub fn value_and_gradient(&self, state: &[f64], time: f64) -> (f64, Vector) {
        self.evaluate_with_gradient(Context::new(state, time))
    }

    /// A part without the state has no gradient, rather than a zero one: its own derivative may be
    /// infinite, as that of √t at the start.
    fn differentiate(&self, context: Context) -> (f64, Option<Vector>) {
        match self {
            Self::Number(_) | Self::Time | Self::Given(_) => (self.evaluate(context), None),
            Self::Variable(index) => {
                let unit = (0..context.state.len()).map(|other| f64::from(other == *index));
                (self.evaluate(context), Some(unit.collect()))
            }
            Self::Unary(function, argument) => {
                let (inner, gradient) = argument.differentiate(context);
                (function.apply(inner), gradient.map(|g| g.scaled(function.derivative(inner))))
            }
            Self::Binary(operator, left, right) => {
                let (a, left) = left.differentiate(context);
                let (b, right) = right.differentiate(context);
                let left = left.map(|gradient| gradient.scaled(operator.left_derivative(a, b)));
                let right = right.map(|gradient| gradient.scaled(operator.right_derivative(a, b)));
                let gradient = match (left, right) {
                    (Some(left), Some(right)) => Some(left + &right),
                    (left, right) => left.or(right),
                };
                (operator.apply(a, b), gradient)
            }
        }
    }

    /// Its degree as a polynomial in the state, or `None` if it is not written as one.
    pub fn degree(&self) -> Option<u32> {
        match self {
            Self::Number(_) | Self::Time | Self::Given(_) => Some(0),
            Self::Variable(_) => Some(1),
            Self::Unary(Function::Negate, argument) => argument.degree(),
            Self::Unary(_, argument) => argument.degree().filter(|&degree| degree == 0),
            Self::Binary(operator, left, right) => {
                match (operator, left.degree()?, right.degree()?) {
                    (_, 0, 0) => Some(0),
                    (Operator::Add | Operator::Subtract, a, b) => Some(a.max(b)),
                    (Operator::Multiply, a, b) => Some(a.saturating_add(b)),
                    (Operator::Divide, a, 0) => Some(a),
                    (Operator::Power, a, 0) => Some(a.saturating_mul(right.as_whole_number()?)),
                    _ => None,
                }
            }
        }
    }

    pub(crate) fn as_whole_number(&self) -> Option<u32> {
        match *self {
            Self::Number(value) if value >= 0.0 && value.fract() == 0.0 => Some(value as u32),
            _ => None,
        }
    }

    /// Its unit, if it is written as an angle: an inverse trigonometric function or a state that is
    /// an angle, perhaps times a number or plus other terms.
    pub fn turn(&self, of_state: &impl Fn(usize) -> Option<Turn>) -> Option<Turn> {
        let times = |part: &Self, factor: f64| {
            let turn = part.turn(of_state)?.0 * factor.abs();
            turn.is_normal().then_some(Turn(turn))
        };
        match self {
            Self::Variable(index) => of_state(*index),
            Self::Unary(Function::Asin | Function::Acos | Function::Atan, _) => Some(Turn::RADIANS),
            Self::Unary(Function::Negate, argument) => argument.turn(of_state),
            Self::Binary(operator, left, right) => match (operator, &**left, &**right) {
                (Operator::Atan2, ..) => Some(Turn::RADIANS),
                (Operator::Multiply, Self::Number(factor), part)
                | (Operator::Multiply, part, Self::Number(factor)) => times(part, *factor),
                (Operator::Divide, part, Self::Number(divisor)) => times(part, divisor.recip()),
                (Operator::Add | Operator::Subtract, ..) => {
                    match (left.turn(of_state), right.turn(of_state)) {
                        (Some(a), Some(b)) => a.is_like(b).then_some(a),
                        (a, b) => a.or(b),
                    }
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The same formula with each given value replaced by a formula.
    pub fn with_givens(&self, given: &impl Fn(usize) -> Self) -> Self {
        self.substituted(&|part| {
            if let Self::Given(index) = part { given(*index) } else { part.clone() }
        })
    }

    /// Calls `visit` with xᵢ's index and c, for each part xᵢ − c in which c does not depend on the state.
    pub(crate) fn for_each_origin(&self, context: Context, mut visit: impl FnMut(usize, f64)) {
        self.visit(&mut |part| {
            let Self::Binary(operator @ (Operator::Add | Operator::Subtract), left, right) = part
            else {
                return;
            };
            let ((Self::Variable(state), other) | (other, Self::Variable(state))) =
                (&**left, &**right)
            else {
                return;
            };
            let value = other.evaluate(context.with_state(&[]));
            if value.is_finite() {
                visit(*state, if *operator == Operator::Add { -value } else { value });
            }
        });
    }

    /// Whether it depends on t.
    pub fn uses_time(&self) -> bool {
        let mut found = false;
        self.visit(&mut |part| found |= *part == Self::Time);
        found
    }

    /// The indices of the states that it uses, in order.
    pub fn variables(&self) -> Vec<usize> {
        self.indices(|part| if let Self::Variable(index) = part { Some(*index) } else { None })
    }

    /// The indices of the given values that it uses, in order.
    pub fn givens(&self) -> Vec<usize> {
        self.indices(|part| if let Self::Given(index) = part { Some(*index) } else { None })
    }

    fn indices(&self, index_of: fn(&Self) -> Option<usize>) -> Vec<usize> {
        let mut indices = Vec::new();
        self.visit(&mut |part| indices.extend(index_of(part)));
        indices.sort_unstable();
        indices.dedup();
        indices
    }

    /// The same formula with each variable's index replaced.
    pub(crate) fn renumbered(&self, index: &impl Fn(usize) -> usize) -> Self {
        self.substituted(&|part| {
            if let Self::Variable(old) = part { Self::Variable(index(*old)) } else { part.clone() }
        })
    }

    /// The same formula with each part that has no parts of its own replaced.
    fn substituted(&self, leaf: &impl Fn(&Self) -> Self) -> Self {
        match self {
            Self::Unary(function, argument) => Self::unary(*function, argument.substituted(leaf)),
            Self::Binary(operator, left, right) => {
                Self::binary(*operator, left.substituted(leaf), right.substituted(leaf))
            }
            _ => leaf(self),
        }
    }

    /// Calls `visitor` on each part, parents first.
    pub(crate) fn visit(&self, visitor: &mut impl FnMut(&Self)) {
        visitor(self);
        match self {
            Self::Unary(_, argument) => argument.visit(visitor),
            Self::Binary(_, left, right) => {
                left.visit(visitor);
                right.visit(visitor);
            }
            _ => {}
        }
    }
}
