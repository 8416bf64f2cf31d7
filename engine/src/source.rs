//! Recorded readings, and merging those of several sensors.

use std::collections::VecDeque;

use millman_estimation::{Reading, Target, Time};
use millman_scenario::{Log, PlainTable, SpoolReader};

use crate::{Error, cursor::Cursor};

/// Readings in time order, each with its line or other place in its source, counting from one.
pub type Readings = Box<dyn Iterator<Item = Result<(usize, Reading), Error>> + Send>;

/// One sensor's recorded readings, which can be read more than once.
///
/// A [`Log`] is one, and so is a `Vec<Reading>` in any order.
pub trait Source {
    /// What messages call it, such as its path.
    fn name(&self) -> String;

    /// The times of its earliest and its latest reading. `None` if it has none.
    fn span(&self) -> Option<(Time, Time)>;

    /// Starts reading it from its beginning.
    fn readings(&self) -> Result<Readings, Error>;
    /// Whether its sensor's known `lag` is off its times already, as it is for a scenario's logs. If not,
    /// a [`Run`](crate::Run) takes it off.
    fn is_corrected_for_lag(&self) -> bool {
        false
    }

    /// The same readings as a table, if it has one.
    #[doc(hidden)]
    fn plain_table(&self) -> Option<&PlainTable> {
        None
    }

    /// The same readings from a temporary file, if it has one.
    #[doc(hidden)]
    fn spooled(&self) -> Option<SpoolReader> {
        None
    }
}

/// A source, and the lag to take off its times.
pub(crate) struct Lagging<S>(pub S, pub Time);

impl<S: Source> Source for Lagging<S> {
    fn name(&self) -> String {
        self.0.name()
    }

    fn span(&self) -> Option<(Time, Time)> {
        self.0.span().map(|(first, last)| (first.minus(self.1), last.minus(self.1)))
    }

    fn readings(&self) -> Result<Readings, Error> {
        let lag = self.1;
        let correct = move |(line, mut reading): (usize, Reading)| {
            reading.time = reading.time.minus(lag);
            (line, reading)
        };
        Ok(Box::new(self.0.readings()?.map(move |row| row.map(correct))))
    }
}

impl Source for Log {
    fn name(&self) -> String {
        self.spec().path.display().to_string()
    }

    fn span(&self) -> Option<(Time, Time)> {
        self.survey().span
    }

    fn readings(&self) -> Result<Readings, Error> {
        Ok(Box::new(Log::readings(self)?.map(|row| Ok(row?))))
    }

    fn is_corrected_for_lag(&self) -> bool {
        true
    }

    fn plain_table(&self) -> Option<&PlainTable> {
        Log::plain_table(self)
    }

    fn spooled(&self) -> Option<SpoolReader> {
        Log::spooled(self)
    }
}

impl Source for Vec<Reading> {
    fn name(&self) -> String {
        "the readings in memory".into()
    }

    fn span(&self) -> Option<(Time, Time)> {
        let times = self.iter().map(|reading| reading.time);
        times.clone().min().zip(times.max())
    }

    fn readings(&self) -> Result<Readings, Error> {
        let mut rows: Vec<_> = (1..).zip(self.iter().cloned()).collect();
        rows.sort_by_key(|(_, reading)| reading.time);
        Ok(Box::new(rows.into_iter().map(Ok)))
    }
}

/// All the readings of one target at one time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Epoch {
    /// The time of them all.
    pub time: Time,
    /// The target of them all.
    pub target: Target,
    /// Each with its sensor's index, in the order of the sensors.
    pub readings: Vec<(usize, Reading)>,
}

/// Several sensors' readings as [`Epoch`]s, in the order of their times and then of their targets.
pub struct Epochs {
    sources: Vec<(usize, Cursor)>,
    start: Time,
    /// The epochs of one time that are still to be handed out.
    pending: VecDeque<Epoch>,
    /// Memory for the next readings.
    spare: Vec<(usize, Reading)>,
}

impl Epochs {
    /// Merges the sources from `start` on. There is one per sensor, or `None` if it never reads.
    pub fn new<'a>(
        sources: impl IntoIterator<Item = Option<&'a dyn Source>>,
        start: Time,
    ) -> Result<Self, Error> {
        let open = |(sensor, source): (usize, Option<&dyn Source>)| {
            Some(Cursor::open(source?).map(|cursor| (sensor, cursor)))
        };
        let sources = sources.into_iter().enumerate().filter_map(open).collect::<Result<_, _>>()?;
        Ok(Self { sources, start, pending: VecDeque::new(), spare: Vec::new() })
    }

    /// The sensor and the readings that are still to come, if there is only one source.
    pub(crate) fn only_source(&mut self) -> Option<(usize, &mut Cursor)> {
        match &mut self.sources[..] {
            [(sensor, source)] if self.pending.is_empty() => Some((*sensor, source)),
            _ => None,
        }
    }

    /// Takes an epoch back, so that its memory is used again.
    pub(crate) fn recycle(&mut self, epoch: Epoch) {
        self.spare = epoch.readings;
    }

    /// The first epoch of a time, unless that is before the start. Any others are left pending.
    #[inline]
    fn read(&mut self, time: Time) -> Result<Option<Epoch>, Error> {
        let mut readings = std::mem::take(&mut self.spare);
        readings.clear();
        for (sensor, source) in &mut self.sources {
            while let Some(reading) = source.take_of(time)? {
                readings.push((*sensor, reading));
            }
        }
        if readings.len() > 1 {
            readings.sort_by(|(_, a), (_, b)| a.target.cmp(&b.target));
        }
        while let Some((_, last)) = readings.last().filter(|_| time >= self.start) {
            let target = last.target.clone();
            match readings.iter().rposition(|(_, reading)| reading.target != target) {
                Some(other) => self.pending.push_front(Epoch {
                    time,
                    target,
                    readings: readings.split_off(other + 1),
                }),
                None => return Ok(Some(Epoch { time, target, readings })),
            }
        }
        Ok(None)
    }
}

impl Iterator for Epochs {
    type Item = Result<Epoch, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.pending.is_empty() {
            let time = self.sources.iter().filter_map(|(_, source)| source.time()).min()?;
            if let Some(first) = self.read(time).transpose() {
                return Some(first);
            }
        }
        self.pending.pop_front().map(Ok)
    }
}

#[cfg(test)]
mod tests {
    use millman_testing::{at, sighting};

    use super::*;

    #[test]
    fn epochs_go_by_time_and_then_by_target_and_skip_what_is_before_the_start() {
        let a = vec![sighting("y", 2.0, 0.0), sighting("x", 0.5, 0.0), sighting("x", 2.0, 0.0)];
        let c = vec![sighting("y", 1.0, 0.0), sighting("y", 2.0, 0.0)];
        let epochs = Epochs::new([Some(&a as &dyn Source), None, Some(&c)], at(1.0)).unwrap();
        let describe = |Epoch { time, target, readings }| {
            format!(
                "{time} {target} {:?}",
                readings.iter().map(|(sensor, _)| sensor).collect::<Vec<_>>()
            )
        };
        let described: Vec<_> = epochs.map(Result::unwrap).map(describe).collect();
        assert_eq!(described, ["1.0 y [2]", "2.0 x [0]", "2.0 y [0, 2]"]);
    }
}
