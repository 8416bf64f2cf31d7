//! `millman run`, with its rows gathered into arrays.

use std::{collections::HashMap, io};

use millman_cli::{Columns, Findings, Row, Run, TableWriter, records};
use millman_engine::{Target, Time, estimation::Gaussian};
use numpy::PyArray1;
use pyo3::{prelude::*, types::PyDict};
use tokio::sync::oneshot;

use crate::{
    failure,
    memory::{PageToucher, span, with_room},
    scenario::Scenario,
    table::Table,
    waiting::work,
};

/// The index of the empty text among the flags, which most rows have.
const NO_FLAGS: u32 = 0;

/// The rows, one after another.
#[derive(Default)]
struct Arrays {
    nanoseconds: Vec<i64>,
    means: Vec<f64>,
    covariances: Vec<f64>,
    /// The table's numbers that follow the states and their variances. An undefined cost is NaN.
    numbers: Vec<f64>,
    /// Those of all the table's numbers.
    names: Vec<String>,
    /// `None` if there is only one.
    targets: Option<Labels<Target>>,
    flags: Labels<String>,
}

/// A column of few different texts, as each row's index among them.
#[derive(Default)]
struct Labels<T> {
    known: HashMap<T, u32>,
    indices: Vec<u32>,
}

impl<T: std::hash::Hash + Eq + ToString> Labels<T> {
    fn push(&mut self, label: T) {
        let next = self.known.len() as u32;
        self.indices.push(*self.known.entry(label).or_insert(next));
    }

    fn into_python(self, py: Python) -> (Vec<String>, Bound<PyArray1<u32>>) {
        let mut texts = vec![String::new(); self.known.len()];
        self.known.into_iter().for_each(|(label, index)| texts[index as usize] = label.to_string());
        (texts, PyArray1::from_vec(py, self.indices))
    }
}

struct Gatherer {
    columns: Columns,
    arrays: Arrays,
    toucher: Option<PageToucher>,
    /// It is closed if the caller has been interrupted, which ends the run at its next rows.
    done: Option<oneshot::Sender<Arrays>>,
}

impl Gatherer {
    #[inline]
    fn store(&mut self, time: Time, mean: &[f64], covariance: &[f64]) -> io::Result<()> {
        if self.done.as_ref().is_none_or(oneshot::Sender::is_closed) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let Arrays { nanoseconds, means, covariances, flags, .. } = &mut self.arrays;
        if let Some(toucher) = &mut self.toucher {
            toucher.keep_ahead_of(nanoseconds.len(), |rows| {
                let entries = |width: usize| rows.start * width..rows.end * width;
                [
                    span(covariances, entries(covariance.len())),
                    span(means, entries(mean.len())),
                    span(nanoseconds, entries(1)),
                    span(&flags.indices, entries(1)),
                ]
            });
        }
        nanoseconds.push(time.nanos());
        means.extend_from_slice(mean);
        covariances.extend_from_slice(covariance);
        Ok(())
    }
}

impl TableWriter for Gatherer {
    fn write(&mut self, row: &Row) -> io::Result<()> {
        self.store(row.time, &row.mean, row.covariance.as_ref().map_or(&[], |own| own.as_slice()))?;
        let arrays = &mut self.arrays;
        let of_states = row.mean.len() * (1 + usize::from(row.covariance.is_some()));
        if arrays.names.len() > of_states {
            let mut places = 0..;
            self.columns.for_each_number(row, |number| {
                arrays
                    .numbers
                    .extend((places.next() >= Some(of_states)).then(|| number.unwrap_or(f64::NAN)))
            });
        }
        arrays.targets.iter_mut().for_each(|targets| targets.push(row.target.clone()));
        match row.caveats.is_empty() && row.isolated.is_empty() {
            true => arrays.flags.indices.push(NO_FLAGS),
            false => arrays.flags.push(self.columns.flags(row).join(" ")),
        }
        Ok(())
    }

    fn write_plain(&mut self, time: Time, belief: &Gaussian) -> io::Result<()> {
        if self.arrays.names.len() > 2 * belief.mean.len() {
            return self.write(&Row::of_belief(time, belief));
        }
        self.arrays.flags.indices.push(NO_FLAGS);
        self.store(time, &belief.mean, belief.covariance.as_slice())
    }

    fn finish(&mut self) -> io::Result<()> {
        if let Some(done) = self.done.take() {
            done.send(std::mem::take(&mut self.arrays)).ok();
        }
        Ok(())
    }
}

/// `logs` has the tables of some sensors, by their names.
#[pyfunction]
pub fn run<'py>(
    py: Python<'py>,
    scenario: &Scenario,
    arguments: Vec<String>,
    logs: HashMap<String, Py<Table>>,
) -> PyResult<Bound<'py, PyDict>> {
    let (command, scenario) = (Run::parse(&arguments).map_err(failure)?, scenario.0.clone());
    let (done, mut arrays) = oneshot::channel();
    // Without a grid, each reading of the longest table has a row.
    let has_grid = arguments.iter().any(|own| own.starts_with("--every"));
    let rows = logs.values().map(|table| table.get().rows).max().filter(|_| !has_grid).unwrap_or(0);
    let open = move |scenario: &millman_engine::Scenario| {
        Ok(scenario.logs_or(|sensor| {
            logs.get(&scenario.model.sensors()[sensor].name)
                .map(|table| table.get().log(&scenario.sources[sensor].log))
        })?)
    };
    let gather = move |scenario: &millman_engine::Scenario, columns: Columns| {
        let states = scenario.model.declared();
        let arrays = Arrays {
            nanoseconds: with_room(rows),
            means: with_room(rows.saturating_mul(states)),
            covariances: with_room(rows.saturating_mul(states * states)),
            names: columns.names.clone(),
            targets: columns.has_target.then(Labels::default),
            flags: Labels { known: [(String::new(), NO_FLAGS)].into(), indices: with_room(rows) },
            ..Arrays::default()
        };
        let toucher = PageToucher::new(rows, size_of::<f64>() * states * (states + 1));
        Ok(Box::new(Gatherer { columns, arrays, toucher, done: Some(done) })
            as Box<dyn TableWriter>)
    };
    let Findings { notes, scores } =
        work(py, move || command.embedded(scenario, open, gather))?.map_err(failure)?;
    let arrays = arrays.try_recv().map_err(failure)?;

    let result = PyDict::new(py);
    result.set_item("nanoseconds", PyArray1::from_vec(py, arrays.nanoseconds))?;
    for (name, values) in
        [("means", arrays.means), ("covariances", arrays.covariances), ("numbers", arrays.numbers)]
    {
        result.set_item(name, PyArray1::from_vec(py, values))?;
    }
    result.set_item("names", arrays.names)?;
    result.set_item("targets", arrays.targets.map(|targets| targets.into_python(py)))?;
    result.set_item("flags", arrays.flags.into_python(py))?;
    result.set_item("notes", notes)?;
    result.set_item(
        "scores",
        Vec::from_iter(scores.iter().map(|(heading, table)| (heading, records(table).to_string()))),
    )?;
    Ok(result)
}
