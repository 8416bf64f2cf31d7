//! The ways in which logs write times.

use jiff::{Timestamp, civil, fmt::strtime, tz::Offset};
use millman_estimation::{ParseTimeError, Time};

use super::{LogSpec, number};

const DATES: [&str; 10] = [
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
];
const TIMES_OF_DAY: [&str; 5] = [" %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p", ""];

/// How to read a log's time column.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Clock {
    /// A number of units of 10ⁿ nanoseconds.
    Numeric(i32),
    /// Days since 30 December 1899, as spreadsheets count.
    SerialDays,
    Iso,
    Format(String),
    /// A date in this format, with any usual time of day.
    Date(&'static str),
}

/// A time as it was written.
pub(super) struct Stamp {
    /// As if it were in UTC, if it `is_local`.
    pub time: Time,
    /// Whether it is a date with no offset.
    pub is_local: bool,
}

/// Exact seconds, or an ISO 8601 date as Unix time. A date without an offset is in UTC.
pub fn parse_time(text: &str) -> Result<Time, String> {
    match text.parse() {
        Ok(time) => Ok(time),
        Err(ParseTimeError::Syntax) => Clock::Iso
            .read(text, '.')
            .map(|stamp| stamp.time)
            .map_err(|_| format!("`{text:.40}` is neither seconds nor an ISO 8601 date")),
        Err(error) => Err(format!("`{text:.40}` is {error}")),
    }
}

/// Whether a cell has the look of a date or a time of day.
pub(super) fn is_date(cell: &str) -> bool {
    let digits = cell.bytes().filter(u8::is_ascii_digit).count();
    let letters = cell.chars().filter(|letter| letter.is_alphabetic()).count();
    let marks = cell.matches(['-', '/', '.', ':', ' ', 'T']).count();
    digits >= 3
        && letters <= 8
        && digits > letters / 2
        && (marks >= 2 || cell.contains([':', 'T']))
        && !cell.contains([';', '\t', '|'])
}

impl LogSpec {
    /// Whether most of these cells are times in its `time_format`.
    #[doc(hidden)]
    pub fn is_time_format_of(&self, cells: &[String]) -> bool {
        self.time_format.as_ref().is_some_and(|format| {
            2 * cells.iter().filter_map(|cell| formatted(format, cell.trim())).count() > cells.len()
        })
    }
}

impl Clock {
    /// Decides from the scenario's keys and a sample of the column.
    pub fn choose(spec: &LogSpec, sample: &[&str]) -> Result<Self, String> {
        if let Some(format) = &spec.time_format {
            return Ok(Self::Format(format.clone()));
        }
        if spec.serial_days {
            return Ok(Self::SerialDays);
        }
        let dates: Vec<_> =
            sample.iter().filter(|cell| !number::is_number(cell) && is_date(cell)).collect();
        if 2 * dates.len() <= sample.len() {
            return Ok(Self::Numeric(spec.time_unit.unwrap_or(9)));
        }
        let fits = |clock: &Self| dates.iter().filter(|cell| clock.read(cell, '.').is_ok()).count();
        if 2 * fits(&Self::Iso) > dates.len() {
            return Ok(Self::Iso);
        }
        let mut ranked: Vec<_> =
            DATES.into_iter().map(|format| (fits(&Self::Date(format)), format)).collect();
        ranked.sort_by_key(|(count, _)| std::cmp::Reverse(*count));
        let first = dates[0];
        let time_of_day = |date| {
            TIMES_OF_DAY
                .into_iter()
                .find(|time| formatted(&format!("{date}{time}"), first).is_some())
        };
        let full = |date| format!("{date}{}", time_of_day(date).unwrap_or_default());
        match ranked[..] {
            [(count, _), ..] if 2 * count <= dates.len() => Err(format!(
                "the time `{first}` is neither a number nor an ISO 8601 date: give its `time_format`, as in strftime"
            )),
            [(count, one), (rival, other), ..] if rival == count => Err(format!(
                "the date `{first}` could have the day or the month first: set `time_format` to \"{}\" or \"{}\"",
                full(one),
                full(other)
            )),
            _ => Ok(Self::Date(ranked[0].1)),
        }
    }

