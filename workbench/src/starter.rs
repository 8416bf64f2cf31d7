//! A first scenario from nothing but logs.
//!
//! Columns of one name, in any of the logs, are taken to read one quantity. Each quantity gets
//! a rate of change too, so that the model follows a trend.

use std::path::{Path, PathBuf};

use millman_estimation::{Reading, Turn};
use millman_scenario::{Columns, Frame, Log, LogSpec, Scenario};
use millman_simulator::RunError;
use toml_edit::Value;

use crate::{failure, figure::short};

/// Readings of each log from which the noises are guessed.
const SAMPLE: usize = 5000;
/// With more quantities than this, the logs surely hold columns that are not meant.
const QUANTITIES: usize = 12;

pub struct Starter {
    pub text: String,
    /// What each file was taken to be, and what was assumed.
    pub notes: Vec<String>,
}

/// One log, as a sensor.
struct Instrument {
    name: String,
    log: Log,
    channels: Vec<Channel>,
}

struct Channel {
    column: String,
    /// The name of the state that it reads.
    state: String,
    /// Seconds since the log's first reading, and values.
    series: Vec<(f64, f64)>,
    /// Its unit, if it is an angle. The series is then unwrapped.
    turn: Option<Turn>,
}

/// `folder` is where the scenario will be saved. Each spec's columns are those to use.
/// `keys` are further lines of TOML that say how every log is written.
pub fn starter(specs: &[LogSpec], keys: &str, folder: &Path) -> Result<Starter, RunError> {
    let (mut notes, mut frame, mut instruments) = (Vec::new(), None, Vec::<Instrument>::new());
    for spec in specs {
        let mut instrument = Instrument::read(&spec.with_keys(keys)?, &mut frame, &mut notes)?;
        while instruments.iter().any(|other| other.name == instrument.name) {
            instrument.name += "-2";
        }
        instruments.push(instrument);
    }
    instruments.sort_by_key(|instrument| instrument.log.survey().span);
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
    let mut text = preamble(&states, frame.as_ref());
    for instrument in &instruments {
        text += &instrument.table(keys, folder)?;
    }
    Scenario::parse("the new scenario", &text, folder)?.logs()?;
    Ok(Starter { text, notes })
}

fn list(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    items.into_iter().map(Into::into).collect()
}

fn rounded(value: f64) -> f64 {
    format!("{:.1e}", value.clamp(1e-30, 1e30)).parse().unwrap_or(value)
}

