use std::{io::Cursor, sync::Arc, time::Duration};

use millman_estimation::{Reading, Time};

use super::{
    LogReader, LogSpec, Numbers, Wrap,
    plain::PlainTable,
    rollover::Watch,
    scans,
    spool::{Spool, SpoolReader, SpoolWriter},
};
use crate::LogError;

/// Skipped lines that are named one by one.
const EXAMPLES: usize = 10;
/// A log of at most so many readings is kept, since a reader of it would take about as much memory.
const KEPT_READINGS: usize = 4096;

/// A log that has been read through once, and can now give its readings in time order.
///
/// A long file that is in order takes no memory. Its readings wait in a temporary file, or else it is read again each time.
#[derive(Clone, Debug)]
pub struct Log {
    spec: LogSpec,
    survey: Survey,
    sorted: Option<Arc<[(usize, Reading)]>>,
    spool: Option<Spool>,
    /// What is read again in place of a file.
    numbers: Option<Numbers>,
    plain: Option<PlainTable>,
}

/// Where the first pass over a log keeps its readings.
enum Kept {
    InMemory(Vec<(usize, Reading)>),
    Spooled(SpoolWriter),
    /// The log will be read again.
    Nowhere,
}

impl Kept {
    #[inline(always)]
    fn push(&mut self, line: usize, reading: Reading) {
        match self {
            Self::InMemory(readings) => readings.push((line, reading)),
            Self::Spooled(spool) => {
                if spool.push(line, &reading).is_none() {
                    *self = Self::Nowhere;
                }
            }
            Self::Nowhere => {}
        }
    }

    /// Lets go of the memory, and moves what was there to a temporary file if it `may_spool`.
    fn leave_memory(&mut self, may_spool: bool) {
        if let Self::InMemory(readings) = self {
            let readings = std::mem::take(readings);
            *self = may_spool.then(SpoolWriter::new).flatten().map_or(Self::Nowhere, Self::Spooled);
            readings.into_iter().for_each(|(line, reading)| self.push(line, reading));
        }
    }
}

/// A log that a program holds.
#[doc(hidden)]
pub enum InMemory {
    Text(Vec<u8>),
    Numbers(Numbers),
}

/// What a log turned out to hold.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Survey {
    /// Its compression, encoding and delimiter, in words.
    pub format: String,
    /// The line of the header, counting from one, if it has one.
    pub header_line: Option<usize>,
    /// The name of the column with the times.
    pub time_column: String,
    /// How the times are read, in words.
    pub clock: String,
    /// The column of each component, or `None` for one that the log lacks.
    pub columns: Vec<Option<String>>,
    /// The name of every column, read or not.
    pub labels: Vec<String>,
    /// How many rows gave a reading.
    pub readings: usize,
    /// Readings with some component missing.
    pub partial: usize,
    /// The first and the last time.
    pub span: Option<(Time, Time)>,
    /// How many did not.
    pub skipped: usize,
    /// What was guessed, skipped or sorted.
    pub notes: Vec<String>,
}

impl Log {
    /// Fails if the layout is ambiguous, or if no row can be understood.
    pub fn open(spec: &LogSpec) -> Result<Self, LogError> {
        // A pipe cannot be read twice.
        Self::read(spec, LogReader::open(spec)?, spec.path.is_file() || spec.path.is_dir(), None)
    }

    /// A log that is in memory. `spec.path` only names it in messages.
    pub(crate) fn in_memory(spec: &LogSpec, table: InMemory) -> Result<Self, LogError> {
        match table {
            InMemory::Text(text) => {
                Self::read(spec, LogReader::new(spec, Cursor::new(text))?, false, None)
            }
            InMemory::Numbers(numbers) => {
                Self::read(spec, LogReader::of_numbers(spec, numbers.clone())?, true, Some(numbers))
            }
        }
    }

