//! The table on standard output.

mod columns;
mod csv;
mod json_lines;
mod maps;
mod mcap;
mod tum;

use std::io::{self, BufWriter, IsTerminal};

use clap::ValueEnum;
use millman_estimation::{Gaussian, Time};
use millman_scenario::Scenario;

pub use self::columns::{ColumnArgs, Columns};
use super::Row;
use crate::Outcome;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Csv,
    /// One JSON object per row, with the columns as keys
    Jsonl,
    /// A trajectory for evo: the time, the position and a quaternion
    Tum,
    /// A line on the map for each target, if the scenario has a frame
    Geojson,
    /// The same as GPX tracks
    Gpx,
    /// ROS 2 messages, for Foxglove and RViz
    Mcap,
}

/// The formats that are written row by row, and so can follow a live center.
#[derive(Clone, Copy, ValueEnum)]
pub enum TextFormat {
    Csv,
    /// One JSON object per row, with the columns as keys
    Jsonl,
}

/// Writes rows in one format.
pub trait TableWriter: Send {
    fn write(&mut self, row: &Row) -> io::Result<()>;

    /// Writes [`Row::of_belief`], which some formats can do without making it.
    fn write_plain(&mut self, time: Time, belief: &Gaussian) -> io::Result<()> {
        self.write(&Row::of_belief(time, belief))
    }

    /// Call it after the last row. A [`TextFormat`] only flushes, and can take more rows.
    fn finish(&mut self) -> io::Result<()>;
}

impl Format {
    /// Starts a table on standard output.
    pub fn open(self, scenario: &Scenario, columns: Columns) -> Outcome<Box<dyn TableWriter>> {
        let out = output();
        Ok(match self {
            Self::Csv => TextFormat::Csv.open(columns)?,
            Self::Jsonl => TextFormat::Jsonl.open(columns)?,
            Self::Tum => Box::new(tum::Tum::new(out, scenario)?),
            Self::Geojson => Box::new(maps::Map::new(out, scenario, maps::geojson)?),
            Self::Gpx => Box::new(maps::Map::new(out, scenario, maps::gpx)?),
            Self::Mcap if io::stdout().is_terminal() => {
                return Err("MCAP is binary: send it to a file with `> FILE.mcap`".into());
            }
            Self::Mcap => Box::new(mcap::Mcap::new(out, scenario)?),
        })
    }
}

impl TextFormat {
    /// Starts a table on standard output.
    pub fn open(self, columns: Columns) -> Outcome<Box<dyn TableWriter>> {
        Ok(match self {
            Self::Csv => Box::new(csv::Csv::new(output(), columns)?),
            Self::Jsonl => Box::new(json_lines::JsonLines::new(output(), columns)),
        })
    }
}

fn output() -> BufWriter<io::Stdout> {
    BufWriter::with_capacity(1 << 16, io::stdout())
}
