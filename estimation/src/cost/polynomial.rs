//! Exact Gaussian moments of polynomials.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::{Formula, Function, Matrix, Operator};

/// The variables of a monomial in rising order, each repeated as often as its power.
type Monomial = SmallVec<[u8; 16]>;

/// A polynomial p(u) in the deviation u from some point.
#[derive(Clone, Debug, Default)]
pub(super) struct Polynomial(BTreeMap<Monomial, f64>);

impl Polynomial {
    /// f(point + u), for a formula that has a degree.
    pub fn expand(formula: &Formula, point: &[f64], time: f64) -> Self {
        let expand = |part| Self::expand(part, point, time);
        match formula {
            Formula::Variable(index) => {
                Self::number(point[*index]).plus(1.0, &Self::term([*index as u8][..].into(), 1.0))
            }
            Formula::Unary(Function::Negate, argument) => {
                Self::default().plus(-1.0, &expand(argument))
            }
            Formula::Binary(operator, left, right) if formula.degree() != Some(0) => match operator
            {
                Operator::Add => expand(left).plus(1.0, &expand(right)),
                Operator::Subtract => expand(left).plus(-1.0, &expand(right)),
                Operator::Multiply => expand(left).times(&expand(right)),
                Operator::Divide => {
                    Self::default().plus(1.0 / right.value(point, time), &expand(left))
                }
                _ => {
                    let base = expand(left);
                    let power = right.as_whole_number().unwrap_or(0);
                    (0..power).fold(Self::number(1.0), |product, _| product.times(&base))
                }
            },
            _ => Self::number(formula.value(point, time)),
        }
    }

    /// p(0)
    pub fn constant(&self) -> f64 {
        self.0.get(&Monomial::new()).copied().unwrap_or(0.0)
    }

    /// p̄(u) = E p(u + e) for e ~ N(0, P), which is exp(½ Σ Pᵢⱼ ∂ᵢ∂ⱼ) p.
    pub fn smoothed(&self, covariance: &Matrix) -> Self {
        let (mut sum, mut term) = (self.clone(), self.clone());
        let mut order = 1.0;
        while !term.0.is_empty() {
            let mut next = Self::default();
            for (monomial, coefficient) in &term.0 {
                for second in 0..monomial.len() {
                    for first in 0..second {
                        let mut rest = monomial.clone();
                        let pair =
                            (usize::from(rest.remove(second)), usize::from(rest.remove(first)));
                        *next.0.entry(rest).or_default() += coefficient * covariance[pair] / order;
                    }
                }
            }
            (sum, term, order) = (sum.plus(1.0, &next), next, order + 1.0);
        }
        sum
    }

    /// cov(p(a), q(b)) for zero-mean Gaussians with C = E[abᵀ], given `self` = p̄ smoothed by
    /// a's covariance and `other` = q̄ smoothed by b's.
    ///
    /// The coefficients of p̄ are those of p in Hermite polynomials, whose orthogonality gives
    /// Σ α! p̄_α r_α over the monomials α ≠ 0, where r(u) = q̄(Cᵀu).
    pub fn covariance(&self, other: &Self, cross: &Matrix) -> f64 {
        let substituted = other.substituted(cross);
        let shared = self.0.iter().filter(|(monomial, _)| !monomial.is_empty());
        shared
            .filter_map(|(monomial, own)| {
                Some(factorials(monomial) * own * substituted.0.get(monomial)?)
            })
            .sum()
    }

    /// p(Cᵀu), by Horner's rule on the first variable of each monomial.
    fn substituted(&self, cross: &Matrix) -> Self {
        let mut factors = BTreeMap::<u8, Self>::new();
        for (monomial, &coefficient) in &self.0 {
            if let Some((first, rest)) = monomial.split_first() {
                factors.entry(*first).or_default().0.insert(rest.into(), coefficient);
            }
        }
        factors.iter().fold(Self::number(self.constant()), |sum, (&variable, factor)| {
            let terms =
                (0..cross.rows()).map(|i| ([i as u8][..].into(), cross[(i, variable.into())]));
            sum.plus(1.0, &Self(terms.collect()).times(&factor.substituted(cross)))
        })
    }

    fn number(value: f64) -> Self {
        Self::term(Monomial::new(), value)
    }

    fn term(monomial: Monomial, coefficient: f64) -> Self {
        Self([(monomial, coefficient)].into())
    }

    fn plus(mut self, factor: f64, other: &Self) -> Self {
        for (monomial, coefficient) in &other.0 {
            *self.0.entry(monomial.clone()).or_default() += factor * coefficient;
        }
        self
    }

    fn times(&self, other: &Self) -> Self {
        let mut product = Self::default();
        for (left, a) in &self.0 {
            for (right, b) in &other.0 {
                let mut monomial: Monomial = left.iter().chain(right).copied().collect();
                monomial.sort_unstable();
                *product.0.entry(monomial).or_default() += a * b;
            }
        }
        product
    }
}

/// α!, the product of the factorials of the powers.
fn factorials(monomial: &Monomial) -> f64 {
    monomial.chunk_by(|a, b| a == b).flat_map(|run| 1..=run.len()).map(|k| k as f64).product()
}
