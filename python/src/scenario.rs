use std::path::PathBuf;

use millman_simulator::builtin;
use pyo3::prelude::*;

use crate::failure;

#[pyclass(frozen, module = "millman._native")]
pub struct Scenario(pub millman_engine::Scenario);

#[pymethods]
impl Scenario {
    #[new]
    fn new(name: &str, text: &str, folder: PathBuf) -> PyResult<Self> {
        millman_engine::Scenario::parse(name, text, &folder).map(Self).map_err(failure)
    }

    #[staticmethod]
    fn load(path: PathBuf) -> PyResult<Self> {
        builtin::load(&path).map(Self).map_err(failure)
    }

    fn __getnewargs__(&self) -> (&str, &str, PathBuf) {
        (&self.0.name, &self.0.text, self.0.folder.clone())
    }

    fn edited(&self, changes: Vec<(String, Option<String>)>) -> PyResult<Self> {
        self.0.edited(changes).map(Self).map_err(failure)
    }

    #[getter]
    fn states(&self) -> Vec<String> {
        self.0.model.state().names.clone()
    }

    /// Each one's name, and the key of its table.
    #[getter]
    fn sensors(&self) -> Vec<(String, String)> {
        self.0
            .model
            .sensors()
            .iter()
            .enumerate()
            .map(|(index, own)| (own.name.clone(), self.0.key_of(index)))
            .collect()
    }

    fn files(&self) -> Vec<(String, PathBuf)> {
        self.0.files().into_iter().map(|(key, path)| (key, path.into())).collect()
    }

    /// Whether most of these cells are in the `time_format` of the log under a key, such as `sensor.radar`.
    fn is_time_format_of(&self, key: &str, cells: Vec<String>) -> bool {
        let sensor = (0..self.0.sources.len()).find(|&index| self.0.key_of(index) == key);
        let log = sensor.map(|index| &self.0.sources[index].log).or(self.0.truth.as_ref());
        log.is_some_and(|log| log.is_time_format_of(&cells))
    }

    fn implied_columns(&self, sensor: &str) -> PyResult<Vec<String>> {
        self.0.sources[self.0.model.find_sensor(sensor).map_err(failure)?]
            .log
            .implied_columns()
            .map_err(failure)
    }
}

/// The scenario that a path, a name, a dict or a `Scenario` stands for.
pub fn of(given: &Bound<PyAny>) -> PyResult<millman_engine::Scenario> {
    let whole = given.py().import("millman._scenario")?.getattr("Scenario")?.call1((given,))?;
    Ok(whole.getattr("_parsed")?.cast::<Scenario>()?.get().0.clone())
}
