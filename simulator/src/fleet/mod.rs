//! Real Millman processes on loopback, none of which outlives its parent.

mod chaos;
mod process;
mod proxy;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

pub use self::{
    chaos::Deployment,
    process::Process,
    proxy::{LinkState, Proxy},
};
use crate::RunError;

/// How to start processes for one scenario, and a scratch folder for their data and logs.
pub struct Fleet {
    executable: PathBuf,
    /// The arguments before a command's name.
    first: Vec<OsString>,
    /// The scenario's path or name, and any settings over it.
    scenario: Vec<OsString>,
    scratch: TempDir,
}

impl Fleet {
    pub fn new(executable: &Path, scenario: Vec<OsString>) -> Result<Self, RunError> {
        let scratch = tempfile::Builder::new().prefix("millman-").tempdir();
        let scratch = scratch
            .map_err(|error| RunError::Other(format!("cannot make a temporary folder: {error}")))?;
        Ok(Self { executable: executable.to_owned(), first: Vec::new(), scenario, scratch })
    }

    /// For an executable that needs these arguments to be Millman, as an interpreter does.
    pub fn starting_with(self, first: Vec<OsString>) -> Self {
        Self { first, ..self }
    }

    /// A path in the scratch folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Starts `center` or `simulate` on a free port, and gives its address.
    pub async fn listen(
        &self,
        command: &str,
        arguments: &[String],
    ) -> Result<(Process, String), RunError> {
        let mut process =
            self.spawn(command, command, &[&["--listen=127.0.0.1:0".into()], arguments].concat())?;
        let address = process.address().await?;
        Ok((process, address))
    }

    pub fn node(
        &self,
        sensor: usize,
        name: &str,
        center: &str,
        arguments: &[String],
    ) -> Result<Process, RunError> {
        let own = [format!("--sensor={name}"), format!("--center={center}")];
        self.spawn("node", &format!("node-{sensor}"), &[&own, arguments].concat())
    }

    fn spawn(&self, command: &str, label: &str, arguments: &[String]) -> Result<Process, RunError> {
        let mut line = tokio::process::Command::new(&self.executable);
        line.args(&self.first).arg(command).args(&self.scenario).args(arguments).arg("--tied");
        Process::spawn(line, command, self.path(&format!("{label}.log")))
    }
}
