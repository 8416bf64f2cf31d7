use std::io::{self, Write};

use millman_workbench::figure::Table;

use super::{Columns, Row, TableWriter};
use crate::terminal::{as_text, csv};

pub struct Csv<W> {
    out: W,
    columns: Columns,
}

impl<W: Write> Csv<W> {
    /// Writes the header.
    pub fn new(mut out: W, columns: Columns) -> io::Result<Self> {
        let names = ["time"].into_iter().chain(columns.has_target.then_some("target"));
        let names = names
            .chain(columns.names.iter().map(String::as_str))
            .chain(columns.has_flags.then_some("flags"));
        out.write_all(&csv(&Table::new(names))?)?;
        Ok(Self { out, columns })
    }
}

impl<W: Write + Send> TableWriter for Csv<W> {
    fn write(&mut self, row: &Row) -> io::Result<()> {
        write!(self.out, "{}", row.time)?;
        match row.target.as_str() {
            "" => {}
            name if name.chars().all(char::is_alphanumeric) => write!(self.out, ",{name}")?,
            name => write!(self.out, ",{}", quoted(name))?,
        }
        self.columns.numbers(row).try_for_each(|number| {
            self.out.write_all(b",")?;
            // JSON's numbers are the shortest that read back to the same double.
            number.map_or(Ok(()), |number| {
                serde_json::to_writer(&mut self.out, &number).map_err(io::Error::from)
            })
        })?;
        if self.columns.has_flags {
            write!(self.out, ",{}", quoted(&self.columns.flags(row).join(" ")))?;
        }
        self.out.write_all(b"\n")
    }

    fn finish(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", as_text(text).replace('"', "\"\""))
}
