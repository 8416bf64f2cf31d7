//! The `[dynamics]` table.

use millman_estimation::{Dynamics, Mapping};

use super::{
    Context, NEEDS_KALMAN, blocks,
    field::{Field, Parsed},
    matrix,
};
use crate::Disturbance;

pub(super) struct Motion {
    pub dynamics: Dynamics,
    pub disturbance: Option<Disturbance>,
    /// How many of the first states are positions, if a named model says so.
    pub positions: Option<usize>,
}

pub(super) fn read(field: &Field, context: &Context) -> Parsed<Motion> {
    let table = field.table(&[
        "kind",
        "step",
        "model",
        "matrix",
        "formulas",
        "noise_gain",
        "noise",
        "matrix_noise",
        "disturbance",
    ])?;
    let names = &context.state.names;
    let size = (names.len(), "state");
    let (form, equation) = table.one_of(&["matrix", "formulas", "model"])?;
    let (mapping, gain, positions) = match form {
        "matrix" => {
            (Mapping::matrix(matrix::matrix(&equation, Some(size), Some(size))?), None, None)
        }
        "formulas" => {
            equation.list()?;
            (
                Mapping::formulas(
                    equation.one_per(size.0, "state", |formula| formula.formula(names))?,
                ),
                None,
                None,
            )
        }
        _ => {
            let motion = blocks::motion(&equation, size.0)?;
            (motion.mapping, Some(motion.noise_gain), Some(motion.positions))
        }
    };
    let discrete = match table.get("kind") {
        None if form == "model" => false,
        _ => table.need("kind")?.choice(&[("continuous", false), ("discrete", true)])?,
    };
    equation.require(
        !discrete || form != "model",
        "names continuous dynamics: remove `kind` and `step`",
    )?;
    let noise = matrix::noise(&table, size, gain, context.bounded)?;
    let disturbance = matrix::disturbance(&table, &noise, names, context.bounded)?;
    let mut dynamics = if discrete {
        let step = table.need("step")?;
        step.period()?;
        Dynamics::discrete(step.number()?, mapping, noise)
    } else {
        table.forbid(&["step", "disturbance"], "needs `kind = \"discrete\"`")?;
        field.require(!context.bounded, "must have `kind = \"discrete\"` for bounded estimators; continuous dynamics need Kalman filters")?;
        Dynamics::continuous(mapping, noise)
    };
    if context.bounded {
        table.forbid(&["matrix_noise"], NEEDS_KALMAN)?;
    }
    dynamics.matrix_noise = matrix::matrix_noise(&table, size, size.0)?;
    dynamics.linearization = context.linearization;
    Ok(Motion { dynamics, disturbance, positions })
}
