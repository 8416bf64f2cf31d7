//! What the tests of several crates share.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod bench;
#[cfg(feature = "simulator")]
pub mod guarantees;
mod scenarios;
#[cfg(feature = "simulator")]
mod simulated;
#[cfg(feature = "simulator")]
pub mod sweep;

#[cfg(feature = "simulator")]
pub use simulated::*;
pub use {bench::*, scenarios::*};

#[track_caller]
pub fn assert_says(text: &str, phrase: &str) {
    assert!(text.contains(phrase), "expected `{phrase}` in:\n{text}");
}

#[track_caller]
pub fn assert_within(value: f64, low: f64, high: f64) {
    assert!((low..=high).contains(&value), "{value} is not within {low} to {high}");
}

/// That of the first state.
pub fn variance(estimate: &millman_estimation::Estimate) -> f64 {
    estimate.covariance.as_ref().unwrap()[(0, 0)]
}
