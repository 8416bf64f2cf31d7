//! Local times, one hour of which happens twice each autumn.

use jiff::{
    Timestamp,
    tz::{AmbiguousOffset, Offset, TimeZone},
};
use millman_estimation::Time;

/// Seconds by which rows may be out of order without counting as a step against the log's direction.
const DISORDER: f64 = 60.0;

/// Turns the local times of a log's rows into instants, in the order in which they were written.
pub(super) struct Zone {
    zone: TimeZone,
    last: Option<Time>,
    /// The seconds between the last two different times.
    step: f64,
}

impl Zone {
    pub fn new(zone: TimeZone) -> Self {
        Self { zone, last: None, step: 0.0 }
    }

    /// `local` is the date and time as if they were in UTC. Of two instants, it takes the one that
    /// carries on from the rows before.
    pub fn instant(&mut self, local: Time) -> Result<Time, String> {
        let instant =
            Timestamp::from_nanosecond(local.nanos().into()).map_err(|error| error.to_string())?;
        let civil = Offset::UTC.to_datetime(instant);
        let at = |offset: Offset| {
            Time::from_nanos(
                local.nanos().saturating_sub(i64::from(offset.seconds()) * 1_000_000_000),
            )
        };
        let time = match (self.zone.to_ambiguous_timestamp(civil).offset(), self.last) {
            (AmbiguousOffset::Unambiguous { offset }, _)
            | (AmbiguousOffset::Fold { before: offset, .. }, None) => at(offset),
            (AmbiguousOffset::Fold { before, after }, Some(last)) => {
                let misfit = |time: Time| {
                    let step = time.seconds_since(last);
                    (step * self.step.signum() < -DISORDER, (step - self.step).abs())
                };
                if misfit(at(after)) < misfit(at(before)) { at(after) } else { at(before) }
            }
            (AmbiguousOffset::Gap { .. }, _) => {
                return Err(format!(
                    "the clocks of its `time_zone` skipped {civil}: is the zone right?"
                ));
            }
        };
        let step = self.last.replace(time).map_or(0.0, |last| time.seconds_since(last));
        if !(-DISORDER..=0.0).contains(&step) {
            self.step = step;
        }
        Ok(time)
    }
}
