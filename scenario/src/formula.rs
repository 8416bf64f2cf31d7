//! The syntax of formulas.

use std::cell::Cell;

use millman_estimation::{Formula, Function, Operator};
use winnow::{
    Parser,
    ascii::{digit0, digit1, multispace0},
    combinator::{alt, opt, preceded},
    error::EmptyError,
    token::{one_of, take_while},
};

use crate::error::suggest;

/// Bytes in a formula.
const LENGTH: usize = 2000;
/// Brackets, signs and powers inside one another.
const DEPTH: usize = 64;
/// Bytes of named expressions that one formula may expand to. Each use counts.
const EXPANSION: usize = 32 << 10;
/// The same for all the formulas of a scenario.
const TOTAL_EXPANSION: usize = 4 << 20;
/// Operations on the longest path through an expression, which evaluating it recurses along.
const HEIGHT: usize = 256;

/// A formula that others use by its name.
#[derive(Clone, Debug)]
pub(crate) struct Expression {
    pub name: String,
    pub text: String,
}

/// What the names in a formula stand for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    pub variables: &'a [String],
    /// Inputs' values, and then known columns.
    pub given: &'a [String],
    /// Each may use those before it.
    pub expressions: &'a [Expression],
    /// Bytes of expressions that the scenario's formulas have expanded to so far.
    pub expanded: Option<&'a Cell<usize>>,
}

/// Why a text is not a formula.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct FormulaError {
    /// The byte at which the fault begins.
    pub(crate) offset: usize,
    message: String,
}

/// Reads a formula over the named variables, `t` and `pi`.
///
/// `-x^2` is `-(x^2)`, and `^` groups to the right.
pub fn parse_formula(text: &str, variables: &[String]) -> Result<Formula, FormulaError> {
    Scope { variables, ..Scope::default() }.parse(text)
}

impl Scope<'_> {
    pub fn parse(self, text: &str) -> Parsed {
        let mut reader = Reader { text, rest: text, scope: self, depth: 0, expanded: 0 };
        let formula = reader.whole()?;
        let total = self.expanded.map_or(0, |total| {
            total.update(|total| total + reader.expanded);
            total.get()
        });
        if total > TOTAL_EXPANSION {
            return Err(reader.error(format!(
                "the formulas expand to more than {TOTAL_EXPANSION} bytes of expressions"
            )));
        }
        Ok(formula)
    }
}

struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
    scope: Scope<'a>,
    depth: usize,
    /// Bytes of expressions so far.
    expanded: usize,
}

type Parsed = Result<Formula, FormulaError>;

impl<'a> Reader<'a> {
    fn whole(&mut self) -> Parsed {
        let length = self.text.len();
        if length > LENGTH {
            return Err(
                self.error(format!("a formula of {length} bytes is past the limit of {LENGTH}"))
            );
        }
        let formula = self.sum()?;
        if self.rest.trim().is_empty() { Ok(formula) } else { Err(self.expected("an operator")) }
    }

    fn sum(&mut self) -> Parsed {
        self.chain(Self::product, [('+', Operator::Add), ('-', Operator::Subtract)])
    }

    fn product(&mut self) -> Parsed {
        self.chain(Self::signed, [('*', Operator::Multiply), ('/', Operator::Divide)])
    }

    fn chain(
        &mut self,
        operand: fn(&mut Self) -> Parsed,
        operators: [(char, Operator); 2],
    ) -> Parsed {
        let mut formula = operand(self)?;
        while let Some((_, operator)) =
            operators.into_iter().find(|&(symbol, _)| self.symbol(symbol))
        {
            formula = Formula::binary(operator, formula, operand(self)?);
        }
        Ok(formula)
    }

