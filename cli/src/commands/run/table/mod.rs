//! The table on standard output.

mod columns;
mod csv;
mod json_lines;

use std::io::{self, BufWriter};

use clap::ValueEnum;

pub use self::columns::Columns;
use super::Row;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Csv,
    /// One JSON object per row, with the columns as keys
    Jsonl,
}

/// Writes rows in one format.
pub trait TableWriter: Send {
    fn write(&mut self, row: &Row) -> io::Result<()>;

    /// Call it after the last row.
    fn finish(&mut self) -> io::Result<()>;
}

impl Format {
    /// Starts a table on standard output.
    pub fn open(self, columns: Columns) -> io::Result<Box<dyn TableWriter>> {
        let out = BufWriter::with_capacity(1 << 16, io::stdout());
        Ok(match self {
            Self::Csv => Box::new(csv::Csv::new(out, columns)?),
            Self::Jsonl => Box::new(json_lines::JsonLines::new(out, columns)),
        })
    }
}
