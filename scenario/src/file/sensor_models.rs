//! Ready sensors, so that common ones need no formulas.

use millman_estimation::{Formula, Function, Mapping, Matrix, Operator};

use super::{
    body::{Body, Rotation},
    field::{Field, Parsed, Table},
    term::{self, Term, Triple, ZERO, padded},
};
use crate::formula::Scope;

/// The sensor model of an outside tracker.
pub(super) const TRACKER: &str = "tracker";
/// The keys that only a named model has.
pub(super) const KEYS: [&str; 4] = ["states", "at", "lever_arm", "mounting"];

/// Each model, with those of the keys that it takes.
const MODELS: [(&str, &[&str]); 13] = [
    ("position", &["states", "lever_arm"]),
    ("range", &["states", "at", "lever_arm"]),
    ("bearing", &["states", "at", "lever_arm"]),
    ("range-bearing", &["states", "at", "lever_arm"]),
    ("velocity", &["lever_arm"]),
    ("position-velocity", &["lever_arm"]),
    ("heading", &["mounting"]),
    ("attitude", &["mounting"]),
    ("body-speed", &["lever_arm", "mounting"]),
    ("body-velocity", &["lever_arm", "mounting"]),
    ("landmark", &["at", "lever_arm", "mounting"]),
    ("landmark-bearing", &["at", "lever_arm", "mounting"]),
    (TRACKER, &[]),
];
const NEEDS_POSE: &str = "needs to know the body's attitude: use a ready robot for `dynamics.model`, or set `dynamics.pose`";
const NEEDS_VELOCITY: &str = "needs to know the velocity: use a `dynamics.model` that has one, or continuous formulas and `dynamics.pose`";

/// What a named sensor reads, and which of its components are angles.
pub(super) fn read(
    table: &Table,
    model: &Field,
    scope: Scope,
    body: Option<&Body>,
) -> Parsed<(Mapping, Vec<usize>)> {
    let (kind, keys) = MODELS[model.index_in(&MODELS.map(|(name, _)| name))?];
    let states = scope.variables.len();
    if kind == TRACKER {
        let why = "has no meaning for an outside tracker, which gives the whole state";
        table.forbid(
            &[&KEYS[..], &["matrix_noise", "scale", "gate", "filter", "known"]].concat(),
            why,
        )?;
        return Ok((Mapping::matrix(Matrix::identity(states)), Vec::new()));
    }
    let others: Vec<_> = KEYS.into_iter().filter(|key| !keys.contains(key)).collect();
    table.forbid(&others, &format!("has no meaning for a {kind} sensor"))?;

    let mount = Mount { table, model, scope, body };
    let (terms, angles) = match kind {
        "position" if table.get("lever_arm").is_none() => {
            let seen = mount.position_states()?;
            let selection =
                Matrix::from_fn(seen.len(), states, |row, state| f64::from(seen[row] == state));
            return Ok((Mapping::matrix(selection), Vec::new()));
        }
        "position" => (mount.position()?, vec![]),
        "range" => (vec![mount.range()?], vec![]),
        "bearing" => (vec![mount.bearing()?], vec![0]),
        "range-bearing" => (vec![mount.range()?, mount.bearing()?], vec![1]),
        "velocity" => (mount.velocity()?, vec![]),
        "position-velocity" => ([mount.position()?, mount.velocity()?].concat(), vec![]),
        "heading" => (mount.rotation()?.euler()[2..].into(), vec![0]),
        "attitude" => (mount.rotation()?.euler().into(), vec![0, 2]),
        "body-speed" => (mount.own_velocity()?[..1].into(), vec![]),
        "body-velocity" => (mount.own_velocity()?, vec![]),
        "landmark" => (vec![mount.range()?, mount.own_bearing()?], vec![1]),
        _ => (vec![mount.own_bearing()?], vec![0]),
    };
    Ok((Mapping::formulas(term::formulas(terms)), angles))
}

/// A sensor at its lever arm l from the body's origin, and turned by its mounting M.
struct Mount<'a, 'b> {
    table: &'a Table<'b>,
    model: &'a Field<'b>,
    scope: Scope<'a>,
    body: Option<&'a Body>,
}

impl Mount<'_, '_> {
    fn terms(&self, list: &Field) -> Parsed<Vec<Term>> {
        list.each(|item| item.formula_in(self.scope).map(Term))
    }

    /// R, from the body's axes to the world's. An error points at the field that needs it.
    fn body_rotation(&self, needed_by: &Field) -> Parsed<&Rotation> {
        self.body
            .and_then(|body| body.rotation.as_ref())
            .ok_or_else(|| needed_by.problem(NEEDS_POSE))
    }

