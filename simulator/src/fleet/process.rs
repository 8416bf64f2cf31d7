use std::{fs::File, path::PathBuf, process::Stdio, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
};

use crate::RunError;

const STARTUP: Duration = Duration::from_secs(60);

/// A child that is killed when this is dropped. Should the parent be killed outright, the child
/// sees its standard input close, and stops by itself.
pub struct Process {
    child: Child,
    _tie: Option<ChildStdin>,
    command: String,
    log: PathBuf,
}

impl Process {
    pub(super) fn spawn(mut line: Command, command: &str, log: PathBuf) -> Result<Self, RunError> {
        let fail = |error| RunError::Other(format!("cannot start `millman {command}`: {error}"));
        line.stderr(File::options().create(true).append(true).open(&log).map_err(fail)?);
        line.stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .env("NO_COLOR", "1")
            .env_remove("MILLMAN_TLS")
            .kill_on_drop(true);
        // In a group of its own it gets no Ctrl-C, and the parent decides how it ends.
        #[cfg(unix)]
        line.process_group(0);
        let mut child = line.spawn().map_err(fail)?;
        Ok(Self { _tie: child.stdin.take(), child, command: command.into(), log })
    }

    /// The address that a server prints once it listens.
    pub(super) async fn address(&mut self) -> Result<String, RunError> {
        let mut line = String::new();
        if let Some(output) = &mut self.child.stdout {
            tokio::time::timeout(STARTUP, BufReader::new(output).read_line(&mut line)).await.ok();
        }
        line.trim().strip_prefix("listening on ").map(str::to_owned).ok_or_else(|| self.failure())
    }

    /// `None` once it has ended.
    pub fn id(&self) -> Option<u32> {
        self.child.id()
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Its last words, as an error.
    pub fn failure(&self) -> RunError {
        let log = self.log();
        let last = log.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("it gave no reason");
        RunError::Other(format!("`millman {}` stopped: {last}", self.command))
    }

    /// Whether it has ended well. An error if it has ended badly.
    pub fn has_ended(&mut self) -> Result<bool, RunError> {
        match self.child.try_wait() {
            Ok(None) => Ok(false),
            Ok(Some(status)) if status.success() => Ok(true),
            _ => Err(self.failure()),
        }
    }
}

impl Drop for Process {
    /// As `kill -9`. It returns once the process is gone, so that its port and files are free.
    fn drop(&mut self) {
        if self.child.start_kill().is_ok() {
            for _ in 0..5000 {
                if !matches!(self.child.try_wait(), Ok(None)) {
                    break;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}
