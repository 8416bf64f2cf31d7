//! Committing to a data directory.

use std::{sync::Arc, time::Duration};

use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, sleep_until},
};

use super::engine::Engine;
use crate::{Center, journal::Directory};

/// The least time from one commit to the next. Each costs a sync, however little it holds.
const SPACING: Duration = Duration::from_millis(4);
const RETRY: Duration = Duration::from_millis(250);

/// A commit that fails, as on a full disk, is tried again until it succeeds.
pub(super) async fn write(engine: Arc<Engine>, mut directory: Directory) {
    loop {
        engine.commit_due.notified().await;
        let next = Instant::now() + SPACING;
        let Some(mut commit) = engine.with(|center, _| center.poll_commit()) else { continue };
        loop {
            let attempt = spawn_blocking(move || (directory.commit(&commit), directory, commit));
            let Ok((result, back, same)) = attempt.await else { return };
            (directory, commit) = (back, same);
            match (&result, engine.journal_failing.send_replace(result.is_err())) {
                (Err(error), false) => {
                    tracing::error!("{error}; nothing is acknowledged until it can be written")
                }
                (Ok(()), true) => tracing::info!("the data directory can be written again"),
                _ => {}
            }
            if result.is_ok() {
                break;
            }
            sleep(RETRY).await;
        }
        engine.with(Center::handle_committed);
        if next > Instant::now() {
            sleep_until(next).await;
        }
    }
}
