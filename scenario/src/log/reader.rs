use std::{collections::VecDeque, fs::File, io::Read};

use millman_estimation::{Reading, Time};
use millman_ros::Bag;

use super::{
    LogSpec,
    formats::{Table, numbers::Numbers},
    layout::Layout,
    opening::Opening,
    outline::Outline,
    plain::{FIRST_LINE, PlainTable},
    records::{Cells, Splitter, has_quote, is_comment},
    scans::Joiner,
    topic::Recorded,
};
use crate::{LogError, text::Lines};

/// Lines that are looked at to tell a file's layout.
pub(super) const SAMPLE: usize = 2000;
/// The same for a table of numbers, whose rows are all alike.
const SAMPLE_OF_NUMBERS: usize = 32;
/// Refused parts that are kept until there is a row to report them before.
const REFUSED: usize = 100_000;
/// Lines that one quoted cell may span.
const QUOTED_LINES: usize = 20;

/// One line of a log below its header, or all the lines of one scan.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// Counting from one.
    pub line: usize,
    /// The reading, or why the line gives none.
    pub reading: Result<Reading, String>,
}

/// The number of a line, or that of a part which gives no line with why.
type NextLine = Result<usize, (usize, String)>;

/// The rows of a log, in the order in which they were written.
pub struct LogReader {
    spec: LogSpec,
    input: Input,
    splitter: Splitter,
    pub(super) layout: Layout,
    cells: Cells,
    /// Memory for a line.
    text: String,
    reads_only_numbers: bool,
    /// Stamps the rows of a live stream that bring no time.
    now: Option<fn() -> Time>,
    pub(super) header_line: Option<usize>,
    notes: Vec<String>,
    opening: Opening,
    joiner: Joiner,
}

/// Lines that are not blank, with a queue of those that were read ahead.
pub(super) struct Input {
    table: Table,
    /// The parts of a log in another format that gave no line, each with why.
    refused: VecDeque<(usize, String)>,
    pub ahead: VecDeque<(usize, String)>,
}

impl Input {
    fn new(table: Table) -> Self {
        Self { table, refused: VecDeque::new(), ahead: VecDeque::new() }
    }

    fn outline(&mut self, spec: &LogSpec, sample: usize) -> Result<Outline, LogError> {
        let mut taken = 0;
        while taken < sample && (taken < self.ahead.len() || self.read_ahead(spec)?) {
            self.join_quoted(spec, taken)?;
            taken += 1;
        }
        Outline::of(spec, self.ahead.range(..taken), false)
    }

    /// False at the end of the stream.
    pub fn read_ahead(&mut self, spec: &LogSpec) -> Result<bool, LogError> {
        loop {
            let next = self.table.read();
            let line = self.table.topic().is_none().then_some(self.table.lines.number + 1);
            match next.map_err(|error| spec.error(line, format!("cannot read it: {error}")))? {
                None => return Ok(false),
                Some((_, Ok(text))) if is_blank(&text) => {}
                Some((line, Ok(text))) => break self.ahead.push_back((line, text)),
                Some((line, Err(why))) => {
                    self.refused.extend((self.refused.len() < REFUSED).then_some((line, why)))
                }
            }
        }
        Ok(true)
    }

    /// Joins the lines of a quoted cell into the line at `index`. A stray quote joins nothing.
    fn join_quoted(&mut self, spec: &LogSpec, index: usize) -> Result<(), LogError> {
        let unbalanced = |line: &str| line.bytes().filter(|&byte| byte == b'"').count() % 2 == 1;
        let line = &self.ahead[index].1;
        let opens_cell = || {
            line.rsplit_once('"').is_some_and(|(before, _)| {
                before.is_empty() || before.ends_with([',', ';', '\t', '|'])
            })
        };
        if !has_quote(line) || !unbalanced(line) || !opens_cell() {
            return Ok(());
        }
        for last in index + 1..index + QUOTED_LINES {
            if last == self.ahead.len() && !self.read_ahead(spec)? {
                break;
            }
            if unbalanced(&self.ahead[last].1) {
                let rest: String = self
                    .ahead
                    .drain(index + 1..=last)
                    .flat_map(|(_, text)| [" ".into(), text])
                    .collect();
                self.ahead[index].1.push_str(&rest);
                break;
            }
        }
        Ok(())
    }
}

fn is_blank(text: &str) -> bool {
    text.chars().all(|letter| letter.is_whitespace() || matches!(letter, '\0' | '\x1a'))
}

