//! Waiting with the GIL released, in a way that Ctrl-C can end.

use std::{pin::pin, sync::OnceLock, time::Duration};

use pyo3::prelude::*;
use tokio::runtime::Runtime;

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
