//! Committing to a data directory, on a thread of its own.

use std::{sync::Arc, thread::sleep, time::Duration};

use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::engine::Engine;
use millman_engine::center::{Center, Commit};

use crate::journal::Directory;

/// The least time from one commit to the next. Each costs a sync, however little it holds.
const SPACING: Duration = Duration::from_millis(4);
const RETRY: Duration = Duration::from_millis(250);

pub(super) async fn write(engine: Arc<Engine>, directory: Directory) {
    let ((commits, to_write), (written, mut done)) = (mpsc::channel(1), mpsc::channel(1));
    let writer = engine.clone();
    std::thread::spawn(move || write_commits(&writer, directory, to_write, &written));
    loop {
        engine.commit_due.notified().await;
        let next = Instant::now() + SPACING;
        let Some(commit) = engine.with(|center, _| center.poll_commit()) else { continue };
        if commits.send(commit).await.is_err() || done.recv().await.is_none() {
            return;
        }
        engine.with(Center::handle_committed);
        if next > Instant::now() {
            sleep_until(next).await;
        }
    }
}

/// A commit that fails, as on a full disk, is tried again until it succeeds.
fn write_commits(
    engine: &Engine,
    mut directory: Directory,
    mut commits: mpsc::Receiver<Commit>,
    written: &mpsc::Sender<()>,
) {
    while let Some(commit) = commits.blocking_recv() {
        while let Err(error) = directory.commit(&commit) {
            if !engine.journal_failing.send_replace(true) {
                tracing::error!("{error}; nothing is acknowledged until it can be written");
            }
            if written.is_closed() {
                return;
            }
            sleep(RETRY);
        }
        if engine.journal_failing.send_replace(false) {
            tracing::info!("the data directory can be written again");
        }
        written.blocking_send(()).ok();
    }
}
