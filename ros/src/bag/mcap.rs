//! MCAP, read from front to back, so that a file with no index gives what it holds.

use std::{
    collections::HashMap,
    io::{self, Read},
    sync::Arc,
};

use mcap::{
    MAGIC, parse_record,
    records::{Record, op},
};

use super::{BagError, Channel, Filter, Message, Parts, definition, printable, unpack};

type Out = Vec<Result<Message, BagError>>;

pub(super) struct Reader {
    stream: Box<dyn Read + Send>,
    filter: Filter,
    /// Each type's name and definition.
    schemas: HashMap<u16, (String, Arc<str>)>,
    /// `None` for one that is not wanted.
    channels: HashMap<u16, Option<Arc<Channel>>>,
}

impl Reader {
    pub fn new(mut stream: Box<dyn Read + Send>, filter: Filter) -> Result<Self, BagError> {
        if unpack::take(&mut stream, MAGIC.len() as u64)? != MAGIC {
            return Err(BagError::Unreadable(
                "it is not in version 0 of MCAP, which is the one that is read".into(),
            ));
        }
        Ok(Self { stream, filter, schemas: HashMap::new(), channels: HashMap::new() })
    }

    /// A schema, a channel or a message.
    fn record(&mut self, code: u8, body: &[u8], out: &mut Out) -> Result<(), BagError> {
        let damaged = |what| BagError::Damaged(format!("{what} is damaged, and is left out"));
        match parse_record(code, body) {
            Ok(Record::Schema { header, data }) => {
                let is_msg = ["ros1msg", "ros2msg"].contains(&header.encoding.as_str());
                let definition = if is_msg { definition(&data) } else { Arc::default() };
                self.schemas.insert(header.id, (printable(header.name.as_bytes()), definition));
            }
            Ok(Record::Channel(own)) => {
                let (type_name, definition) =
                    self.schemas.get(&own.schema_id).cloned().unwrap_or_default();
                let [topic, encoding] =
                    [own.topic, own.message_encoding].map(|own| printable(own.as_bytes()));
                let channel = Channel { topic, type_name, encoding, definition };
                self.channels.insert(own.id, self.filter.wants(&channel).then(|| channel.into()));
            }
            Ok(Record::Message { header, data }) => match self.channels.get(&header.channel_id) {
                Some(Some(channel)) => out.push(Ok(Message {
                    channel: channel.clone(),
                    received: header.log_time.try_into().unwrap_or(i64::MAX),
                    bytes: if channel.encoding == "cdr" {
                        unpack::message(&data)?
                    } else {
                        data.into()
                    },
                })),
                Some(None) => {}
                None => out.push(Err(damaged("a message's channel"))),
            },
            _ => out.push(Err(damaged("a record"))),
        }
        Ok(())
    }

    /// A chunk that is cut off gives its whole messages, which nothing can check.
    fn chunk(&mut self, body: &[u8], is_whole: bool, out: &mut Out) -> Result<(), BagError> {
        let parts = || {
            let (size, rest) = body.get(16..)?.split_first_chunk()?;
            let (checksum, rest) = rest.split_first_chunk()?;
            let (length, rest) = rest.split_first_chunk()?;
            let (method, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            Some((u64::from_le_bytes(*size), u32::from_le_bytes(*checksum), method, rest.get(8..)?))
        };
        let Some((size, checksum, method, packed)) = parts() else {
            out.extend(is_whole.then(|| Err(BagError::bad_chunk("it has no header"))));
            return Ok(());
        };
        // A writer may fill in the size last, and hold its place with zero or with all ones.
        let is_known = is_whole || ![0, u64::MAX].contains(&size);
        let records = unpack::chunk(method, packed, is_known.then_some(size))?;
        let is_sound =
            || records.len() as u64 == size && [0, crc32fast::hash(&records)].contains(&checksum);
        if is_whole && !is_sound() {
            out.push(Err(BagError::bad_chunk("its size or its checksum is wrong")));
            return Ok(());
        }
        let mut rest = &records[..];
        while let Some((code, body)) = split_record(&mut rest) {
            if matches!(code, op::SCHEMA | op::CHANNEL | op::MESSAGE) {
                self.record(code, body, out)?;
            }
        }
        if is_whole && !rest.is_empty() {
            out.push(Err(BagError::bad_chunk("a record runs past its end")));
        }
        Ok(())
    }
}

fn split_record<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&[code, ref length @ ..], rest) = bytes.split_first_chunk::<9>()?;
    let (body, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
    *bytes = rest;
    Some((code, body))
}

impl Parts for Reader {
    fn read_part(&mut self, out: &mut Out) -> Result<bool, BagError> {
        let mut head = [0; 9];
        self.stream.read_exact(&mut head)?;
        let [code, length @ ..] = head;
        let length = u64::from_le_bytes(length);
        match code {
            op::DATA_END | op::FOOTER => return Ok(false),
            // A power cut leaves zeros.
            0 => return Err(BagError::cut_off()),
            op::SCHEMA | op::CHANNEL | op::MESSAGE | op::CHUNK => {
                let body = unpack::take(&mut self.stream, length)?;
                let is_whole = body.len() as u64 == length;
                match code {
                    op::CHUNK => self.chunk(&body, is_whole, out)?,
                    _ if is_whole => self.record(code, &body, out)?,
                    _ => {}
                }
            }
            _ => drop(io::copy(&mut self.stream.by_ref().take(length), &mut io::sink())?),
        }
        Ok(true)
    }
}
