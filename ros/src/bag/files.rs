//! Which files make a bag, and what kind each is.

use std::{
    fs::{self, File},
    io::{BufReader, Cursor, Read},
    path::{Path, PathBuf},
};

use super::{BagError, Filter, Messages, Parts, mcap, ros1, unpack};

type Stream = Box<dyn Read + Send>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Storage {
    Mcap,
    Ros1,
    Sqlite,
}

impl Storage {
    pub fn of(start: &[u8]) -> Option<Self> {
        let marks: [(&[u8], _); 3] = [
            (b"\x89MCAP", Self::Mcap),
            (b"#ROSBAG V", Self::Ros1),
            (b"SQLite format 3\0", Self::Sqlite),
        ];
        marks.into_iter().find(|(mark, _)| start.starts_with(mark)).map(|(_, storage)| storage)
    }
}

/// The files in the order of their numbers. `metadata.yaml` is not needed, since a recorder that is killed
/// leaves none.
pub(super) fn of(path: &Path) -> Vec<PathBuf> {
    let is_metadata = path.file_name().is_some_and(|name| name == "metadata.yaml");
    let path = if is_metadata { path.with_file_name(".") } else { path.into() };
    let mut files = match fs::read_dir(&path) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => vec![path],
    };
    files.retain(|file| storage(file).is_some());
    // Playing a compressed bag leaves an unpacked copy beside it.
    let all = files.clone();
    files.retain(|file| file.extension().is_none() || !all.contains(&file.with_extension("")));
    files.sort_by_cached_key(|file| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let digits = |a: &u8, b: &u8| a.is_ascii_digit() == b.is_ascii_digit();
        let padded =
            |run: &[u8]| match str::from_utf8(run).ok().and_then(|own| own.parse::<u64>().ok()) {
                Some(number) => format!("{number:020}").into_bytes(),
                None => run.to_vec(),
            };
        Vec::from_iter(name.as_bytes().chunk_by(digits).flat_map(padded))
    });
    files
}

fn storage(file: &Path) -> Option<Storage> {
    // A look at a pipe would take its first bytes away.
    let stream = File::open(Some(file).filter(|file| file.is_file())?).ok()?;
    Storage::of(&unpacked(Box::new(stream)).ok()?.start)
}

pub(super) fn describe(file: &Path) -> &'static str {
    match storage(file) {
        Some(Storage::Ros1) => "a ROS 1 bag",
        Some(Storage::Sqlite) => "a ROS 2 bag in SQLite",
        _ => "MCAP",
    }
}

/// A stream whose first bytes are known, and still to be read.
struct Peeked {
    start: Vec<u8>,
    stream: Stream,
    was_compressed: bool,
}

fn peek(mut stream: Stream, was_compressed: bool) -> Result<Peeked, BagError> {
    let mut start = Vec::new();
    stream.by_ref().take(16).read_to_end(&mut start)?;
    let stream =
        Box::new(BufReader::with_capacity(1 << 16, Cursor::new(start.clone()).chain(stream)));
    Ok(Peeked { start, stream, was_compressed })
}

/// ROS 2 may compress each whole file.
fn unpacked(stream: Stream) -> Result<Peeked, BagError> {
    let outer = peek(stream, false)?;
    match outer.start.starts_with(unpack::ZSTD) {
        true => peek(Box::new(unpack::Zstd::new(outer.stream)), true),
        false => Ok(outer),
    }
}

pub(super) fn open(path: &Path, filter: Filter) -> Result<Messages, BagError> {
    let Peeked { start, stream, was_compressed } = unpacked(Box::new(File::open(path)?))?;
    match (Storage::of(&start), was_compressed) {
        #[cfg(feature = "sqlite")]
        (Some(Storage::Sqlite), false) => {
            Ok(super::sqlite::Reader::open(path, &filter)?.messages())
        }
        #[cfg(feature = "sqlite")]
        (Some(Storage::Sqlite), true) => {
            Ok(super::sqlite::Reader::unpack(stream, path.metadata()?.len(), &filter)?.messages())
        }
        _ => read(stream, filter),
    }
}

pub(super) fn read(stream: Stream, filter: Filter) -> Result<Messages, BagError> {
    let Peeked { start, stream, .. } = peek(stream, false)?;
    match Storage::of(&start) {
        Some(Storage::Mcap) => Ok(mcap::Reader::new(stream, filter)?.messages()),
        Some(Storage::Ros1) => Ok(ros1::Reader::new(stream, filter)?.messages()),
        Some(Storage::Sqlite) => Err(BagError::Unreadable(
            "a bag in SQLite needs a file, and the feature `sqlite` of millman-ros".into(),
        )),
        None => Err(BagError::Unreadable("it is no bag".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gives_its_bags_by_number_and_each_once() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["run_10.mcap", "run_9.mcap", "run_9.mcap.zstd"] {
            fs::write(folder.path().join(name), b"\x89MCAP0\r\n").unwrap();
        }
        fs::write(folder.path().join("metadata.yaml"), "version: 9").unwrap();
        for path in [folder.path().into(), folder.path().join("metadata.yaml")] {
            let files = of(&path);
            let names = Vec::from_iter(files.iter().map(|file| file.file_name().unwrap()));
            assert_eq!(names, ["run_9.mcap", "run_10.mcap"]);
        }
    }
}
