//! Users' files as models and readings: scenarios, formulas and logs.

#![warn(missing_docs)]

mod background_reader;
#[doc(hidden)]
pub mod dates;
mod error;
mod fault;
mod file;
mod formula;
mod frame;
mod groups;
mod log;
mod pose;

mod scenario;
mod settings;
mod simulation;
mod text;

pub use error::{LogError, ScenarioError};
pub use fault::{Fault, FaultKind, Thresholds};
pub use formula::{FormulaError, parse_formula};
pub use frame::Frame;
pub use log::{
    Columns, Landmarks, Log, LogReader, LogSpec, Readings, Rollover, Row, Survey, Truth, parse_time,
};
#[doc(hidden)]
pub use log::{InMemory, Numbers, PlainTable, SpoolReader};
#[doc(hidden)]
pub use log::{PayloadReader, TopicReader};
#[doc(hidden)]
pub use pose::Pose;
pub use scenario::{Scenario, Source};
pub use simulation::{Disturbance, Simulation, TrueTarget};
pub use text::composed;
