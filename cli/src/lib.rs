//! The `millman` binary: arguments and presentation.

mod arguments;
mod commands;
mod connection;
mod journal;
mod lifetime;
mod page;
mod ros_messages;
mod terminal;

use std::{error::Error, io, process::ExitCode};

use clap::Parser;
use miette::{GraphicalReportHandler, GraphicalTheme};
use millman_scenario::ScenarioError;

use self::{commands::Command, terminal::say};

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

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

fn main() -> ExitCode {
    let Err(error) = Cli::parse().command.run() else { return ExitCode::SUCCESS };
    // Whoever closed the pipe has read enough.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    if let Some(exit) = error.downcast_ref::<Exit>() {
        say!("{exit}");
        return ExitCode::from(*exit as u8);
    }
    say!("error: {error}");
    if let Some(error) = error.downcast_ref::<ScenarioError>() {
        say!("{}", excerpt(error));
    }
    ExitCode::FAILURE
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
