//! A first scenario from nothing but logs.
//!
//! Columns of one name, in any of the logs, are taken to read one quantity. Each quantity gets
//! a rate of change too, so that the model follows a trend.

mod channel;
mod instrument;
mod roles;
mod ros;
mod scans;

use std::path::{Path, PathBuf};

use millman_estimation::{Targets, Turn};
use millman_scenario::{Columns, LogSpec, Scenario};
use millman_simulator::RunError;
use toml_edit::Value;

pub(crate) use self::roles::{is_metadata, words};
pub use self::ros::{RosChoices, localization_starter, starter_with_bags};
use self::{channel::Channel, instrument::Instrument};
use crate::{failure, series::median};

/// A prior may be this many times vaguer than a reading, and leave its variances half their digits.
const VAGUEST_RATIO: f64 = 1e8;
/// A target has gone after so many of its usual intervals without a reading.
const IDLE_INTERVALS: f64 = 20.0;
/// With more quantities than this, the logs surely hold columns that are not meant.
const QUANTITIES: usize = 12;

pub struct Starter {
    pub text: String,
    /// What each file was taken to be, and what was assumed.
    pub notes: Vec<String>,
}

impl Starter {
    /// Fails unless the scenario is sound and its logs can be read.
    fn checked(text: String, notes: Vec<String>, folder: &Path) -> Result<Self, RunError> {
        Scenario::parse("the new scenario", &text, folder)?.logs()?;
        Ok(Self { text, notes })
    }
}

/// `folder` is where the scenario will be saved. Each spec's columns are those to use.
/// `keys` are further lines of TOML that say how every log is written.
/// With `has_scans`, the rows of one time are taken for a scan, whatever they look like.
pub fn starter(
    specs: &[LogSpec],
    keys: &str,
    has_scans: bool,
    folder: &Path,
) -> Result<Starter, RunError> {
    let (mut notes, mut frame) = (Vec::new(), None);
    let read = |spec: &LogSpec| {
        Instrument::read(&spec.with_keys(keys)?, !has_scans, &mut frame, &mut notes)
    };
    let logs: Vec<_> = specs.iter().map(read).collect::<Result<_, _>>()?;
    if has_scans || scans::are_likely(&logs, &mut notes) {
        let text = scans::scenario(logs, (keys, folder), frame.as_ref(), &mut notes)?;
        return Starter::checked(text, notes, folder);
    }
    let instruments = instruments(logs, specs, &mut notes);
    let mut states: Vec<&Channel> = Vec::new();
    for channel in instruments.iter().flat_map(|instrument| &instrument.channels) {
        match states.iter_mut().find(|known| known.state == channel.state) {
            Some(known) if known.turn.is_none() && channel.turn.is_some() => *known = channel,
            Some(_) => {}
            None => states.push(channel),
        }
    }
    if states.len() > QUANTITIES {
        return Err(failure(format!(
            "the logs have {} differently named columns: choose those to fuse with --column",
            states.len()
        )));
    }
    let spans: Vec<_> =
        instruments.iter().filter_map(|instrument| instrument.log.survey().span).collect();
    if spans.iter().any(|span| {
        spans.iter().filter(|other| other.0 <= span.1 && span.0 <= other.1).count() == 1
    }) && spans.len() > 1
    {
        notes.push("some log shares no time with the others: if their clocks differ, set `time_offset` or `time_unit`".into());
    }
    let readers = |state: &str| {
        instruments
            .iter()
            .filter(|instrument| instrument.channels.iter().any(|channel| channel.state == state))
            .count()
    };
    if instruments.len() > 1 && states.iter().all(|channel| readers(&channel.state) == 1) {
        notes.push("no two logs have a column of the same name, so nothing is fused: if they read the same quantity, give their sensors the same `states`".into());
    }
    let mut text = preamble(&states, &instruments, frame.as_ref()) + &targets(&instruments)?;
    for instrument in &instruments {
        text += &instrument.table(keys, folder)?;
        let noises = list(instrument.channels.iter().map(|channel| rounded(channel.noise())));
        text += &format!(
            "# gate = 0.9999 # Rejects outliers, once the noises are right.\nnoise = {noises}\n"
        );
    }
    Starter::checked(text, notes, folder)
}

