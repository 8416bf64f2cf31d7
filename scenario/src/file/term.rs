//! Arithmetic on formulas, in which the ready models are written.

use std::{array, ops};

use millman_estimation::{Formula, Function, Operator};

/// A formula that drops its terms of zero and its factors of one as it is built.
#[derive(Clone, PartialEq)]
pub(super) struct Term(pub Formula);

pub(super) type Triple = [Term; 3];

pub(super) const ZERO: Term = Term(Formula::Number(0.0));
pub(super) const ONE: Term = Term(Formula::Number(1.0));

pub(super) fn number(value: f64) -> Term {
    Term(Formula::Number(value))
}

pub(super) fn state(index: usize) -> Term {
    Term(Formula::Variable(index))
}

impl Term {
    pub fn apply(&self, function: Function) -> Self {
        Self(Formula::unary(function, self.0.clone()))
    }

    pub fn sin_cos(&self) -> (Self, Self) {
        (self.apply(Function::Sin), self.apply(Function::Cos))
    }

    pub fn atan2(&self, x: &Self) -> Self {
        self.with(Operator::Atan2, x)
    }

    pub fn hypot(&self, other: &Self) -> Self {
        self.with(Operator::Hypot, other)
    }

    fn with(&self, operator: Operator, other: &Self) -> Self {
        match operator {
            Operator::Add | Operator::Subtract if *other == ZERO => self.clone(),
            Operator::Add if *self == ZERO => other.clone(),
            Operator::Multiply if *self == ZERO || *other == ONE => self.clone(),
            Operator::Multiply if *other == ZERO || *self == ONE => other.clone(),
            _ => Self(Formula::binary(operator, self.0.clone(), other.0.clone())),
        }
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $operator:ident),*) => {$(
        impl<T: std::borrow::Borrow<Term>> ops::$name<T> for &Term {
            type Output = Term;

            fn $method(self, other: T) -> Term {
                self.with(Operator::$operator, other.borrow())
            }
        }

        impl<T: std::borrow::Borrow<Term>> ops::$name<T> for Term {
            type Output = Term;

            fn $method(self, other: T) -> Term {
                self.with(Operator::$operator, other.borrow())
            }
        }
    )*};
}
operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);

pub(super) fn sum(a: &Triple, b: &Triple) -> Triple {
    array::from_fn(|i| &a[i] + &b[i])
}

pub(super) fn difference(a: &Triple, b: &Triple) -> Triple {
    array::from_fn(|i| &a[i] - &b[i])
}

pub(super) fn dot(a: &[Term], b: &[Term]) -> Term {
    a.iter().zip(b).fold(ZERO, |sum, (a, b)| sum + a * b)
}

pub(super) fn cross(a: &Triple, b: &Triple) -> Triple {
    array::from_fn(|i| &a[(i + 1) % 3] * &b[(i + 2) % 3] - &a[(i + 2) % 3] * &b[(i + 1) % 3])
}

/// The first three, or fewer and then zeros.
pub(super) fn padded(terms: impl IntoIterator<Item = Term>) -> Triple {
    let mut terms = terms.into_iter();
    array::from_fn(|_| terms.next().unwrap_or(ZERO))
}

pub(super) fn formulas(terms: impl IntoIterator<Item = Term>) -> Vec<Formula> {
    terms.into_iter().map(|term| term.0).collect()
}
