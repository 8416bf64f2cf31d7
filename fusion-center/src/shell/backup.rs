//! Backups. A backup is a data directory, whichever kind of journal it was taken from.

use std::{path::Path, time::Duration};

use millman_engine::center::{Now, Partitions, Settings};
use millman_proto::transport::unix_now;
use millman_storage::{Cause, Owner, StorageError, Store};

use super::{
    CenterError,
    cluster::{catch_up_patiently, checkpoint},
};
use crate::{
    JetStreamOptions,
    journal::{
        jetstream::{JetStream, unusable},
        sqlite,
    },
    replica::{EntryBuilder, Replica},
};

/// The window of a restored journal until a center brings its own, so that none of the history is let go.
const ENDLESS_WINDOW: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Copies a center's or a node's data directory, which may be in use, into a folder with no data.
pub fn copy_directory(source: &Path, folder: &Path) -> Result<(), CenterError> {
    Ok(Store::build(folder, |draft| Store::copy(source, draft))?)
}

/// Writes all that a shared journal holds at one position of its log into a folder with no data.
pub async fn from_journal(options: &JetStreamOptions, folder: &Path) -> Result<(), CenterError> {
    let read = async {
        let journal = JetStream::connect_to_existing(options).await?;
        let (roster, center) = catch_up_patiently(&journal, Partitions::ALL).await?.0.into_parts();
        if roster.is_empty() { Err(unusable("it holds nothing")) } else { Ok((roster, center)) }
    };
    let (roster, mut center) =
        read.await.map_err(|cause| CenterError::JetStream(options.place(), cause))?;
    Ok(Store::build(folder, |draft| {
        let mut store = Store::open(draft, Owner::Center)?;
        sqlite::import(&mut store, &roster, &mut center).map_err(|cause| store.error(cause))?;
        Ok(store)
    })?)
}

/// Makes a new shared journal of a center's data directory.
pub async fn to_journal(folder: &Path, options: &JetStreamOptions) -> Result<(), CenterError> {
    let replica = read(folder).map_err(|cause| StorageError { directory: folder.into(), cause })?;
    write(replica, options).await.map_err(|cause| CenterError::JetStream(options.place(), cause))
}

/// It reads a copy, since opening a directory locks it and may write to it.
fn read(folder: &Path) -> Result<Replica, Cause> {
    let scratch = tempfile::Builder::new().prefix("millman-").tempdir()?;
    Store::copy(folder, scratch.path()).map_err(|error| error.cause)?.close();
    let store = Store::open(scratch.path(), Owner::Center).map_err(|error| match error.cause {
        Cause::Foreign(_) => {
            unusable("it is a node's, and only a center's can become a shared journal")
        }
        cause => cause,
    })?;
    let now = Now { steady: Duration::ZERO, unix: unix_now() };
    let settings =
        Settings { window: ENDLESS_WINDOW, max_reports: u32::MAX as usize, ..Settings::default() };
    let (roster, center) = sqlite::export(&store, now, settings)?;
    Replica::restored(roster, center)
}

/// The log comes last. Until then centers refuse the journal, and the restore can be tried again.
async fn write(mut replica: Replica, options: &JetStreamOptions) -> Result<(), Cause> {
    let journal = JetStream::connect(options).await?;
    let in_use = || unusable("it has data already, so pass another --journal-name");
    if journal.extent().await?.1 > 0 {
        return Err(in_use());
    }
    for partition in checkpoint::in_use(replica.center.model()).iter() {
        let manifest = journal.manifest(partition).await?.successor(replica.progress().position, 0);
        checkpoint::store(&journal, partition, manifest, replica.image(partition)).await?;
    }
    let mut builder = EntryBuilder::new(rand::random(), Partitions::NONE, journal.capacity());
    if journal.append(builder.build()).await? != replica.progress().position {
        return Err(in_use());
    }
    // The checkpoints stand for the first message. The second sets the log's clock going.
    journal.append(builder.build()).await.map(drop)
}