    fn read(
        spec: &LogSpec,
        mut reader: LogReader,
        can_reread: bool,
        numbers: Option<Numbers>,
    ) -> Result<Self, LogError> {
        let topic = reader.bag_findings().and(spec.topic());
        let row_name = if topic.is_some() { "message" } else { "line" };
        let mut kept = Kept::InMemory(Vec::new());
        let (time_column, clock) =
            reader.layout.time().map(|(name, clock)| (name.to_owned(), clock)).unwrap_or_default();
        let (columns, notes) = (reader.layout.labels(), reader.notes().to_vec());
        let mut survey = Survey {
            header_line: reader.header_line,
            labels: reader.layout.header.clone(),
            time_column,
            clock,
            columns,
            notes,
            ..Survey::default()
        };
        let (mut first_skip, mut disorder) = (None, None);
        let mut watch = reader.layout.clock().and_then(|clock| Watch::new(spec, clock));
        let plain = numbers.as_ref().and_then(|numbers| reader.plain_table(numbers));
        if let Some(times) = plain.as_ref().map(PlainTable::times) {
            (survey.readings, survey.span) =
                (times.len(), times.first().copied().zip(times.last().copied()));
        }
        while plain.is_none()
            && let Some(row) = reader.next()
        {
            let row = row?;
            match row.reading {
                Ok(reading) => {
                    if survey.span.is_some_and(|(_, last)| reading.time < last) {
                        disorder.get_or_insert(row.line);
                    }
                    watch.iter_mut().for_each(|watch| watch.observe(row.line, &reading));
                    survey.count(&reading);
                    if can_reread && (survey.readings > KEPT_READINGS || spec.has_scans) {
                        kept.leave_memory(numbers.is_none() && !spec.has_scans);
                    }
                    kept.push(row.line, reading);
                }
                Err(why) => {
                    survey.skip(row_name, row.line, &why);
                    first_skip.get_or_insert((row.line, why));
                }
            }
        }
        if let Some((line, why)) =
            first_skip.filter(|(_, why)| survey.readings == 0 && !why.ends_with("no value"))
        {
            return Err(match topic {
                Some(topic) => spec.error(
                    None,
                    format!("no message of {topic} is usable, starting with number {line}: {why}"),
                ),
                None => spec
                    .error(Some(line), format!("no row is usable, starting with this one: {why}")),
            });
        }
        if let Some((line, why)) = watch.and_then(Watch::conclude) {
            return Err(spec.error(Some(line), why));
        }
        survey.format = reader.format();
        survey.notes.extend(reader.doubt_about_encoding());
        survey.notes.extend(reader.bag_findings().into_iter().flatten());
        survey.conclude(row_name, disorder);
        if let Some(topic) = topic {
            survey.notes.iter_mut().for_each(|note| *note = format!("{topic}: {note}"));
        }
        let (mut kept, spool) = match kept {
            Kept::InMemory(readings) => (Some(readings), None),
            Kept::Spooled(spool) => (None, spool.finish()),
            Kept::Nowhere => (None, None),
        };
        let mut log = Self { spec: spec.clone(), survey, sorted: None, spool, numbers, plain };
        if disorder.is_some() && kept.is_none() {
            kept = Some(log.readings()?.collect::<Result<_, _>>()?);
            log.spool = None;
        }
        log.sorted = kept
            .filter(|_| log.plain.is_none())
            .map(|readings| sorted(spec, readings))
            .transpose()?;
        Ok(log)
    }

