//! Writing MCAP.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Write},
};

use mcap::{McapError, WriteOptions, Writer, records::MessageHeader, write::NoSeek};

use crate::{Encoded, builtin};

/// Writes ROS 2 messages as MCAP, to a stream that need not seek.
pub struct Recorder<W: Write> {
    /// `None` once it is finished.
    writer: Option<Writer<NoSeek<W>>>,
    channels: HashMap<String, u16>,
}

impl<W: Write> Recorder<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let options = WriteOptions::new().profile("ros2").library("millman").disable_seeking(true);
        let writer = options.create(NoSeek::new(out)).map_err(plain)?;
        Ok(Self { writer: Some(writer), channels: HashMap::new() })
    }

    /// `time` is in nanoseconds.
    pub fn write(&mut self, topic: &str, time: u64, message: &Encoded) -> io::Result<()> {
        let writer = self.writer.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        let channel_id = match self.channels.get(topic) {
            Some(&known) => known,
            None => {
                let definition = builtin::definition(message.type_name).unwrap_or_default();
                let schema = writer.add_schema(message.type_name, "ros2msg", definition.as_bytes());
                let channel = schema
                    .and_then(|schema| writer.add_channel(schema, topic, "cdr", &BTreeMap::new()));
                *self.channels.entry(topic.into()).or_insert(channel.map_err(plain)?)
            }
        };
        let header = MessageHeader { channel_id, sequence: 0, log_time: time, publish_time: time };
        let written = writer.write_to_known_channel(&header, &message.bytes);
        if written.is_err() {
            self.abandon();
        }
        written.map_err(plain)
    }

    /// Writes the index, and flushes.
    pub fn finish(&mut self) -> io::Result<()> {
        let finished = self.writer.as_mut().map(Writer::finish).transpose().map_err(plain);
        if finished.is_err() {
            self.abandon();
        }
        finished?;
        self.writer.take().map_or(Ok(()), |writer| writer.into_inner().flush())
    }

    /// A writer finishes the file when it is dropped, which it cannot do once its stream has failed.
    fn abandon(&mut self) {
        std::mem::forget(self.writer.take());
    }
}

/// Keeps the kind of an I/O error, so that a closed pipe can be told.
fn plain(error: McapError) -> io::Error {
    match error {
        McapError::Io(error) => error,
        other => io::Error::other(other),
    }
}
