//! Tests of the engine and its state machines from outside. They are one program, so that they are linked once.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod allocations;
mod engine;
mod node;
mod ordering;
mod refreshes;
mod reports;
mod run;
mod targets;
