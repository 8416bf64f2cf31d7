//! Formulas and their derivatives as one flat list of instructions.
//!
//! A term that occurs twice is computed once, and a derivative that is zero by the formulas' shape
//! is not computed at all.

use std::collections::{BTreeMap, HashMap};

use super::{Context, Formula, Function, Operator};

/// The index of an instruction, and so of the register that holds its result.
type Register = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Instruction {
    /// Its bits, which can be hashed.
    Number(u64),
    State(usize),
    Given(usize),
    Time,
    Add(Register, Register),
    Subtract(Register, Register),
    Multiply(Register, Register),
    Divide(Register, Register),
    Negate(Register),
    Sqrt(Register),
    /// It works out the cosine too, which then costs next to nothing.
    Sin(Register),
    /// It always follows the sine of the same register.
    Cos(Register),
    Unary(Function, Register),
    Binary(Operator, Register, Register),
    /// f′(a)
    Derivative(Function, Register),
    /// ∂/∂a of an operator on a and b.
    LeftDerivative(Operator, Register, Register),
    /// ∂/∂b
    RightDerivative(Operator, Register, Register),
}

/// How much of a program to run. Each includes the ones before it.
#[derive(Clone, Copy)]
pub(crate) enum Extent {
    /// f
    Values,
    /// ∂f/∂x
    StateJacobian,
    /// ∂f/∂u, where u is the given values.
    GivenJacobian,
}

/// An entry of a Jacobian that is not always zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub row: usize,
    pub column: usize,
    pub register: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Program {
    instructions: Vec<Instruction>,
    /// How many instructions each [`Extent`] needs.
    lengths: [usize; 3],
    /// The register of each formula's value.
    pub values: Vec<usize>,
    pub state_jacobian: Vec<Entry>,
    pub given_jacobian: Vec<Entry>,
}

impl Program {
    pub fn compile(formulas: &[Formula]) -> Self {
        let mut compiler = Compiler::default();
        let values: Vec<_> = formulas.iter().map(|formula| compiler.formula(formula)).collect();
        let of_values = compiler.instructions.len();
        let state_jacobian = compiler.jacobian(&values, |instruction| match instruction {
            Instruction::State(index) => Some(index),
            _ => None,
        });
        let of_states = compiler.instructions.len();
        let given_jacobian = compiler.jacobian(&values, |instruction| match instruction {
            Instruction::Given(index) => Some(index),
            _ => None,
        });
        Self {
            lengths: [of_values, of_states, compiler.instructions.len()],
            instructions: compiler.instructions,
            values: values.into_iter().map(|register| register as usize).collect(),
            state_jacobian,
            given_jacobian,
        }
    }

    /// How many registers a run needs.
    pub fn registers(&self, extent: Extent) -> usize {
        self.lengths[extent as usize]
    }

    /// Runs as many instructions as there are registers.
    pub fn run(&self, context: Context, registers: &mut [f64]) {
        let mut cosine = 0.0;
        for (index, instruction) in self.instructions[..registers.len()].iter().enumerate() {
            let at = |register: Register| registers[register as usize];
            registers[index] = match *instruction {
                Instruction::Multiply(a, b) => at(a) * at(b),
                Instruction::Add(a, b) => at(a) + at(b),
                Instruction::Subtract(a, b) => at(a) - at(b),
                Instruction::Divide(a, b) => at(a) / at(b),
                Instruction::Negate(a) => -at(a),
                Instruction::Sqrt(a) => at(a).sqrt(),
                Instruction::Sin(a) => {
                    let sine;
                    (sine, cosine) = at(a).sin_cos();
                    sine
                }
                Instruction::Cos(_) => cosine,
                Instruction::Number(bits) => f64::from_bits(bits),
                Instruction::State(index) => context.state.get(index).copied().unwrap_or(f64::NAN),
                Instruction::Given(index) => context.given.get(index).copied().unwrap_or(f64::NAN),
                Instruction::Time => context.time,
                Instruction::Unary(function, a) => function.apply(at(a)),
                Instruction::Binary(operator, a, b) => operator.apply(at(a), at(b)),
                Instruction::Derivative(function, a) => function.derivative(at(a)),
                Instruction::LeftDerivative(operator, a, b) => {
                    operator.left_derivative(at(a), at(b))
                }
                Instruction::RightDerivative(operator, a, b) => {
                    operator.right_derivative(at(a), at(b))
                }
            };
        }
    }
}

#[derive(Default)]
struct Compiler {
    instructions: Vec<Instruction>,
    emitted: HashMap<Instruction, Register>,
}

