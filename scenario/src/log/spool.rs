//! A long log's readings in a temporary file, which are quicker to load than the log is to parse again.
//!
//! Each is a run of 64-bit words: its line, its time, its missing components, the lengths of its four lists of
//! numbers, and then those numbers.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    sync::{Arc, Mutex, PoisonError},
};

use millman_estimation::{Matrix, Reading, Time, Vector};

use super::LogSpec;
use crate::LogError;

/// The bytes that are written or read at a time.
const BLOCK: usize = 1 << 16;
/// A log that needs more bytes is parsed again, since a temporary folder may be small or in memory.
const LARGEST: u64 = 1 << 26;

type Word = [u8; 8];

pub(super) struct SpoolWriter {
    file: File,
    block: Vec<Word>,
    /// The length of each block that has been written, in words.
    blocks: Vec<usize>,
    /// The bytes that may still be written.
    room: u64,
}

/// The file has no name, and is gone with the last copy of this.
#[derive(Clone, Debug)]
pub(super) struct Spool(Arc<(Mutex<File>, Vec<usize>)>);

/// A write past `ulimit -f` would end the process.
fn file_size_limit() -> u64 {
    #[cfg(unix)]
    if let Ok((soft, _)) = rlimit::Resource::FSIZE.get() {
        return soft;
    }
    u64::MAX
}

impl SpoolWriter {
    pub fn new() -> Option<Self> {
        let (file, room) = (tempfile::tempfile().ok()?, LARGEST.min(file_size_limit()));
        Some(Self { file, block: Vec::new(), blocks: Vec::new(), room })
    }

