//! Which parts of a message a scenario means.

use millman_estimation::limits::READING_SIZE;
use millman_ros::{Schema, Standard};

use crate::{Columns, LogSpec, log::own_noise::OwnNoise};

/// The column with the time at which a message was recorded, or came to a live node.
const RECEIVED: &str = "received";
/// Fields that are listed in a message for the user.
const LISTED: usize = 100;

#[derive(Clone, Copy)]
pub(super) enum Source {
    Received,
    /// The one whose path is the column's name.
    Field,
    /// One of a standard message.
    Quantity(&'static str),
}

pub(super) struct Selection {
    /// The time comes first.
    pub columns: Vec<(String, Source)>,
    /// The reading's quantities if the message's covariance is theirs, or else none.
    pub measured: Vec<&'static str>,
    /// The scenario's, with all that it left to the message filled in.
    pub spec: LogSpec,
    pub notes: Vec<String>,
}

impl Selection {
    pub fn new(given: &LogSpec, schema: &Schema) -> Result<Self, String> {
        let (mut spec, mut notes) = (given.clone(), Vec::new());
        let time = spec.time_column.clone().unwrap_or_else(|| {
            let stamp = ["header.stamp", "stamp"].into_iter().find(|path| schema.has_time(path));
            notes.extend(stamp.is_none().then(|| {
                "its messages have no stamp, so each has its time of arrival; `time_column` can name a field".into()
            }));
            stamp.unwrap_or(RECEIVED).into()
        });
        if schema.has_time(&time) || !schema.has(&time) {
            (spec.time_unit, spec.time_format, spec.serial_days) = (None, None, false);
        }
        (spec.delimiter, spec.decimal, spec.time_column) =
            (Some(b','), Some('.'), Some(time.clone()));

        let values = value_names(given, schema, &time)?;
        place_in_frame(&mut spec, &values, schema)?;
        let own_noise = OwnNoise::of(given).into_iter().flat_map(|(.., names)| names);
        let landmarks = given.landmarks().map_err(|error| error.to_string())?;
        let others =
            given.target_column.iter().chain(given.landmarks.iter().map(|(column, _)| column));
        let mut columns = Vec::<(String, Source)>::new();
        for name in [&time]
            .into_iter()
            .chain(&values)
            .chain(own_noise)
            .chain(others)
            .chain(given.known_in_rows(landmarks.as_deref()))
        {
            if columns.iter().all(|(own, _)| own != name) {
                columns.push((
                    name.clone(),
                    source(schema, name).ok_or_else(|| unknown(schema, name))?,
                ));
            }
        }

        let quantity = |name: &String| match source(schema, name)? {
            // A fix's covariance is in metres.
            Source::Quantity("latitude" | "longitude") if spec.geodetic.is_none() => None,
            Source::Quantity(own) => Some(own),
            _ => None,
        };
        let measured: Option<Vec<_>> = values.iter().map(quantity).collect();
        let measured = measured
            .filter(|_| !given.topic.ignores_covariance && OwnNoise::of(given).is_none())
            .unwrap_or_default();
        if !measured.is_empty() {
            let entries = (0..values.len())
                .flat_map(|i| (i..values.len()).map(move |j| format!("covariance({i} {j})")));
            (spec.covariance_columns, spec.may_lack_noise) = (Some(entries.collect()), true);
        }
        if !matches!(given.columns, Columns::AnyOf(_)) {
            spec.columns = Columns::Named(values);
        }
        Ok(Self { columns, measured, spec, notes })
    }
}

fn source(schema: &Schema, name: &str) -> Option<Source> {
    let alias = match name {
        "east" => "longitude",
        "north" => "latitude",
        other => other,
    };
    let quantity =
        Standard::of(schema.name()).and_then(|own| own.quantities().find(|own| *own == alias));
    quantity
        .map(Source::Quantity)
        .or(schema.has(name).then_some(Source::Field))
        .or((name == RECEIVED).then_some(Source::Received))
}

/// The columns of the reading itself.
fn value_names(spec: &LogSpec, schema: &Schema, time: &str) -> Result<Vec<String>, String> {
    let has = |name: &String| source(schema, name).is_some();
    let numbers = || {
        let is_value = |path: &String| {
            schema.has_number(path) && path != time && path != "header.seq" && !path.contains('[')
        };
        Vec::from_iter(
            schema.paths(10 * READING_SIZE).into_iter().filter(is_value).take(READING_SIZE),
        )
    };
    let standard = Standard::of(schema.name());
    let names = match &spec.columns {
        Columns::Named(names) => names.clone(),
        Columns::AnyOf(names) => names.iter().filter(|name| has(name)).cloned().collect(),
        Columns::All => {
            standard.map_or_else(numbers, |own| own.quantities().map(str::to_owned).collect())
        }
        Columns::Count(_) if standard.is_some() => spec
            .topic
            .usual_columns
            .iter()
            .find(|names| names.iter().all(has))
            .cloned()
            .unwrap_or_default(),
        Columns::Count(hints) => {
            Some(numbers()).filter(|own| own.len() == 1 && hints.len() == 1).unwrap_or_default()
        }
    };
    match names.is_empty() {
        true => Err(format!(
            "`columns` must say what to read from a `{}`. {}",
            schema.name(),
            choices(schema)
        )),
        false => Ok(names),
    }
}

/// Has the columns `east` and `north` of a fix turned from degrees into metres.
fn place_in_frame(spec: &mut LogSpec, values: &[String], schema: &Schema) -> Result<(), String> {
    let names = spec.columns.names().unwrap_or(values);
    let find = |axis: &str| {
        names
            .iter()
            .position(|own| own == axis && matches!(source(schema, own), Some(Source::Quantity(_))))
    };
    match (find("north"), find("east"), &spec.topic.frame) {
        (None, None, _) => {}
        (Some(north), Some(east), Some(frame)) => {
            spec.geodetic = Some((frame.clone(), north, east))
        }
        (.., Some(_)) => {
            return Err("a fix gives `east` and `north` together, so `columns` needs both".into());
        }
        (.., None) => {
            return Err(
                "a fix needs a [frame] table with the origin's latitude and longitude".into()
            );
        }
    }
    Ok(())
}

fn unknown(schema: &Schema, name: &str) -> String {
    format!("a `{}` has no field `{name:.100}`. {}", schema.name(), choices(schema))
}

fn choices(schema: &Schema) -> String {
    let quantities = Standard::of(schema.name()).into_iter().flat_map(Standard::quantities);
    let in_frame = ["east", "north"]
        .into_iter()
        .filter(|axis| matches!(source(schema, axis), Some(Source::Quantity(_))));
    let short = Vec::from_iter(in_frame.chain(quantities));
    let fields = schema.paths(LISTED).into_iter().filter(|path| !short.contains(&path.as_str()));
    let all = Vec::from_iter(
        short.iter().map(|&own| own.to_owned()).chain(fields).chain([RECEIVED.into()]),
    );
    format!("It has `{}`", all.join("`, `"))
}