    fn signed(&mut self) -> Parsed {
        self.depth += 1;
        if self.depth > DEPTH {
            return Err(
                self.error(format!("the formula is nested past the limit of {DEPTH} levels"))
            );
        }
        let formula = if self.symbol('-') {
            Formula::unary(Function::Negate, self.signed()?)
        } else if self.symbol('+') {
            self.signed()?
        } else {
            let base = self.atom()?;
            if self.symbol('^') {
                Formula::binary(Operator::Power, base, self.signed()?)
            } else {
                base
            }
        };
        self.depth -= 1;
        Ok(formula)
    }

    fn atom(&mut self) -> Parsed {
        if self.symbol('(') {
            let inner = self.sum()?;
            return if self.symbol(')') { Ok(inner) } else { Err(self.expected("`)`")) };
        }
        if let Some(number) = self.token(number) {
            return Ok(Formula::Number(number));
        }
        let offset = self.offset();
        let name = self.token(name).ok_or_else(|| self.expected("a number, a name or `(`"))?;
        let named =
            if self.symbol('(') { call(name, self.arguments()?) } else { self.variable(name) };
        named.map_err(|message| FormulaError { offset, message })
    }

    fn arguments(&mut self) -> Result<Vec<Formula>, FormulaError> {
        let mut arguments = vec![self.sum()?];
        while self.symbol(',') {
            arguments.push(self.sum()?);
        }
        if self.symbol(')') { Ok(arguments) } else { Err(self.expected("`,` or `)`")) }
    }

    fn variable(&mut self, name: &str) -> Result<Formula, String> {
        let Scope { variables, given, expressions, .. } = self.scope;
        let place = |names: &[String]| names.iter().position(|other| other == name);
        if let Some(index) = expressions.iter().position(|expression| expression.name == name) {
            return self.expand(index);
        }
        match (place(variables), place(given), name) {
            (Some(index), ..) => Ok(Formula::Variable(index)),
            (_, Some(index), _) => Ok(Formula::Given(index)),
            (.., "t") => Ok(Formula::Time),
            (.., "pi") => Ok(Formula::Number(std::f64::consts::PI)),
            _ => {
                let named = expressions.iter().map(|expression| &expression.name);
                let known = variables
                    .iter()
                    .chain(given)
                    .chain(named)
                    .map(String::as_str)
                    .chain(["t", "pi"]);
                Err(format!("the formula has an unknown name `{name}`: {}", suggest(name, known)))
            }
        }
    }

    fn expand(&mut self, index: usize) -> Result<Formula, String> {
        let Expression { name, text } = &self.scope.expressions[index];
        let expanded = self.expanded + text.len();
        if expanded > EXPANSION {
            return Err(format!(
                "the formula expands to more than {EXPANSION} bytes of expressions"
            ));
        }
        let scope = Scope { expressions: &self.scope.expressions[..index], ..self.scope };
        let mut inner = Reader { text, rest: text, scope, depth: self.depth, expanded };
        let formula = inner.whole().map_err(|error| format!("in `{name}`, {error}"))?;
        self.expanded = inner.expanded;
        if height(&formula) > HEIGHT {
            return Err(format!("`{name}` is more than {HEIGHT} operations deep"));
        }
        Ok(formula)
    }

    fn symbol(&mut self, symbol: char) -> bool {
        self.token(symbol).is_some()
    }

    fn token<T>(&mut self, parser: impl Parser<&'a str, T, EmptyError>) -> Option<T> {
        opt(preceded(multispace0, parser)).parse_next(&mut self.rest).ok()?
    }

    fn offset(&self) -> usize {
        self.text.len() - self.rest.trim_start().len()
    }

    fn expected(&self, what: &str) -> FormulaError {
        self.error(match self.rest.trim_start().chars().next() {
            Some('*') => format!(
                "the formula has `*` where {what} was expected: a power is written with `^`"
            ),
            Some(found) => {
                format!("the formula has `{}` where {what} was expected", found.escape_debug())
            }
            None => format!("the formula ends where {what} was expected"),
        })
    }

    fn error(&self, message: String) -> FormulaError {
        FormulaError { offset: self.offset(), message }
    }
}

