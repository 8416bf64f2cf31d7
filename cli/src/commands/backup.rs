//! `backup` and `restore`.

use std::path::PathBuf;

use clap::Args;
use millman_center::backup;

use crate::{
    Outcome,
    journal::JournalArgs,
    lifetime::{interruptible, start_logging},
    terminal::say,
};

#[derive(Args)]
pub struct Backup {
    /// A folder with no data, for the backup
    folder: PathBuf,
    /// Back up this data directory of a center or a node. Its process may be running
    #[arg(long, value_name = "FOLDER", required_unless_present = "journal")]
    data: Option<PathBuf>,
    /// Back up this journal on NATS JetStream, unless there is --data. Its centers may be running
    #[arg(long, value_name = "URL", env = "MILLMAN_JOURNAL", hide_env_values = true)]
    journal: Option<String>,
    #[command(flatten)]
    access: JournalArgs,
}

#[derive(Args)]
pub struct Restore {
    /// A backup, or any data directory
    folder: PathBuf,
    /// Restore into this folder, which must have no data
    #[arg(long, value_name = "FOLDER", required_unless_present = "journal")]
    data: Option<PathBuf>,
    /// Restore into a new journal on NATS JetStream, unless there is --data
    #[arg(long, value_name = "URL", env = "MILLMAN_JOURNAL", hide_env_values = true)]
    journal: Option<String>,
    #[command(flatten)]
    access: JournalArgs,
}

impl Backup {
    pub fn run(self) -> Outcome {
        start_logging();
        if let Some(data) = &self.data {
            backup::copy_directory(data, &self.folder)?;
        } else if let Some(servers) = self.journal {
            interruptible(async {
                Ok(backup::from_journal(&self.access.options(servers), &self.folder).await?)
            })?;
        }
        say!("wrote {}", self.folder.display());
        Ok(())
    }
}

impl Restore {
    pub fn run(self) -> Outcome {
        start_logging();
        if let Some(data) = &self.data {
            backup::copy_directory(&self.folder, data)?;
            say!("restored: start its process with --data {}", data.display());
        } else if let Some(servers) = self.journal {
            interruptible(async {
                Ok(backup::to_journal(&self.folder, &self.access.options(servers)).await?)
            })?;
            say!("restored: start the centers with the same --journal flags");
        }
        Ok(())
    }
}
