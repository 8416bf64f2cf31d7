//! How a long-running command starts, logs and stops.

use std::io::{self, IsTerminal};

use tokio::sync::watch;
use tracing_subscriber::EnvFilter;

use crate::{Exit, Outcome};

pub fn block_on<T>(future: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(future);
    // A query that is still being worked out has nobody to answer to.
    runtime.shutdown_background();
    outcome
}

/// Runs until done or interrupted. Dropping the future must clean up after it.
pub fn interruptible<T>(future: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    block_on(async {
        let mut stop = stop_signal(false)?;
        tokio::select! {
            outcome = future => outcome,
            _ = stop.wait_for(|&stop| stop) => Err(Exit::Interrupted.into()),
        }
    })
}

/// Turns true on SIGINT or SIGTERM and, if `tied`, when standard input closes.
pub fn stop_signal(tied: bool) -> io::Result<watch::Receiver<bool>> {
    let (stop, stopped) = watch::channel(false);
    if tied {
        let stop = stop.clone();
        std::thread::spawn(move || {
            io::copy(&mut io::stdin(), &mut io::sink()).ok();
            stop.send_replace(true);
        });
    }
    #[cfg(unix)]
    let signalled = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }
    };
    #[cfg(not(unix))]
    let signalled = async { drop(tokio::signal::ctrl_c().await) };
    tokio::spawn(async move {
        signalled.await;
        stop.send_replace(true);
    });
    Ok(stopped)
}

/// glibc otherwise keeps, for each thread, the most that it has ever used. This has it keep one heap for all threads,
/// and if it `returns_large_blocks`, give those back when they are freed. Call it before there is a second thread.
#[allow(unsafe_code, reason = "glibc has no other way to be told")]
#[allow(unused_variables, reason = "other allocators are told nothing")]
pub fn share_freed_memory(returns_large_blocks: bool) {
    // SAFETY: it takes no pointer, and no other thread is allocating.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        if returns_large_blocks {
            libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        }
    }
}

/// Logs to standard error. `RUST_LOG` chooses how much.
pub fn start_logging() {
    start_logging_at("info");
}

/// The same from a level on, unless `RUST_LOG` is set. Only the first call counts.
pub fn start_logging_at(level: &str) {
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new(format!("{level},async_nats=warn,rustdds=off")));
    let colours = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    logger.with_ansi(colours).with_target(false).try_init().ok();
}