impl Compiler {
    /// Appends an instruction, unless it is there already.
    fn emit(&mut self, instruction: Instruction) -> Register {
        *self.emitted.entry(instruction).or_insert_with(|| {
            self.instructions.push(instruction);
            self.instructions.len() as Register - 1
        })
    }

    fn formula(&mut self, formula: &Formula) -> Register {
        let instruction = match formula {
            Formula::Number(value) => Instruction::Number(value.to_bits()),
            Formula::Variable(index) => Instruction::State(*index),
            Formula::Given(index) => Instruction::Given(*index),
            Formula::Time => Instruction::Time,
            Formula::Unary(Function::Negate, argument) => {
                Instruction::Negate(self.formula(argument))
            }
            Formula::Unary(Function::Sqrt, argument) => Instruction::Sqrt(self.formula(argument)),
            Formula::Unary(function @ (Function::Sin | Function::Cos), argument) => {
                let angle = self.formula(argument);
                let (sine, cosine) =
                    (self.emit(Instruction::Sin(angle)), self.emit(Instruction::Cos(angle)));
                return if *function == Function::Sin { sine } else { cosine };
            }
            Formula::Unary(function, argument) => {
                Instruction::Unary(*function, self.formula(argument))
            }
            Formula::Binary(Operator::Power, base, exponent)
                if matches!(**exponent, Formula::Number(2.0)) =>
            {
                let base = self.formula(base);
                return self.multiply(base, base);
            }
            Formula::Binary(operator, left, right) => {
                let (a, b) = (self.formula(left), self.formula(right));
                match operator {
                    Operator::Add => Instruction::Add(a, b),
                    Operator::Subtract => Instruction::Subtract(a, b),
                    Operator::Multiply => return self.multiply(a, b),
                    Operator::Divide => Instruction::Divide(a, b),
                    _ => Instruction::Binary(*operator, a, b),
                }
            }
        };
        self.emit(instruction)
    }

    fn multiply(&mut self, a: Register, b: Register) -> Register {
        let is_one = |register: Register| self.instructions[register as usize] == ONE;
        match (is_one(a), is_one(b)) {
            (true, _) => b,
            (_, true) => a,
            _ => self.emit(Instruction::Multiply(a.min(b), a.max(b))),
        }
    }

    /// Differentiates each value in reverse mode, by the variables that `column` numbers.
    ///
    /// A term without them is never differentiated: its derivative may be infinite, as that of √t is
    /// at the start.
    fn jacobian(
        &mut self,
        values: &[Register],
        column: fn(Instruction) -> Option<usize>,
    ) -> Vec<Entry> {
        let mut varies = Vec::with_capacity(self.instructions.len());
        for &instruction in &self.instructions {
            let inherited = operands(instruction).any(|operand| varies[operand as usize]);
            varies.push(inherited || column(instruction).is_some());
        }
        let mut entries = Vec::new();
        for (row, &value) in values.iter().enumerate().filter(|(_, value)| varies[**value as usize])
        {
            // Each term's adjoint, ∂f/∂term, is complete once all later terms have been visited.
            let mut adjoints = BTreeMap::from([(value, self.emit(ONE))]);
            while let Some((term, adjoint)) = adjoints.pop_last() {
                let instruction = self.instructions[term as usize];
                if let Some(column) = column(instruction) {
                    entries.push(Entry { row, column, register: adjoint as usize });
                }
                for (place, operand) in operands(instruction).enumerate() {
                    if varies[operand as usize] {
                        let share = self.chain(adjoint, term, place == 0);
                        let sum = adjoints.get(&operand).map(|&sum| Instruction::Add(sum, share));
                        adjoints.insert(operand, sum.map_or(share, |sum| self.emit(sum)));
                    }
                }
            }
        }
        entries
    }

