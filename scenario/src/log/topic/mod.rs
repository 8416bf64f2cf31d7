//! The messages of a ROS topic as the lines of a table, so that every key of a log applies to them.

mod recorded;
mod selection;

use std::fmt::Write;

use millman_estimation::{Matrix, Time, nalgebra::DMatrix};
use millman_ros::{Measurement, Schema, Standard, Value};

pub(super) use self::recorded::Recorded;
use self::selection::{Selection, Source};
use super::{LogSpec, outline::Outline};
use crate::Frame;

/// What a scenario says of a topic.
#[derive(Clone, Debug, Default)]
pub(crate) struct TopicKeys {
    pub name: Option<String>,
    /// Whether a standard message's covariance gives way to the sensor's `noise`.
    pub ignores_covariance: bool,
    /// If the scenario lists no columns, they are the first of these lists that the message has.
    pub usual_columns: Vec<Vec<String>>,
    /// The scenario's, for the columns `east` and `north` of a fix.
    pub frame: Option<Frame>,
}

/// Turns the messages of one type into lines.
pub(super) struct Rows {
    schema: Schema,
    selection: Selection,
    /// Messages whose covariance was given, and was none that a reading can have.
    pub unsound: usize,
}

impl Rows {
    /// The error says why the scenario does not fit the type.
    pub fn new(spec: &LogSpec, schema: Schema) -> Result<Self, String> {
        Ok(Self { selection: Selection::new(spec, &schema)?, schema, unsound: 0 })
    }

    /// How its table is to be read.
    pub fn spec(&self) -> &LogSpec {
        &self.selection.spec
    }

    /// The layout of its table, with what was guessed rather than told.
    pub fn outline(&self) -> Result<Outline, String> {
        let names = self.selection.columns.iter().map(|(name, _)| name);
        let entries =
            self.spec().covariance_columns.iter().flatten().filter(|_| self.has_covariance());
        let mut outline = Outline::of_header(self.spec(), names.chain(entries).cloned().collect())?;
        outline.notes.extend_from_slice(&self.selection.notes);
        Ok(outline)
    }

    fn has_covariance(&self) -> bool {
        !self.selection.measured.is_empty()
    }

    /// A message's line, and its stamp if it has one. The error says why it gives no line.
    pub fn line(&mut self, bytes: &[u8], received: Time) -> Result<(Option<Time>, String), String> {
        let message = self.schema.decode(bytes)?;
        let measurement = Standard::of(self.schema.name()).map(|standard| standard.read(&message));
        let (mut line, mut stamp) = (String::new(), None);
        for (index, (name, source)) in self.selection.columns.iter().enumerate() {
            let value = match source {
                Source::Received => Some(Value::Time(received.nanos())),
                Source::Field => message.at(name).map(|value| value.into_owned()),
                Source::Quantity(own) => {
                    measurement.as_ref().and_then(|all| all.value(own)).map(Value::Float)
                }
            };
            match (index, &value) {
                (0, Some(Value::Time(0))) if matches!(source, Source::Field) => {
                    return Err(format!(
                        "its `{name}` is not set: `time_column = \"received\"` takes the time of arrival"
                    ));
                }
                (0, Some(Value::Time(nanos))) => stamp = Some(Time::from_nanos(*nanos)),
                (0, _) => {}
                _ => line.push(','),
            }
            write_cell(&mut line, value);
        }
        if let Some(measurement) = measurement.filter(|_| self.has_covariance()) {
            let covariance = covariance(&measurement, &self.selection.measured);
            self.unsound += usize::from(covariance.is_err());
            let size = self.selection.measured.len();
            for (i, j) in (0..size).flat_map(|i| (i..size).map(move |j| (i, j))) {
                line.push(',');
                write_cell(
                    &mut line,
                    covariance
                        .as_ref()
                        .ok()
                        .and_then(|own| Some(Value::Float(own.as_ref()?[(i, j)]))),
                );
            }
        }
        Ok((stamp, line))
    }
}

fn write_cell(line: &mut String, value: Option<Value>) {
    match value {
        Some(Value::Integer(value)) => write!(line, "{value}"),
        Some(Value::Float(value)) => write!(line, "{value:?}"),
        Some(Value::Time(nanos)) => write!(line, "{}", Time::from_nanos(nanos)),
        Some(Value::Text(text)) => {
            write!(line, "\"{}\"", text.replace('"', "\"\"").replace(char::is_control, " "))
        }
        _ => Ok(()),
    }
    .ok();
}

/// That of some quantities. It is `None` if one has a variance of zero or −1, which mean that it is unknown, and an
/// error unless it is positive definite: a singular one would make a reading exact.
fn covariance(measurement: &Measurement, quantities: &[&str]) -> Result<Option<Matrix>, ()> {
    let is_given = Vec::from_iter(quantities.iter().map(|own| measurement.value(own).is_some()));
    let matrix = Matrix::from_fn(quantities.len(), quantities.len(), |i, j| {
        match is_given[i] && is_given[j] {
            true => measurement.covariance(quantities[i], quantities[j]),
            false => f64::from(i == j),
        }
    });
    if (0..quantities.len()).any(|i| [0.0, -1.0].contains(&matrix[(i, i)])) {
        return Ok(None);
    }
    // Variances on the margin of rounding do not count.
    let lessened = DMatrix::from_fn(matrix.rows(), matrix.rows(), |i, j| {
        matrix[(i, j)] * if i == j { 1.0 - 1e-9 } else { 1.0 }
    });
    (matrix.check_covariance().is_ok() && lessened.cholesky().is_some())
        .then_some(Some(matrix))
        .ok_or(())
}