/// The sensors, in the order in which they begin.
fn instruments(
    mut logs: Vec<Instrument>,
    specs: &[LogSpec],
    notes: &mut Vec<String>,
) -> Vec<Instrument> {
    if let [only] = &logs[..]
        && specs[0].columns.names().is_none()
        && roles::are_redundant(&only.channels)
    {
        notes.push("its columns rise and fall together, so each is taken for a sensor of one quantity; --column keeps them apart".into());
        logs = logs.remove(0).split_by_column();
    }
    for later in 1..logs.len() {
        let (earlier, own) = logs.split_at_mut(later);
        let [channel] = &mut own[0].channels[..] else { continue };
        let mut others = earlier
            .iter()
            .filter(|other| other.channels.len() == 1)
            .map(|other| &other.channels[0]);
        if let Some(other) =
            others.find(|other| other.state != channel.state && roles::are_synonyms(other, channel))
        {
            notes.push(format!(
                "`{}` is taken to be the same quantity as `{}`",
                channel.column, other.column
            ));
            channel.state = other.state.clone();
        }
    }
    let mut altitudes =
        logs.iter_mut().flat_map(|own| &mut own.channels).filter(|own| roles::is_altitude(own));
    if let Some(first) = altitudes.next() {
        altitudes.for_each(|own| own.state.clone_from(&first.state));
    }
    let mut instruments = named_apart(logs.into_iter().flat_map(Instrument::split_by_accuracy));
    instruments.sort_by_key(|instrument| instrument.log.survey().span);
    instruments
}

fn named_apart(all: impl IntoIterator<Item = Instrument>) -> Vec<Instrument> {
    let mut instruments = Vec::<Instrument>::new();
    for mut instrument in all {
        while instruments.iter().any(|other| other.name == instrument.name) {
            instrument.name += "-2";
        }
        instruments.push(instrument);
    }
    instruments
}

/// The `[targets]` table, if the logs name their targets.
fn targets(instruments: &[Instrument]) -> Result<String, RunError> {
    let find = |is_named: bool| {
        instruments
            .iter()
            .map(|own| own.log.spec())
            .find(|spec| spec.target_column.is_some() == is_named)
    };
    let Some(named) = find(true) else { return Ok(String::new()) };
    if let Some(unnamed) = find(false) {
        let [named, unnamed] = [named, unnamed].map(|spec| spec.path.display());
        return Err(failure(format!(
            "{named} names several targets, and {unnamed} does not: if it has a column of names too, give it with --target-column"
        )));
    }
    let interval =
        |channel: &Channel| median(channel.series.windows(2).map(|pair| pair[1].0 - pair[0].0));
    let intervals = instruments.iter().flat_map(|own| &own.channels).filter_map(interval);
    let idle = intervals
        .map(|own| IDLE_INTERVALS * own)
        .fold(Targets::default().idle.as_secs_f64(), f64::max);
    Ok(format!(
        "\n# Each target has an estimate of its own, until it has not been read for so many seconds.\n[targets]\nidle = {}\n",
        idle.min(1e9).ceil()
    ))
}

/// A variance about a channel's first value that covers every sensor and every target. A tight one would
/// take that first reading's offset for the truth.
fn prior_variance(first: &Channel, instruments: &[Instrument]) -> f64 {
    let readers =
        instruments.iter().flat_map(|own| &own.channels).filter(|own| own.state == first.state);
    let reach = readers
        .flat_map(|own| [own.range.0, own.range.1])
        .fold(0.0, |reach, own| f64::max(reach, (own - first.series[0].1).abs()));
    let has_targets = instruments.iter().any(|own| own.log.spec().target_column.is_some());
    let vague = match first.turn {
        Some(turn) => (0.25 * turn.0).powi(2),
        None if has_targets => {
            (100.0 * reach * reach).min((VAGUEST_RATIO * first.noise()).max(reach * reach))
        }
        None => (100.0 * reach * reach).min(VAGUEST_RATIO * first.noise()),
    };
    vague.max(100.0 * first.noise())
}

