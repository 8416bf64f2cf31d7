//! Tests of reading users' files. They are one program, so that they are linked once.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod clocks;
mod formats;
mod given;
mod logs;
mod names;
mod tables;
mod units;
