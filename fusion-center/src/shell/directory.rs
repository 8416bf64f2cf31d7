//! Committing to a data directory, on a thread of its own.

use std::{sync::Arc, time::Duration};

use millman_storage::write_until_durable;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use super::runtime::Runtime;
use millman_engine::center::{Center, Commit};

use crate::journal::Directory;

/// The least time from one commit to the next, unless that is full. Each costs a sync, however little it holds.
const SPACING: Duration = Duration::from_millis(4);

/// `closed` is told once this has been dropped, and the directory is closed.
pub(super) async fn write(
    runtime: Arc<Runtime>,
    mut directory: Directory,
    closed: oneshot::Sender<()>,
) {
    let ((commits, to_write), (written, mut done)) = (mpsc::channel(1), mpsc::channel(1));
    let writer = runtime.clone();
    std::thread::spawn(move || {
        write_commits(&writer, &mut directory, to_write, &written);
        directory.close();
        closed.send(()).ok();
    });
    loop {
        runtime.commit_due.notified().await;
        let next = Instant::now() + SPACING;
        let Some(commit) = runtime.with(|center, _| center.poll_commit()) else { continue };
        if commits.send(commit).await.is_err() || done.recv().await.is_none() {
            return;
        }
        runtime.with(Center::handle_committed);
        if next > Instant::now() {
            timeout_at(next, runtime.commit_full.notified()).await.ok();
        }
    }
}

fn write_commits(
    runtime: &Runtime,
    directory: &mut Directory,
    mut commits: mpsc::Receiver<Commit>,
    written: &mpsc::Sender<()>,
) {
    while let Some(commit) = commits.blocking_recv() {
        let keep_trying = || {
            runtime.journal_failing.send_replace(true);
            !written.is_closed()
        };
        if write_until_durable("nothing is acknowledged", || directory.commit(&commit), keep_trying)
        {
            runtime.journal_failing.send_replace(false);
            written.blocking_send(()).ok();
        }
    }
}
