//! Numbers in memory whose rows are all readings as they stand, and in time order. They need no reader.

use std::sync::Arc;

use millman_estimation::{Reading, Time, Vector};

use super::Readings;

/// The line of the first row, which follows the header.
pub(super) const FIRST_LINE: usize = 2;

/// The readings of such a table.
#[derive(Clone, Debug)]
pub struct PlainTable {
    times: Arc<Vec<Time>>,
    /// One column for each component.
    values: Vec<Arc<Vec<f64>>>,
}

impl PlainTable {
    /// `None` if the times are out of order.
    pub(super) fn new(times: Vec<Time>, values: Vec<Arc<Vec<f64>>>) -> Option<Self> {
        times.is_sorted().then(|| Self { times: times.into(), values })
    }

    pub(super) fn times(&self) -> &[Time] {
        &self.times
    }

    pub(super) fn readings(self) -> Readings {
        Box::new((0..self.times.len()).map(move |row| {
            let mut reading = Reading::new(Time::ZERO, Vector::zeros(self.values.len()));
            self.overwrite(row, &mut reading);
            Ok((FIRST_LINE + row, reading))
        }))
    }

    /// Turns one of its readings into that of a row, counting from zero. False if there is no such row.
    #[inline]
    pub fn overwrite(&self, row: usize, reading: &mut Reading) -> bool {
        let Some(&time) = self.times.get(row) else { return false };
        reading.time = time;
        reading
            .values
            .iter_mut()
            .zip(&self.values)
            .for_each(|(value, column)| *value = column[row]);
        true
    }
}
