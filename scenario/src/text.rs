//! Bytes as text, however they were saved.

use std::{
    io::{self, BufRead, BufReader, Read},
    str::Utf8Chunk,
};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use millman_estimation::Target;
use unicode_normalization::UnicodeNormalization;

use crate::background_reader::BackgroundReader;

/// Bytes in one line.
const LONGEST_LINE: usize = 1 << 20;

/// Bytes that are kept to guess an encoding from.
const SAMPLE: usize = 1 << 14;

/// The lines of a stream that may be gzipped, with any line ending. Unless its encoding is given, each is
/// in UTF-8, UTF-16 or Windows-1252.
pub(crate) struct Lines {
    input: Box<dyn BufRead + Send>,
    bytes: Vec<u8>,
    after_carriage_return: bool,
    /// The number of the last line read, counting from one.
    pub number: usize,
    pub compressed: bool,
    pub encoding: &'static str,
    /// The encoding of the lines that `input` gives, if it was stated.
    stated: Option<&'static Encoding>,
    /// Three for each line with characters beyond ASCII in valid UTF-8, which hardly happens by chance, less one
    /// for each that was read otherwise.
    evidence: isize,
    /// The first line with bytes that are not in its encoding, and how many have had any.
    strays: Option<(usize, usize)>,
    /// The first lines that were read as Windows-1252.
    legacy: Vec<u8>,
}

