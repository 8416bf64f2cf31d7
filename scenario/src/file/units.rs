//! The `units` key, which says what a column's numbers mean.
//!
//! A unit becomes part of the model's formulas. So readings stay as they were written, whether they come
//! from a file or a driver, and noises are in the column's own unit.

use std::f64::consts::FRAC_PI_2;

use millman_estimation::{Formula, Mapping, State, Turn, Vector};

use super::{
    field::{Field, Parsed, Table},
    term::{self, Term, number},
};

const ANGLES: [(&str, Angle); 3] =
    [("radians", Angle::Radians), ("degrees", Angle::Degrees), ("compass", Angle::Compass)];

#[derive(Clone, Copy, PartialEq)]
enum Angle {
    Radians,
    Degrees,
    /// Degrees from north towards east, where a formula's angle turns from east towards north.
    Compass,
}

/// A cell stands for scale · cell + offset, which may be an angle.
#[derive(Clone)]
pub(super) struct Unit<'a> {
    angle: Option<Angle>,
    scale: f64,
    offset: f64,
    /// The unit of the formula's angle, where the formula does not show it.
    formula: Option<Turn>,
    pub field: Field<'a>,
}

/// The unit of each of these columns that has one.
pub(super) fn read<'a>(table: &Table<'a>, columns: &[String]) -> Parsed<Vec<Option<Unit<'a>>>> {
    let Some(field) = table.get("units") else { return Ok(vec![None; columns.len()]) };
    field.require(
        columns.iter().any(|name| !name.is_empty()),
        "names columns, so `columns` must list them",
    )?;
    let names: Vec<_> =
        columns.iter().map(String::as_str).filter(|name| !name.is_empty()).collect();
    let units = field.table(&names)?;
    columns.iter().map(|name| units.get(name).map(Unit::read).transpose()).collect()
}

/// Marks the states that `state.degrees` lists.
pub(super) fn mark_degrees(table: &Table, pose: &[usize], state: &mut State) -> Parsed<()> {
    for name in table.each("degrees", |name| Ok(name.clone()))? {
        let index = name.index_in(&state.names)?;
        name.require(
            !pose.contains(&index),
            "cannot hold a state of a robot's pose, which is in radians: give its columns `units`",
        )?;
        state.turns.insert(index, Turn::DEGREES);
        if let Err(place) = state.angles.binary_search(&index) {
            state.angles.insert(place, index);
        }
    }
    Ok(())
}

/// A mapping that takes its given values as their columns have them.
pub(super) fn with_given(mapping: Mapping, units: &[Option<Unit>]) -> Mapping {
    let Some(formulas) = mapping.as_formulas().filter(|_| units.iter().any(Option::is_some)) else {
        return mapping;
    };
    let given = |index: usize| match (Term(Formula::Given(index)), units.get(index)) {
        (cell, Some(Some(unit))) => {
            let (slope, offset) = unit.meaning(Turn::RADIANS);
            (cell * number(slope) + number(offset)).0
        }
        (cell, _) => cell.0,
    };
    Mapping::formulas(formulas.iter().map(|formula| formula.with_givens(&given)).collect())
}

/// What a sensor reads, as one formula per component. `None` for a matrix that changes with time.
pub(super) fn terms(mapping: &Mapping, states: usize) -> Option<Vec<Term>> {
    if let Some(formulas) = mapping.as_formulas() {
        return Some(formulas.iter().cloned().map(Term).collect());
    }
    let (_, matrix) = mapping.value_and_jacobian(&Vector::zeros(states), 0.0);
    let state: Vec<_> = (0..states).map(term::state).collect();
    let row = |row| term::dot(&Vec::from_iter(matrix.row(row).iter().copied().map(number)), &state);
    mapping.is_constant().then(|| (0..matrix.rows()).map(row).collect())
}

impl<'a> Unit<'a> {
    fn read(field: Field<'a>) -> Parsed<Self> {
        if field.text().is_ok() {
            return Ok(Self {
                angle: Some(field.choice(&ANGLES)?),
                scale: 1.0,
                offset: 0.0,
                formula: None,
                field,
            });
        }
        let table = field.table(&["angle", "scale", "offset", "formula"])?;
        let is_usable = |scale: f64| (1e-30..=1e30).contains(&scale.abs());
        Ok(Self {
            angle: table.optional("angle", |angle| angle.choice(&ANGLES))?,
            scale: table
                .optional("scale", |scale| {
                    scale.number_where(is_usable, "from 1e-30 to 1e30 in size")
                })?
                .unwrap_or(1.0),
            offset: table.optional("offset", Field::number)?.unwrap_or(0.0),
            formula: table.optional("formula", turn)?,
            field,
        })
    }

    pub fn is_compass(&self) -> bool {
        self.angle == Some(Angle::Compass)
    }

    /// The slope and the offset that make a cell a value, whose unit is `turn` if it is an angle.
    pub fn meaning(&self, turn: Turn) -> (f64, f64) {
        let turn = self.formula.unwrap_or(turn).0;
        let (slope, offset) = match self.angle {
            None => (1.0, 0.0),
            Some(Angle::Radians) => (turn / Turn::RADIANS.0, 0.0),
            Some(Angle::Degrees) => (turn / Turn::DEGREES.0, 0.0),
            Some(Angle::Compass) => (-turn / Turn::DEGREES.0, FRAC_PI_2 * turn / Turn::RADIANS.0),
        };
        (slope * self.scale, slope * self.offset + offset)
    }

    /// The unit of the angle that a formula gives for this column, if the column is an angle. The
    /// formula's shape suggests `shown`.
    pub fn formula_turn(&self, shown: Option<Turn>) -> Parsed<Option<Turn>> {
        let usual = [Turn::RADIANS, Turn::DEGREES]
            .into_iter()
            .find(|turn| shown.is_some_and(|shown| shown.is_like(*turn)));
        let turn = self.formula.or(usual);
        self.field.require(
            self.angle.is_none() || turn.is_some(),
            "is an angle, but it is not clear in which unit the sensor's formula gives it: list its state in \
             `state.angles` or `state.degrees`, or write { angle = \"degrees\", formula = \"radians\" }",
        )?;
        Ok(turn.filter(|_| self.angle.is_some()))
    }

    /// The cell that stands for a value, and a whole turn in such cells.
    pub fn cell(&self, value: &Term, turn: Turn) -> (Term, Turn) {
        let (slope, offset) = self.meaning(turn);
        ((value - number(offset)) * number(slope.recip()), Turn(turn.0 / slope.abs()))
    }
}

pub(super) fn turn(field: &Field) -> Parsed<Turn> {
    field.choice(&[("radians", Turn::RADIANS), ("degrees", Turn::DEGREES)])
}
