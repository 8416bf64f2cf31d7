//! The functions that formulas may use, each with its derivative.

/// A function of one argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Function {
    /// −x
    Negate,
    /// √x
    Sqrt,
    /// eˣ
    Exp,
    /// The natural logarithm.
    Log,
    /// The logarithm to base ten.
    Log10,
    /// The magnitude.
    Abs,
    /// The sine, of radians.
    Sin,
    /// The cosine, of radians.
    Cos,
    /// The tangent, of radians.
    Tan,
    /// The inverse sine.
    Asin,
    /// The inverse cosine.
    Acos,
    /// The inverse tangent.
    Atan,
    /// The hyperbolic sine.
    Sinh,
    /// The hyperbolic cosine.
    Cosh,
    /// The hyperbolic tangent.
    Tanh,
}

impl Function {
    /// Every function, with the name that it has in a formula.
    pub const NAMED: &[(&str, Self)] = &[
        ("-", Self::Negate),
        ("sqrt", Self::Sqrt),
        ("exp", Self::Exp),
        ("log", Self::Log),
        ("log10", Self::Log10),
        ("abs", Self::Abs),
        ("sin", Self::Sin),
        ("cos", Self::Cos),
        ("tan", Self::Tan),
        ("asin", Self::Asin),
        ("acos", Self::Acos),
        ("atan", Self::Atan),
        ("sinh", Self::Sinh),
        ("cosh", Self::Cosh),
        ("tanh", Self::Tanh),
    ];

    pub(crate) fn apply(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Log => x.ln(),
            Self::Log10 => x.log10(),
            Self::Abs => x.abs(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
        }
    }

    pub(super) fn derivative(self, x: f64) -> f64 {
        match self {
            Self::Negate => -1.0,
            Self::Sqrt => 0.5 / x.sqrt(),
            Self::Exp => x.exp(),
            Self::Log => 1.0 / x,
            Self::Log10 => std::f64::consts::LOG10_E / x,
            // Zero at the kink is exact for drag terms such as v·|v|.
            Self::Abs if x == 0.0 => 0.0,
            Self::Abs => x.signum(),
            Self::Sin => x.cos(),
            Self::Cos => -x.sin(),
            Self::Tan => x.cos().powi(-2),
            Self::Asin => 1.0 / (1.0 - x * x).sqrt(),
            Self::Acos => -1.0 / (1.0 - x * x).sqrt(),
            Self::Atan => 1.0 / (1.0 + x * x),
            Self::Sinh => x.cosh(),
            Self::Cosh => x.sinh(),
            Self::Tanh => x.cosh().powi(-2),
        }
    }
}

/// A function of two arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operator {
    /// a + b
    Add,
    /// a − b
    Subtract,
    /// a · b
    Multiply,
    /// a / b
    Divide,
    /// aᵇ
    Power,
    /// The angle of the point (b, a), within ±π.
    Atan2,
    /// √(a² + b²)
    Hypot,
    /// The smaller of the two.
    Min,
    /// The larger of the two.
    Max,
}

impl Operator {
    /// Every operator, with the symbol or name that it has in a formula.
    pub const NAMED: &[(&str, Self)] = &[
        ("+", Self::Add),
        ("-", Self::Subtract),
        ("*", Self::Multiply),
        ("/", Self::Divide),
        ("^", Self::Power),
        ("atan2", Self::Atan2),
        ("hypot", Self::Hypot),
        ("min", Self::Min),
        ("max", Self::Max),
    ];

    pub(crate) fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            // `min`, `max` and `powf` would hide an undefined operand.
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => power(a, b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
        }
    }

    /// ∂/∂a
    pub(super) fn left_derivative(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add | Self::Subtract => 1.0,
            Self::Multiply => b,
            Self::Divide => 1.0 / b,
            Self::Power if b == 0.0 => 0.0,
            Self::Power => b * power(a, b - 1.0),
            Self::Atan2 => b / (a * a + b * b),
            Self::Hypot => a / a.hypot(b),
            Self::Min => f64::from(a <= b),
            Self::Max => f64::from(a >= b),
        }
    }

    /// ∂/∂b
    pub(super) fn right_derivative(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => 1.0,
            Self::Subtract => -1.0,
            Self::Multiply => a,
            Self::Divide => -a / (b * b),
            Self::Power if a == 0.0 && b > 0.0 => 0.0,
            Self::Power => a.powf(b) * a.ln(),
            Self::Atan2 => -a / (a * a + b * b),
            Self::Hypot => b / a.hypot(b),
            Self::Min => f64::from(a > b),
            Self::Max => f64::from(a < b),
        }
    }
}

fn power(base: f64, exponent: f64) -> f64 {
    match exponent {
        1.0 => base,
        2.0 => base * base,
        _ => base.powf(exponent),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Formula;

    const POINTS: [f64; 6] = [-2.3, -0.6, 0.0, 0.35, 0.8, 3.0];

    /// Counts the points at which the gradient could be compared with central differences.
    fn matches_differences(formula: &Formula, points: impl Iterator<Item = [f64; 2]>) -> usize {
        let mut compared = 0;
        for point in points {
            let (_, gradient) = formula.value_and_gradient(&point, 0.0);
            let differences = [0, 1].map(|axis| {
                let (mut above, mut below) = (point, point);
                above[axis] += 1e-6;
                below[axis] -= 1e-6;
                (formula.value(&above, 0.0) - formula.value(&below, 0.0)) / 2e-6
            });
            // Skip points outside the domain, and those on a pole or a branch cut.
            if differences.iter().all(|difference| difference.abs() < 1e4) {
                for (exact, approximate) in gradient.iter().zip(differences) {
                    let error = (exact - approximate).abs();
                    assert!(error < 1e-6 * (1.0 + exact.abs()), "{formula:?} at {point:?}");
                }
                compared += 1;
            }
        }
        compared
    }

    #[test]
    fn every_function_matches_finite_differences() {
        for &(name, function) in Function::NAMED {
            let formula = Formula::unary(function, Formula::Variable(0));
            let points = POINTS.into_iter().map(|x| [x, 0.0]);
            assert!(matches_differences(&formula, points) >= 3, "{name}");
        }
    }

    #[test]
    fn every_operator_matches_finite_differences() {
        for &(name, operator) in Operator::NAMED {
            let formula = Formula::binary(operator, Formula::Variable(0), Formula::Variable(1));
            let pairs = POINTS.into_iter().flat_map(|a| POINTS.map(|b| [a, b]));
            assert!(matches_differences(&formula, pairs.filter(|[a, b]| a != b)) >= 15, "{name}");
        }
    }

    #[test]
    fn whole_powers_have_derivatives_at_zero_and_below() {
        for exponent in [0.0, 1.0, 2.0, 3.0] {
            let power = Formula::Number(exponent);
            let formula = Formula::binary(Operator::Power, Formula::Variable(0), power);
            assert_eq!(matches_differences(&formula, POINTS.into_iter().map(|x| [x, 0.0])), 6);
        }
    }
}
