//! A sensor node: readings in, reports out.
//!
//! [`Node`] is a state machine with no clock, socket or disk inside. [`run`] drives it with
//! real ones. This crate is internal to Millman: its interface may change in any release.

mod machine;
mod shell;
mod store;

pub use machine::{Commit, Input, Node, Notice, Saved, Settings};
pub use shell::{NodeError, Options, Source, run};
