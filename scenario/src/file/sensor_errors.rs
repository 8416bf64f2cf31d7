//! A sensor's `offset`, `scale_error` and `lag`.

use std::collections::BTreeMap;

use millman_estimation::{ErrorKind, SlowError, Vector};

use super::field::{Field, Parsed, Table};

/// The longest lag, in seconds.
const LAG: f64 = 1e9;

/// Those that a table has, for a reading of this size.
pub(super) fn read(table: &Table, size: usize) -> Parsed<BTreeMap<ErrorKind, SlowError>> {
    let mut errors = BTreeMap::new();
    for kind in [ErrorKind::Offset, ErrorKind::Scale, ErrorKind::Lag] {
        let Some(field) = table.get(kind.key()) else { continue };
        let error = slow_error(&field, (kind != ErrorKind::Lag).then_some(size))?;
        field.require(
            kind != ErrorKind::Lag || error.mean[0].abs() <= LAG,
            format!("must be within ±{LAG:e} seconds"),
        )?;
        field.require(
            kind != ErrorKind::Scale || error.mean.iter().all(|&mean| mean > -1.0),
            "must be above -1: 0.02 reads 2% too much, and -0.02 reads 2% too little",
        )?;
        errors.insert(kind, error);
    }
    Ok(errors)
}

/// A known value, or a table. Without a size there is just one number.
fn slow_error(field: &Field, size: Option<usize>) -> Parsed<SlowError> {
    let numbers = |field: &Field, read: &dyn Fn(&Field) -> Parsed<f64>| match size {
        Some(size) => {
            Ok(Vector::from_iter(field.one_per(size, "component of the reading", read)?))
        }
        None => Ok([read(field)?].into()),
    };
    let (means, zeros) =
        (|field: &Field| numbers(field, &|item| item.number()), Vector::zeros(size.unwrap_or(1)));
    if field.entries().is_err() {
        return Ok(SlowError::new(means(field)?, zeros));
    }
    let table = field.table(&["mean", "variance", "time_constant"])?;
    let variance = table.optional("variance", |field| numbers(field, &|item| item.variance()))?;
    if variance.is_none() {
        table.forbid(&["time_constant"], "needs `variance`")?;
    }
    let mean = table.optional("mean", means)?.unwrap_or(zeros.clone());
    let mut error = SlowError::new(mean, variance.unwrap_or(zeros));
    error.time_constant = table.optional("time_constant", |field| {
        field.number_where(|seconds| seconds >= 1e-6, "at least 1e-6 seconds")
    })?;
    Ok(error)
}
