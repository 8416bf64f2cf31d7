//! From Python's arguments to a reading.

use millman_engine::{
    Detection, Matrix, Reading, Scenario, Target, Time, Vector, scenario::composed,
};
use numpy::{AllowTypeChange, PyArrayLikeDyn, PyReadonlyArray1, ndarray::Axis};
use pyo3::{
    exceptions::{PyTypeError, PyValueError},
    prelude::*,
    types::PyFloat,
};

use crate::failure;

/// What a caller may say beside a reading's time.
pub struct Parts<'a, 'py> {
    /// With `[tracks]`, one row for each detection.
    pub values: &'a Bound<'py, PyAny>,
    pub target: Option<&'a str>,
    /// Variances, or a covariance.
    pub noise: Option<&'a Bound<'py, PyAny>>,
    pub known: Option<&'a Bound<'py, PyAny>>,
}

pub fn target(name: Option<&str>) -> PyResult<Target> {
    let target = name
        .unwrap_or_default()
        .parse()
        .map_err(|why| PyValueError::new_err(format!("`target` is wrong: {why}")))?;
    Ok(composed(&target))
}

/// The sensor's index, and its reading.
pub fn of(scenario: &Scenario, name: &str, time: Time, parts: Parts) -> PyResult<(usize, Reading)> {
    let index = scenario.model.find_sensor(name).map_err(failure)?;
    let (sensor, what) =
        (&scenario.model.sensors()[index], |part: &str| format!("`{part}` of sensor `{name}`"));
    let size = sensor.size();
    let mut reading = match scenario.model.tracking() {
        Some(_) => Reading::of_scan(
            time,
            rows(parts.values, None, size, &|| what("values"))?.into_iter().map(Detection::new),
        ),
        None => Reading::new(time, vector(parts.values, size, &|| what("values"))?),
    };
    scenario.sources[index].log.mark_missing(&mut reading);
    reading.target = target(parts.target)?;
    match (parts.known, sensor.known.len()) {
        (Some(known), count) => {
            reading = reading.with_known(vector(known, count, &|| what("known"))?)
        }
        (None, 0) => {}
        (None, _) => {
            return Err(PyTypeError::new_err(format!(
                "sensor `{name}` needs `known`: {}",
                sensor.known.join(", ")
            )));
        }
    }
    match parts.noise {
        Some(_) if reading.scan.is_some() => {
            return Err(PyTypeError::new_err("a scan cannot have its own `noise`"));
        }
        Some(noise) if array(noise, &|| what("noise"))?.as_array().ndim() == 2 => {
            let rows = rows(noise, Some(size), size, &|| what("noise"))?;
            reading.covariance = Some(Matrix::from_fn(size, size, |i, j| rows[i][j]).into());
        }
        Some(noise) => {
            let same = noise
                .extract()
                .ok()
                .filter(|_| !noise.hasattr("__len__").unwrap_or(true))
                .map(|own: f64| std::iter::repeat_n(own, size).collect());
            reading.variances =
                Some(same.map_or_else(|| vector(noise, size, &|| what("noise")), Ok)?.into());
        }
        None => {}
    }
    Ok((index, reading))
}

fn array<'py>(
    given: &Bound<'py, PyAny>,
    what: &dyn Fn() -> String,
) -> PyResult<PyArrayLikeDyn<'py, f64, AllowTypeChange>> {
    let wrong = || {
        PyTypeError::new_err(format!(
            "{} must be numbers, not {:.60}",
            what(),
            format!("{given:?}")
        ))
    };
    // numpy would take None for NaN, and a text for its number.
    let is_other = given.is_none() || given.is_instance_of::<pyo3::types::PyString>();
    given.extract().ok().filter(|_| !is_other).ok_or_else(wrong)
}

/// A number will do for one, and so will a column.
fn vector(given: &Bound<PyAny>, size: usize, what: &dyn Fn() -> String) -> PyResult<Vector> {
    if let Ok(number) = given.cast::<PyFloat>()
        && size == 1
    {
        return Ok([number.value()].into());
    }
    if let Ok(plain) = given.extract::<PyReadonlyArray1<f64>>()
        && plain.as_array().len() == size
    {
        return Ok(plain.as_array().iter().copied().collect());
    }
    let array = array(given, what)?;
    let view = array.as_array();
    match view.len() == size && view.shape().iter().filter(|&&length| length > 1).count() <= 1 {
        true => Ok(view.iter().copied().collect()),
        false => Err(PyValueError::new_err(format!(
            "{} must have the shape [{size}], not {:?}",
            what(),
            view.shape()
        ))),
    }
}

fn rows(
    given: &Bound<PyAny>,
    count: Option<usize>,
    size: usize,
    what: &dyn Fn() -> String,
) -> PyResult<Vec<Vector>> {
    let array = array(given, what)?;
    let view = array.as_array();
    match *view.shape() {
        [0] if count.is_none() => Ok(Vec::new()),
        [_] if size == 1 && count.is_none() => {
            Ok(view.iter().map(|&value| [value].into()).collect())
        }
        [length, width] if width == size && count.is_none_or(|count| count == length) => {
            Ok(view.axis_iter(Axis(0)).map(|row| row.iter().copied().collect()).collect())
        }
        ref shape => {
            let count = count.map_or("detections".into(), |count| count.to_string());
            Err(PyValueError::new_err(format!(
                "{} must have the shape [{count}, {size}], not {shape:?}",
                what()
            )))
        }
    }
}
