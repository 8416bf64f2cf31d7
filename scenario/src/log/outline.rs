//! What the first lines of a log say about how to read it all.

use super::{
    Columns, LogSpec,
    header::{Header, SampleRow, locate},
    layout::Layout,
    records::{Cells, Splitter, is_comment},
};
use crate::LogError;

pub(super) struct Outline {
    pub splitter: Splitter,
    pub layout: Layout,
    /// Counting from one.
    pub header_line: Option<usize>,
    /// The index among the lines of the first below the header, or of the first with data.
    pub body: usize,
    /// What was guessed rather than told.
    pub notes: Vec<String>,
}

impl Outline {
    /// That of a table that we make ourselves, which its header settles.
    pub fn of_header(spec: &LogSpec, names: Vec<String>) -> Result<Self, String> {
        let header = Header { names, data: &[] };
        let (landmarks, mut notes) =
            (spec.landmarks().map_err(|error| error.to_string())?, Vec::new());
        let layout = Layout::detect(spec, &header, landmarks, false, &mut notes)?;
        Ok(Self { splitter: Splitter::delimited(b','), layout, header_line: None, body: 0, notes })
    }

    /// Each line comes with its number. The rows of a live stream need not bring a time.
    pub fn of<'a>(
        spec: &LogSpec,
        lines: impl Iterator<Item = &'a (usize, String)> + Clone,
        is_live: bool,
    ) -> Result<Self, LogError> {
        let (splitter, rows) = sample(spec, lines);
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
        let values = spec.columns.labels();
        let size = values.len();
        let landmarks = spec.landmarks()?;
        let known = spec.known_in_rows(landmarks.as_deref());
        // A log that is empty is a sensor that never read.
        if rows.is_empty() && !matches!(spec.columns, Columns::All) {
            header.names = spec.implied_header(values, landmarks.as_deref());
        } else if header.width() == 0 {
            return Err(spec.error(None, "it has no row with a time and a value"));
        }
        let untimed = is_live
            && spec.time_column.is_none()
            && header.width() == size + spec.names_per_row() + known.len();
        let mut notes = Vec::new();
        let layout = Layout::detect(spec, &header, landmarks, untimed, &mut notes)
            .map_err(|why| spec.error(header_line, why))?;
        Ok(Self { splitter, layout, header_line, body, notes })
    }
}

pub(super) fn sample<'a>(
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