    #[inline]
    pub fn read(&self, cell: &str, decimal: char) -> Result<Stamp, String> {
        match (self, decimal) {
            (Self::Numeric(unit), '.') if let Ok(time) = Time::parse_scaled(cell, *unit) => {
                Ok(Stamp { time, is_local: false })
            }
            _ => self.read_any(cell, decimal),
        }
    }

    fn read_any(&self, cell: &str, decimal: char) -> Result<Stamp, String> {
        let instant = match self {
            Self::Numeric(unit) => {
                let plain = number::plain(cell, decimal).ok_or(ParseTimeError::Syntax);
                let time = plain.and_then(|plain| Time::parse_scaled(&plain, *unit));
                return time.map(|time| Stamp { time, is_local: false }).map_err(
                    |error| match error {
                        ParseTimeError::Range => format!(
                            "the time `{cell:.40}` is {error}: set `time_unit` to ms, us or ns"
                        ),
                        _ => format!("the time `{cell:.40}` is not a number"),
                    },
                );
            }
            Self::SerialDays => number::parse(cell, decimal).and_then(serial_day),
            Self::Iso => iso(cell),
            Self::Format(format) => formatted(format, cell),
            Self::Date(date) => {
                TIMES_OF_DAY.iter().find_map(|time| formatted(&format!("{date}{time}"), cell))
            }
        };
        let stamp = |(instant, is_local): (Timestamp, bool)| {
            Some(Stamp {
                time: Time::from_nanos(instant.as_nanosecond().try_into().ok()?),
                is_local,
            })
        };
        instant
            .and_then(stamp)
            .ok_or_else(|| format!("the time `{cell:.40}` is not {}", self.describe()))
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Numeric(unit) => {
                format!("in {}seconds", ["nano", "micro", "milli", ""][(*unit as usize / 3).min(3)])
            }
            Self::SerialDays => "a spreadsheet's serial day".into(),
            Self::Iso => "an ISO 8601 date".into(),
            Self::Format(format) => format!("a date in the `time_format` \"{format}\""),
            Self::Date(format) => format!("a date like \"{format}\""),
        }
    }
}

/// To the millisecond, which is as fine as a spreadsheet keeps it.
fn serial_day(days: f64) -> Option<(Timestamp, bool)> {
    const UNIX_EPOCH: f64 = 25_569.0;
    let milliseconds =
        Some(((days - UNIX_EPOCH) * 86_400e3).round()).filter(|count| count.is_finite())?;
    Some((Timestamp::from_millisecond(milliseconds as i64).ok()?, true))
}

/// The instant, and whether the cell left its offset open.
fn iso(cell: &str) -> Option<(Timestamp, bool)> {
    let bare = cell.trim_end_matches("UTC").trim_end().replace(" +", "+").replace(" -", "-");
    let local =
        || Some((Offset::UTC.to_timestamp(bare.parse().ok()?).ok()?, !cell.ends_with("UTC")));
    bare.parse().ok().map(|instant| (instant, false)).or_else(local)
}

fn formatted(format: &str, cell: &str) -> Option<(Timestamp, bool)> {
    let parts = strtime::parse(format, cell).ok()?;
    parts.to_timestamp().ok().map(|instant| (instant, false)).or_else(|| {
        // A time of day alone counts from the first midnight.
        let dated = parts.year().is_some() || parts.month().is_some() || parts.day().is_some();
        let date = if dated { parts.to_date().ok()? } else { civil::Date::new(1970, 1, 1).ok()? };
        let instant = parts
            .offset()
            .unwrap_or(Offset::UTC)
            .to_timestamp(date.to_datetime(parts.to_time().ok()?));
        Some((instant.ok()?, parts.offset().is_none()))
    })
}
