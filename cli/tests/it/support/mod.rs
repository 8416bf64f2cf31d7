//! What the tests share.

mod nats;
mod process;

use std::time::{Duration, Instant};

pub use millman_testing::*;

pub use self::{nats::*, process::*};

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
