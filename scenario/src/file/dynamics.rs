//! The `[dynamics]` table.

use millman_estimation::{Dynamics, Formula, Mapping, Matrix, State, Vector};

use super::{
    Context, NEEDS_KALMAN,
    body::Body,
    field::{Field, Parsed, Table},
    inertial, kinematic, matrix,
    term::Term,
    wheeled,
};
use crate::Disturbance;

pub(super) const INERTIAL: &str = "inertial";
/// The ready models that inputs drive, each with the key that only it has.
const DRIVEN: [(&str, &str); 3] =
    [("differential-drive", "track_width"), ("bicycle", "wheelbase"), (INERTIAL, "gravity")];

pub(super) struct Motion {
    pub dynamics: Dynamics,
    pub disturbance: Option<Disturbance>,
    /// What the states mean, if a named model or `pose` says so.
    pub body: Option<Body>,
}

/// f, and what a named model brings with it.
pub(super) struct Equation {
    pub mapping: Mapping,
    pub noise_gain: Option<Matrix>,
    pub body: Option<Body>,
}

/// Marks the states that the table says are angles of a pose. It is checked when it is read.
/// Gives the states of the pose.
pub(super) fn mark_angles(field: &Field, state: &mut State) -> Vec<usize> {
    let model = field.peek("model").and_then(|model| model.text().ok());
    let pose = match field.peek("pose") {
        Some(pose) => pose.each(|name| name.index_in(&state.names)).unwrap_or_default(),
        None if DRIVEN[..2].iter().any(|(name, _)| model == Some(name)) => wheeled::POSE.into(),
        None => return Vec::new(),
    };
    if let [_, _, yaw] | [_, _, _, _, _, yaw] = pose[..]
        && yaw < state.names.len()
        && let Err(place) = state.angles.binary_search(&yaw)
    {
        state.angles.insert(place, yaw);
    }
    pose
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
        "pose",
        "inputs",
        "track_width",
        "wheelbase",
        "gravity",
    ])?;
    let names = &context.state.names;
    let size = (names.len(), "state");
    let (form, equation) = table.one_of(&["matrix", "formulas", "model"])?;
    let model = Some(&equation).filter(|_| form == "model").map(Field::text).transpose()?;
    for (name, key) in DRIVEN.into_iter().filter(|(name, _)| model != Some(name)) {
        table.forbid(&[key], &format!("needs `model = \"{name}\"`"))?;
    }
    if DRIVEN.iter().all(|(name, _)| model != Some(name)) {
        table.forbid(&["inputs"], "needs a `model` that inputs drive")?;
    }
    let plain = |mapping| Equation { mapping, noise_gain: None, body: None };
    let Equation { mapping, noise_gain: gain, mut body } = match form {
        "matrix" => plain(Mapping::matrix(matrix::matrix(&equation, Some(size), Some(size))?)),
        "formulas" => {
            equation.list()?;
            let formula = |formula: &Field| formula.formula_in(context.scope_with(&context.inputs));
            plain(Mapping::formulas(equation.one_per(size.0, "state", formula)?))
        }
        _ => named(&table, &equation, context)?,
    };
    let discrete = match table.get("kind") {
        None if form == "model" => false,
        _ => table.need("kind")?.choice(&[("continuous", false), ("discrete", true)])?,
    };
    equation.require(
        !discrete || form != "model",
        "names continuous dynamics: remove `kind` and `step`",
    )?;
    if let Some(field) = table.get("pose") {
        field.require(body.is_none(), "cannot be used with `model`")?;
        let pose = field.each(|name| name.index_in(names))?;
        field.require(
            matches!(pose.len(), 3 | 6),
            "must name x, y and the heading, or x, y, z, roll, pitch and yaw",
        )?;
        body = Some(Body::with_pose(&pose, mapping.as_formulas().filter(|_| !discrete)));
    }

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
    dynamics.formula_noise =
        context.length_variance.map(inertial::length_noise).into_iter().collect::<Vector>();
    Ok(Motion { dynamics, disturbance, body })
}

fn named(table: &Table, model: &Field, context: &Context) -> Parsed<Equation> {
    let states = context.state.names.len();
    let names: Vec<_> = kinematic::MODELS
        .iter()
        .map(|(name, ..)| *name)
        .chain(DRIVEN.map(|(name, _)| name))
        .collect();
    let mapping = match names[model.index_in(&names)?] {
        INERTIAL => {
            let imu =
                drivers(table, model, context, "three specific forces, then three turn rates")?;
            let gravity =
                table.optional("gravity", Field::number)?.unwrap_or(inertial::STANDARD_GRAVITY);
            let (mapping, body) = inertial::motion(imu, gravity, states, context.inputs.len());
            return Ok(Equation {
                mapping,
                noise_gain: Some(inertial::noise_gain(states)),
                body: Some(body),
            });
        }
        "differential-drive" => wheeled::differential_drive(
            table,
            drivers(
                table,
                model,
                context,
                "the speed and the turn rate, or with `track_width` the left and the right wheel's speeds",
            )?,
            states,
        )?,
        "bicycle" => wheeled::bicycle(
            table,
            drivers(table, model, context, "the speed and the steering angle")?,
            states,
        )?,
        _ => return kinematic::motion(model, states),
    };
    model.require(
        states >= wheeled::POSE.len(),
        format!("does not fit {states} states: the first must be x, y and the heading"),
    )?;
    Ok(Equation {
        body: Some(Body::with_pose(&wheeled::POSE, mapping.as_formulas())),
        mapping,
        noise_gain: None,
    })
}

/// What drives a ready model: the formulas of `inputs`, or else all the inputs' values in order.
fn drivers<const N: usize>(
    table: &Table,
    model: &Field,
    context: &Context,
    what: &str,
) -> Parsed<[Term; N]> {
    let listed = table.optional("inputs", |list| {
        list.each(|item| item.formula_in(context.scope_with(&context.inputs)))
    })?;
    let formulas =
        listed.unwrap_or_else(|| (0..context.inputs.len()).map(Formula::Given).collect());
    let count = formulas.len();
    Vec::from_iter(formulas.into_iter().map(Term)).try_into().map_err(|_| {
        let complaint =
            format!("needs {N} values from [[input]] or `dynamics.inputs`, not {count}: {what}");
        table.get("inputs").as_ref().unwrap_or(model).problem(complaint)
    })
}
