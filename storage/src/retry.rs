//! Riding out a disk that cannot be written for a while, as when it is full.

use std::{thread::sleep, time::Duration};

use crate::StorageError;

const RETRY: Duration = Duration::from_millis(250);

/// Tries a write until it succeeds, and logs when it starts and stops failing. `held_up` says what
/// waits for it meanwhile.
///
/// After each failure it asks whether to `keep_trying`. False if it gave up.
pub fn write_until_durable(
    held_up: &str,
    mut write: impl FnMut() -> Result<(), StorageError>,
    mut keep_trying: impl FnMut() -> bool,
) -> bool {
    let mut has_failed = false;
    while let Err(error) = write() {
        if !std::mem::replace(&mut has_failed, true) {
            tracing::error!("{error}; {held_up} until it can be written");
        }
        if !keep_trying() {
            return false;
        }
        sleep(RETRY);
    }
    if has_failed {
        tracing::info!("the data directory can be written again");
    }
    true
}