    /// `None` if the log cannot be spooled: it has targets or scans, is too long, or the disk is full.
    #[inline]
    pub fn push(&mut self, line: usize, reading: &Reading) -> Option<()> {
        if !reading.target.is_unnamed() || reading.scan.is_some() {
            return None;
        }
        let lists = [
            &reading.values[..],
            reading.variances.as_ref().map_or(&[], |own| own),
            reading.covariance.as_ref().map_or(&[], |own| own.as_slice()),
            reading.known_values(),
        ];
        let mut lengths = 0;
        for (place, list) in lists.iter().enumerate() {
            lengths |= u64::from(u16::try_from(list.len()).ok()?) << (16 * place);
        }
        let head = [line as u64, reading.time.nanos() as u64, reading.missing, lengths];
        self.block.extend(head.map(u64::to_ne_bytes));
        for list in lists {
            self.block.extend(list.iter().map(|number| number.to_ne_bytes()));
        }
        if self.block.as_flattened().len() < BLOCK { Some(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Option<()> {
        let bytes = self.block.as_flattened();
        self.room = self.room.checked_sub(bytes.len() as u64)?;
        self.file.write_all(bytes).ok()?;
        self.blocks.push(self.block.len());
        self.block.clear();
        Some(())
    }

    pub fn finish(mut self) -> Option<Spool> {
        self.flush()?;
        Some(Spool(Arc::new((Mutex::new(self.file), self.blocks))))
    }
}

/// A spool's readings, each with its line.
pub struct SpoolReader {
    /// The log that errors name.
    spec: Box<LogSpec>,
    spool: Spool,
    /// The index of the next block, and its offset in the file.
    next: (usize, u64),
    block: Vec<Word>,
    /// How many of those have been taken.
    taken: usize,
}

impl Spool {
    pub fn readings(&self, spec: &LogSpec) -> SpoolReader {
        let spec = spec.clone().into();
        SpoolReader { spec, spool: self.clone(), next: (0, 0), block: Vec::new(), taken: 0 }
    }
}

impl SpoolReader {
    /// False at the end.
    fn load_block(&mut self) -> io::Result<bool> {
        let ((file, blocks), (index, offset)) = (&*self.spool.0, self.next);
        let Some(&words) = blocks.get(index).filter(|&&words| words > 0) else { return Ok(false) };
        // A failure ends the readings.
        (self.next.0, self.taken) = (blocks.len(), words);
        self.block.resize(words, Word::default());
        let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(self.block.as_flattened_mut())?;
        (self.next, self.taken) = ((index + 1, offset + 8 * words as u64), 0);
        Ok(true)
    }

    #[inline]
    fn take(&mut self, words: usize) -> &[Word] {
        self.taken += words;
        &self.block[self.taken - words..self.taken]
    }

    #[inline]
    fn fill(&mut self, list: &mut [f64]) {
        let words = self.take(list.len());
        list.iter_mut().zip(words).for_each(|(place, word)| *place = f64::from_ne_bytes(*word));
    }

    fn list(&mut self, length: usize) -> Vector {
        let mut list = Vector::zeros(length);
        self.fill(&mut list);
        list
    }

    /// Turns its last reading into the next, which is quicker than making one. False at the end.
    #[inline]
    pub fn overwrite(&mut self, (line, reading): &mut (usize, Reading)) -> Result<bool, LogError> {
        if self.taken == self.block.len() && !self.load_block().map_err(|why| self.explain(&why))? {
            return Ok(false);
        }
        let head = self.take(4);
        let [number, time, missing, lengths] = [0, 1, 2, 3].map(|k| u64::from_ne_bytes(head[k]));
        let [values, variances, covariance, known] =
            [0, 16, 32, 48].map(|shift| usize::from((lengths >> shift) as u16));
        (*line, reading.time) = (number as usize, Time::from_nanos(time as i64));
        reading.missing = missing;
        if reading.values.len() != values {
            reading.values = Vector::zeros(values);
        }
        self.fill(&mut reading.values);
        reading.variances = (variances > 0).then(|| self.list(variances).into());
        reading.covariance = (covariance > 0)
            .then(|| Matrix::from_row_major(values, values, &self.list(covariance)).map(Box::new))
            .flatten();
        reading.known = (known > 0).then(|| self.list(known).into());
        Ok(true)
    }

    #[cold]
    fn explain(&self, error: &io::Error) -> LogError {
        self.spec.error(None, format!("cannot read its temporary copy: {error}"))
    }
}

impl Iterator for SpoolReader {
    type Item = Result<(usize, Reading), LogError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut row = (0, Reading::new(Time::ZERO, Vector::default()));
        self.overwrite(&mut row).map(|has_more| has_more.then_some(row)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec() -> LogSpec {
        LogSpec::new("long.csv", crate::Columns::All)
    }

    fn reading(k: usize) -> Reading {
        let values = Vector::from_iter((0..1 + k % 9).map(|i| (k * i) as f64 / 7.0 - 3.0));
        let size = values.len();
        let mut reading = Reading::new(Time::from_nanos(1000 * k as i64 - 77), values.clone());
        reading.missing = k as u64 % 2;
        reading.variances = (k % 3 == 1).then(|| values.clone().scaled(2.0).into());
        reading.covariance =
            (k % 3 == 2).then(|| Matrix::from_fn(size, size, |i, j| (k + 2 * i + j) as f64).into());
        reading.with_known(&[0.5, k as f64][..k % 5 / 2])
    }

    #[test]
    fn readings_of_every_shape_come_back_to_two_readers_at_once() {
        let written = Vec::from_iter((0..5000).map(|k| (k + 2, reading(k))));
        let mut writer = SpoolWriter::new().unwrap();
        written.iter().for_each(|(line, reading)| writer.push(*line, reading).unwrap());
        let spool = writer.finish().unwrap();
        let (mut in_place, mut row) = (spool.readings(&spec()), written[8].clone());
        let both = spool.readings(&spec()).map(|fresh| {
            assert!(in_place.overwrite(&mut row).unwrap());
            (fresh.unwrap(), row.clone())
        });
        let (first, second): (Vec<_>, Vec<_>) = both.unzip();
        assert!(spool.0.1.len() > 5 && first == written && second == written);
        assert!(!in_place.overwrite(&mut row).unwrap());
    }

    #[test]
    fn a_file_that_is_cut_short_gives_one_error() {
        let mut writer = SpoolWriter::new().unwrap();
        (0..5000).for_each(|k| writer.push(k, &reading(k)).unwrap());
        let spool = writer.finish().unwrap();
        spool.0.0.lock().unwrap().set_len(3 * BLOCK as u64).unwrap();
        let rest = Vec::from_iter(spool.readings(&spec()).skip_while(Result::is_ok));
        assert!(matches!(rest[..], [Err(_)]));
    }
}
