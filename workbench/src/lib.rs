//! Work on scenarios away from a running system: writing, checking and tuning them, and
//! reproducing the papers.
//!
//! This crate is internal to Millman: its interface may change in any release.

pub mod figure;
