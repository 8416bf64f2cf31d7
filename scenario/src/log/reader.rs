use std::{collections::VecDeque, io::Read};

use millman_estimation::{Reading, Time};

use super::{
    Columns, LogSpec,
    header::{Header, SampleRow, locate},
    layout::Layout,
    own_noise::OwnNoise,
    records::{Cells, Splitter, is_comment},
};
use crate::{LogError, text::Lines};

/// Lines that are looked at to tell a file's layout.
const SAMPLE: usize = 2000;
/// Lines that one quoted cell may span.
const QUOTED_LINES: usize = 20;

/// One line of a log below its header.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// Counting from one.
    pub line: usize,
    /// The reading, or why the line gives none.
    pub reading: Result<Reading, String>,
}

/// The rows of a log, in the order in which they were written.
pub struct LogReader {
    spec: LogSpec,
    input: Input,
    splitter: Splitter,
    pub(super) layout: Layout,
    cells: Cells,
    /// Stamps the rows of a live stream that bring no time.
    now: Option<fn() -> Time>,
    pub(super) header_line: Option<usize>,
    notes: Vec<String>,
}

/// Lines that are not blank, with a queue of those that were read ahead.
struct Input {
    lines: Lines,
    ahead: VecDeque<(usize, String)>,
}

impl Input {
    fn read_ahead(&mut self, spec: &LogSpec) -> Result<bool, LogError> {
        let mut text = String::new();
        while text
            .trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\0' | '\x1a'))
            .is_empty()
        {
            text.clear();
            let more = self.lines.read(&mut text);
            if !more.map_err(|error| {
                spec.error(Some(self.lines.number + 1), format!("cannot read it: {error}"))
            })? {
                return Ok(false);
            }
        }
        self.ahead.push_back((self.lines.number, text));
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
        if !unbalanced(line) || !opens_cell() {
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

impl LogReader {
    /// Reads ahead to tell the layout. `spec.path` only names the input in messages.
    pub fn new(spec: &LogSpec, input: impl Read + Send + 'static) -> Result<Self, LogError> {
        Self::start(spec, input, None)
    }

    /// For a stream that must not be read ahead: its first data row settles the layout. If that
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
        let lines = Lines::new(input, spec.encoding)
            .map_err(|error| spec.error(None, format!("cannot read it: {error}")))?;
        let mut input = Input { lines, ahead: VecDeque::new() };
        let mut taken = 0;
        while taken < SAMPLE && (taken < input.ahead.len() || input.read_ahead(spec)?) {
            taken += 1;
            if now.is_none() {
                input.join_quoted(spec, taken - 1)?;
            } else if sample(spec, input.ahead.range(taken - 1..)).1.iter().any(SampleRow::is_data)
            {
                break;
            }
        }
        let (splitter, rows) = sample(spec, input.ahead.range(..taken));
        let (names, header_line, body) = match (&splitter, locate(spec, &rows)) {
            (Splitter::Json(keys), _) => (keys.clone(), None, 0),
            (_, (Some(header), body)) => {
                let SampleRow { cells, line, .. } = &rows[header];
                (cells.iter().take(cells.width()).map(str::to_owned).collect(), Some(*line), body)
            }
            (_, (None, body)) => (Vec::new(), None, body),
        };
        let data: Vec<_> =
            rows[body..].iter().filter(|row| row.is_data()).map(|row| &row.cells).collect();
        let mut header = Header { names, data: &data };
        let size = match &spec.columns {
            Columns::Count(hints) => hints.len(),
            columns => columns.names().map_or(0, <[_]>::len),
        };
        let landmarks = spec.landmarks()?;
        let known = spec.known_in_rows(landmarks.as_deref());
        // A log that is empty is a sensor that never read.
        if rows.is_empty() && !matches!(spec.columns, Columns::All) {
            let values = spec
                .columns
                .names()
                .map_or_else(|| (1..=size).map(|k| format!("y{k}")).collect(), <[_]>::to_vec);
            let time = spec.time_column.clone().unwrap_or("time".into());
            header.names = [time]
                .into_iter()
                .chain(spec.target_column.clone())
                .chain(values)
                .chain(OwnNoise::of(spec).into_iter().flat_map(|(.., names)| names.to_vec()))
                .chain(spec.landmarks.iter().map(|(column, _)| column.clone()))
                .chain(known.iter().cloned())
                .collect();
        } else if header.width() == 0 {
            return Err(spec.error(None, "it has no row with a time and a value"));
        }
        let untimed = now.is_some()
            && spec.time_column.is_none()
            && header.width() == size + spec.names_per_row() + known.len();
        let mut notes = Vec::new();
        let layout = Layout::detect(spec, &header, landmarks, untimed, &mut notes)
            .map_err(|why| spec.error(header_line, why))?;
        input.ahead.drain(..body);
        Ok(Self {
            spec: spec.clone(),
            input,
            splitter,
            layout,
            cells: Cells::default(),
            now,
            header_line,
            notes,
        })
    }

    /// What was guessed rather than told.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// A warning if the lines so far may not be in the encoding that they were read in.
    pub fn doubt_about_encoding(&self) -> Option<String> {
        self.input.lines.doubt()
    }

    /// Whether the rows bring no time, and are stamped as they arrive.
    pub fn stamps_rows(&self) -> bool {
        self.layout.time().is_none()
    }

    /// Its compression, encoding and delimiter, in words.
    pub(super) fn format(&self) -> String {
        let lines = &self.input.lines;
        let gzip = if lines.compressed { "gzipped " } else { "" };
        let commas = if self.layout.has_decimal_commas() { ", with decimal commas" } else { "" };
        format!("{gzip}{}, {}{commas}", lines.encoding, self.splitter.describe())
    }

    fn next_row(&mut self) -> Result<Option<Row>, LogError> {
        while !self.input.ahead.is_empty() || self.input.read_ahead(&self.spec)? {
            if self.now.is_none() {
                self.input.join_quoted(&self.spec, 0)?;
            }
            let Some((line, text)) =
                self.input.ahead.pop_front().filter(|(_, text)| !is_comment(text))
            else {
                continue;
            };
            let split = self.splitter.split(&text, &mut self.cells);
            if split.is_err() || self.cells.width() > 0 {
                let now = || self.now.map_or(Time::ZERO, |now| now());
                return Ok(Some(Row {
                    line,
                    reading: split.and_then(|()| self.layout.read(&self.spec, &self.cells, now)),
                }));
            }
        }
        Ok(None)
    }
}

impl Iterator for LogReader {
    type Item = Result<Row, LogError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_row().transpose()
    }
}

fn sample<'a>(
    spec: &LogSpec,
    lines: impl Iterator<Item = &'a (usize, String)> + Clone,
) -> (Splitter, Vec<SampleRow>) {
    let texts: Vec<_> = lines.clone().map(|(_, text)| text.as_str()).collect();
    let names = spec.names_per_row();
    let mut splitter = Splitter::choose(&texts, spec.delimiter, names);
    let rows = lines.map(|(line, text)| {
        let mut cells = Cells::default();
        let bare =
            if is_comment(text) { text.trim_start_matches(['#', '%', '/', ' ']) } else { text };
        // A line that does not split has no cells, and is reported when its turn comes.
        splitter.split(bare, &mut cells).ok();
        SampleRow { line: *line, cells, comment: is_comment(text), names }
    });
    let rows = rows.collect();
    (splitter, rows)
}
