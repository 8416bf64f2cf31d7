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
    /// Which edition of the rules of admission holds. A shared log is replayed under the rules that it was
    /// written under, since others would take other reports.
    pub edition: u32,
}

impl Settings {
    /// Whether nodes outvote the host's clock, a sensor's new process may finish the instant that its last
    /// one began, and a gap in a center's messages ends its sessions.
    pub fn has_second_edition(&self) -> bool {
        self.edition >= 1
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: Duration::from_secs(600),
            max_reports: 1_000_000,
            silence: Duration::from_secs(5),
            durable: false,
            edition: 1,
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

stored_as!(struct Settings => format1::Settings { window, max_reports, silence, durable, edition });