fn list(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    items.into_iter().map(Into::into).collect()
}

fn rounded(value: f64) -> f64 {
    format!("{:.1e}", value.clamp(1e-30, 1e30)).parse().unwrap_or(value)
}

/// These names, and then one for the rate of each.
fn with_rates(mut names: Vec<String>) -> Vec<String> {
    for state in 0..names.len() {
        let mut name = format!("{}_rate", names[state]);
        while names.contains(&name) {
            name.push('_');
        }
        names.push(name);
    }
    names
}

fn frame_table(frame: Option<&(f64, f64)>) -> String {
    frame.map_or(String::new(), |(latitude, longitude)| {
        format!("\n# `east` and `north` are metres from this place.\n[frame]\nlatitude = {latitude:?}\nlongitude = {longitude:?}\n")
    })
}

fn preamble(states: &[&Channel], instruments: &[Instrument], frame: Option<&(f64, f64)>) -> String {
    let names = with_rates(states.iter().map(|channel| channel.state.clone()).collect());
    let zeros = states.iter().map(|_| 0.0);
    let mean = states.iter().map(|channel| channel.series[0].1).chain(zeros);
    let variances = states
        .iter()
        .map(|channel| prior_variance(channel, instruments))
        .chain(states.iter().map(|channel| channel.squared_rate()));
    let angles = [("angles", Turn::RADIANS), ("degrees", Turn::DEGREES)].map(|(key, turn)| {
        let names: Vec<_> = states
            .iter()
            .filter(|channel| channel.turn == Some(turn))
            .map(|channel| &channel.state)
            .collect();
        if names.is_empty() {
            String::new()
        } else {
            format!("{key} = {} # These wrap around.\n", list(names))
        }
    });

    format!(
        "# A first guess from the logs. Every noise is a variance, and `millman tune` fits them properly.\n\n\
         # Each quantity, then its rate of change per second. The prior holds at the first reading.\n\
         [state]\nnames = {}\nmean = {}\ncovariance = {}\n{}\n\
         # The rates wander at random. For quantities that have no trend, drop the rates above and use\n\
         # \"random-walk\". The noise is how fast each rate's variance grows per second.\n\
         [dynamics]\nmodel = \"constant-velocity\"\nnoise = {}\n\n\
         # One filter over all the readings. Without this the rule is \"matrix\", which fuses the nodes' estimates.\n\
         [estimator]\nrule = \"centralized\"\n",
        list(names),
        list(mean),
        list(variances.map(rounded)),
        angles.concat() + &frame_table(frame),
        list(states.iter().map(|channel| rounded(channel.intensity())))
    )
}

/// The keys `log` and `topic`.
fn log_keys(path: &Path, topic: Option<&str>, folder: &Path) -> Result<String, RunError> {
    let path = Value::from(relative(path, folder).map_err(failure)?.to_string_lossy().as_ref());
    Ok(format!(
        "log = {path}\n{}",
        topic.map_or(String::new(), |topic| format!("topic = {}\n", Value::from(topic)))
    ))
}

/// The way from a folder to a file.
pub fn relative(file: &Path, folder: &Path) -> std::io::Result<PathBuf> {
    let (file, folder) = (file.canonicalize()?, Path::new(".").join(folder).canonicalize()?);
    let common = file.components().zip(folder.components()).take_while(|(a, b)| a == b).count();
    let up = folder.components().skip(common).map(|_| std::path::Component::ParentDir);
    let way = if common > 1 { up.chain(file.components().skip(common)).collect() } else { file };
    Ok(if way.as_os_str().is_empty() { ".".into() } else { way })
}

/// Every numeric column of a log, or those of `columns` that it has.
pub fn columns(chosen: &[String]) -> Columns {
    if chosen.is_empty() { Columns::All } else { Columns::AnyOf(chosen.to_vec()) }
}