fn height(formula: &Formula) -> usize {
    match formula {
        Formula::Unary(_, argument) => 1 + height(argument),
        Formula::Binary(_, left, right) => 1 + height(left).max(height(right)),
        _ => 0,
    }
}

/// Unsigned, or `-2^2` would be 4.
fn number(input: &mut &str) -> Result<f64, EmptyError> {
    let mantissa = alt(((digit1, opt(('.', digit0))).void(), ('.', digit1).void()));
    let exponent = (one_of(['e', 'E']), opt(one_of(['+', '-'])), digit1);
    (mantissa, opt(exponent)).take().parse_to().parse_next(input)
}

fn name<'a>(input: &mut &'a str) -> Result<&'a str, EmptyError> {
    take_while(1.., |letter: char| letter.is_alphanumeric() || letter == '_').parse_next(input)
}

fn call(name: &str, arguments: Vec<Formula>) -> Result<Formula, String> {
    let function = Function::NAMED.iter().find(|(known, _)| *known == name);
    let operator = Operator::NAMED.iter().find(|(known, _)| *known == name);
    let wrong_count = |wanted| format!("`{name}` takes {wanted}, not {}", arguments.len());
    match (function, operator, &arguments[..]) {
        (Some(&(_, function)), _, [argument]) => Ok(Formula::unary(function, argument.clone())),
        (Some(_), ..) => Err(wrong_count("one argument")),
        (_, Some(&(_, operator)), [first, rest @ ..])
            if rest.len() == 1 || rest.len() > 1 && operator != Operator::Atan2 =>
        {
            Ok(rest
                .iter()
                .fold(first.clone(), |left, right| Formula::binary(operator, left, right.clone())))
        }
        (_, Some(_), _) => Err(wrong_count("two arguments")),
        (None, None, _) => {
            let names = Function::NAMED
                .iter()
                .map(|(name, _)| *name)
                .chain(Operator::NAMED.iter().map(|(name, _)| *name));
            Err(format!(
                "there is no function `{name}`: {}",
                suggest(name, names.filter(|name| name.len() > 1))
            ))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Parsed {
        parse_formula(text, &["x".into(), "y".into()])
    }

    #[test]
    fn precedence_is_that_of_mathematics() {
        for (text, value) in [
            ("-x^2", -9.0),
            ("-2^2", -4.0),
            ("2^3^2", 512.0),
            ("2^-1", 0.5),
            ("x - y - 1", -2.0),
            ("24 / x / y", 2.0),
            ("1 + x*y^.5", 7.0),
            (" hypot(x, y, 12) * t", 26.0),
            ("1.e1 - -1e-1*10 + cos(pi)", 10.0),
        ] {
            assert_eq!(parse(text).unwrap().value(&[3.0, 4.0], 2.0), value, "{text}");
        }
    }

    #[test]
    fn degrees_tell_polynomials_and_affine_formulas() {
        for (text, degree) in [
            ("sin(t)*x/2 + exp(1)", Some(1)),
            ("(x*y + 1)^(1 + 2)", Some(6)),
            ("x^0.5", None),
            ("x^-1", None),
            ("1/x", None),
            ("2^x", None),
        ] {
            assert_eq!(parse(text).unwrap().degree(), degree, "{text}");
        }
    }

    #[test]
    fn mistakes_are_named_and_placed() {
        for (text, offset, says) in [
            ("x + z", 4, "unknown name `z`"),
            ("sqr(x)", 0, "did you mean `sqrt`?"),
            ("2 x", 2, "an operator"),
            ("(x + 1", 6, "`)`"),
            ("x**2", 2, "`^`"),
            ("atan2(x)", 0, "two arguments"),
            ("", 0, "ends"),
            (&"(".repeat(100), 64, "limit of 64"),
            (&"x+".repeat(1001), 0, "limit of 2000"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.offset == offset && error.message.contains(says), "{text}: {error:?}");
        }
    }
}