impl LogReader {
    /// Reads the file, or the folder of a bag, at `spec.path`.
    pub fn open(spec: &LogSpec) -> Result<Self, LogError> {
        let unreadable = |error| spec.error(None, format!("cannot read it: {error}"));
        let Some(bag) = Bag::at(&spec.path) else {
            if spec.path.is_dir() {
                return Err(spec.error(None, "it is a folder, and has no bag in it"));
            }
            return Self::new(spec, File::open(&spec.path).map_err(unreadable)?);
        };
        let topic = Recorded::open(spec, &bag).map_err(|why| spec.error(None, why))?;
        let outline = topic.rows.outline().map_err(|why| spec.error(None, why))?;
        let spec = topic.rows.spec().clone();
        let input = Input::new(Table::of_topic(topic).map_err(unreadable)?);
        Ok(Self::with_outline(spec, input, outline, Opening::default(), None))
    }

    /// Reads ahead to tell the layout. `spec.path` only names the input in messages.
    pub fn new(spec: &LogSpec, input: impl Read + Send + 'static) -> Result<Self, LogError> {
        Self::start(spec, input, None)
    }

    pub(super) fn of_numbers(spec: &LogSpec, numbers: Numbers) -> Result<Self, LogError> {
        let mut input =
            Input::new(Table::of_numbers(numbers).map_err(|error| spec.error(None, error))?);
        let spec = LogSpec { delimiter: Some(b','), decimal: Some('.'), ..spec.clone() };
        let outline = input.outline(&spec, SAMPLE_OF_NUMBERS)?;
        Ok(Self::with_outline(spec, input, outline, Opening::default(), None))
    }

    /// All the rows of the `numbers` that it has just been opened on, if none needs reading.
    pub(super) fn plain_table(&self, numbers: &Numbers) -> Option<PlainTable> {
        let has_all_rows = self.input.ahead.front().is_some_and(|(line, _)| *line == FIRST_LINE);
        has_all_rows.then(|| self.layout.plain_table(&self.spec, numbers)).flatten()
    }

    /// For a stream that must not be read ahead: its first usable row settles the layout. If that
    /// row has values only, rows are stamped with `now`.
    pub fn live(
        spec: &LogSpec,
        input: impl Read + Send + 'static,
        now: fn() -> Time,
    ) -> Result<Self, LogError> {
        Self::start(spec, input, Some(now))
    }

    fn start(
        spec: &LogSpec,
        input: impl Read + Send + 'static,
        now: Option<fn() -> Time>,
    ) -> Result<Self, LogError> {
        let table = Lines::new(input, spec.encoding).and_then(|lines| Table::open(lines, now));
        let table = table.map_err(|error| spec.error(None, format!("cannot read it: {error}")))?;
        // Another format's table is ours, and is written in one way.
        let spec = &match table.origin() {
            Some(_) => LogSpec {
                delimiter: Some(b','),
                decimal: Some('.'),
                time_unit: None,
                time_format: None,
                serial_days: false,
                ..spec.clone()
            },
            None => spec.clone(),
        };
        let mut input = Input::new(table);
        let mut opening = Opening::default();
        let outline = match now {
            Some(now) => opening.read(spec, &mut input, now),
            None => input.outline(spec, SAMPLE),
        };
        let outline = outline.map_err(|mut error| {
            error.message.extend(input.table.lines.doubt().map(|doubt| format!("; {doubt}")));
            error
        })?;
        Ok(Self::with_outline(spec.clone(), input, outline, opening, now))
    }

    fn with_outline(
        spec: LogSpec,
        mut input: Input,
        outline: Outline,
        mut opening: Opening,
        now: Option<fn() -> Time>,
    ) -> Self {
        let Outline { splitter, layout, header_line, body, notes } = outline;
        let above = input
            .ahead
            .drain(..body)
            .filter(|(line, text)| Some(*line) != header_line && !is_comment(text));
        opening
            .junk
            .extend(above.map(|(line, _)| (line, "it is neither the header nor a reading".into())));
        opening.junk.sort();
        Self {
            reads_only_numbers: layout.reads_only_numbers(),
            spec,
            input,
            splitter,
            layout,
            cells: Cells::default(),
            text: String::new(),
            now,
            header_line,
            notes,
            opening,
            joiner: Joiner::default(),
        }
    }

