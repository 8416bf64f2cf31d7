//! One estimate, from a filter or from a center.

use std::sync::Arc;

use millman_cli::Row;
use millman_engine::Scenario;
use millman_proto::v1;
use millman_workbench::figure::plus_minus;
use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::{prelude::*, types::PyDict};

use crate::times;

/// What the parts of an estimate are called.
pub struct Names {
    states: Vec<String>,
    costs: Vec<String>,
    sensors: Vec<String>,
    modes: Vec<String>,
    frame: Option<millman_engine::scenario::Frame>,
}

impl Names {
    pub fn of(scenario: &Scenario) -> Self {
        Self {
            states: scenario.model.state().names.clone(),
            costs: scenario.costs.iter().map(|own| own.name().into()).collect(),
            sensors: scenario.model.sensors().iter().map(|own| own.name.clone()).collect(),
            modes: scenario.model.modes().iter().map(|own| own.name.clone()).collect(),
            frame: scenario.frame.clone(),
        }
    }
}

/// One target's estimate for one time. `estimate["x_var"]` gives any column of the command's table.
#[pyclass(frozen, module = "millman")]
pub struct Estimate {
    row: Row,
    names: Arc<Names>,
    /// Whether its time is shown as a date.
    is_dated: bool,
    /// The latitude and the longitude, if a center has given them.
    place: Option<(f64, f64)>,
    /// From a center: whether no late reading can change it.
    #[pyo3(get)]
    settled: Option<bool>,
    /// From a center: whether its newest reading is old.
    #[pyo3(get)]
    stale: bool,
}

impl Estimate {
    pub fn of_filter(row: millman_engine::Row, names: &Arc<Names>, is_dated: bool) -> Self {
        Self {
            row: row.into(),
            names: names.clone(),
            is_dated,
            place: None,
            settled: None,
            stale: false,
        }
    }

    pub fn of_center(own: v1::Estimate, is_dated: bool) -> Self {
        let names = Names {
            states: own.names.clone(),
            costs: own.costs.iter().map(|own| own.name.clone()).collect(),
            sensors: own.nodes.iter().map(|own| own.name.clone()).collect(),
            modes: own.modes.iter().map(|own| own.name.clone()).collect(),
            frame: None,
        };
        let (place, settled, stale) =
            (own.latitude.zip(own.longitude), Some(own.settled), own.stale);
        Self { row: own.into(), names: names.into(), is_dated, place, settled, stale }
    }
}

#[pymethods]
impl Estimate {
    /// Seconds, or a datetime in UTC if times came as those.
    #[getter]
    fn time<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        times::shown(py, self.row.time, self.is_dated)
    }

    /// The time, exactly.
    #[getter]
    fn nanoseconds(&self) -> i64 {
        self.row.time.nanos()
    }

    /// Its name, if there are many.
    #[getter]
    fn target(&self) -> Option<&str> {
        Some(self.row.target.as_str()).filter(|name| !name.is_empty())
    }

    /// The names of the mean's entries.
    #[getter]
    fn states(&self) -> Vec<String> {
        self.names.states.clone()
    }

    #[getter]
    fn mean<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, &self.row.mean)
    }

    /// Bounded estimators have None.
    #[getter]
    fn covariance<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray2<f64>>>> {
        let square = |matrix: &millman_engine::Matrix| {
            PyArray1::from_iter(
                py,
                (0..matrix.rows()).flat_map(|row| matrix.row(row).iter().copied()),
            )
            .reshape([matrix.rows(); 2])
        };
        self.row.covariance.as_ref().map(square).transpose()
    }

    /// The probability that a track is real.
    #[getter]
    fn existence(&self) -> Option<f64> {
        self.row.existence
    }

    /// Reasons for doubt, from each code to its message. It is empty if there is none.
    #[getter]
    fn caveats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        pyo3::types::IntoPyDict::into_py_dict(self.row.caveats.clone(), py)
    }

    /// The sensors that are left out.
    #[getter]
    fn isolated(&self) -> Vec<String> {
        self.row
            .isolated
            .iter()
            .filter_map(|&sensor| self.names.sensors.get(sensor).cloned())
            .collect()
    }

    /// A row of the command's table.
    fn to_dict<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (row, names, columns) = (&self.row, &*self.names, PyDict::new(py));
        columns.set_item("time", self.time(py)?)?;
        self.target().map(|name| columns.set_item("target", name)).transpose()?;
        for (name, (mean, variance)) in
            names.states.iter().chain(&names.costs).zip(row.quantities())
        {
            columns.set_item(name, mean.unwrap_or(f64::NAN))?;
            if row.covariance.is_some() {
                columns.set_item(format!("{name}_var"), variance.unwrap_or(f64::NAN))?;
            }
        }
        if let Some((latitude, longitude)) =
            self.place.or(names.frame.as_ref().map(|own| own.to_geodetic(&row.mean)))
        {
            columns.set_item("latitude", latitude)?;
            columns.set_item("longitude", longitude)?;
        }
        row.existence.map(|own| columns.set_item("existence", own)).transpose()?;
        for (name, probability) in names.modes.iter().zip(&row.modes) {
            columns.set_item(format!("{name}_probability"), probability)?;
        }
        let isolated = self.isolated().into_iter().map(|name| format!("isolated:{name}"));
        let mut flags =
            Vec::from_iter(row.caveats.iter().map(|(code, _)| code.clone()).chain(isolated));
        flags.dedup();
        columns.set_item("flags", flags.join(" "))?;
        Ok(columns)
    }

    fn __getitem__<'py>(&self, py: Python<'py>, column: &str) -> PyResult<Bound<'py, PyAny>> {
        self.to_dict(py)?.as_any().get_item(column)
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let quantity = |(name, (mean, variance)): (&String, (Option<f64>, Option<f64>))| {
            format!("{name} = {}", plus_minus(mean, variance.map(f64::sqrt)))
        };
        let quantities = self
            .names
            .states
            .iter()
            .chain(&self.names.costs)
            .zip(self.row.quantities())
            .map(quantity);
        let doubts = self.row.caveats.iter().map(|(code, _)| code.clone());
        let whose = self.target().map_or(String::new(), |name| format!(" of {name}"));
        Ok(format!(
            "<Estimate{whose} at {}: {}>",
            self.time(py)?,
            Vec::from_iter(quantities.chain(doubts)).join(", ")
        ))
    }
}