    /// R and l, if there is a lever arm.
    fn lever_arm(&self) -> Parsed<Option<(&Rotation, Triple)>> {
        self.table.optional("lever_arm", |field| {
            self.table.forbid(&["states"], "cannot be used with `lever_arm`")?;
            let arm = self.terms(field)?;
            field.require(
                (2..=3).contains(&arm.len()),
                "must be [forward, left] or [forward, left, up]",
            )?;
            Ok((self.body_rotation(field)?, padded(arm)))
        })
    }

    /// RM, from the sensor's axes to the world's.
    fn rotation(&self) -> Parsed<Rotation> {
        let angles = self.table.optional("mounting", |field| {
            if !field.is_list() {
                return Ok([ZERO, ZERO, Term(field.formula_in(self.scope)?)]);
            }
            self.terms(field)?
                .try_into()
                .map_err(|_| field.problem("must be a yaw, or [roll, pitch, yaw]"))
        })?;
        Ok(self
            .body_rotation(self.model)?
            .times(&Rotation::from_euler(&angles.unwrap_or([ZERO; 3]))))
    }

    fn position_states(&self) -> Parsed<Vec<usize>> {
        let names = self.scope.variables;
        let seen = self.table.optional("states", |list| list.each(|name| name.index_in(names)))?;
        let usual =
            || self.body.map(|body| body.positions.clone()).or((names.len() == 1).then(|| vec![0]));
        seen.or_else(usual).filter(|seen| !seen.is_empty()).ok_or_else(|| {
            self.model.problem(
                "needs `states`, the names of the positions, unless `dynamics.model` is set",
            )
        })
    }

    /// p + Rl, and then the height of the lever arm if p has none.
    fn place(&self) -> Parsed<Vec<Term>> {
        let position = self.position_states()?.into_iter().map(term::state);
        Ok(match self.lever_arm()? {
            Some((rotation, arm)) => term::sum(&padded(position), &rotation.apply(&arm)).into(),
            None => position.collect(),
        })
    }

    fn position(&self) -> Parsed<Vec<Term>> {
        Ok(self.place()?[..self.position_states()?.len()].into())
    }

    /// v + R(ω × l)
    fn velocity(&self) -> Parsed<Vec<Term>> {
        let velocity = self.body.and_then(|body| body.velocity.clone());
        let velocity = velocity.ok_or_else(|| self.model.problem(NEEDS_VELOCITY))?;
        let Some(((rotation, arm), rate)) =
            self.lever_arm()?.zip(self.body.and_then(|body| body.angular_velocity.as_ref()))
        else {
            return Ok(velocity);
        };
        Ok(velocity
            .into_iter()
            .zip(rotation.apply(&term::cross(rate, &arm)))
            .map(|(own, swing)| own + swing)
            .collect())
    }

    /// That velocity on the sensor's own axes.
    fn own_velocity(&self) -> Parsed<Vec<Term>> {
        let velocity = self.velocity()?;
        Ok(self.rotation()?.inverse().apply(&padded(velocity.iter().cloned()))[..velocity.len()]
            .into())
    }

    /// The sensor's place less `at`.
    fn offset(&self) -> Parsed<Vec<Formula>> {
        let (place, coordinates) = (self.place()?, self.position_states()?.len());
        let mut at = vec![ZERO; coordinates];
        if let Some(field) = self.table.get("at") {
            at = self.terms(&field)?;
            let fits = at.len() == coordinates || at.len() == coordinates + 1;
            field.require(
                fits,
                format!("needs {coordinates} coordinates, and may add a height above the target"),
            )?;
        }
        // Stored fingerprints cover the formulas' shape, so a subtracted zero stays.
        let offset = |(axis, at): (usize, Term)| {
            Formula::binary(Operator::Subtract, place.get(axis).unwrap_or(&ZERO).0.clone(), at.0)
        };
        Ok(at.into_iter().enumerate().map(offset).collect())
    }

    fn range(&self) -> Parsed<Term> {
        let offset = self.offset()?;
        let first = Formula::unary(Function::Abs, offset[0].clone());
        Ok(Term(
            offset
                .into_iter()
                .skip(1)
                .fold(first, |sum, next| Formula::binary(Operator::Hypot, sum, next)),
        ))
    }

    /// Of the sensor's place as seen from `at`, on the world's axes.
    fn bearing(&self) -> Parsed<Term> {
        self.model.require(
            self.position_states()?.len() >= 2,
            "needs at least two positions to have a bearing",
        )?;
        let [x, y, _] = padded(self.offset()?.into_iter().map(Term));
        Ok(y.atan2(&x))
    }

    /// Of `at` as seen from the sensor, on its own axes.
    fn own_bearing(&self) -> Parsed<Term> {
        self.table.need("at")?;
        let towards = padded(self.offset()?.into_iter().map(|away| ZERO - Term(away)));
        let [forward, left, _] = self.rotation()?.inverse().apply(&towards);
        Ok(left.atan2(&forward))
    }
}
