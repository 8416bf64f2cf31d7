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
    let crashed = copy_of(&contents(directory.path()));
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

/// Thirty commits, as they are on the disk after a clean stop or after a kill.
fn stopped(owner: Owner, is_clean: bool) -> BTreeMap<OsString, Vec<u8>> {
    let directory = TempDir::new().unwrap();
    let mut store = Store::open(directory.path(), owner).unwrap();
    (1..=30).for_each(|mark| store.write(&entry(mark, 1000)).unwrap());
    let killed = contents(directory.path());
    store.close();
    if is_clean { contents(directory.path()) } else { killed }
}

fn copy_of(files: &BTreeMap<OsString, Vec<u8>>) -> TempDir {
    let directory = TempDir::new().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(directory.path().join(name), bytes).unwrap());
    directory
}

#[test]
fn after_any_flipped_bit_all_but_a_killed_last_commit_is_there_or_it_is_refused() {
    for (owner, is_clean) in
        [Owner::Center, Owner::Node].into_iter().flat_map(|owner| [(owner, true), (owner, false)])
    {
        let (intact, mut refusals) = (stopped(owner, is_clean), 0);
        assert_eq!(intact.len(), if is_clean { 1 } else { 2 });
        for draw in 1..=200_u64 {
            let mut files = intact.clone();
            let bytes = files.values_mut().last().unwrap();
            // Multiples of the golden ratio spread evenly.
            let bit = (draw.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 11) as usize % (8 * bytes.len());
            bytes[bit / 8] ^= 1 << (bit % 8);
            let directory = copy_of(&files);
            let store = Store::open(directory.path(), owner).map_err(|error| error.cause);
            match store.and_then(|store| Ok((marks(&store)?, store.get::<u8>("mark")?))) {
                Ok((marks, last)) => {
                    assert!(
                        marks.len() >= if is_clean { 30 } else { 29 },
                        "bit {bit} loses {marks:?}"
                    );
                    assert!(marks.iter().copied().eq(1..=last.unwrap()), "bit {bit}");
                }
                Err(_) => refusals += 1,
            }
        }
        assert!(refusals > 50, "{refusals}");
    }
}

#[test]
fn a_damaged_log_is_refused_untouched_and_can_be_cut_as_the_refusal_says() {
    let (intact, name) = (stopped(Owner::Node, false), OsString::from(format!("{FILE}-wal")));
    let (frame, length) = (24 + 4096, intact[&name].len());
    // Each byte of the log's header, and of the headers of some frames, of which one ends a commit.
    let headers = (20..26).flat_map(|index| (0..24).map(move |byte| 32 + index * frame + byte));
    for byte in (0..32).chain(headers) {
        let mut files = intact.clone();
        files.get_mut(&name).unwrap()[byte] ^= 0x10;
        let directory = copy_of(&files);
        let words = refusal(directory.path(), Owner::Node);
        // SQLite itself refuses a version that it does not know.
        let Some((_, size)) = words.split_once("--size ") else { continue };
        let log = fs::File::options().write(true).open(directory.path().join(&name)).unwrap();
        log.set_len(size.split(' ').next().unwrap().parse().unwrap()).unwrap();
        assert_eq!(
            marks(&Store::open(directory.path(), Owner::Node).unwrap()).unwrap().is_empty(),
            byte < 32
        );
    }
    for cut in [1, frame / 2, frame, 5 * frame + 7] {
        let mut files = intact.clone();
        files.get_mut(&name).unwrap().truncate(length - cut);
        assert!(
            marks(&Store::open(copy_of(&files).path(), Owner::Node).unwrap()).unwrap().len() > 25
        );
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

#[test]
fn a_copy_of_a_directory_that_is_being_written_is_whole() {
    let folder = tempfile::tempdir().unwrap();
    let (source, written) = (folder.path().join("source"), std::sync::atomic::AtomicI64::new(0));
    let mut store = Store::open(&source, Owner::Center).unwrap();
    let count = || written.load(std::sync::atomic::Ordering::SeqCst);
    std::thread::scope(|scope| {
        // The write-ahead log begins anew every fifty commits or so, unless a copy holds that off.
        let writer = scope.spawn(|| {
            for number in 1..=600_i64 {
                let mut changes = Changes::default();
                changes.set("last", &number).unwrap();
                changes.append(number, number.to_le_bytes().repeat(40_000));
                changes.expire(number - 19);
                store.write(&changes).unwrap();
                written.store(number, std::sync::atomic::Ordering::SeqCst);
            }
        });
        for attempt in (0..).take_while(|&attempt| attempt < 3 || !writer.is_finished()) {
            let (before, copy) = (count(), folder.path().join(format!("copy-{attempt}")));
            Store::build(&copy, |draft| Store::copy(&source, draft)).unwrap();
            let (store, mut numbers) = (Store::open(&copy, Owner::Center).unwrap(), Vec::new());
            store
                .read_log(|entry| {
                    numbers.push(i64::from_le_bytes(entry[..8].try_into().unwrap()));
                    Ok(())
                })
                .unwrap();
            let last: i64 = store.get("last").unwrap().unwrap_or(0);
            assert!(last >= before && numbers.into_iter().eq((last - 19).max(1)..=last));
            std::fs::remove_dir_all(copy).unwrap();
            let copied = count();
            while count() < copied + 30 && !writer.is_finished() {
                std::thread::yield_now();
            }
        }
    });
}
