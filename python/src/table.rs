//! Columns in memory, which are read just as a file of them is.

use std::sync::Arc;

use millman_engine::scenario::{InMemory, LogSpec, Numbers};
use numpy::{Element, PyReadonlyArray1};
use pyo3::{prelude::*, types::PyBytes};

use crate::memory::with_touched_room;

/// Below this, a whole number has the same digits as a double.
const LARGEST_WHOLE: u64 = 1 << 53;

#[derive(FromPyObject)]
pub enum Column<'py> {
    Floats(PyReadonlyArray1<'py, f64>),
    Integers(PyReadonlyArray1<'py, i64>),
    Texts(Vec<String>),
}

/// A copy that needs no GIL.
enum Cells {
    Floats(Arc<Vec<f64>>),
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

#[pyclass(frozen, module = "millman._native")]
pub struct Table {
    /// A line of CSV.
    header: String,
    columns: Vec<Cells>,
    pub rows: usize,
}

#[pymethods]
impl Table {
    #[new]
    fn new(names: Vec<String>, columns: Vec<Column>, rows: usize) -> Self {
        let columns = Vec::from_iter(columns.into_iter().map(|column| match column {
            Column::Floats(own) => Cells::Floats(copy(own).into()),
            Column::Integers(own) => Cells::Integers(copy(own)),
            Column::Texts(own) => Cells::Texts(own),
        }));
        Self {
            header: Vec::from_iter(names.iter().map(|name| quoted(name))).join(","),
            columns,
            rows,
        }
    }

    fn csv<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &py.detach(|| self.text()))
    }
}

impl Table {
    /// As numbers if it has nothing else, and otherwise as text.
    pub fn log(&self, spec: &LogSpec) -> InMemory {
        // Whole numbers may be names or dates, and 7.0 is another name than 7.
        let has_names = spec.target_column.is_some()
            || !spec.known_columns.is_empty()
            || spec.time_format.is_some();
        let numbers = |column: &Cells| match column {
            Cells::Floats(own) => Some(own.clone()),
            Cells::Integers(own)
                if !has_names && own.iter().all(|value| value.unsigned_abs() < LARGEST_WHOLE) =>
            {
                Some(Vec::from_iter(own.iter().map(|&value| value as f64)).into())
            }
            Cells::Integers(_) | Cells::Texts(_) => None,
        };

        let columns = self.columns.iter().map(numbers).collect::<Option<Vec<_>>>();
        let numbers = columns.and_then(|columns| Numbers::new(self.header.clone(), columns));
        numbers.map_or_else(|| InMemory::Text(self.text()), InMemory::Numbers)
    }

    fn text(&self) -> Vec<u8> {
        let mut text = self.header.clone().into_bytes();
        for row in 0..self.rows {
            for (index, column) in self.columns.iter().enumerate() {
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
    }
}

fn copy<T: Element + Copy>(column: PyReadonlyArray1<T>) -> Vec<T> {
    let column = column.as_array();
    let mut values = with_touched_room(column.len());
    values.extend((0..column.len()).map(|row| column[row]));
    values
}

fn quoted(text: &str) -> String {
    let text = text.replace(['\n', '\r'], " ");
    let is_plain = !text.contains([',', '"', '#', '%', '/']);
    if is_plain { text } else { format!("\"{}\"", text.replace('"', "\"\"")) }
}
