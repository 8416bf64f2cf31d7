//! Recordings of topics: MCAP, ROS 2's SQLite storage, ROS 1 bags, and folders of those.

mod contents;
mod files;
mod mcap;
mod ros1;
#[cfg(feature = "sqlite")]
mod sqlite;
mod unpack;

use std::{
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

pub use self::{
    contents::{Contents, Topic},
    unpack::CHUNK_LIMIT,
};
use crate::{Encoding, Schema};

/// One publisher's topic and type, as a bag declares them.
#[derive(Debug, Default, PartialEq)]
pub struct Channel {
    pub topic: String,
    pub type_name: String,
    /// `cdr` or `ros1`, unless the file is not from ROS.
    encoding: String,
    /// Empty if the bag has none in the form of `.msg` files. Any number of channels may share it.
    definition: Arc<str>,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub channel: Arc<Channel>,
    /// When the recorder got it, in nanoseconds.
    pub received: i64,
    pub bytes: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum BagError {
    /// Some messages are lost, and any that follow are sound.
    #[error("{0}")]
    Damaged(String),
    /// Reading cannot go on.
    #[error("{0}")]
    Unreadable(String),
}

/// Messages in the order in which they were recorded.
pub type Messages = Box<dyn Iterator<Item = Result<Message, BagError>> + Send>;

/// A file, or a folder of the files of one recording.
#[derive(Clone, Debug)]
pub struct Bag {
    files: Vec<PathBuf>,
}

impl Bag {
    /// `None` if the path is something else, or cannot be read.
    pub fn at(path: &Path) -> Option<Self> {
        Some(Self { files: files::of(path) }).filter(|bag| !bag.files.is_empty())
    }

    /// Whether a stream that starts so is a bag.
    pub fn is_start(bytes: &[u8]) -> bool {
        files::Storage::of(bytes).is_some()
    }

    /// Its kind, in words.
    pub fn format(&self) -> &'static str {
        files::describe(&self.files[0])
    }

    /// The messages of one topic, or of all. One chunk at a time is in memory.
    pub fn messages(&self, topic: Option<&str>) -> Messages {
        let (filter, is_split) = (Filter(topic.map(str::to_owned)), self.files.len() > 1);
        Box::new(self.files.clone().into_iter().flat_map(move |path| {
            let messages = files::open(&path, filter.clone())
                .unwrap_or_else(|error| Box::new([Err(error)].into_iter()));
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            messages.map(move |message| match message {
                Err(BagError::Damaged(why)) if is_split => {
                    Err(BagError::Damaged(format!("{name}: {why}")))
                }
                other => other,
            })
        }))
    }

    /// The messages of an MCAP file or a ROS 1 bag that is no file.
    pub fn messages_in(stream: impl Read + Send + 'static) -> Result<Messages, BagError> {
        files::read(Box::new(stream), Filter(None))
    }
}

impl Channel {
    /// The error says why its messages cannot be decoded.
    pub fn schema(&self) -> Result<Schema, String> {
        let encoding = match self.encoding.as_str() {
            "cdr" => Encoding::Cdr,
            "ros1" => Encoding::Ros1,
            other => return Err(format!("its messages are in `{other}`, and only ROS's are read")),
        };
        Schema::parse(&self.type_name, &self.definition, encoding)
    }
}

/// Which topic is wanted, if not all.
#[derive(Clone)]
struct Filter(Option<String>);

impl Filter {
    /// Recorders differ on the slash before a name.
    fn wants(&self, channel: &Channel) -> bool {
        self.0
            .as_ref()
            .is_none_or(|own| own.trim_start_matches('/') == channel.topic.trim_start_matches('/'))
    }
}

/// A name from a file, fit to be shown.
fn printable(bytes: &[u8]) -> String {
    let shown =
        |letter: char| if letter.is_control() { char::REPLACEMENT_CHARACTER } else { letter };
    String::from_utf8_lossy(bytes).chars().take(300).map(shown).collect()
}

/// A definition from a file. That of a type with no fields is blank, and so differs from none.
fn definition(bytes: &[u8]) -> Arc<str> {
    format!("{}\n", String::from_utf8_lossy(bytes)).into()
}

/// Reads a file one part at a time, each of which may hold messages.
trait Parts: Send + 'static {
    /// Appends what the next part holds. False at the end. An error ends the file too.
    fn read_part(&mut self, out: &mut Vec<Result<Message, BagError>>) -> Result<bool, BagError>;

    fn messages(mut self) -> Messages
    where
        Self: Sized,
    {
        let mut has_more = true;
        let parts = std::iter::from_fn(move || {
            let mut part = has_more.then(Vec::new)?;
            has_more = self.read_part(&mut part).unwrap_or_else(|error| {
                part.push(Err(error));
                false
            });
            Some(part)
        });
        Box::new(parts.flatten())
    }
}

impl BagError {
    fn cut_off() -> Self {
        Self::Damaged("it is cut off, and only the messages before the cut are read".into())
    }

    fn bad_chunk(why: impl std::fmt::Display) -> Self {
        Self::Damaged(format!("a chunk is damaged, and its messages are lost: {why}"))
    }
}

impl From<io::Error> for BagError {
    /// An error with no code of the system's is a decompressor's, or the end of the file.
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(_) => Self::Unreadable(format!("cannot read it: {error}")),
            None => Self::cut_off(),
        }
    }
}
