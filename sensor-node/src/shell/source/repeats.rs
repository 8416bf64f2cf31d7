//! Telling a message that a broker delivers again from a new one.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use millman_estimation::{Reading, Target, Time};

/// So many messages are known again by their content.
const REMEMBERED: usize = 100_000;
/// For so long after a connection, an old reading is a repeat. Later it is the sensor's clock that went back.
const RESUMING: Duration = Duration::from_secs(60);

/// A reading that is further behind than this is no repeat: the last one's stamp was wrong.
const OLDEST: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq)]
pub(super) enum Novelty {
    New,
    Repeat,
    /// From before the connection, and so most likely a repeat.
    Old,
}

#[derive(Default)]
pub(super) struct Repeats {
    /// The time of the last reading.
    last: Option<Time>,
    /// That time when the connection was made.
    resumed_from: Option<Time>,
    /// The last time before the node started, and the targets that had a reading then.
    stored: Option<(Time, Vec<Target>)>,
    known: HashSet<u64>,
    /// The same, oldest first.
    order: VecDeque<u64>,
}

impl Repeats {
    pub fn new(stored: Option<(Time, Vec<Target>)>) -> Self {
        Self { last: stored.as_ref().map(|(time, _)| *time), stored, ..Self::default() }
    }

    pub fn connect(&mut self) {
        self.resumed_from = self.last;
    }

    /// `content` is a hash of the message, and `connected` how long the connection has lasted.
    pub fn judge(&mut self, reading: &Reading, content: u64, connected: Duration) -> Novelty {
        let is_stored = |(time, targets): &(Time, Vec<Target>)| {
            reading.time == *time && targets.contains(&reading.target)
        };
        if self.stored.as_ref().is_some_and(is_stored) || self.known.contains(&content) {
            return Novelty::Repeat;
        }
        if connected < RESUMING
            && self.resumed_from.is_some_and(|last| (last - OLDEST..last).contains(&reading.time))
        {
            return Novelty::Old;
        }
        self.known.insert(content);
        self.order.push_back(content);
        if self.order.len() > REMEMBERED {
            self.order.pop_front().map(|oldest| self.known.remove(&oldest));
        }
        // A stray time far ahead is forgotten with the next reading.
        self.last = Some(reading.time);
        Novelty::New
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_new(repeats: &mut Repeats, seconds: i64, target: &str, connected: u64) -> bool {
        let mut reading = Reading::new(Time::from_nanos(seconds * 1_000_000_000), [0.0]);
        reading.target = target.parse().unwrap();
        let content = (256 * seconds) as u64 + u64::from(target.as_bytes()[0]);
        repeats.judge(&reading, content, Duration::from_secs(connected)) == Novelty::New
    }

    #[test]
    fn a_restart_within_one_time_keeps_the_targets_that_had_yet_to_report() {
        let mut repeats =
            Repeats::new(Some((Time::from_nanos(5_000_000_000), vec!["a".parse().unwrap()])));
        repeats.connect();
        let delivered = [(4, "b"), (5, "a"), (5, "b"), (6, "a"), (5, "b"), (6, "a"), (6, "b")];
        assert_eq!(
            delivered.map(|(time, target)| is_new(&mut repeats, time, target, 0)),
            [false, false, true, true, false, false, true]
        );
        assert!(is_new(&mut repeats, -4000, "a", 0), "the stored time was a stray one");
        assert!(
            is_new(&mut repeats, 1, "a", 61),
            "a clock that went back is for the node to judge"
        );
    }
}
