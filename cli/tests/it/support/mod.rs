//! What the tests share.

mod model;
mod nats;
mod process;
mod wire;

use std::time::{Duration, Instant};

pub use self::{model::*, nats::*, process::*, wire::*};

/// Far longer than anything takes, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until there is a value.
#[track_caller]
pub fn eventually<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        match poll() {
            Some(value) => return value,
            None => assert!(began.elapsed() < PATIENCE, "timed out"),
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_says(text: &str, phrase: &str) {
    assert!(text.contains(phrase), "expected `{phrase}` in:\n{text}");
}

#[track_caller]
pub fn assert_within(value: f64, low: f64, high: f64) {
    assert!((low..=high).contains(&value), "{value} is not within {low} to {high}");
}
