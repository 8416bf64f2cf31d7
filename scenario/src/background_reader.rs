//! A stream that another thread reads, so that unpacking it and parsing it take a core each.

use std::{
    io::{self, BufRead, Cursor, Read},
    sync::mpsc::{self, Receiver},
    thread,
};

/// The most bytes that cross between the threads at a time.
const BLOCK: usize = 1 << 16;
/// Blocks that may wait.
const QUEUE: usize = 2;

/// It gives the bytes and the errors of its stream in their order, and never waits for a block to fill.
pub(crate) struct BackgroundReader {
    blocks: Receiver<io::Result<Vec<u8>>>,
    block: Cursor<Vec<u8>>,
}

impl BackgroundReader {
    /// The thread ends with the stream, or at its next block once this is dropped.
    pub fn new(mut stream: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, blocks) = mpsc::sync_channel(QUEUE);
        let read = move || {
            let mut block = vec![0; BLOCK];
            match stream.read(&mut block) {
                Ok(0) => None,
                result => Some(result.map(|length| {
                    block.truncate(length);
                    block
                })),
            }
        };
        thread::Builder::new()
            .spawn(move || std::iter::from_fn(read).try_for_each(|block| sender.send(block)))?;
        Ok(Self { blocks, block: Cursor::default() })
    }
}

impl BufRead for BackgroundReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.block.fill_buf()?.is_empty()
            && let Ok(next) = self.blocks.recv()
        {
            self.block = Cursor::new(next?);
        }
        self.block.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        self.block.consume(length);
    }
}

impl Read for BackgroundReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.block.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::{Compression, bufread::MultiGzDecoder, write::GzEncoder};

    use super::*;

    #[test]
    fn a_whole_or_damaged_archive_reads_as_it_does_on_one_thread() {
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        (0..60_000).for_each(|line| writeln!(gzip, "{line},{}", line * 7919 % 1009).unwrap());
        let whole = gzip.finish().unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() - 6] ^= 1;
        let cut = whole[..whole.len() / 2].to_vec();
        let drained = |stream: &mut dyn Read| {
            let mut bytes = Vec::new();
            let error = stream.read_to_end(&mut bytes).err().map(|error| error.to_string());
            (bytes, error)
        };
        for (archive, is_sound) in [(whole, true), (flipped, false), (cut, false)] {
            let open = || MultiGzDecoder::new(Cursor::new(archive.clone()));
            let (bytes, error) = drained(&mut BackgroundReader::new(open()).unwrap());
            assert!(bytes.len() > 2 * BLOCK && error.is_none() == is_sound);
            assert!((bytes, error) == drained(&mut open()));
        }
    }

    #[test]
    fn a_line_is_handed_on_before_the_next_is_written() {
        let (pipe, mut writer) = io::pipe().unwrap();
        let mut lines = BackgroundReader::new(pipe).unwrap().lines();
        for line in ["first", "second"] {
            writeln!(writer, "{line}").unwrap();
            assert_eq!(lines.next().unwrap().unwrap(), line);
        }
    }
}
