//! Matrices and noises, in the three ways that they can be written.

use millman_estimation::{Formula, Matrix, MatrixNoise, Noise, TimeMatrix, limits};

use super::field::{Field, Parsed, Table};
use crate::Disturbance;

/// A size that the rest of the scenario fixes, and what it counts.
pub(super) type Size = (usize, &'static str);

/// Reads a list of rows, a diagonal or a number. A size of `None` is free.
pub(super) fn matrix(
    field: &Field,
    rows: Option<Size>,
    columns: Option<Size>,
) -> Parsed<TimeMatrix> {
    let entry = |field: &Field| field.formula(&[]);
    let items = if field.is_list() {
        field.list()?
    } else {
        vec![field.clone(); rows.or(columns).map_or(1, |size| size.0)]
    };
    let most = limits::STATES.max(limits::READING_SIZE);
    field.require(
        (1..=most).contains(&items.len()),
        format!("needs 1 to {most} rows, not {}", items.len()),
    )?;
    let (matrix, form) = if items[0].is_list() {
        let entries: Vec<_> = items.iter().map(|row| row.each(entry)).collect::<Parsed<_>>()?;
        let width = entries[0].len();
        field.require(
            (1..=most).contains(&width),
            format!("needs 1 to {most} columns, not {width}"),
        )?;
        for (row, item) in entries.iter().zip(&items) {
            item.require(
                row.len() == width,
                format!("has a row of {} entries after one of {width}", row.len()),
            )?;
        }
        (TimeMatrix::from_fn(entries.len(), width, |i, j| entries[i][j].clone()), "")
    } else {
        let diagonal: Vec<_> = items.iter().map(entry).collect::<Parsed<_>>()?;
        let at = |i: usize, j| if i == j { diagonal[i].clone() } else { Formula::Number(0.0) };
        (
            TimeMatrix::from_fn(items.len(), items.len(), at),
            if field.is_list() { " (a flat list is a diagonal)" } else { "" },
        )
    };
    let (height, width) = matrix.shape();
    let wanted = (rows.map_or(height, |size| size.0), columns.map_or(width, |size| size.0));
    let reason = match (rows, columns) {
        (Some((count, what)), _) if count != height => format!("one row per {what}"),
        (_, Some((count, what))) if count != width => format!("one column per {what}"),
        _ => return Ok(matrix),
    };
    Err(field.problem(format!(
        "is {height}×{width}{form}, but must be {}×{}: {reason}",
        wanted.0, wanted.1
    )))
}

/// A matrix that is a covariance, at t = 0 at least.
pub(super) fn covariance(field: &Field, size: Size) -> Parsed<TimeMatrix> {
    let matrix = matrix(field, Some(size), Some(size))?;
    let first = matrix.at(0.0);
    // A formula such as 1/t is fine for a sensor that never reads at the start.
    if first.is_in_range() {
        first
            .check_covariance()
            .map_err(|why| field.problem(format!("is not a covariance: it {why}")))?;
    }
    Ok(matrix)
}

/// A covariance whose formulas are taken at t = 0.
pub(super) fn fixed_covariance(field: &Field, size: Size) -> Parsed<Matrix> {
    let matrix = covariance(field, size)?.at(0.0).into_owned();
    field.require(matrix.is_in_range(), "is undefined at t = 0")?;
    Ok(matrix.symmetrized())
}

/// A covariance that may not depend on t.
pub(super) fn constant_covariance(field: &Field, size: Size) -> Parsed<Matrix> {
    field.require(covariance(field, size)?.is_constant(), "cannot depend on t")?;
    fixed_covariance(field, size)
}

/// The `noise_gain` and `noise` of a table. A bounded estimator knows only the gain.
pub(super) fn noise(
    table: &Table,
    size: Size,
    gain: Option<Matrix>,
    bounded: bool,
) -> Parsed<Noise> {
    let given = table.optional("noise_gain", |field| matrix(field, Some(size), None))?;
    let what = if given.is_some() {
        "column of `noise_gain`"
    } else if gain.is_some() {
        "noise of this model"
    } else {
        size.1
    };
    let gain = given.unwrap_or_else(|| gain.unwrap_or_else(|| Matrix::identity(size.0)).into());
    let sources = gain.shape().1;
    let source =
        table.optional("noise", |field| covariance(field, (sources, what)))?.filter(|_| !bounded);
    let source =
        source.unwrap_or_else(|| Matrix::identity(sources).scaled(f64::from(bounded)).into());
    Noise::new(gain, source).ok_or_else(|| table.problem("has a noise that does not fit its gain"))
}

pub(super) fn matrix_noise(table: &Table, rows: Size, states: usize) -> Parsed<Vec<MatrixNoise>> {
    table.each("matrix_noise", |term| {
        let term = term.table(&["matrix", "variance"])?;
        let variance = term.need("variance")?;
        if !variance.formula(&[])?.uses_time() {
            variance.variance()?;
        }
        let matrix = matrix(&term.need("matrix")?, Some(rows), Some((states, "state")))?;
        Ok(MatrixNoise::new(matrix, variance.formula(&[])?))
    })
}

/// The `disturbance` of a table. For a bounded estimator, `noise` can only mean this too.
pub(super) fn disturbance(
    table: &Table,
    noise: &Noise,
    states: &[String],
    bounded: bool,
) -> Parsed<Option<Disturbance>> {
    let size = (noise.gain().shape().1, "component of the noise");
    let gaussian = |field: &Field| fixed_covariance(field, size).map(Disturbance::Gaussian);
    let Some(field) = table.get("disturbance") else {
        return if bounded { table.optional("noise", gaussian) } else { Ok(None) };
    };
    const KINDS: [&str; 3] = ["gaussian", "uniform", "formulas"];
    let (kind, field) = field.table(&KINDS)?.one_of(&KINDS)?;
    Ok(Some(match kind {
        "gaussian" => gaussian(&field)?,
        "uniform" => Disturbance::Uniform(intervals(&field, size)?),
        _ => {
            let variables = Disturbance::variables(states);
            Disturbance::Formulas(
                field.one_per(size.0, size.1, |formula| formula.formula(&variables))?,
            )
        }
    }))
}

pub(super) fn interval(field: &Field) -> Parsed<(f64, f64)> {
    match field.each(Field::number)?[..] {
        [low, high] if low <= high => Ok((low, high)),
        _ => Err(field.problem("must be [low, high]")),
    }
}

/// One [low, high] for each of some axes, or one for them all.
pub(super) fn intervals(field: &Field, (count, what): Size) -> Parsed<Vec<(f64, f64)>> {
    match field.list()?.first().is_some_and(Field::is_list) {
        true => field.one_per(count, what, interval),
        false => Ok(vec![interval(field)?; count]),
    }
}