    /// An adjoint times the derivative of a term by its left or its right operand.
    fn chain(&mut self, adjoint: Register, term: Register, by_left: bool) -> Register {
        let derivative = match (self.instructions[term as usize], by_left) {
            (Instruction::Add(..), _) | (Instruction::Subtract(..), true) => return adjoint,
            (Instruction::Subtract(..) | Instruction::Negate(_), _) => {
                return self.emit(Instruction::Negate(adjoint));
            }
            (Instruction::Multiply(_, other), true) | (Instruction::Multiply(other, _), false) => {
                return self.multiply(adjoint, other);
            }
            (Instruction::Divide(_, b), true) => Instruction::Divide(self.emit(ONE), b),
            (Instruction::Divide(a, b), false) => {
                Instruction::RightDerivative(Operator::Divide, a, b)
            }
            // These follow from the term's own value.
            (Instruction::Unary(Function::Exp, _), _) => return self.multiply(adjoint, term),
            (Instruction::Sqrt(_), _) => Instruction::Divide(self.emit(HALF), term),
            (Instruction::Unary(Function::Tan, _), _) => {
                Instruction::Add(self.emit(ONE), self.multiply(term, term))
            }
            (Instruction::Binary(Operator::Hypot, side, _), true)
            | (Instruction::Binary(Operator::Hypot, _, side), false) => {
                Instruction::Divide(side, term)
            }
            // The other of the pair is there already.
            (Instruction::Sin(a), _) => Instruction::Cos(a),
            (Instruction::Cos(a), _) => Instruction::Negate(self.emit(Instruction::Sin(a))),
            (Instruction::Unary(function, a), _) => Instruction::Derivative(function, a),
            (Instruction::Binary(operator, a, b), true) => {
                Instruction::LeftDerivative(operator, a, b)
            }
            (Instruction::Binary(operator, a, b), false) => {
                Instruction::RightDerivative(operator, a, b)
            }
            _ => Instruction::Number(0.0_f64.to_bits()),
        };
        let derivative = self.emit(derivative);
        self.multiply(adjoint, derivative)
    }
}

const ONE: Instruction = Instruction::Number(1.0_f64.to_bits());
const HALF: Instruction = Instruction::Number(0.5_f64.to_bits());

/// Those of an instruction of a formula's value. Derivatives are never differentiated.
fn operands(instruction: Instruction) -> impl Iterator<Item = Register> {
    let operands = match instruction {
        Instruction::Negate(a)
        | Instruction::Sqrt(a)
        | Instruction::Sin(a)
        | Instruction::Cos(a)
        | Instruction::Unary(_, a) => [Some(a), None],
        Instruction::Add(a, b)
        | Instruction::Subtract(a, b)
        | Instruction::Multiply(a, b)
        | Instruction::Divide(a, b)
        | Instruction::Binary(_, a, b) => [Some(a), Some(b)],
        _ => [None, None],
    };
    operands.into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn formula() -> impl Strategy<Value = Formula> {
        let leaf = prop_oneof![
            (0..3usize).prop_map(Formula::Variable),
            Just(Formula::Given(0)),
            Just(Formula::Time),
            Just(Formula::Number(1.0)),
            Just(Formula::Number(2.0)),
            (-2.0..2.0).prop_map(Formula::Number),
        ];
        leaf.prop_recursive(4, 24, 2, |inner| {
            prop_oneof![
                (prop::sample::select(Function::NAMED), inner.clone())
                    .prop_map(|((_, function), a)| Formula::unary(function, a)),
                (prop::sample::select(Operator::NAMED), inner.clone(), inner)
                    .prop_map(|((_, operator), a, b)| Formula::binary(operator, a, b)),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_forward_differentiation_of_the_tree(
            formulas in prop::collection::vec(formula(), 1..4),
            state in prop::array::uniform3(0.1..0.9),
        ) {
            let program = Program::compile(&formulas);
            let mut registers = vec![0.0; program.registers(Extent::StateJacobian)];
            let context = Context::new(&state, 0.7).with_given(&[0.4]);
            program.run(context, &mut registers);
            for (row, formula) in formulas.iter().enumerate() {
                let (value, mut gradient) = formula.evaluate_with_gradient(context);
                if value.is_finite() && gradient.iter().all(|slope| slope.abs() < 1e6) {
                    prop_assert_eq!(registers[program.values[row]], value);
                    for entry in program.state_jacobian.iter().filter(|entry| entry.row == row) {
                        gradient[entry.column] -= registers[entry.register];
                    }
                    // A term such as √(x − x) has an infinite slope in one order and none in the other.
                    prop_assert!(!gradient.iter().any(|gap| gap.abs() > 1e-7), "{formula:?}");
                }
            }
        }
    }

    #[test]
    fn a_shared_term_is_computed_once_and_a_zero_derivative_never() {
        let term = || Formula::unary(Function::Exp, Formula::Variable(0));
        let product = Formula::binary(Operator::Multiply, term(), Formula::Given(0));
        let program = Program::compile(&[term(), product, Formula::Time]);
        // x, exp(x), u, exp(x)·u and t.
        assert_eq!(program.registers(Extent::Values), 5);
        let places =
            |entries: &[Entry]| entries.iter().map(|e| (e.row, e.column)).collect::<Vec<_>>();
        assert_eq!(places(&program.state_jacobian), [(0, 0), (1, 0)]);
        assert_eq!(places(&program.given_jacobian), [(1, 0)]);
        assert_eq!(program.given_jacobian[0].register, program.values[0]);
    }
}
