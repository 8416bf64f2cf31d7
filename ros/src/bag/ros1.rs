//! ROS 1's bag format 2.0, read from front to back, so that a file with no index gives what it holds.

use std::{collections::HashMap, io::Read, sync::Arc};

use super::{BagError, Channel, Filter, Message, Parts, definition, printable, unpack};

const MAGIC: &[u8] = b"#ROSBAG V2.0\n";
const MESSAGE: u8 = 2;
const CHUNK: u8 = 5;
/// The index, which starts with the connections, ends with these.
const CHUNK_INFO: u8 = 6;
const CONNECTION: u8 = 7;
const BAG_HEADER: u8 = 3;

type Out = Vec<Result<Message, BagError>>;

pub(super) struct Reader {
    stream: Box<dyn Read + Send>,
    filter: Filter,
    /// `None` for one that is not wanted.
    channels: HashMap<[u8; 4], Option<Arc<Channel>>>,
    /// How many bytes have been read.
    position: u64,
    /// Where the index starts, which a bag that was never closed does not say.
    index: Option<u64>,
}

/// A list of `name=value`, each after its length.
#[derive(Clone, Copy)]
struct Header<'a>(&'a [u8]);

impl<'a> Header<'a> {
    fn get(mut self, name: &str) -> Option<&'a [u8]> {
        std::iter::from_fn(|| split_block(&mut self.0))
            .find_map(|field| field.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    fn fixed<const N: usize>(self, name: &str) -> Option<[u8; N]> {
        self.get(name)?.try_into().ok()
    }
}

/// Takes a length and that many bytes off the front.
fn split_block<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (block, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(block)
}

impl Reader {
    pub fn new(mut stream: Box<dyn Read + Send>, filter: Filter) -> Result<Self, BagError> {
        let position = MAGIC.len() as u64;
        if unpack::take(&mut stream, position)? != MAGIC {
            return Err(BagError::Unreadable(
                "it is not in version 2.0 of the bag format: `rosbag fix` converts it".into(),
            ));
        }
        Ok(Self { stream, filter, channels: HashMap::new(), position, index: None })
    }

    /// The next block of the file, and whether it is whole.
    fn block(&mut self) -> Result<(Vec<u8>, bool), BagError> {
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        let length = u64::from(u32::from_le_bytes(length));
        let bytes = unpack::take(&mut self.stream, length)?;
        self.position += 4 + length;
        let is_whole = bytes.len() as u64 == length;
        Ok((bytes, is_whole))
    }

    /// A connection or a message. `None` if it is damaged.
    fn record(&mut self, header: Header, data: &[u8], out: &mut Out) -> Option<()> {
        match header.fixed("op")? {
            [CONNECTION] => {
                let channel = Channel {
                    topic: printable(header.get("topic")?),
                    type_name: printable(Header(data).get("type")?),
                    encoding: "ros1".into(),
                    definition: definition(Header(data).get("message_definition")?),
                };
                self.channels.insert(
                    header.fixed("conn")?,
                    self.filter.wants(&channel).then(|| channel.into()),
                );
            }
            [MESSAGE] => {
                let time = u64::from_le_bytes(header.fixed("time")?);
                let received = ((time & 0xffff_ffff) * 1_000_000_000 + (time >> 32)) as i64;
                let channel = self.channels.get(&header.fixed("conn")?)?.clone();
                out.extend(
                    channel.map(|channel| Ok(Message { channel, received, bytes: data.into() })),
                );
            }
            _ => {}
        }
        Some(())
    }

    fn record_or_note(&mut self, header: Header, data: &[u8], out: &mut Out) {
        if self.record(header, data, out).is_none() {
            out.push(Err(BagError::Damaged("a record is damaged, and is left out".into())));
        }
    }

    fn chunk(
        &mut self,
        header: Header,
        mut packed: Vec<u8>,
        mut is_whole: bool,
        out: &mut Out,
    ) -> Result<(), BagError> {
        let (Some(method), Some(size)) = (header.get("compression"), header.fixed("size")) else {
            out.push(Err(BagError::bad_chunk("it has no header")));
            return Ok(());
        };
        let mut size = Some(u64::from(u32::from_le_bytes(size)));
        // A recorder fills in the sizes last, so one that was killed leaves zeros.
        if packed.is_empty() && size == Some(0) && self.index.is_none() {
            (packed, size, is_whole) = (unpack::take(&mut self.stream, u64::MAX)?, None, false);
        }
        let records = unpack::chunk(method, &packed, size)?;
        if is_whole && Some(records.len() as u64) != size {
            out.push(Err(BagError::bad_chunk("its size or its checksum is wrong")));
            return Ok(());
        }
        let mut rest = &records[..];
        while let Some((header, data)) = split_block(&mut rest)
            .zip(split_block(&mut rest))
            .filter(|(header, _)| !header.is_empty())
        {
            self.record_or_note(Header(header), data, out);
        }
        if is_whole && !rest.is_empty() {
            out.push(Err(BagError::bad_chunk("a record runs past its end")));
        }
        Ok(())
    }
}

impl Parts for Reader {
    fn read_part(&mut self, out: &mut Out) -> Result<bool, BagError> {
        if self.index == Some(self.position) {
            return Ok(false);
        }
        let ((header, _), (data, is_whole)) = (self.block()?, self.block()?);
        let header = Header(&header);
        match header.fixed("op").ok_or_else(BagError::cut_off)? {
            [CHUNK] => self.chunk(header, data, is_whole, out)?,
            _ if !is_whole => {}
            [BAG_HEADER]
                if header.get("encryptor").is_some_and(|own| !own.ends_with(b"NoEncryptor")) =>
            {
                return Err(BagError::Unreadable(
                    "it is encrypted: `rosbag decrypt` opens it".into(),
                ));
            }
            [BAG_HEADER] => {
                self.index = header.fixed("index_pos").map(u64::from_le_bytes).filter(|&at| at > 0)
            }
            [CHUNK_INFO] => return Ok(false),
            _ => self.record_or_note(header, &data, out),
        }
        if is_whole { Ok(true) } else { Err(BagError::cut_off()) }
    }
}
