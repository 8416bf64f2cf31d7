use std::collections::VecDeque;

use millman_estimation::Reading;
use millman_link::Resume;

/// Readings that a sensor keeps for a node that is down.
const BACKLOG: usize = 100_000;
/// The same for the detections of its scans.
const DETECTIONS: usize = 1_000_000;

/// One sensor's recent readings, numbered from its first.
#[derive(Default)]
pub(crate) struct Feed {
    readings: VecDeque<Reading>,
    detections: usize,
    forgotten: usize,
    /// The number of the first reading that no node has been given.
    served: usize,
}

impl Feed {
    pub fn push(&mut self, reading: Reading) {
        self.detections += reading.detections().len();
        while let Some(oldest) = (self.readings.len() == BACKLOG || self.detections > DETECTIONS)
            .then(|| self.readings.pop_front())
            .flatten()
        {
            self.detections -= oldest.detections().len();
            self.forgotten += 1;
        }
        self.readings.push_back(reading);
    }

    /// Where a node starts. If its last reading is gone, that is at the first that nobody has had.
    pub fn resume(&self, resume: Resume) -> usize {
        let since = match resume {
            Resume::Unserved => return self.served,
            Resume::WholeBacklog => return self.forgotten,
            Resume::From(time) => time,
        };
        let last = self.readings.iter().rposition(|reading| reading.time == since);
        last.map_or(self.served, |last| {
            let same = self
                .readings
                .range(..last)
                .rev()
                .take_while(|reading| reading.time == since)
                .count();
            self.forgotten + last - same
        })
    }

    /// The reading at the cursor, which then moves on.
    pub fn take(&mut self, cursor: &mut usize) -> Option<&Reading> {
        *cursor = self.forgotten.max(*cursor);
        let reading = self.readings.get(*cursor - self.forgotten)?;
        *cursor += 1;
        self.served = self.served.max(*cursor);
        Some(reading)
    }

    pub fn is_drained(&self, cursor: usize) -> bool {
        cursor >= self.forgotten + self.readings.len()
    }
}