fn preamble(states: &[&Channel], frame: Option<&(f64, f64)>) -> String {
    let mut names: Vec<_> = states.iter().map(|channel| channel.state.clone()).collect();
    for channel in states {
        let mut name = format!("{}_rate", channel.state);
        while names.contains(&name) {
            name.push('_');
        }
        names.push(name);
    }
    let zeros = states.iter().map(|_| 0.0);
    let mean = states.iter().map(|channel| channel.series[0].1).chain(zeros);
    let variances = states
        .iter()
        .map(|channel| 100.0 * channel.noise())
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
    let frame = frame.map(|(latitude, longitude)| {
        format!("\n# `east` and `north` are metres from this place.\n[frame]\nlatitude = {latitude:?}\nlongitude = {longitude:?}\n")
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
        angles.concat() + &frame.unwrap_or_default(),
        list(states.iter().map(|channel| rounded(channel.intensity())))
    )
}

impl Instrument {
    fn read(
        spec: &LogSpec,
        frame: &mut Option<(f64, f64)>,
        notes: &mut Vec<String>,
    ) -> Result<Self, RunError> {
        let (log, path) = (Log::open(spec)?, spec.path.display());
        let survey = log.survey();
        let readings: Vec<Reading> = log
            .readings()?
            .take(SAMPLE)
            .map(|row| row.map(|(_, reading)| reading))
            .collect::<Result<_, _>>()?;
        let (first, last) =
            survey.span.ok_or_else(|| failure(format!("{path}: it has no readings")))?;
        let channel = |(index, column): (usize, &Option<String>)| {
            let series: Vec<_> = readings
                .iter()
                .filter(|reading| reading.has(index))
                .map(|reading| (reading.time.seconds_since(first), reading.values[index]))
                .collect();
            let column = column.clone().filter(|_| !series.is_empty())?;
            Some(Channel { state: state_name(&column), column, series, turn: None })
        };
        let mut channels: Vec<_> = survey.columns.iter().enumerate().filter_map(channel).collect();
        localise(&mut channels, frame);
        channels.iter_mut().for_each(Channel::recognise_angle);
        let reads: Vec<_> = channels
            .iter()
            .map(|channel| {
                let unit = channel.turn.map_or("", |turn| {
                    if turn == Turn::DEGREES {
                        " (an angle in degrees)"
                    } else {
                        " (an angle in radians)"
                    }
                });
                format!("`{}` as {}{unit}", channel.column, channel.state)
            })
            .collect();
        notes.push(format!(
            "{path}: {}; {} readings over {} s, each time {} from `{}`; reads {}",
            survey.format,
            survey.readings,
            short(last.seconds_since(first)),
            survey.clock,
            survey.time_column,
            reads.join(", ")
        ));
        notes.extend(survey.notes.iter().map(|note| format!("{path}: {note}")));
        let stem = spec.path.file_name().unwrap_or_default().to_string_lossy();
        let name: String = stem
            .split('.')
            .next()
            .unwrap_or_default()
            .chars()
            .filter(|letter| !letter.is_control())
            .take(50)
            .collect();
        Ok(Self { name: if name.is_empty() { "sensor".into() } else { name }, log, channels })
    }

    fn table(&self, keys: &str, folder: &Path) -> Result<String, RunError> {
        let spec = self.log.spec();
        let column_of = |names: &[&str]| {
            self.channels.iter().find(|channel| {
                names.contains(&state_name(&channel.column).as_str())
                    && channel.state != state_name(&channel.column)
            })
        };
        let optional = [
            ("latitude", column_of(&LATITUDE).map(|channel| channel.column.clone())),
            ("longitude", column_of(&LONGITUDE).map(|channel| channel.column.clone())),
        ];
        let optional: String = optional
            .into_iter()
            .filter_map(|(key, value)| Some(format!("{key} = {}\n", Value::from(value?))))
            .collect();
        Ok(format!(
            "\n[[sensor]]\nname = {}\nlog = {}\n{optional}{keys}columns = {}\nmodel = \"position\" # It reads these states as they are.\nstates = {}\nnoise = {}\n\
             # gate = 0.9999 # Rejects outliers, once the noises are right.\n",
            Value::from(&self.name),
            Value::from(relative(&spec.path, folder).map_err(failure)?.to_string_lossy().as_ref()),
            list(self.channels.iter().map(|channel| &channel.column)),
            list(self.channels.iter().map(|channel| &channel.state)),
            list(self.channels.iter().map(|channel| rounded(channel.noise())))
        ))
    }
}

/// The way from a folder to a file.
pub fn relative(file: &Path, folder: &Path) -> std::io::Result<PathBuf> {
    let (file, folder) = (file.canonicalize()?, Path::new(".").join(folder).canonicalize()?);
    let common = file.components().zip(folder.components()).take_while(|(a, b)| a == b).count();
    let up = folder.components().skip(common).map(|_| std::path::Component::ParentDir);
    Ok(if common > 1 { up.chain(file.components().skip(common)).collect() } else { file })
}

const LATITUDE: [&str; 4] = ["lat", "latitude", "lat_deg", "latitude_deg"];
const LONGITUDE: [&str; 6] = ["lon", "lng", "long", "longitude", "lon_deg", "longitude_deg"];

/// Turns a latitude and a longitude into metres from the first place that any log has.
fn localise(channels: &mut [Channel], origin: &mut Option<(f64, f64)>) {
    let find = |names: &[&str]| {
        channels.iter().position(|channel| names.contains(&channel.state.as_str()))
    };
    let Some(Ok([north, east])) = find(&LATITUDE)
        .zip(find(&LONGITUDE))
        .map(|(north, east)| channels.get_disjoint_mut([north, east]))
    else {
        return;
    };
    let origin = *origin.get_or_insert((north.series[0].1, east.series[0].1));
    let frame = Frame::new(origin.0, origin.1);
    // Each along its own axis is close enough for a guess at the noises.
    north
        .series
        .iter_mut()
        .for_each(|point| point.1 = frame.to_local(point.1, origin.1).unwrap_or_default().1);
    east.series
        .iter_mut()
        .for_each(|point| point.1 = frame.to_local(origin.0, point.1).unwrap_or_default().0);
    (north.state, east.state) = ("north".into(), "east".into());
}

/// A name that formulas can use: "PM2.5 (µg/m³)" becomes `pm2_5`.
fn state_name(column: &str) -> String {
    let bare = column.split(['(', '[']).next().unwrap_or_default().to_lowercase();
    let words: Vec<_> = bare
        .split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let name: String = words.join("_").chars().take(50).collect();
    let is_usable = name.starts_with(char::is_alphabetic)
        && !["t", "pi", "time"].contains(&name.as_str())
        && !name.ends_with("_var");
    if is_usable { name } else { format!("x_{name}_") }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.filter(|value| value.is_finite() && *value > 0.0).collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

impl Channel {
    /// Takes it for an angle if it jumps by nearly a turn and is otherwise smooth, or is named as a direction.
    fn recognise_angle(&mut self) {
        let steps = || self.series.windows(2).map(|pair| pair[1].1 - pair[0].1);
        let column = self.column.to_lowercase();
        let is_named = ["heading", "direction", "bearing", "course", "azimuth", "yaw"]
            .iter()
            .any(|word| column.contains(word))
            && !["/", "rate", "speed", "acc", "err"].iter().any(|word| column.contains(word));
        let fits = |turn: &Turn| {
            let is_within = |turn: Turn| {
                self.series.iter().all(|(_, value)| (-0.51..=1.01).contains(&(value / turn.0)))
            };
            let wraps = steps().any(|step| step.abs() > 0.9 * turn.0)
                && median(steps().map(|step| turn.wrap(step).abs()))
                    .is_some_and(|step| step < 0.03 * turn.0);
            let says_degrees = is_named
                && (column.contains("deg") || column.contains('°') || !is_within(Turn::RADIANS));
            is_within(*turn) && (wraps || *turn == Turn::DEGREES && says_degrees)
        };
        self.turn = [Turn::DEGREES, Turn::RADIANS].into_iter().find(fits);
        let Some(turn) = self.turn else { return };
        for index in 1..self.series.len() {
            let last = self.series[index - 1].1;
            self.series[index].1 = last + turn.wrap(self.series[index].1 - last);
        }
    }

    /// How far points `stride` apart lie from the line through their neighbours, squared, with
    /// the time between them. The median of a squared normal is 0.455 of its variance.
    fn roughness(&self, stride: usize) -> Option<(f64, f64)> {
        let triples = || {
            self.series
                .windows(2 * stride + 1)
                .map(|window| (window[0], window[stride], window[2 * stride]))
        };
        let bend = triples()
            .map(|(a, b, c)| (b.1 - a.1 - (c.1 - a.1) * (b.0 - a.0) / (c.0 - a.0)).powi(2));
        Some((median(bend)? / 0.455, median(triples().map(|(a, _, c)| 0.5 * (c.0 - a.0)))?))
    }

    /// White noise of variance R gives a roughness of 1.5 R.
    fn noise(&self) -> f64 {
        self.roughness(1).map_or(1.0, |(roughness, _)| roughness / 1.5)
    }

    /// An acceleration of intensity q adds q h³/6 to the roughness over a time h.
    fn intensity(&self) -> f64 {
        let over = |stride| {
            self.roughness(stride).map(|(roughness, time)| {
                6.0 * (roughness - 1.5 * self.noise()).max(0.1 * roughness) / time.powi(3)
            })
        };
        [8, 2, 1].into_iter().find_map(over).unwrap_or(1.0)
    }

    /// A generous variance for the first rate.
    fn squared_rate(&self) -> f64 {
        median(
            self.series
                .windows(2)
                .map(|pair| ((pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)).powi(2)),
        )
        .map_or(1.0, |rate| 10.0 * rate)
    }
}

/// Every numeric column of a log, or those of `columns` that it has.
pub fn columns(chosen: &[String]) -> Columns {
    if chosen.is_empty() { Columns::All } else { Columns::AnyOf(chosen.to_vec()) }
}
