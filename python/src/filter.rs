//! The engine, for a loop in Python.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use millman_engine::{Cost, Engine, Reading, Request, Scenario, Time};
use pyo3::{
    exceptions::PyValueError,
    prelude::*,
    types::{PyBytes, PyTuple},
};
use serde::{Deserialize, Serialize};

use crate::{
    estimate::{Estimate, Names},
    failure,
    reading::{self, Parts},
    scenario, times,
};

/// A Filter that is pickled is made again from all that it was given.
#[derive(Serialize, Deserialize)]
enum Event {
    Reading(usize, Box<Reading>),
    Isolate(String),
    Readmit(String),
}

struct State {
    engine: Engine,
    /// The events so far, in CBOR. `None` if they are not kept.
    journal: Option<Vec<u8>>,
    /// Whether the last time came as a date.
    is_dated: bool,
}

impl State {
    fn apply(&mut self, event: Event) -> Result<(), millman_engine::Error> {
        let length = self.journal.as_ref().map_or(0, Vec::len);
        self.journal.iter_mut().for_each(|journal| drop(ciborium::into_writer(&event, journal)));
        let outcome = match event {
            Event::Reading(sensor, reading) => self.engine.absorb_all([(sensor, *reading)]),
            Event::Isolate(sensor) => self.engine.isolate(&sensor),
            Event::Readmit(sensor) => self.engine.readmit(&sensor),
        };
        outcome
            .inspect_err(|_| self.journal.iter_mut().for_each(|journal| journal.truncate(length)))
    }
}

/// Fuses readings one at a time, in any order. An estimate is the one that they would have given in time order.
///
/// `window` is how many seconds late a reading may be, and how far back estimates can be had: 600 by default. Zero is
/// quickest, for readings that come in order. A pickle holds every reading so far, which takes about 100 bytes each, so
/// a Filter that runs for weeks needs `picklable=False`.
#[pyclass(frozen, module = "millman")]
pub struct Filter {
    scenario: Scenario,
    window: Option<Duration>,
    names: Arc<Names>,
    request: Request,
    state: Mutex<State>,
}

