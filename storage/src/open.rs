//! Opening a directory's file, or refusing it without leaving a trace.

use std::{
    fs::{self, File},
    path::Path,
    time::Duration,
};

use rusqlite::{Connection, OpenFlags, config::DbConfig};

use crate::{Cause, FORMAT_VERSION, Owner, wal};

pub(crate) const FILE: &str = "millman.sqlite";
pub(crate) const LOG: &str = "millman.sqlite-wal";
/// Where a copy is built, within the folder that it is for.
pub(crate) const DRAFT: &str = "unfinished";
/// The write-ahead log is folded into the file once it has so many pages.
pub(crate) const CHECKPOINT_PAGES: u32 = 2000;

const SCHEMA: &str = "
    CREATE TABLE value (name TEXT PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE log (position INTEGER PRIMARY KEY, mark INTEGER NOT NULL, body BLOB NOT NULL);
    CREATE INDEX log_by_mark ON log (mark);";

impl Owner {
    fn application_id(self) -> i32 {
        i32::from_be_bytes(if self == Self::Center { *b"MLMC" } else { *b"MLMN" })
    }
}

pub(crate) fn open(directory: &Path, owner: Owner) -> Result<Connection, Cause> {
    let (path, log) = (directory.join(FILE), directory.join(LOG));
    let has_log = log.try_exists()?;
    if !path.try_exists()? {
        if has_log {
            return Err(Cause::Damaged(format!("{FILE} is missing")));
        }
        check_finished(directory)?;
        create(directory, owner)?;
    }
    // SQLite would take an empty file for a new database, and delete the log beside it.
    if path.metadata()?.len() == 0 {
        return Err(Cause::Damaged(format!("{FILE} is empty")));
    }
    let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // Closing folds the write-ahead log into the file, which a refusal must not do.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    // A process that was just killed may hold its lock for a moment longer.
    connection.busy_timeout(Duration::from_millis(500))?;
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216;")?;
    connection.pragma_update(None, "wal_autocheckpoint", CHECKPOINT_PAGES)?;
    let number = |pragma| connection.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    let other = if owner == Owner::Center { Owner::Node } else { Owner::Center };
    match (number("application_id")?, number("user_version")?) {
        (id, _) if id == other.application_id() => {
            return Err(Cause::Foreign(format!("a {other:?}").to_lowercase()));
        }
        (id, _) if id != owner.application_id() => {
            return Err(Cause::Damaged(format!("{FILE} is not Millman's")));
        }
        (_, version) if version > FORMAT_VERSION => return Err(Cause::Newer(version)),
        _ => {}
    }
    // The lock is held by now, so nobody writes to the log meanwhile.
    if let Some(intact) =
        has_log.then(|| fs::read(&log)).transpose()?.and_then(|log| wal::damage(&log))
    {
        return Err(Cause::LostCommits(intact));
    }
    // The quick check would miss a damaged name or mark, which no seal covers and only an index shows.
    match connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(connection),
        verdict => Err(Cause::Damaged(verdict.replace('\n', " "))),
    }
}

pub(crate) fn check_finished(directory: &Path) -> Result<(), Cause> {
    match directory.join(DRAFT).try_exists()? {
        true => Err(Cause::Unusable("a backup or a restore into it has not finished: if that was interrupted, delete the folder".into())),
        false => Ok(()),
    }
}

/// Builds the file under another name, so that a crash never leaves half of one.
fn create(directory: &Path, owner: Owner) -> Result<(), Cause> {
    fs::create_dir_all(directory)?;
    let folder = File::open(directory)?;
    folder.try_lock().map_err(|_| Cause::InUse)?;
    let (draft, path) = (directory.join("new.sqlite"), directory.join(FILE));
    if path.try_exists()? {
        return Ok(());
    }
    for leftover in ["", "-journal", "-wal", "-shm"] {
        fs::remove_file(directory.join(format!("new.sqlite{leftover}"))).ok();
    }
    let connection = Connection::open(&draft)?;
    // A center's commits are large, and each page costs system calls.
    connection.pragma_update(
        None,
        "page_size",
        if owner == Owner::Center { 8192 } else { 4096 },
    )?;
    let id = owner.application_id();
    connection.execute_batch(&format!(
        "BEGIN; PRAGMA application_id = {id}; PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA} COMMIT;
         PRAGMA journal_mode = WAL;"
    ))?;
    connection.close().map_err(|(_, error)| error)?;
    fs::rename(draft, path)?;
    Ok(folder.sync_all()?)
}
