//! `millman._native`: what the Python package needs of Rust. `millman/_native.pyi` has its types.

#![cfg(feature = "extension")]

mod center;
mod cores;
mod estimate;
mod filter;
mod memory;
mod node;
mod reading;
mod run;
mod scenario;
mod table;
mod times;
mod waiting;

use std::{ffi::OsString, path::PathBuf};

use pyo3::{create_exception, exceptions::PyException, prelude::*};

create_exception!(
    millman,
    Error,
    PyException,
    "What Millman refuses or cannot do, in the command's own words."
);

/// An [`Error`] with the words that the command would print.
fn failure(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> PyErr {
    Error::new_err(millman_cli::explained(&*error.into()).trim_end().to_owned())
}

#[pyfunction]
fn main(py: Python, line: Vec<OsString>) -> u8 {
    py.detach(|| millman_cli::main(line))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    let python: Option<PathBuf> = module.py().import("sys")?.getattr("executable")?.extract()?;
    millman_cli::start_copies_with(python.unwrap_or_default(), vec!["-m".into(), "millman".into()]);
    module.add("Error", module.py().get_type::<Error>())?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<center::Center>()?;
    module.add_class::<center::Subscription>()?;
    module.add_class::<estimate::Estimate>()?;
    module.add_class::<filter::Filter>()?;
    module.add_class::<node::Node>()?;
    module.add_class::<scenario::Scenario>()?;
    module.add_class::<table::Table>()?;
    module.add_function(wrap_pyfunction!(main, module)?)?;
    module.add_function(wrap_pyfunction!(run::run, module)?)
}
