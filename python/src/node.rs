//! A sensor's node in this process. It is the command's own, with another source.

use std::path::PathBuf;

use millman_engine::{Scenario, node::Settings};
use millman_node::{ChannelSource, Given, Options};
use millman_proto::transport::unix_now;
use pyo3::prelude::*;
use tokio::sync::{Mutex, mpsc, oneshot, watch};

use crate::{
    center::remote,
    failure,
    reading::{self, Parts},
    scenario, times,
    waiting::{runtime, wait},
};

/// Readings that may wait for the node before `send` does.
const QUEUE: usize = 256;

/// A sensor's node, which filters its readings and sends them to a center. Use it in a `with` block.
///
/// `center` and `tls` are as for `Center`. With a `data` folder it keeps its reports through a crash, as the command does.
/// With `replay`, the readings are a recording: those that an earlier run has had are passed over.
#[pyclass(frozen, module = "millman")]
pub struct Node {
    scenario: Scenario,
    sensor: String,
    /// `None` once it is closed.
    given: Mutex<Option<mpsc::Sender<Given>>>,
    stop: watch::Sender<bool>,
    /// How it has ended, once it has.
    ending: watch::Receiver<Option<Result<(), String>>>,
}

impl Node {
    async fn ended(&self) -> Result<(), String> {
        let mut ending = self.ending.clone();
        let ending = ending.wait_for(Option::is_some).await.ok().and_then(|own| own.clone());
        ending.unwrap_or(Err("the node has broken down".into()))
    }

    /// Why it takes nothing more.
    async fn refusal(&self) -> String {
        self.ended().await.err().unwrap_or("the node is closed".into())
    }

    async fn give(&self, given: Given) -> Result<(), String> {
        let sender = self.given.lock().await.clone().ok_or("the node is closed")?;
        if sender.send(given).await.is_ok() { Ok(()) } else { Err(self.refusal().await) }
    }
}

#[pymethods]
impl Node {
    #[new]
    #[pyo3(signature = (scenario, sensor, center=None, *, data=None, tls=None, replay=false))]
    fn new(
        scenario: &Bound<PyAny>,
        sensor: String,
        center: Option<&Bound<PyAny>>,
        data: Option<PathBuf>,
        tls: Option<PathBuf>,
        replay: bool,
    ) -> PyResult<Self> {
        let (address, tls): (String, _) = scenario
            .py()
            .import("millman._center")?
            .getattr("where")?
            .call1((center, tls))?
            .extract()?;
        let (scenario, usual) = (scenario::of(scenario)?, Settings::default());
        let ((sender, given), (stop, stopped), (ended, ending)) =
            (mpsc::channel(QUEUE), watch::channel(false), watch::channel(None));
        let options = Options {
            sensor: scenario.model.find_sensor(&sensor).map_err(failure)?,
            source: Box::new(ChannelSource { given, is_replay: replay }),
            center: remote(&address, tls)?,
            data,
            outbox: (usual.outbox, usual.outage),
        };
        millman_cli::start_logging_at("warn");
        let (own, runtime) = (scenario.clone(), runtime()?);
        std::thread::Builder::new().spawn(move || {
            let outcome = runtime.block_on(millman_node::run(&own, options, stopped));
            ended.send_replace(Some(outcome.map_err(|error| error.to_string())));
        })?;
        Ok(Self { scenario, sensor, given: Some(sender).into(), stop, ending })
    }

    /// Gives it a reading, as `Filter.update` takes one. The time is by default now. It does not wait for the center.
    #[pyo3(signature = (values, time=None, *, target=None, noise=None, known=None))]
    fn send(
        &self,
        values: &Bound<PyAny>,
        time: Option<&Bound<PyAny>>,
        target: Option<&str>,
        noise: Option<&Bound<PyAny>>,
        known: Option<&Bound<PyAny>>,
    ) -> PyResult<()> {
        let time = time.map(times::time).transpose()?.map_or_else(unix_now, |(time, _)| time);
        let (_, reading) = reading::of(
            &self.scenario,
            &self.sensor,
            time,
            Parts { values, target, noise, known },
        )?;
        wait(values.py(), self.give(Given::Reading(reading.into())))?.map_err(failure)
    }

    /// Waits until no reading so far can be lost: they are in its `data` folder, or with none at the center.
    fn flush(&self, py: Python) -> PyResult<()> {
        let (receipt, safe) = oneshot::channel();
        let flush = async {
            self.give(Given::Receipt(receipt)).await?;
            if safe.await.is_ok() { Ok(()) } else { Err(self.refusal().await) }
        };
        wait(py, flush)?.map_err(failure)
    }

    /// Ends it once the center has everything. Without `wait` it ends within seconds, and leaves the rest in `data`.
    #[pyo3(signature = (*, wait=true))]
    fn close(&self, py: Python, wait: bool) -> PyResult<()> {
        let close = async {
            if !wait {
                // With no disk, nothing is safe while the center is away.
                let (receipt, safe) = oneshot::channel();
                let flush = async { (self.give(Given::Receipt(receipt)).await, safe.await) };
                drop(tokio::time::timeout(std::time::Duration::from_secs(1), flush).await);
                self.stop.send_replace(true);
            }
            self.given.lock().await.take();
            self.ended().await
        };
        crate::waiting::wait(py, close)?.map_err(failure)
    }

    fn __enter__(this: Bound<Self>) -> Bound<Self> {
        this
    }

    fn __exit__(
        &self,
        kind: &Bound<PyAny>,
        _value: &Bound<PyAny>,
        _traceback: &Bound<PyAny>,
    ) -> PyResult<()> {
        // The exception that is on its way says more than one from here would.
        self.close(kind.py(), kind.is_none())
            .or_else(|error| if kind.is_none() { Err(error) } else { Ok(()) })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop.send_replace(true);
    }
}
