//! A data directory: one SQLite file with named values and an append-only log.
//!
//! This crate is internal to Millman. The format on disk is stable; this interface is not.

mod copy;
mod open;
mod retry;
mod seal;
mod wal;

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use rusqlite::{Connection, OptionalExtension, config::DbConfig};
use serde::{Serialize, de::DeserializeOwned};

pub use self::{
    retry::write_until_durable,
    seal::{decode, encode, seal, unseal},
};

/// The version of the format that this release writes.
pub const FORMAT_VERSION: i32 = 1;

/// Whose directory it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Center,
    Node,
}

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the data directory {} {cause}", directory.display())]
pub struct StorageError {
    pub directory: PathBuf,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("is in use by another process")]
    InUse,
    #[error("is damaged ({0}): restore it, or start with an empty one")]
    Damaged(String),
    #[error(
        "has a damaged write-ahead log, and would lose what was committed after the damage: restore it, \
         or accept that loss with `truncate --size {0} millman.sqlite-wal`"
    )]
    LostCommits(usize),
    #[error(
        "has format {0} from a newer Millman, and this one reads up to format {FORMAT_VERSION}"
    )]
    Newer(i32),
    #[error("belongs to {0}: use that, or another directory")]
    Foreign(String),
    #[error("cannot be used: {0}")]
    Unusable(String),
}

impl From<rusqlite::Error> for Cause {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseBusy, DatabaseCorrupt, DatabaseLocked, NotADatabase};
        match error.sqlite_error_code() {
            Some(DatabaseBusy | DatabaseLocked) => Self::InUse,
            Some(DatabaseCorrupt | NotADatabase) | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Unusable(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Cause {
    fn from(error: std::io::Error) -> Self {
        Self::Unusable(error.to_string())
    }
}

/// An open data directory, locked against other processes. Nothing in it changes before the
/// first [`Store::write`], so a directory that is then refused stays as it was.
pub struct Store {
    directory: PathBuf,
    connection: Connection,
    /// The folder itself, which a process locks while it copies the files.
    folder: File,
    is_being_copied: bool,
}

/// Changes that become durable together or not at all.
#[derive(Default)]
pub struct Changes {
    /// `None` removes one.
    values: Vec<(String, Option<Vec<u8>>)>,
    appended: Vec<(i64, Vec<u8>)>,
    expired_before: Option<i64>,
}

impl Changes {
    /// Sets a named value.
    pub fn set(&mut self, name: &str, value: &impl Serialize) -> Result<(), Cause> {
        self.put(name.into(), Some(value))
    }

    /// Sets a named value, or removes it.
    pub fn put(&mut self, name: String, value: Option<&impl Serialize>) -> Result<(), Cause> {
        self.values.push((name, value.map(encode).transpose()?));
        Ok(())
    }

    pub fn remove(&mut self, name: &str) {
        self.values.push((name.into(), None));
    }

    /// Appends an entry to the log. It is kept until [`Changes::expire`] passes its `mark`.
    pub fn append(&mut self, mark: i64, entry: Vec<u8>) {
        self.appended.push((mark, seal(entry)));
    }

    pub fn expire(&mut self, before: i64) {
        self.expired_before = Some(before);
    }
}

impl Store {
    /// Opens the directory, or creates it.
    pub fn open(directory: &Path, owner: Owner) -> Result<Self, StorageError> {
        let directory = directory.to_owned();
        let opened = open::open(&directory, owner)
            .and_then(|connection| Ok((connection, File::open(&directory)?)));
        match opened {
            Ok((connection, folder)) => {
                Ok(Self { directory, connection, folder, is_being_copied: false })
            }
            Err(cause) => Err(StorageError { directory, cause }),
        }
    }

    /// Folds the write-ahead log into the file. If that fails, the log stays, as after a crash.
    pub fn close(self) {
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).ok();
    }

    /// Names this directory in an error.
    pub fn error(&self, cause: Cause) -> StorageError {
        StorageError { directory: self.directory.clone(), cause }
    }

    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Cause> {
        let query = "SELECT body FROM value WHERE name = ?";
        let sealed: Option<Vec<u8>> =
            self.connection.query_row(query, [name], |row| row.get(0)).optional()?;
        sealed.map(|sealed| decode(name, &sealed)).transpose()
    }

    /// The values whose names start with `prefix`, each with the rest of its name.
    pub fn all<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<(String, T)>, Cause> {
        let query = "SELECT name, body FROM value WHERE substr(name, 1, length(?1)) = ?1";
        let mut statement = self.connection.prepare(query)?;
        let value = |row: &rusqlite::Row| {
            let name: String = row.get(0)?;
            Ok((name.replacen(prefix, "", 1), decode(&name, &row.get::<_, Vec<u8>>(1)?)?))
        };
        statement.query_and_then([prefix], value)?.collect()
    }

    /// Calls `visit` on each entry of the log, oldest first.
    pub fn read_log(&self, mut visit: impl FnMut(&[u8]) -> Result<(), Cause>) -> Result<(), Cause> {
        let mut statement = self.connection.prepare("SELECT body FROM log ORDER BY position")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            visit(unseal(&row.get::<_, Vec<u8>>(0)?)?)?;
        }
        Ok(())
    }

    /// Lets the write-ahead log grow for as long as [`Store::copy`] runs in another process.
    fn make_way_for_copy(&mut self) -> Result<(), Cause> {
        let is_being_copied = matches!(self.folder.try_lock(), Err(TryLockError::WouldBlock));
        self.folder.unlock().ok();
        if is_being_copied != self.is_being_copied {
            let pages = if is_being_copied { 0 } else { open::CHECKPOINT_PAGES };
            self.connection.pragma_update(None, "wal_autocheckpoint", pages)?;
            self.is_being_copied = is_being_copied;
        }
        Ok(())
    }

    /// Returns once the changes are on the disk itself. After an error nothing has changed.
    pub fn write(&mut self, changes: &Changes) -> Result<(), Cause> {
        self.make_way_for_copy()?;
        let transaction = self.connection.transaction()?;
        if let Some(before) = changes.expired_before {
            transaction.prepare_cached("DELETE FROM log WHERE mark < ?")?.execute([before])?;
        }
        for (name, body) in &changes.values {
            match body {
                Some(body) => transaction
                    .prepare_cached("REPLACE INTO value (name, body) VALUES (?, ?)")?
                    .execute((name, body))?,
                None => transaction
                    .prepare_cached("DELETE FROM value WHERE name = ?")?
                    .execute([name])?,
            };
        }
        for (mark, body) in &changes.appended {
            transaction
                .prepare_cached("INSERT INTO log (mark, body) VALUES (?, ?)")?
                .execute((mark, body))?;
        }
        transaction.commit()?;
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
