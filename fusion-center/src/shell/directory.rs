//! Committing to a data directory, on a thread of its own.

use std::{io, sync::Arc, thread, time::Duration};

use millman_engine::center::Center;
use millman_storage::write_until_durable;
use tokio::{
    runtime::Builder,
    sync::oneshot,
    time::{Instant, timeout_at},
};

use super::runtime::Runtime;
use crate::journal::Directory;

/// The least time from one commit to the next, unless that is full. Each costs a sync, however little it holds.
const SPACING: Duration = Duration::from_millis(4);

/// Commits for as long as the future that it gives is kept. After that it closes the directory, and tells `closed`.
pub(super) fn start(
    runtime: Arc<Runtime>,
    mut directory: Directory,
    closed: oneshot::Sender<()>,
) -> io::Result<impl Future<Output = ()>> {
    // The thread waits for commits itself, since a task that passed them on would queue behind the nodes' streams.
    let executor = Builder::new_current_thread().enable_time().build()?;
    let ((mut wanted, kept), name) = (oneshot::channel::<()>(), "journal".into());
    thread::Builder::new().name(name).spawn(move || {
        executor.block_on(write_commits(&runtime, &mut directory, &mut wanted));
        directory.close();
        closed.send(()).ok();
    })?;
    Ok(async { drop(kept.await) })
}

async fn write_commits(
    runtime: &Runtime,
    directory: &mut Directory,
    wanted: &mut oneshot::Sender<()>,
) {
    loop {
        tokio::select! {
            biased;
            () = wanted.closed() => return,
            () = runtime.commit_due.notified() => {}
        }
        let next = Instant::now() + SPACING;
        let Some(commit) = runtime.with(|center, _| center.poll_commit()) else { continue };
        let keep_trying = || {
            runtime.journal_failing.send_replace(true);
            !wanted.is_closed()
        };
        if !write_until_durable(
            "nothing is acknowledged",
            || directory.commit(&commit),
            keep_trying,
        ) {
            return;
        }
        runtime.journal_failing.send_if_modified(std::mem::take);
        runtime.with(Center::handle_committed);
        drop(commit);
        if next > Instant::now() {
            timeout_at(next, runtime.commit_full.notified()).await.ok();
        }
    }
}
