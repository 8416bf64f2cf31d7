//! ROS 2's SQLite storage.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use rusqlite::{Connection, ErrorCode, OpenFlags, Row, types::ValueRef};
use tempfile::NamedTempFile;

use super::{
    BagError, CHUNK_LIMIT, Channel, Filter, Message, Parts, definition, printable, unpack,
};

/// A query ends after so many bytes of messages.
const PAGE_BYTES: usize = 1 << 18;
/// A compressed file may unpack to so many times its size, or to the limit of a chunk.
const RATIO_LIMIT: u64 = 200;

pub(super) struct Reader {
    connection: Connection,
    /// Those that are wanted.
    channels: HashMap<i64, Arc<Channel>>,
    /// The last row that was read.
    last: i64,
    /// The copy of a file that is compressed or cut off, which is removed with this.
    copy: Option<NamedTempFile>,
}

impl Reader {
    pub fn open(path: &Path, filter: &Filter) -> Result<Self, BagError> {
        // SQLite would read the missing end of a page as zeros, and so as wrong values.
        let (mut start, size) = ([0; 18], path.metadata()?.len());
        File::open(path)?.read_exact(&mut start)?;
        let page = u64::from(u16::from_be_bytes([start[16], start[17]]));
        let spare = size % if page < 512 { 1 << 16 } else { page };
        if spare > 0 {
            return Self::unpack(Box::new(File::open(path)?.take(size - spare)), size, filter);
        }
        // Unless a file is called immutable, SQLite makes others beside it. One that a killed recorder left has
        // its last messages in such a file.
        let mut log = path.as_os_str().to_owned();
        log.push("-wal");
        let escaped = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}"));
        let immutable = u8::from(!Path::new(&log).exists());
        let uri = format!("file:{}?immutable={immutable}", String::from_iter(escaped));
        let connection = Connection::open_with_flags(
            uri,
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
        )?;
        // Otherwise a file that is cut off is refused whole.
        connection.pragma_update(None, "writable_schema", true)?;
        // A view of the same name could run for ever.
        let has_table = |name: &str| {
            connection
                .prepare(
                    "SELECT 1 FROM sqlite_schema WHERE name = ?1 AND sql LIKE 'CREATE TABLE%'",
                )?
                .exists([name])
        };
        if !has_table("topics")? || !has_table("messages")? {
            return Err(BagError::Unreadable(
                "it is a database, but no ROS 2 bag: export its readings as CSV".into(),
            ));
        }
        let mut definitions = HashMap::new();
        if has_table("message_definitions")? {
            let query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = 'ros2msg'";
            definitions = connection
                .prepare(query)?
                .query_map([], |row| Ok((printable(bytes(row, 0)?), definition(bytes(row, 1)?))))?
                .collect::<Result<_, _>>()?;
        }
        let channel = |row: &Row| {
            let type_name = printable(bytes(row, 2)?);
            let definition = definitions.get(&type_name).cloned().unwrap_or_default();
            let (topic, encoding) = (printable(bytes(row, 1)?), printable(bytes(row, 3)?));
            Ok((row.get(0)?, Arc::new(Channel { topic, type_name, encoding, definition })))
        };
        let mut channels: HashMap<_, _> = connection
            .prepare("SELECT id, name, type, serialization_format FROM topics")?
            .query_map([], channel)?
            .collect::<Result<_, _>>()?;
        channels.retain(|_, channel| filter.wants(channel));
        Ok(Self { connection, channels, last: i64::MIN, copy: None })
    }

    /// SQLite needs a file, so a compressed one of `size` bytes is unpacked to a temporary one.
    pub fn unpack(stream: Box<dyn Read>, size: u64, filter: &Filter) -> Result<Self, BagError> {
        let (mut copy, limit) =
            (NamedTempFile::new()?, CHUNK_LIMIT.max(size.saturating_mul(RATIO_LIMIT)));
        if io::copy(&mut stream.take(limit), copy.as_file_mut())? == limit {
            return Err(BagError::Unreadable(format!(
                "it unpacks past the limit of {RATIO_LIMIT} times its size"
            )));
        }
        let mut reader = Self::open(copy.path(), filter)?;
        reader.copy.get_or_insert(copy);
        Ok(reader)
    }
}

fn bytes<'a>(row: &'a Row, column: usize) -> rusqlite::Result<&'a [u8]> {
    Ok(match row.get_ref(column)? {
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes,
        _ => &[],
    })
}

impl Parts for Reader {
    fn read_part(&mut self, out: &mut Vec<Result<Message, BagError>>) -> Result<bool, BagError> {
        let topics = Vec::from_iter(self.channels.keys().map(i64::to_string)).join(",");
        let mut query = self.connection.prepare(&format!(
            "SELECT rowid, topic_id, timestamp, data FROM messages NOT INDEXED \
             WHERE rowid > ?1 AND topic_id IN ({topics}) ORDER BY rowid"
        ))?;
        let (mut rows, mut size) = (query.query([self.last])?, 0);
        while size < PAGE_BYTES {
            let Some(row) = rows.next()? else { return Ok(false) };
            // The rows of a damaged file may lead in a circle.
            self.last =
                Some(row.get(0)?).filter(|&id| id > self.last).ok_or_else(BagError::cut_off)?;
            let channel = self.channels.get(&row.get(1)?).ok_or_else(BagError::cut_off)?.clone();
            let bytes = unpack::message(bytes(row, 3)?)?;
            size += size_of::<Message>() + bytes.len();
            out.push(Ok(Message { channel, received: row.get(2)?, bytes }));
        }
        Ok(true)
    }
}

impl From<rusqlite::Error> for BagError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt) | None => Self::Damaged(
                "it is cut off or damaged, and only the messages before that are read".into(),
            ),
            Some(_) => Self::Unreadable(format!(
                "cannot read it as a bag: {}",
                printable(error.to_string().as_bytes())
            )),
        }
    }
}
