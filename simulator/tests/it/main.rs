//! Tests of whole systems on simulated readings, in virtual time. They are one program, so that they are linked once.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod costs;
mod faults;
mod fuzz;
mod honesty;
mod inputs;
mod isolation;
mod models;
mod modes;
mod packing;
mod recovery;
mod robots;
mod sensor_errors;
mod soak;
mod stored;
mod targets;
mod trackers;
mod tracks;
mod vague_priors;
