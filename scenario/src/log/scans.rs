//! Logs of scans: a row for each detection, or one with no values for a scan that has none.

use std::sync::Arc;

use millman_estimation::{Detection, Matrix, Reading, limits};

use super::Row;

/// A row as a scan of one detection, or of none.
pub(super) fn of_row(row: Reading) -> Result<Reading, String> {
    let detection = match row.degrees() {
        0 => None,
        read if read < row.values.len() => {
            return Err("it lacks a value, and a detection needs them all".into());
        }
        _ => {
            let mut detection = Detection::new(row.values);
            detection.covariance =
                row.covariance.or(row.variances.map(|own| Matrix::from_diagonal(&own).into()));
            Some(detection)
        }
    };
    let mut scan = Reading::of_scan(row.time, detection);
    scan.known = row.known;
    Ok(scan)
}

/// Adds further detections of the same time. A scan grows only just past the limit, at which it is refused.
pub(super) fn append(scan: &mut Reading, more: &Reading) -> Result<(), String> {
    if scan.known != more.known {
        return Err("its known values differ from those of its scan's first row".into());
    }
    if let Some(scan) = scan.scan.as_mut().map(Arc::make_mut) {
        let room = (limits::DETECTIONS + 1).saturating_sub(scan.detections.len());
        scan.detections.extend(more.detections().iter().take(room).cloned());
    }
    Ok(())
}

/// Joins rows that follow one another with one time.
#[derive(Default)]
pub(super) struct Joiner {
    /// The scan so far, with its first line.
    open: Option<(usize, Reading)>,
    /// Whether a live stream has said that it has no more rows, by one without values.
    is_complete: bool,
}

impl Joiner {
    /// Gives the scan that this row ends, or why the row is of no use.
    pub fn push(&mut self, Row { line, reading }: Row, is_live: bool) -> Option<Row> {
        let Ok(reading) = reading else { return Some(Row { line, reading }) };
        self.is_complete = is_live && reading.detections().is_empty();
        match &mut self.open {
            Some((_, scan)) if scan.time == reading.time => {
                append(scan, &reading).err().map(|why| Row { line, reading: Err(why) })
            }
            _ => self
                .open
                .replace((line, reading))
                .map(|(line, scan)| Row { line, reading: Ok(scan) }),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub fn finish(&mut self) -> Option<Row> {
        std::mem::take(self).open.map(|(line, scan)| Row { line, reading: Ok(scan) })
    }
}
