//! Bytes as text, however they were saved.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

/// Bytes in one line.
const LONGEST_LINE: usize = 1 << 20;

/// The lines of a stream that may be gzipped, in UTF-8, UTF-16 or Windows-1252, with any line
/// ending.
pub(crate) struct Lines {
    input: Box<dyn BufRead + Send>,
    bytes: Vec<u8>,
    after_carriage_return: bool,
    /// The number of the last line read, counting from one.
    pub number: usize,
    pub compressed: bool,
    pub encoding: &'static str,
}

impl Lines {
    pub fn new(input: impl Read + Send + 'static) -> io::Result<Self> {
        let mut input: Box<dyn BufRead + Send> = Box::new(BufReader::with_capacity(1 << 16, input));
        let compressed = input.fill_buf()?.starts_with(&[0x1f, 0x8b]);
        if compressed {
            input = Box::new(BufReader::new(MultiGzDecoder::new(input)));
        }
        let wide = match *input.fill_buf()? {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(io::Error::other(
                    "it is a workbook or an archive: save it as CSV text",
                ));
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
                return Err(io::Error::other("it is binary or UTF-32: save it as UTF-8 text"));
            }
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, _, ..] => Some(UTF_16BE),
            _ => None,
        };
        if wide.is_some() {
            input = Box::new(BufReader::new(
                DecodeReaderBytesBuilder::new().encoding(wide).build(input),
            ));
        }
        let encoding = if wide.is_some() { "UTF-16" } else { "UTF-8" };
        Ok(Self {
            input,
            bytes: Vec::new(),
            after_carriage_return: false,
            number: 0,
            compressed,
            encoding,
        })
    }

    /// Appends the next line, without its ending. False at the end of the stream.
    pub fn read(&mut self, line: &mut String) -> io::Result<bool> {
        if !self.read_bytes()? {
            return Ok(false);
        }
        self.number += 1;
        // Files that were joined end to end have marks in the middle too.
        let bytes = self.bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.bytes);
        match str::from_utf8(bytes) {
            Ok(text) => line.push_str(text),
            Err(_) => {
                self.encoding = "Windows-1252";
                line.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0);
            }
        }
        Ok(true)
    }

    fn read_bytes(&mut self) -> io::Result<bool> {
        self.bytes.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(!self.bytes.is_empty()) };
            if std::mem::take(&mut self.after_carriage_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            self.bytes.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if self.bytes.len() > LONGEST_LINE {
                return Err(io::Error::other(format!(
                    "a line is past the limit of {LONGEST_LINE} bytes"
                )));
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// A whole stream as text with plain line endings, of at most `limit` bytes.
pub(crate) fn read_all(input: impl Read + Send + 'static, limit: usize) -> io::Result<String> {
    let (mut lines, mut text) = (Lines::new(input)?, String::new());
    while lines.read(&mut text)? {
        text.push('\n');
        if text.len() > limit {
            return Err(io::Error::other(format!("it is past the limit of {limit} bytes")));
        }
    }
    Ok(text)
}
