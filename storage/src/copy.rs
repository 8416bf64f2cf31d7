//! Copying a directory while another process writes to it, and putting a whole one into place.
//!
//! A write-ahead log has every page that has changed since it began. So a copy of the file, however torn,
//! and a later copy of that log are a consistent state, unless the log began anew in between. A writer
//! does not let it while the folder is locked.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
    time::SystemTime,
};

use crate::{
    Cause, Owner, StorageError, Store,
    open::{DRAFT, FILE, LOG, check_finished},
    unseal,
};

/// A writer begins its log anew once at most, but one from an earlier release does not heed the lock.
const ATTEMPTS: usize = 10;
/// The bytes at the start of a log, which differ each time it begins anew.
const LOG_HEADER: u64 = 32;

impl Store {
    /// Makes a directory that has no data yet. `fill` builds it in another folder, so that it is either whole
    /// or absent.
    pub fn build(
        directory: &Path,
        fill: impl FnOnce(&Path) -> Result<Self, StorageError>,
    ) -> Result<(), StorageError> {
        let fail = |cause| StorageError { directory: directory.into(), cause };
        if [FILE, LOG].iter().any(|name| directory.join(name).exists()) {
            return Err(fail(Cause::Unusable(
                "it has data already, so name an empty folder".into(),
            )));
        }
        check_finished(directory).map_err(fail)?;
        let draft = directory.join(DRAFT);
        fs::create_dir_all(directory).and_then(|()| fs::create_dir(&draft)).map_err(|error| {
            fail(Cause::Unusable(format!("cannot make {}: {error}", draft.display())))
        })?;
        let built = fill(&draft).and_then(|store| store.move_to(directory).map_err(fail));
        fs::remove_dir_all(draft).ok();
        built
    }

    fn move_to(self, directory: &Path) -> Result<(), Cause> {
        self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        let draft = self.directory.join(FILE);
        self.close();
        File::open(&draft)?.sync_all()?;
        fs::rename(draft, directory.join(FILE))?;
        Ok(File::open(directory)?.sync_all()?)
    }

    /// Copies a center's or a node's directory into an empty folder, and checks every row. The copy has all
    /// that was committed before the call. The source may be in use, and is not changed.
    pub fn copy(source: &Path, folder: &Path) -> Result<Self, StorageError> {
        let fail = |cause| StorageError { directory: source.into(), cause };
        if !source.join(FILE).exists() {
            return Err(fail(Cause::Unusable(format!("it has no {FILE}"))));
        }
        let lock = File::open(source).and_then(|lock| lock.lock_shared().map(|()| lock));
        let _lock = lock.map_err(|error| fail(error.into()))?;
        let attempt = || {
            copy_files(source, folder)?;
            let store = match Self::open(folder, Owner::Center) {
                Err(StorageError { cause: Cause::Foreign(_), .. }) => {
                    Self::open(folder, Owner::Node)
                }
                opened => opened,
            };
            store.map_err(|error| error.cause).and_then(Self::verified)
        };
        // A frame that was being written as it was copied looks like damage, but only once.
        (1..ATTEMPTS).find_map(|_| attempt().ok()).map_or_else(attempt, Ok).map_err(fail)
    }

    fn verified(self) -> Result<Self, Cause> {
        let query = "SELECT body FROM value UNION ALL SELECT body FROM log";
        let check = |row: &rusqlite::Row| unseal(&row.get::<_, Vec<u8>>(0)?).map(drop);
        self.connection
            .prepare(query)?
            .query_and_then([], check)?
            .try_for_each(|checked| checked)?;
        Ok(self)
    }
}

fn copy_files(source: &Path, folder: &Path) -> Result<(), Cause> {
    let copy =
        |name| io::copy(&mut File::open(source.join(name))?, &mut File::create(folder.join(name))?);
    let before = generation(source)?;
    fs::remove_file(folder.join(LOG)).ok();
    copy(FILE)?;
    if before.0.is_some() {
        copy(LOG)?;
    }
    let is_steady = generation(source)? == before;
    is_steady
        .then_some(())
        .ok_or_else(|| Cause::Unusable("it changes too fast to be copied".into()))
}

/// The log's header. Without a log, when the file last changed.
fn generation(source: &Path) -> io::Result<(Option<Vec<u8>>, Option<SystemTime>)> {
    match File::open(source.join(LOG)) {
        Ok(log) => {
            let mut header = Vec::new();
            log.take(LOG_HEADER).read_to_end(&mut header)?;
            Ok((Some(header), None))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Ok((None, source.join(FILE).metadata()?.modified().ok()))
        }
        Err(error) => Err(error),
    }
}
