//! Readings that come one message at a time, from a live topic.

mod payload;

use millman_estimation::{Reading, Time};
use millman_ros::Schema;

pub use self::payload::PayloadReader;
use super::{LogSpec, outline::Outline, records::Cells, topic::Rows};

const NO_SCANS: &str =
    "a message is one reading, so a sensor with scans needs a log, standard input or a driver";

/// Reads ROS messages of one type.
pub struct TopicReader {
    rows: Rows,
    outline: Outline,
    cells: Cells,
}

impl TopicReader {
    /// The error says why the scenario does not fit the type.
    pub fn new(spec: &LogSpec, schema: Schema) -> Result<Self, String> {
        if spec.has_scans {
            return Err(NO_SCANS.into());
        }
        let rows = Rows::new(spec, schema)?;
        Ok(Self { outline: rows.outline()?, rows, cells: Cells::default() })
    }

    /// What was guessed rather than told.
    pub fn notes(&self) -> &[String] {
        &self.outline.notes
    }

    /// How many messages have had a covariance that is not positive definite, which is not used.
    pub fn unsound_covariances(&self) -> usize {
        self.rows.unsound
    }

    /// The error says why the message is of no use.
    pub fn read(&mut self, bytes: &[u8], received: Time) -> Result<Reading, String> {
        let (_, line) = self.rows.line(bytes, received)?;
        self.outline.splitter.split(&line, &mut self.cells)?;
        self.outline.layout.read(self.rows.spec(), &self.cells, || received)
    }
}
