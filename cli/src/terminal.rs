//! Text for people.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
    sync::Mutex,
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};
use millman_workbench::figure::Table;
use serde_json::Value;

use crate::Outcome;

/// A line on standard error. Unlike `eprintln!` it survives a closed pipe.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stderr(), $($text)*).unwrap_or(())
    }};
}
pub(crate) use say;

/// Writes to standard output.
pub fn show(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

pub fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Outcome {
    let written = path
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, contents));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}

/// Columns of numbers are set to the right, and the others to the left.
pub fn layout(table: &Table) -> String {
    let lines = || [&table.header].into_iter().chain(&table.rows);
    let column = |index: usize| {
        let width = lines()
            .filter_map(|row| row.get(index))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0);
        (width, is_numeric(table, index))
    };
    let columns: Vec<_> = (0..table.header.len()).map(column).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&columns).map(|(cell, &(width, numeric))| {
            if numeric { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().replace(char::is_control, "?")
    };
    lines().map(line).collect::<Vec<_>>().join("\n")
}

/// A JSON object for each row. Cells that are numbers become numbers, and empty ones null.
pub fn records(table: &Table) -> Value {
    let value = |cell: &String| match cell.parse::<serde_json::Number>() {
        Ok(number) => number.into(),
        Err(_) => Some(cell.as_str()).filter(|cell| !cell.is_empty()).into(),
    };
    table
        .rows
        .iter()
        .map(|row| {
            table
                .header
                .iter()
                .cloned()
                .zip(row.iter().map(value))
                .collect::<serde_json::Map<String, Value>>()
        })
        .collect()
}

pub fn is_numeric(table: &Table, column: usize) -> bool {
    let mut cells = table.rows.iter().filter_map(|row| row.get(column));
    cells.all(|cell| {
        cell.is_empty()
            || cell.starts_with(|first: char| first.is_ascii_digit() || "+-".contains(first))
    })
}

/// A name for a CSV cell, which a spreadsheet must not take for a formula.
pub fn as_text(name: &str) -> String {
    let is_formula = name.trim_start().starts_with(['=', '+', '-', '@'])
        && name.parse::<f64>().is_err()
        && name != "-";
    if is_formula { format!("'{name}") } else { name.to_owned() }
}

pub fn csv(table: &Table) -> io::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in [&table.header].into_iter().chain(&table.rows) {
        writer.write_record(row.iter().map(|cell| as_text(cell)))?;
    }
    writer.into_inner().map_err(io::Error::other)
}

/// A bar on standard error, if that is a terminal.
pub fn progress(length: u64, unit: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(&format!("{{wide_bar}} {{pos}}/{{len}} {unit}, {{eta}} left"));
    let bar =
        if io::stderr().is_terminal() { ProgressBar::new(length) } else { ProgressBar::hidden() };
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// Seconds between two lines of progress in a pipe, while the stage stays the same.
const PIPE_PERIOD: Duration = Duration::from_secs(10);

/// The progress of a fit on standard error: a spinner on a terminal, and else a line now and then.
pub struct Stages {
    bar: ProgressBar,
    /// The stage, and when a line last named it.
    said: Mutex<(String, Instant)>,
}

impl Stages {
    pub fn new() -> Self {
        let style =
            ProgressStyle::with_template("{spinner} fitting {msg}: {pos} passes over the logs");
        let bar = ProgressBar::no_length()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
        Self {
            bar: bar.with_finish(indicatif::ProgressFinish::AndClear),
            said: Mutex::new((String::new(), Instant::now())),
        }
    }

    /// Counts one pass over the logs.
    pub fn pass(&self, stage: &str) {
        self.bar.inc(1);
        let Ok(mut said) = self.said.lock() else { return };
        if said.0 != stage || said.1.elapsed() >= PIPE_PERIOD {
            *said = (stage.into(), Instant::now());
            self.bar.set_message(stage.to_owned());
            if self.bar.is_hidden() {
                say!("fitting {stage}, at pass {} over the logs", self.bar.position());
            }
        }
    }
}
