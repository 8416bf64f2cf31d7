//! A table of numbers in memory. It reads just as its text would, and most rows need never become text.

use std::sync::Arc;

use millman_estimation::{Time, limits};

/// Named columns of numbers, for a program that has its readings in arrays.
#[derive(Clone, Debug)]
pub struct Numbers {
    header: String,
    pub(in crate::log) columns: Vec<Arc<Vec<f64>>>,
    /// The index of the next row.
    next: usize,
}

impl Numbers {
    /// The `header` is a line of CSV. `None` unless the columns are of one length, and hold only numbers that a
    /// reading may have.
    pub fn new(header: String, columns: Vec<impl Into<Arc<Vec<f64>>>>) -> Option<Self> {
        let columns = Vec::from_iter(columns.into_iter().map(Into::into));
        let rows = columns.first()?.len();
        let is_usable = |column: &Arc<Vec<f64>>| {
            column.len() == rows
                && column
                    .iter()
                    .fold(true, |all, value| all & (value.abs() <= limits::INPUT_MAGNITUDE))
        };
        columns.iter().all(is_usable).then_some(Self { header, columns, next: 0 })
    }

    pub(super) fn header(&self) -> String {
        self.header.clone()
    }

    /// Gives the next row's numbers, and the line that it would have in a file. `None` at the end.
    #[inline]
    pub(in crate::log) fn next_row(&mut self) -> Option<(usize, impl Iterator<Item = f64>)> {
        let row = Some(self.next).filter(|&row| row < self.columns[0].len())?;
        self.next += 1;
        Some((row + 2, self.columns.iter().map(move |column| column[row])))
    }

    pub(super) fn next_line(&mut self) -> Option<(usize, String)> {
        let (line, numbers) = self.next_row()?;
        Some((line, Vec::from_iter(numbers.map(text)).join(",")))
    }
}

/// The shortest that reads back to the same double.
pub(in crate::log) fn text(number: f64) -> String {
    serde_json::Value::from(number).to_string()
}

/// The time that a number's [`text`] gives in units of 10ⁿ nanoseconds, if that is plain without writing it.
#[inline]
pub(in crate::log) fn time(number: f64, unit: i32) -> Option<Time> {
    // Up to here, the text and this product are each within a tenth of a nanosecond of the number.
    const LARGEST: f64 = 5e14;
    let nanos = number
        * [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9].get(usize::try_from(unit).ok()?)?;
    let nearest = (nanos + 0.5_f64.copysign(nanos)) as i64;
    if nanos.abs() < LARGEST {
        return ((nanos - nearest as f64).abs() < 0.25).then_some(Time::from_nanos(nearest));
    }
    // Up to 2³² s doubles are less than a microsecond apart, so only one whole number of those reads back to each.
    let micros = (number * 1e6 + 0.5_f64.copysign(number)) as i64;
    (unit == 9 && number.abs() < f64::from(u32::MAX) && micros as f64 / 1e6 == number)
        .then(|| Time::from_nanos(1000 * micros))
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_unix_time_is_that_of_its_text(micros in -5_000_000_000_000_000..5_000_000_000_000_000_i64, steps in 0..3_u64) {
            let number = f64::from_bits((micros as f64 / 1e6).to_bits() + steps);
            if let Some(quick) = time(number, 9) {
                assert_eq!(Ok(quick), Time::parse_scaled(&text(number), 9));
            }
        }

        #[test]
        fn a_time_is_that_of_its_text(digits in -1e6..1e6_f64, power in -12..3, unit in 0..4) {
            let number = digits * 10_f64.powi(power);
            if let Some(quick) = time(number, 3 * unit) {
                assert_eq!(Ok(quick), Time::parse_scaled(&text(number), 3 * unit));
            }
        }
    }

    #[test]
    fn usual_times_need_no_text() {
        assert_eq!(time(0.1 + 0.2, 9), Some(Time::from_nanos(300_000_000)));
        assert_eq!(time(1_733_053_256.747_9, 9), Some(Time::from_nanos(1_733_053_256_747_900_000)));
        assert_eq!(time(1_733_053_256.747_900_3, 9), None);
    }
}
