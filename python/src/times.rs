//! Times as Python has them: seconds, or dates.

use std::time::Duration;

use millman_engine::Time;
use pyo3::{
    exceptions::PyValueError,
    prelude::*,
    types::{PyFloat, PyInt},
};

/// A time, and whether it was given as a date.
pub fn time(given: &Bound<PyAny>) -> PyResult<(Time, bool)> {
    if given.is_instance_of::<PyFloat>() || given.is_instance_of::<PyInt>() {
        return Ok((of_seconds(given.extract()?)?, false));
    }
    let (number, is_date): (Bound<PyAny>, bool) =
        helper(given.py(), "instant")?.call1((given,))?.extract()?;
    Ok((
        if is_date { Time::from_nanos(number.extract()?) } else { of_seconds(number.extract()?)? },
        is_date,
    ))
}

/// The instant that a log with this number's digits would have.
fn of_seconds(seconds: f64) -> PyResult<Time> {
    // Up to here a double is finer than a tenth of a nanosecond.
    if seconds.abs() < 1e5 {
        return Ok(Time::from_seconds(seconds));
    }
    format!("{seconds}").parse().map_err(|_| {
        PyValueError::new_err(format!(
            "the time {seconds:?} is not a number of seconds within 292 years of zero"
        ))
    })
}

/// Seconds or a `timedelta`. `what` names it in an error.
pub fn span(given: &Bound<PyAny>, what: &str) -> PyResult<Duration> {
    let seconds = given
        .extract()
        .or_else(|_| helper(given.py(), "seconds")?.call1((given, what))?.extract::<f64>())?;
    match of_seconds(seconds) {
        Ok(time) if time >= Time::ZERO => Ok(time.since(Time::ZERO)),
        _ => Err(PyValueError::new_err(format!(
            "`{what}` must be zero or more seconds, not {seconds:?}"
        ))),
    }
}

/// Seconds, or a `datetime` in UTC.
pub fn shown(py: Python, time: Time, as_date: bool) -> PyResult<Bound<PyAny>> {
    if as_date {
        helper(py, "date")?.call1((time.nanos(),))
    } else {
        Ok(PyFloat::new(py, time.seconds()).into_any())
    }
}

fn helper<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import("millman._times")?.getattr(name)
}