    /// The lines before the first row that are neither comments nor the header, each with why it is of no use.
    pub fn junk(&self) -> &[(usize, String)] {
        &self.opening.junk
    }

    /// What was guessed rather than told.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// A warning if the lines so far may not be in the encoding that they were read in.
    pub fn doubt_about_encoding(&self) -> Option<String> {
        self.input.table.lines.doubt().filter(|_| self.input.table.origin().is_none())
    }

    /// What was found wrong with a bag so far, or `None` if this is no bag.
    pub(super) fn bag_findings(&self) -> Option<Vec<String>> {
        self.input.table.topic().map(Recorded::findings)
    }

    /// Whether the rows bring no time, and are stamped as they arrive.
    pub fn stamps_rows(&self) -> bool {
        self.layout.time().is_none()
    }

    /// Its compression, encoding and delimiter, in words.
    pub(super) fn format(&self) -> String {
        let lines = &self.input.table.lines;
        let gzip = if lines.compressed { "gzipped " } else { "" };
        if let Some(origin) = self.input.table.origin() {
            return format!("{gzip}{origin}");
        }
        let commas = if self.layout.has_decimal_commas() { ", with decimal commas" } else { "" };
        format!("{gzip}{}, {}{commas}", lines.encoding, self.splitter.describe())
    }

    fn next_scan(&mut self) -> Result<Option<Row>, LogError> {
        while !self.joiner.is_complete()
            && let Some(row) = self.next_row()?
        {
            if let Some(row) = self.joiner.push(row, self.now.is_some()) {
                return Ok(Some(row));
            }
        }
        Ok(self.joiner.finish())
    }

    fn next_row(&mut self) -> Result<Option<Row>, LogError> {
        if let Some(numbers) = self
            .input
            .table
            .numbers()
            .filter(|_| self.reads_only_numbers && self.input.ahead.is_empty())
        {
            return Ok(numbers.next_row().map(|(line, numbers)| {
                self.cells.set_numbers(numbers);
                Row { line, reading: self.layout.read(&self.spec, &self.cells, Time::default) }
            }));
        }
        while let Some(line) = self.next_line()? {
            let line = match line {
                Ok(_) if is_comment(&self.text) => continue,
                Ok(line) => line,
                Err((line, why)) => return Ok(Some(Row { line, reading: Err(why) })),
            };
            if let Err(why) = self.splitter.split(&self.text, &mut self.cells) {
                self.opening.arrival = None;
                return Ok(Some(Row { line, reading: Err(why) }));
            }
            if self.cells.width() > 0 {
                let (arrival, now) = (self.opening.arrival.take(), self.now);
                let now = || arrival.or(now.map(|now| now())).unwrap_or_default();
                return Ok(Some(Row {
                    line,
                    reading: self.layout.read(&self.spec, &self.cells, now),
                }));
            }
        }
        Ok(None)
    }

    /// Puts the next line that is not blank into `text`. `None` at the end.
    #[inline]
    fn next_line(&mut self) -> Result<Option<NextLine>, LogError> {
        // Most lines of a long file need no queue, and no memory of their own.
        while self.input.ahead.is_empty() && self.input.table.is_plain() {
            let lines = &mut self.input.table.lines;
            self.text.clear();
            match lines.read(&mut self.text) {
                Err(error) => {
                    return Err(self
                        .spec
                        .error(Some(lines.number + 1), format!("cannot read it: {error}")));
                }
                Ok(false) => return Ok(None),
                Ok(true) if is_blank(&self.text) => {}
                Ok(true) if has_quote(&self.text) => {
                    self.input.ahead.push_back((lines.number, self.text.clone()))
                }
                Ok(true) => return Ok(Some(Ok(lines.number))),
            }
        }
        let has_more = !self.input.ahead.is_empty() || self.input.read_ahead(&self.spec)?;
        let next = self.input.ahead.front().map_or(usize::MAX, |(line, _)| *line);
        if let Some(refused) = self.input.refused.pop_front_if(|(line, _)| *line <= next) {
            return Ok(Some(Err(refused)));
        }
        if has_more && self.now.is_none() {
            self.input.join_quoted(&self.spec, 0)?;
        }
        Ok(self.input.ahead.pop_front().map(|(line, text)| {
            self.text = text;
            Ok(line)
        }))
    }
}

impl Iterator for LogReader {
    type Item = Result<Row, LogError>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.spec.has_scans { self.next_scan() } else { self.next_row() }.transpose()
    }
}
