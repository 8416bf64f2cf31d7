//! What a center is told beside its model: its settings, and the time.

use std::time::Duration;

use millman_estimation::Time;
use millman_records::{format1, stored_as};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// How late a report may be, and how far back estimates can be had, on the readings' clock.
    pub window: Duration,
    /// Reports of one target in the window. Past this the window shortens.
    pub max_reports: usize,
    /// Real time without a message after which a node counts as gone.
    pub silence: Duration,
    /// Whether reports must be committed to a journal before they are acknowledged.
    pub durable: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: Duration::from_secs(600),
            max_reports: 1_000_000,
            silence: Duration::from_secs(5),
            durable: false,
        }
    }
}

/// The present, on the two clocks of the center's host.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Since any fixed moment. It never goes back.
    pub steady: Duration,
    pub unix: Time,
}

stored_as!(struct Settings => format1::Settings { window, max_reports, silence, durable });
