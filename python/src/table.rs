//! Columns in memory as the text of a log, so that they are read just as a file is.

use numpy::PyReadonlyArray1;
use pyo3::{prelude::*, types::PyBytes};

#[derive(FromPyObject)]
pub enum Column<'py> {
    Floats(PyReadonlyArray1<'py, f64>),
    Integers(PyReadonlyArray1<'py, i64>),
    Texts(Vec<String>),
}

/// A copy that needs no GIL.
enum Cells {
    Floats(Vec<f64>),
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

#[pyfunction]
pub fn csv<'py>(
    py: Python<'py>,
    names: Vec<String>,
    columns: Vec<Column>,
    rows: usize,
) -> Bound<'py, PyBytes> {
    let columns = Vec::from_iter(columns.into_iter().map(|column| match column {
        Column::Floats(own) => Cells::Floats(own.as_array().to_vec()),
        Column::Integers(own) => Cells::Integers(own.as_array().to_vec()),
        Column::Texts(own) => Cells::Texts(own),
    }));
    let text = py.detach(|| {
        let mut text = Vec::from_iter(names.iter().map(|name| quoted(name))).join(",").into_bytes();
        for row in 0..rows {
            for (index, column) in columns.iter().enumerate() {
                text.push(if index == 0 { b'\n' } else { b',' });
                // JSON's numbers are the shortest that read back to the same double, and its NaN is a missing value.
                match column {
                    Cells::Floats(own) if own.get(row).is_some_and(|own| own.is_infinite()) => {
                        text.extend(b"inf")
                    }
                    Cells::Floats(own) => drop(serde_json::to_writer(&mut text, &own.get(row))),
                    Cells::Integers(own) => drop(serde_json::to_writer(&mut text, &own.get(row))),
                    Cells::Texts(own) => {
                        text.extend(quoted(own.get(row).map_or("", String::as_str)).bytes())
                    }
                }
            }
        }
        text
    });
    PyBytes::new(py, &text)
}

fn quoted(text: &str) -> String {
    let text = text.replace(['\n', '\r'], " ");
    let is_plain = !text.contains([',', '"', '#', '%', '/']);
    if is_plain { text } else { format!("\"{}\"", text.replace('"', "\"\"")) }
}
