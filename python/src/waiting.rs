//! Waiting with the GIL released, in a way that Ctrl-C can end.

use std::{
    pin::pin,
    sync::{
        OnceLock,
        mpsc::{self, RecvTimeoutError},
    },
    time::Duration,
};

use pyo3::prelude::*;
use tokio::runtime::Runtime;

use crate::cores::Core;

/// How often Python gets to handle its signals.
const PERIOD: Duration = Duration::from_millis(50);

pub fn runtime() -> PyResult<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    RUNTIME
        .get_or_init(Runtime::new)
        .as_ref()
        .map_err(|error| crate::failure(format!("cannot start threads: {error}")))
}

/// The future is dropped if a signal's handler raises.
pub fn wait<T: Send>(py: Python, future: impl Future<Output = T> + Send) -> PyResult<T> {
    let (runtime, mut future) = (runtime()?, pin!(future));
    loop {
        match py
            .detach(|| runtime.block_on(async { tokio::time::timeout(PERIOD, &mut future).await }))
        {
            Ok(output) => return Ok(output),
            Err(_) => py.check_signals()?,
        }
    }
}

/// Works on a thread of its own, which is left to itself if a signal's handler raises. It needs no runtime, and so
/// works after a `fork` too.
pub fn work<T: Send + 'static>(
    py: Python,
    job: impl FnOnce() -> T + Send + 'static,
) -> PyResult<T> {
    let (sender, mut output) = mpsc::channel();
    let core = Core::current();
    // As much stack as the command's main thread has.
    std::thread::Builder::new().stack_size(8 << 20).spawn(move || {
        core.into_iter().for_each(Core::enter);
        sender.send(job()).ok();
    })?;
    loop {
        let own = &mut output;
        match py.detach(move || own.recv_timeout(PERIOD)) {
            Ok(output) => return Ok(output),
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(crate::failure("the work has broken down"));
            }
        }
    }
}
