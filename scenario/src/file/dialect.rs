//! The keys that say how a log writes its times, its numbers and its text.

use encoding_rs::Encoding;
use jiff::tz::{Offset, TimeZone};

use super::field::{Field, Parsed, Table};
use crate::{
    LogSpec, ScenarioError,
    log::{Mark, Missing, Wrap},
};

impl LogSpec {
    /// The same with the keys in some lines of TOML, such as `time_zone = "Europe/Oslo"`. They may be those
    /// about times, `encoding`, `missing`, `delimiter` and `decimal`.
    pub fn with_keys(&self, text: &str) -> Result<Self, ScenarioError> {
        let spec = super::document(text)
            .and_then(|document| read(&Field::root(&document).table(&KEYS)?, self.clone()));
        spec.map_err(|problem| problem.in_file("the log's keys", text))
    }
}

pub(super) const KEYS: [&str; 10] = [
    "time_column",
    "time_unit",
    "time_format",
    "time_offset",
    "time_zone",
    "time_wrap",
    "encoding",
    "missing",
    "delimiter",
    "decimal",
];

/// What the table does not give stays as in `spec`.
pub(super) fn read(table: &Table, spec: LogSpec) -> Parsed<LogSpec> {
    let text = |field: &Field| Ok(field.text()?.to_owned());
    if table.get("time_format").is_some() {
        table.forbid(&["time_unit"], "cannot be used with `time_format`")?;
    }
    let units =
        [("s", Some(9)), ("ms", Some(6)), ("us", Some(3)), ("ns", Some(0)), ("serial-days", None)];
    let unit = table.optional("time_unit", |unit| unit.choice(&units))?;
    let time_unit = unit.unwrap_or(spec.time_unit);
    let delimiters = [(",", b','), (";", b';'), ("\t", b'\t'), (" ", b' '), ("|", b'|')];
    Ok(LogSpec {
        time_column: table.optional("time_column", text)?.or(spec.time_column),
        time_unit,
        serial_days: unit.map_or(spec.serial_days, |unit| unit.is_none()),
        time_format: table.optional("time_format", text)?.or(spec.time_format),
        time_offset: table.optional("time_offset", Field::time)?.unwrap_or(spec.time_offset),
        time_zone: table.optional("time_zone", time_zone)?.or(spec.time_zone),
        time_wrap: table
            .optional("time_wrap", |field| time_wrap(field, time_unit))?
            .unwrap_or(spec.time_wrap),
        encoding: table.optional("encoding", encoding)?.or(spec.encoding),
        missing: table.optional("missing", missing)?.unwrap_or(spec.missing),
        delimiter: table
            .optional("delimiter", |field| field.choice(&delimiters))?
            .or(spec.delimiter),
        decimal: table
            .optional("decimal", |field| field.choice(&[(".", '.'), (",", ',')]))?
            .or(spec.decimal),
        ..spec
    })
}

fn time_zone(field: &Field) -> Parsed<TimeZone> {
    let name = field.text()?;
    let fixed = || jiff::fmt::strtime::parse("%:z", name).ok()?.offset().map(Offset::to_time_zone);
    TimeZone::get(name).ok().or_else(fixed).ok_or_else(|| {
        field.problem(format!("cannot be `{name:.80}`: give a zone such as \"Europe/Oslo\", or an offset such as \"+01:00\""))
    })
}

/// `unit` is that of the log's times, as a power of ten of nanoseconds.
fn time_wrap(field: &Field, unit: Option<i32>) -> Parsed<Wrap> {
    if field.boolean().is_ok_and(|wraps| !wraps) {
        return Ok(Wrap::Never);
    }
    let nanos = match field.text().is_ok_and(|text| text.chars().all(char::is_alphabetic)) {
        true => field.choice(&Wrap::NAMED)? * 1e9,
        false => field.number()? * 10_f64.powi(unit.unwrap_or(9)),
    };
    field.require((1e3..=9e18).contains(&nanos), "must be from a microsecond to 285 years")?;
    Ok(Wrap::Every(nanos.round() as i64))
}

fn encoding(field: &Field) -> Parsed<&'static Encoding> {
    let label = field.text()?;
    let spellings = [
        label.to_owned(),
        label.replace(' ', "-"),
        label
            .to_lowercase()
            .replace("cp932", "sjis")
            .replace("cp936", "gbk")
            .replace("cp949", "euc-kr"),
    ];
    let known =
        spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    known.ok_or_else(|| {
        field.problem(format!(
            "cannot be `{label:.80}`: give one such as \"utf-8\", \"windows-1251\", \"gbk\", \"shift_jis\" or \"euc-kr\""
        ))
    })
}

/// Marks for every column, or a table of them by column.
fn missing(field: &Field) -> Parsed<Missing> {
    let by_column = field
        .entries()
        .map(|entries| entries.into_iter().map(|(name, marks)| (Some(name), marks)).collect());
    let mut missing = Missing::default();
    for (column, marks) in by_column.unwrap_or_else(|_| vec![(None, field.clone())]) {
        for mark in marks.list().unwrap_or_else(|_| vec![marks.clone()]) {
            let mark = match mark.text() {
                Ok(text) => {
                    text.parse().map_or_else(|_| Mark::Text(text.trim().into()), Mark::Number)
                }
                Err(_) => Mark::Number(mark.number()?),
            };
            missing.declare(column, mark);
        }
    }
    Ok(missing)
}
