//! Decompression with a limit.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{BagError, printable};

/// The most bytes of one chunk or message, packed or not.
pub const CHUNK_LIMIT: u64 = 256 << 20;
/// The first bytes of a Zstandard frame.
pub(super) const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

pub(super) fn too_large() -> BagError {
    BagError::Unreadable(format!("it has a chunk past the limit of {} MiB", CHUNK_LIMIT >> 20))
}

/// Up to `length` bytes. They are fewer if the stream ends or is damaged.
pub(super) fn take(stream: &mut dyn Read, length: u64) -> Result<Vec<u8>, BagError> {
    let mut bytes = Vec::with_capacity(length.min(1 << 20) as usize);
    match stream.take(length.min(CHUNK_LIMIT + 1)).read_to_end(&mut bytes) {
        Err(error) if error.raw_os_error().is_some() => Err(error.into()),
        _ if bytes.len() as u64 > CHUNK_LIMIT => Err(too_large()),
        _ => Ok(bytes),
    }
}

/// What can be unpacked of a chunk, which says that it holds `size` bytes if it knows. A sound one gives just so many.
pub(super) fn chunk(
    method: &[u8],
    mut packed: &[u8],
    size: Option<u64>,
) -> Result<Vec<u8>, BagError> {
    if size > Some(CHUNK_LIMIT) {
        return Err(too_large());
    }
    let most = size.unwrap_or(CHUNK_LIMIT) + 1;
    match method {
        b"" | b"none" => take(&mut packed, most),
        b"zstd" => take(&mut Zstd::new(packed), most),
        b"lz4" => take(&mut lz4_flex::frame::FrameDecoder::new(packed), most),
        b"bz2" => take(&mut bzip2::bufread::BzDecoder::new(packed), most),
        other => Err(BagError::Unreadable(format!(
            "it is compressed with `{}`, and only zstd, lz4 and bz2 are read",
            printable(other)
        ))),
    }
}

/// ROS 2 may compress each message, and a message in CDR cannot start as a frame does.
pub(super) fn message(bytes: &[u8]) -> Result<Vec<u8>, BagError> {
    if bytes.starts_with(ZSTD) { chunk(b"zstd", bytes, None) } else { Ok(bytes.into()) }
}

/// The frames of a Zstandard stream, one after another.
pub(super) struct Zstd<R> {
    input: BufReader<R>,
    frame: FrameDecoder,
}

impl<R: Read> Zstd<R> {
    pub fn new(input: R) -> Self {
        Self { input: BufReader::new(input), frame: FrameDecoder::new() }
    }
}

impl<R: Read> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if self.frame.is_finished() {
                let sums =
                    (self.frame.get_checksum_from_data(), self.frame.get_calculated_checksum());
                if sums.0.is_some() && sums.0 != sums.1 {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.frame.reset(&mut self.input).map_err(io::Error::other)?;
            }
            let step = BlockDecodingStrategy::UptoBlocks(1);
            if self.frame.decode_blocks(&mut self.input, step).is_err() {
                // The decoder holds back its window until the last block, so an empty one is made up.
                self.frame
                    .decode_blocks(&[1, 0, 0, 0, 0, 0, 0][..], BlockDecodingStrategy::All)
                    .map_err(io::Error::other)?;
                io::copy(&mut self.input, &mut io::sink())?;
            }
        }
        self.frame.read(buffer)
    }
}