impl Filter {
    /// Works with the GIL released, and then passes on what the nodes have noted.
    fn ask<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut State) -> Result<T, millman_engine::Error> + Send,
    ) -> PyResult<T> {
        let (answer, notes) = self.with_state(py, |state| {
            (work(state), Vec::from_iter(std::iter::from_fn(|| state.engine.poll_note())))
        });
        for note in notes {
            py.import("millman._notes")?.getattr("warn")?.call1((vec![note.to_string()],))?;
        }
        answer.map_err(failure)
    }

    fn with_state<T: Send>(&self, py: Python, work: impl FnOnce(&mut State) -> T + Send) -> T {
        py.detach(|| work(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    /// `None` if it is the usual one.
    fn special_request(
        &self,
        rule: Option<&str>,
        lead: Option<&Bound<PyAny>>,
    ) -> PyResult<Option<Request>> {
        if rule.is_none() && lead.is_none() {
            return Ok(None);
        }
        let mut request = self.request.clone();
        request.rule = rule.map(str::parse).transpose().map_err(failure)?.unwrap_or(request.rule);
        request.lead = lead.map(|own| times::span(own, "lead")).transpose()?.unwrap_or_default();
        Ok(Some(request))
    }

    fn row(
        &self,
        py: Python,
        at: Option<&Bound<PyAny>>,
        target: Option<&str>,
        request: &Request,
    ) -> PyResult<(millman_engine::Row, bool)> {
        let (at, target) = (at.map(times::time).transpose()?, reading::target(target)?);
        self.ask(py, |state| {
            let (time, is_dated) = moment(state, at);
            Ok((state.engine.estimate_at(&target, time, request)?, is_dated))
        })
    }
}

/// The time that was asked for, or else the newest reading's, and whether to show it as a date.
fn moment(state: &State, at: Option<(Time, bool)>) -> (Time, bool) {
    at.unwrap_or((state.engine.time().unwrap_or(state.engine.model().start()), state.is_dated))
}

#[pymethods]
impl Filter {
    #[new]
    #[pyo3(signature = (scenario, window=None, picklable=true))]
    fn new(
        scenario: &Bound<PyAny>,
        window: Option<&Bound<PyAny>>,
        picklable: bool,
    ) -> PyResult<Self> {
        let (scenario, window) =
            (scenario::of(scenario)?, window.map(|own| times::span(own, "window")).transpose()?);
        let engine = window.into_iter().fold(Engine::new(&scenario), Engine::with_window);
        let (names, request) = (Names::of(&scenario).into(), engine.request());
        Ok(Self {
            scenario,
            window,
            names,
            request,
            state: State { engine, journal: picklable.then(Vec::new), is_dated: false }.into(),
        })
    }

    /// Takes a reading of a sensor or an input. `time` is seconds or a datetime, and NaN is a missing value.
    ///
    /// With `[tracks]`, `values` is a scan: a row for each detection. `noise` is this reading's own variances or covariance,
    /// and `known` its known values. After an exception, nothing has changed.
    #[pyo3(signature = (sensor, time, values, *, target=None, noise=None, known=None))]
    fn update(
        &self,
        sensor: &str,
        time: &Bound<PyAny>,
        values: &Bound<PyAny>,
        target: Option<&str>,
        noise: Option<&Bound<PyAny>>,
        known: Option<&Bound<PyAny>>,
    ) -> PyResult<()> {
        let (time, is_dated) = times::time(time)?;
        let (sensor, reading) =
            reading::of(&self.scenario, sensor, time, Parts { values, target, noise, known })?;
        let apply = |state: &mut State| {
            state.apply(Event::Reading(sensor, reading.into())).map(|()| state.is_dated = is_dated)
        };
        self.with_state(values.py(), apply).map_err(failure)
    }

    /// The estimate from the readings up to a time, or the newest one, for that time plus `lead`.
    #[pyo3(signature = (at=None, *, target=None, rule=None, lead=None))]
    fn estimate(
        &self,
        py: Python,
        at: Option<&Bound<PyAny>>,
        target: Option<&str>,
        rule: Option<&str>,
        lead: Option<&Bound<PyAny>>,
    ) -> PyResult<Estimate> {
        let (row, is_dated) = self.row(
            py,
            at,
            target,
            self.special_request(rule, lead)?.as_ref().unwrap_or(&self.request),
        )?;
        Ok(Estimate::of_filter(row, &self.names, is_dated))
    }

    /// The estimate for `lead` after the newest reading.
    #[pyo3(signature = (lead, *, target=None, rule=None))]
    fn predict(
        &self,
        lead: &Bound<PyAny>,
        target: Option<&str>,
        rule: Option<&str>,
    ) -> PyResult<Estimate> {
        self.estimate(lead.py(), None, target, rule, Some(lead))
    }

    /// The mean and the variance of a formula in the states, such as `hypot(x, y)`. They are NaN where it is undefined.
    #[pyo3(signature = (formula, *, target=None, rule=None, lead=None))]
    fn cost(
        &self,
        py: Python,
        formula: &str,
        target: Option<&str>,
        rule: Option<&str>,
        lead: Option<&Bound<PyAny>>,
    ) -> PyResult<(f64, f64)> {
        let mut request = self.special_request(rule, lead)?.unwrap_or_else(|| self.request.clone());
        let parsed = self
            .scenario
            .formula(formula)
            .map_err(|why| failure(format!("the formula `{formula}` is wrong: {why}")))?;
        request.costs = vec![Cost::new("cost", &parsed).map_err(failure)?];
        let value = self.row(py, None, target, &request)?.0.estimate.costs.pop().flatten();
        Ok(value.map_or((f64::NAN, f64::NAN), |own| (own.mean, own.variance.unwrap_or(f64::NAN))))
    }

    /// The estimate of each target or track, in the order of their names.
    #[pyo3(signature = (at=None, *, rule=None, lead=None))]
    fn estimates(
        &self,
        py: Python,
        at: Option<&Bound<PyAny>>,
        rule: Option<&str>,
        lead: Option<&Bound<PyAny>>,
    ) -> PyResult<Vec<Estimate>> {
        let (at, special) = (at.map(times::time).transpose()?, self.special_request(rule, lead)?);
        let (request, model) = (special.as_ref().unwrap_or(&self.request), &self.scenario.model);
        self.ask(py, |state| {
            let ((time, is_dated), engine) = (moment(state, at), &mut state.engine);
            let rows = match model.tracking() {
                Some(_) => engine.tracks_at(time, request)?,
                None => {
                    let targets = if model.has_many_targets() {
                        engine.targets()
                    } else {
                        vec![Default::default()]
                    };
                    let rows = targets
                        .into_iter()
                        .map(|target| engine.estimate_at(&target, time, request));
                    rows.filter(|row| !row.as_ref().is_err_and(|why| why.is_absence(request)))
                        .collect::<Result<_, _>>()?
                }
            };
            Ok(rows
                .into_iter()
                .map(|row| Estimate::of_filter(row, &self.names, is_dated))
                .collect())
        })
    }

    /// Leaves a sensor out from the newest reading on, until it is readmitted.
    fn isolate(&self, py: Python, sensor: String) -> PyResult<()> {
        self.ask(py, |state| state.apply(Event::Isolate(sensor)))
    }

    /// Takes a sensor back. If it is faulty, it is isolated again.
    fn readmit(&self, py: Python, sensor: String) -> PyResult<()> {
        self.ask(py, |state| state.apply(Event::Readmit(sensor)))
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
        let (py, own) = (this.py(), this.get());
        let (journal, is_dated) =
            own.with_state(py, |state| (state.journal.clone(), state.is_dated));
        let journal = journal
            .ok_or_else(|| PyValueError::new_err("this Filter was made with `picklable=False`"))?;
        let arguments =
            (scenario::Scenario(own.scenario.clone()), own.window.map(|own| own.as_secs_f64()));
        (this.get_type(), arguments, (PyBytes::new(py, &journal), is_dated)).into_pyobject(py)
    }

    fn __setstate__(
        &self,
        py: Python,
        saved: (pyo3::pybacked::PyBackedBytes, bool),
    ) -> PyResult<()> {
        self.with_state(py, |state| {
            let mut rest = &saved.0[..];
            while !rest.is_empty() {
                let event = ciborium::from_reader(&mut rest)
                    .map_err(|why| failure(format!("the pickle is damaged: {why}")))?;
                state.apply(event).map_err(failure)?;
            }
            // Those have been given before.
            std::iter::from_fn(|| state.engine.poll_note()).for_each(drop);
            state.is_dated = saved.1;
            Ok(())
        })
    }
}
