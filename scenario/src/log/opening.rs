//! Finding the first usable row of a live stream, which may open with a device's start-up messages or in
//! the middle of a line.

use millman_estimation::Time;

use super::{
    LogSpec,
    header::{SampleRow, locate, names_a_column},
    outline::{Outline, sample},
    reader::{Input, SAMPLE},
    records::Cells,
};
use crate::LogError;

/// After so many lines that look like data and give no reading, it is the scenario that does not fit.
const ATTEMPTS: usize = 10;

#[derive(Default)]
pub(super) struct Opening {
    /// The lines that were passed over, each with why.
    pub junk: Vec<(usize, String)>,
    /// When the first row came, if it had to wait for the second.
    pub arrival: Option<Time>,
}

impl Opening {
    /// Reads until a row settles the layout, and takes the junk before it off the input.
    pub fn read(
        &mut self,
        spec: &LogSpec,
        input: &mut Input,
        now: fn() -> Time,
    ) -> Result<Outline, LogError> {
        let mut first_error = None;
        for _ in 0..ATTEMPTS {
            let Some(row) = next_data(spec, input, 0)? else { break };
            let error = match usable(spec, input, 0, row) {
                Ok(outline) if outline.layout.time().is_some() || outline.header_line.is_some() => {
                    return Ok(outline);
                }
                // Values without a time may be the end of a line that had one.
                Ok(outline) => {
                    self.arrival = Some(now());
                    let next = next_data(spec, input, row + 1)?
                        .and_then(|next| usable(spec, input, next, next).ok());
                    if next.is_none_or(|next| next.layout.time().is_none()) {
                        return Ok(outline);
                    }
                    spec.error(None, "it has no time, and the next line has")
                }
                Err(error) => error,
            };
            let (_, rows) = sample(spec, input.ahead.range(..=row));
            let culprit = match locate(spec, &rows).0 {
                Some(header) if !names_a_column(spec, &rows[header].cells) => header,
                // No later line can mend a header that does not fit the scenario.
                Some(_) if Outline::of(spec, input.ahead.range(..row), true).is_err() => {
                    return Err(error);
                }
                _ => row,
            };
            self.junk
                .extend(input.ahead.remove(culprit).map(|(line, _)| (line, error.message.clone())));
            first_error.get_or_insert(error);
        }
        first_error.map_or_else(|| Outline::of(spec, input.ahead.iter(), true), Err)
    }
}

/// The index of the next line from `from` on that looks like data. It waits for one.
fn next_data(spec: &LogSpec, input: &mut Input, from: usize) -> Result<Option<usize>, LogError> {
    for index in from..SAMPLE {
        if index == input.ahead.len() && !input.read_ahead(spec)? {
            break;
        }
        if sample(spec, input.ahead.range(index..=index)).1.iter().any(SampleRow::is_data) {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

/// The outline of these lines, if the last gives a reading or at least a time under it.
fn usable(spec: &LogSpec, input: &Input, first: usize, last: usize) -> Result<Outline, LogError> {
    let outline = || Outline::of(spec, input.ahead.range(first..=last), true);
    let (mut trial, mut cells, (line, text)) = (outline()?, Cells::default(), &input.ahead[last]);
    match trial
        .splitter
        .split(text, &mut cells)
        .and_then(|()| trial.layout.read(spec, &cells, Time::default))
    {
        Err(why) if !why.ends_with("no value") => Err(spec.error(Some(*line), why)),
        _ => outline(),
    }
}