    /// Refuses a log that began after its clock had rolled over, while another began before.
    pub(crate) fn check_rollovers<'a>(
        &self,
        others: impl Iterator<Item = &'a Self>,
    ) -> Result<(), LogError> {
        let (Wrap::Every(period), Some((first, last))) = (self.spec.time_wrap, self.survey.span)
        else {
            return Ok(());
        };
        let period = Duration::from_nanos(period as u64);
        let mut spans = others.filter_map(|other| other.survey.span);
        if spans.any(|(from, to)| last < from && (from..=to).contains(&(first + period))) {
            let why = "it seems to begin after its clock rolled over, and another log before: \
                       set `state.time` to a time before them all, on the unwrapped clock";
            return Err(self.spec.error(None, why));
        }
        Ok(())
    }

    /// How it is read.
    pub fn spec(&self) -> &LogSpec {
        &self.spec
    }

    /// What a first pass over it found.
    pub fn survey(&self) -> &Survey {
        &self.survey
    }

    /// Its readings, if they are rows of numbers in memory that need no reading.
    #[doc(hidden)]
    pub fn plain_table(&self) -> Option<&PlainTable> {
        self.plain.as_ref()
    }

    /// Its readings, if they wait in a temporary file.
    #[doc(hidden)]
    pub fn spooled(&self) -> Option<SpoolReader> {
        self.spool.as_ref().map(|spool| spool.readings(&self.spec))
    }

    /// Whether its readings are parsed afresh each time.
    #[doc(hidden)]
    pub fn is_read_again(&self) -> bool {
        self.sorted.is_none() && self.spool.is_none() && self.plain.is_none()
    }

    /// The usable readings in time order, each with its line. Rows that were added to the file
    /// since it was opened are left out.
    pub fn readings(&self) -> Result<Readings, LogError> {
        if let Some(sorted) = self.sorted.clone() {
            return Ok(Box::new((0..sorted.len()).map(move |index| Ok(sorted[index].clone()))));
        }
        if let Some(plain) = self.plain.clone() {
            return Ok(plain.readings());
        }
        if let Some(spooled) = self.spooled() {
            return Ok(Box::new(spooled));
        }
        let reader = match self.numbers.clone() {
            Some(numbers) => LogReader::of_numbers(&self.spec, numbers)?,
            None => LogReader::open(&self.spec)?,
        };
        let usable =
            reader.filter_map(|row| row.map(|row| Some((row.line, row.reading.ok()?))).transpose());
        Ok(Box::new(usable.take(self.survey.readings)))
    }
}

/// Readings in time order, each with its line.
pub type Readings = Box<dyn Iterator<Item = Result<(usize, Reading), LogError>> + Send>;

/// Also joins the parts of a scan that were apart.
fn sorted(
    spec: &LogSpec,
    mut readings: Vec<(usize, Reading)>,
) -> Result<Arc<[(usize, Reading)]>, LogError> {
    readings.sort_by_key(|(_, reading)| reading.time);
    let mut joined = Ok(());
    readings.dedup_by(|(line, later), (_, first)| {
        let is_part = spec.has_scans && later.time == first.time;
        if is_part && joined.is_ok() {
            joined = scans::append(first, later).map_err(|why| spec.error(Some(*line), why));
        }
        is_part
    });
    joined.map(|()| readings.into())
}

impl Survey {
    fn count(&mut self, reading: &Reading) {
        let (first, last) = self.span.unwrap_or((reading.time, reading.time));
        self.span = Some((first.min(reading.time), last.max(reading.time)));
        self.readings += 1;
        self.partial += usize::from(
            reading.scan.is_none()
                && reading.missing != 0
                && reading.degrees() < self.columns.iter().flatten().count(),
        );
    }

    fn skip(&mut self, row_name: &str, line: usize, why: &str) {
        self.skipped += 1;
        if self.skipped <= EXAMPLES {
            self.notes.push(format!("{row_name} {line} is skipped: {why}"));
        }
    }

    fn conclude(&mut self, row_name: &str, disorder: Option<usize>) {
        if self.skipped > 1 {
            self.notes.push(format!(
                "{} of its {} rows are skipped",
                self.skipped,
                self.skipped + self.readings
            ));
        }
        if self.partial > 0 {
            self.notes.push(format!(
                "{} of its readings lack a value, and are used with the rest",
                self.partial
            ));
        }
        if self.readings == 0 {
            self.notes.push("it has no readings".into());
        }
        self.notes.extend(disorder.map(|line| {
            format!("its rows are out of order from {row_name} {line} on, and are sorted by time")
        }));
    }
}
