//! Embedded Runge–Kutta methods, with error control and a bound on their work.

use crate::{
    algebra::{Entries, LANES, Lanes, Processor, Row, all_in_range, array_of},
    limits,
};

/// An explicit method, with a second solution of lower order to judge its error by.
struct Tableau {
    /// The time of each stage after the first, as a share of the step.
    nodes: &'static [f64],
    /// The weights on the earlier stages' rates that give each of those stages' values.
    stages: &'static [&'static [f64]],
    /// The solution's weights.
    weights: &'static [f64],
    /// Those less the weights of the solution of lower order.
    error: &'static [f64],
}

/// Kutta's third-order method, judged by the midpoint rule.
const KUTTA: Tableau = Tableau {
    nodes: &[0.5, 1.0],
    stages: &[&[0.5], &[-1.0, 2.0]],
    weights: &[1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0],
    error: &[1.0 / 6.0, -1.0 / 3.0, 1.0 / 6.0],
};

const FIFTH_ORDER: &[f64] =
    &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0];

/// The Dormand–Prince 5(4) method. Its last stage is the first of the next step.
const DORMAND_PRINCE: Tableau = Tableau {
    nodes: &[0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0],
    stages: &[
        &[0.2],
        &[3.0 / 40.0, 9.0 / 40.0],
        &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0],
        &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0],
        &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0],
        FIFTH_ORDER,
    ],
    weights: FIFTH_ORDER,
    error: &[
        71.0 / 57600.0,
        0.0,
        -71.0 / 16695.0,
        71.0 / 1920.0,
        -17253.0 / 339200.0,
        22.0 / 525.0,
        -1.0 / 40.0,
    ],
};

/// A span of at most so many seconds is first tried as one step of the cheaper method.
const SHORT_SPAN: f64 = 0.05;

/// Where some error is tolerated, a span may have that of so many fifth-order steps even if it takes fewer.
const SPAN_ALLOWANCE: f64 = 10.0;

/// After so many steps, it gives up if both the last and their mean promise this many more. One absurd value of an
/// input would otherwise cost the whole limit at every reading.
const TRIAL_STEPS: u64 = 100;
const HOPELESS_STEPS: f64 = 1e3 * limits::INTEGRATION_STEPS as f64;

/// ẏ = f(s, y), where y is padded with zeros to whole vectors.
pub(super) trait Equation {
    /// Writes ẏ. Where that is undefined, it gives false or writes a number that is not finite.
    fn rate(&mut self, own: impl Processor, time: f64, value: &[Lanes], rate: &mut [Lanes])
    -> bool;

    /// The error of a step from `before` to `after`, as a share of what is allowed.
    fn relative_error(&self, before: &[f64], after: &[f64], error: &[f64]) -> f64;

    /// The longest first step, in seconds.
    fn first_step(&self) -> f64;

    /// Whether so much error is allowed that a third-order step may do.
    fn is_tolerant(&self) -> bool;
}

pub(super) enum Failure {
    /// The derivative is undefined just after this many seconds.
    Undefined(f64),
    TooManySteps,
}

/// Moves `value` from s = 0 to s = `span`.
#[inline(always)]
pub(super) fn integrate(
    own: impl Processor,
    equation: &mut impl Equation,
    value: &mut [Lanes],
    span: f64,
) -> Result<(), Failure> {
    let size = value.len();
    let mut is_cheap = span <= SHORT_SPAN && equation.is_tolerant();
    // The next value, its error, and each stage's rate.
    let vectors = (2 + DORMAND_PRINCE.error.len()) * size;
    let mut memory = Entries::<0>::unspecified((vectors + 1) * LANES);
    // A vector that lies across two cache lines takes twice as long to load.
    let first = memory.as_ptr().align_offset(size_of::<Lanes>()).min(LANES);
    let memory = &mut memory[first..].as_chunks_mut().0[..vectors];
    let rate = &mut memory[2 * size..][..size];
    if !(equation.rate(own, 0.0, value, rate) && all_in_range(rate.as_flattened())) {
        return Err(Failure::Undefined(0.0));
    }
    let (mut time, mut step) = (0.0, equation.first_step());
    for count in 0..limits::INTEGRATION_STEPS {
        let tableau = if is_cheap { &KUTTA } else { &DORMAND_PRINCE };

        let is_last = is_cheap || step >= span - time;
        step = if is_last { span - time } else { step };
        let is_shared = equation.is_tolerant() && !is_cheap;
        let allowance = if is_shared { (SPAN_ALLOWANCE * step / span).max(1.0) } else { 1.0 };
        let error = tableau.step(own, equation, (time, step), value, memory) / allowance;
        if error <= 1.0 {
            value.copy_from_slice(&memory[..size]);
            if is_last {
                return Ok(());
            }
            time += step;
            memory.copy_within((1 + tableau.error.len()) * size.., 2 * size);
        } else if std::mem::take(&mut is_cheap) {
            continue;
        } else if step < 1e-12 * time.max(span.min(1e-3)) {
            return Err(Failure::Undefined(time));
        }
        step *= (0.9 * error.powf(-0.2)).clamp(0.2, 5.0);
        if count >= TRIAL_STEPS && step.max(time / count as f64) * HOPELESS_STEPS < span - time {
            break;
        }
    }
    Err(Failure::TooManySteps)
}

impl Tableau {
    /// One step, whose first rate is in `memory` already. Gives its relative error.
    #[inline(always)]
    fn step(
        &self,
        own: impl Processor,
        equation: &mut impl Equation,
        (time, step): (f64, f64),
        value: &[Lanes],
        memory: &mut [Lanes],
    ) -> f64 {
        let (next, rest) = memory.split_at_mut(value.len());
        let (error, rates) = rest.split_at_mut(value.len());
        for (node, weights) in self.nodes.iter().zip(self.stages) {
            let (known, rest) = rates.split_at_mut(weights.len() * value.len());
            add_rates(own, next, Some(value), (step, weights), known);
            if !equation.rate(own, time + node * step, next, &mut rest[..value.len()]) {
                return f64::INFINITY;
            }
        }
        if self.weights.len() == self.error.len() {
            add_rates(own, next, Some(value), (step, self.weights), rates);
        }
        add_rates(own, error, None, (step, self.error), rates);
        // Every stage's rate is a term of the error, so one that is not finite shows there.
        if !all_in_range(error.as_flattened()) {
            return f64::INFINITY;
        }
        equation.relative_error(value.as_flattened(), next.as_flattened(), error.as_flattened())
    }
}

/// y + h Σ wₖ ẏₖ, where y is `start` or else zero.
#[inline(always)]
fn add_rates<P: Processor>(
    own: P,
    sum: &mut [Lanes],
    start: Option<&[Lanes]>,
    (step, weights): (f64, &[f64]),
    rates: &[Lanes],
) {
    let size = sum.len();
    let start = start.map(|start| &start[..size]);
    // One pass for all the terms, so that the sum stays in a register.
    macro_rules! by_terms {
        ($($terms:literal)*) => {
            match weights.len() {
                $($terms => {
                    let terms: [(f64, &[Lanes]); $terms] =
                        array_of(|k| (step * weights[k], &rates[k * size..][..size]));
                    for (i, place) in sum.iter_mut().enumerate() {
                        let mut sum = Row::<LANES, P>::load(own, &start.map_or([0.0; LANES], |own| own[i]));
                        for (factor, rate) in terms {
                            sum = sum + factor * Row::load(own, &rate[i]);
                        }
                        sum.store(place);
                    }
                })*
                _ => unreachable!("no tableau has more stages"),
            }
        };
    }
    by_terms!(1 2 3 4 5 6 7)
}
