//! The `millman` command: arguments and presentation.
//!
//! It is a library for the sake of the Python package. Its interface may change in any release.

mod arguments;
mod commands;
mod connection;
mod journal;
mod lifetime;
mod page;
mod ros_messages;
mod terminal;

use std::{error::Error, ffi::OsString, io};

use clap::Parser;
use miette::{GraphicalReportHandler, GraphicalTheme};
use millman_scenario::ScenarioError;

pub use self::{
    arguments::start_copies_with,
    commands::{Columns, Findings, Row, Run, TableWriter},
    connection::Connection,
    lifetime::start_logging_at,
    terminal::records,
};
use self::{commands::Command, terminal::say};

pub type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

/// Distributed sensor fusion with exact cross-covariances.
///
/// Start with `millman demo`, or with `millman init LOG...` for your own data.
#[derive(Parser)]
#[command(name = "millman", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// An ending that is no fault of the input, with its own exit code.
#[derive(Debug, Clone, Copy)]
enum Exit {
    /// An experiment missed one of its thresholds.
    ThresholdMissed = 3,
    Interrupted = 130,
}

impl std::fmt::Display for Exit {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if matches!(self, Self::Interrupted) {
            "interrupted"
        } else {
            "a threshold was missed"
        })
    }
}

impl Error for Exit {}

/// Runs a command line, which starts with the program's name, and gives its exit code.
pub fn main(line: impl IntoIterator<Item = OsString>) -> u8 {
    let Err(error) = Cli::parse_from(line).command.run() else { return 0 };
    // Whoever closed the pipe has read enough.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return 0;
    }
    if let Some(exit) = error.downcast_ref::<Exit>() {
        say!("{exit}");
        return *exit as u8;
    }
    say!("error: {}", explained(&*error));
    1
}

/// An error's message, with any lines of a scenario that it points at.
pub fn explained(error: &(dyn Error + 'static)) -> String {
    match error.downcast_ref::<ScenarioError>() {
        Some(error) => format!("{error}\n{}", excerpt(error)),
        None => error.to_string(),
    }
}

/// The lines of the file that an error points at.
fn excerpt(error: &ScenarioError) -> String {
    let mut report = String::new();
    GraphicalReportHandler::new_themed(GraphicalTheme::none())
        .with_wrap_lines(false)
        .render_report(&mut report, error)
        .ok();
    report
        .lines()
        .skip_while(|line| !line.trim_start().starts_with(",-["))
        .collect::<Vec<_>>()
        .join("\n")
}
