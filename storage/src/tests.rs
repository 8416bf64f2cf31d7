use std::{collections::BTreeMap, ffi::OsString, fs};

use tempfile::TempDir;

use super::{open::FILE, *};

fn entry(mark: i64, size: usize) -> Changes {
    let mut changes = Changes::default();
    changes.append(mark, vec![mark as u8; size]);
    changes.set("mark", &mark).unwrap();
    changes
}

fn filled() -> (TempDir, Store) {
    let directory = TempDir::new().unwrap();
    let mut store = Store::open(directory.path(), Owner::Center).unwrap();
    (1..=3).for_each(|mark| store.write(&entry(mark, 100)).unwrap());
    (directory, store)
}

fn marks(store: &Store) -> Result<Vec<u8>, Cause> {
    let mut marks = Vec::new();
    let visit = |entry: &[u8]| {
        marks.push(entry[0]);
        Ok(())
    };
    store.read_log(visit).map(|()| marks)
}

fn contents(directory: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// The reason for a refusal that changed nothing.
fn refusal(directory: &Path, owner: Owner) -> String {
    let before = contents(directory);
    let cause = Store::open(directory, owner)
        .map_err(|error| error.cause)
        .and_then(|store| marks(&store))
        .unwrap_err();
    assert!(contents(directory) == before, "the directory was changed");
    cause.to_string()
}

#[test]
fn what_was_written_is_there_after_reopening() {
    let (directory, mut store) = filled();
    let mut changes = Changes::default();
    changes.expire(2);
    store.write(&changes).unwrap();
    drop(store);
    let store = Store::open(directory.path(), Owner::Center).unwrap();
    assert_eq!((marks(&store).unwrap(), store.get("mark").unwrap()), (vec![2, 3], Some(3)));
}

#[test]
fn a_directory_in_use_is_refused_even_before_its_first_write() {
    let directory = TempDir::new().unwrap();
    let _store = Store::open(directory.path(), Owner::Node).unwrap();
    assert!(matches!(
        Store::open(directory.path(), Owner::Node),
        Err(StorageError { cause: Cause::InUse, .. })
    ));
}

#[test]
fn a_newer_or_foreign_directory_is_refused_untouched() {
    let (directory, store) = filled();
    store.connection.pragma_update(None, "user_version", FORMAT_VERSION + 1).unwrap();
    // A copy of a live directory is what a crash leaves: the changes are in the write-ahead log.
    let crashed = TempDir::new().unwrap();
    contents(directory.path())
        .iter()
        .for_each(|(name, bytes)| fs::write(crashed.path().join(name), bytes).unwrap());
    drop(store);
    for directory in [directory.path(), crashed.path()] {
        assert!(refusal(directory, Owner::Center).contains("newer"));
        assert!(refusal(directory, Owner::Node).contains("belongs to a center"));
    }
}

#[test]
fn damage_is_refused_untouched() {
    let (directory, store) = filled();
    drop(store);
    let path = directory.path().join(FILE);
    let intact = fs::read(&path).unwrap();
    let mut flipped = intact.clone();
    flipped[intact.windows(100).position(|run| run == [2; 100]).unwrap() + 50] ^= 1;
    for damaged in [flipped, intact[..5000].to_vec(), vec![7; 9000], Vec::new()] {
        fs::write(&path, damaged).unwrap();
        assert!(refusal(directory.path(), Owner::Center).contains("damaged"));
    }
}

#[test]
fn a_write_to_a_full_disk_changes_nothing_and_succeeds_once_there_is_room() {
    let (_directory, mut store) = filled();
    store.connection.pragma_update(None, "max_page_count", 1).unwrap();
    assert!(store.write(&entry(4, 100_000)).unwrap_err().to_string().contains("full"));
    assert_eq!((marks(&store).unwrap(), store.get("mark").unwrap()), (vec![1, 2, 3], Some(3)));
    store.connection.pragma_update(None, "max_page_count", 1000).unwrap();
    store.write(&entry(4, 100_000)).unwrap();
    assert_eq!(marks(&store).unwrap(), [1, 2, 3, 4]);
}