impl Lines {
    pub fn new(
        input: impl Read + Send + 'static,
        stated: Option<&'static Encoding>,
    ) -> io::Result<Self> {
        let mut input: Box<dyn BufRead + Send> = Box::new(BufReader::with_capacity(1 << 16, input));
        let compressed = input.fill_buf()?.starts_with(&[0x1f, 0x8b]);
        if compressed {
            input = Box::new(BackgroundReader::new(MultiGzDecoder::new(input))?);
        }
        let wide = match *input.fill_buf()? {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(io::Error::other(
                    "it is a workbook or an archive: save it as CSV text",
                ));
            }
            ref start if millman_ros::Bag::is_start(start) => {
                return Err(io::Error::other(
                    "it is a ROS bag, an MCAP file or a database: give a bag as a `log`, by its path and not gzipped",
                ));
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
                return Err(io::Error::other("it is binary or UTF-32: save it as UTF-8 text"));
            }
            [0xff, 0xfe, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] => Some(UTF_16BE),
            _ if stated.is_some() => stated.filter(|stated| !stated.is_ascii_compatible()),
            // One stray zero does not make it UTF-16.
            ref start @ ([_, 0, ..] | [0, _, ..])
                if start.len() < 4
                    || start.iter().take(256).filter(|&&byte| byte == 0).count() > 1 =>
            {
                Some(if start[0] == 0 { UTF_16BE } else { UTF_16LE })
            }
            _ => None,
        };
        // A mark outranks the key.
        let is_marked = input.fill_buf()?.starts_with("\u{feff}".as_bytes());
        let stated = stated.map(|stated| if wide.is_some() || is_marked { UTF_8 } else { stated });
        if wide.is_some() {
            input = Box::new(BufReader::new(
                DecodeReaderBytesBuilder::new().encoding(wide).build(input),
            ));
        }
        let encoding = if wide.is_some() { "UTF-16" } else { stated.unwrap_or(UTF_8).name() };
        Ok(Self {
            input,
            bytes: Vec::new(),
            after_carriage_return: false,
            number: 0,
            compressed,
            encoding,
            stated,
            evidence: 3 * isize::from(is_marked),
            strays: None,
            legacy: Vec::new(),
        })
    }

    /// Some of the bytes that come next.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        self.input.fill_buf()
    }

    /// The rest as bytes, for a format that has no lines.
    pub fn take_bytes(&mut self) -> Box<dyn BufRead + Send> {
        std::mem::replace(&mut self.input, Box::new(io::empty()))
    }

    /// Appends the next line, without its ending. False at the end of the stream.
    pub fn read(&mut self, line: &mut String) -> io::Result<bool> {
        if !self.read_bytes()? {
            return Ok(false);
        }
        self.number += 1;
        // Files that were joined end to end have marks in the middle too.
        let bytes = self.bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.bytes);
        let has_strays = match (self.stated, str::from_utf8(bytes)) {
            (Some(stated), _) => {
                let (text, has_strays) = stated.decode_without_bom_handling(bytes);
                line.push_str(&text);
                has_strays
            }
            (None, Ok(text)) => {
                self.evidence += 3 * isize::from(!text.is_ascii());
                line.push_str(text);
                false
            }
            (None, Err(_)) => {
                let count = |part: fn(&Utf8Chunk) -> usize| {
                    bytes.utf8_chunks().map(|chunk| part(&chunk)).sum::<usize>()
                };
                let valid = count(|chunk| {
                    chunk.valid().chars().filter(|letter| !letter.is_ascii()).count()
                });
                let is_unicode = valid > 0
                    && (self.evidence > 0 || valid > 2 * count(|chunk| chunk.invalid().len()));
                if is_unicode {
                    for chunk in bytes.utf8_chunks() {
                        line.extend([
                            chunk.valid(),
                            &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0,
                        ]);
                    }
                } else {
                    line.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0);
                    self.evidence -= 1;
                    if self.evidence < 0 {
                        self.encoding = "Windows-1252";
                    }
                    self.legacy.extend(bytes.iter().chain(b"\n").take(SAMPLE - self.legacy.len()));
                }
                is_unicode || self.evidence > 0
            }
        };
        if has_strays {
            self.strays.get_or_insert((self.number, 0)).1 += 1;
        }
        Ok(true)
    }

    /// A warning if the lines so far may have been read wrongly.
    ///
    /// Another encoding is only suggested: a few names are too little to be sure of it, and a guess that
    /// changed as a log grew would rename its targets.
    pub fn doubt(&self) -> Option<String> {
        let strays = self.strays.map(|(line, count)| {
            let encoding = self.stated.unwrap_or(UTF_8).name();
            format!("{count} lines, the first being line {line}, have bytes that are not {encoding}, so a name there may be garbled")
        });
        if self.evidence >= 0 {
            return strays;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.legacy, false);
        let guess =
            Some(detector.guess(None, Utf8Detection::Deny)).filter(|&guess| guess != WINDOWS_1252);
        // Western words have few such bytes, and seldom two in a row.
        let is_dense = self.legacy.windows(2).any(|pair| pair.iter().all(|byte| !byte.is_ascii()));
        let is_other =
            guess.is_some() && self.legacy.iter().filter(|byte| !byte.is_ascii()).count() > 2;
        let guess =
            guess.map_or(String::new(), |guess| format!(", perhaps to \"{}\"", guess.name()));
        let advice = format!(
            "set `encoding`{guess} (the usual ones are windows-1251, gbk, shift_jis and euc-kr)"
        );
        (is_dense || is_other).then(|| {
            format!(
                "it is not UTF-8, and is read as Windows-1252: if its names are garbled, {advice}"
            )
        })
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
            let end = memchr::memchr2(b'\n', b'\r', buffer);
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
pub(crate) fn read_all(
    input: impl Read + Send + 'static,
    encoding: Option<&'static Encoding>,
    limit: usize,
) -> io::Result<String> {
    let (mut lines, mut text) = (Lines::new(input, encoding)?, String::new());
    while lines.read(&mut text)? {
        text.push('\n');
        if text.len() > limit {
            return Err(io::Error::other(format!("it is past the limit of {limit} bytes")));
        }
    }
    Ok(text)
}

/// A name in Unicode's composed form (NFC), so that `é` is one name however it was typed.
pub fn composed(target: &Target) -> Target {
    let name = target.as_str();
    if name.is_ascii() {
        target.clone()
    } else {
        compose(name).parse().unwrap_or_else(|_| target.clone())
    }
}

pub(crate) fn compose(text: &str) -> String {
    text.nfc().collect()
}
