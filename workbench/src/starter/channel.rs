//! One column of a log: what it is called, whether it is an angle, and how rough it is.

use millman_estimation::Turn;
use millman_scenario::Frame;

#[derive(Clone)]
pub(super) struct Channel {
    pub column: String,
    /// The name of the state that it reads.
    pub state: String,
    /// Seconds since the log's first reading, and values. With many targets they are those of one.
    pub series: Vec<(f64, f64)>,
    /// The least and the greatest value of all targets.
    pub range: (f64, f64),
    /// Its unit, if it is an angle. The series is then unwrapped.
    pub turn: Option<Turn>,
    /// The column with its standard deviations.
    pub accuracy: Option<String>,
}

pub(super) const LATITUDE: [&str; 4] = ["lat", "latitude", "lat_deg", "latitude_deg"];
pub(super) const LONGITUDE: [&str; 6] =
    ["lon", "lng", "long", "longitude", "lon_deg", "longitude_deg"];

/// Turns a latitude and a longitude into metres from the first place that any log has.
pub(super) fn localise(channels: &mut [Channel], origin: &mut Option<(f64, f64)>) {
    let find = |names: &[&str]| {
        channels.iter().position(|channel| names.contains(&channel.state.as_str()))
    };
    let Some(Ok([north, east])) = find(&LATITUDE)
        .zip(find(&LONGITUDE))
        .map(|(north, east)| channels.get_disjoint_mut([north, east]))
    else {
        return;
    };
    // Receivers write 0, 0 for "no fix".
    for channel in [&mut *north, &mut *east] {
        if channel.series.iter().any(|point| point.1 != 0.0) {
            channel.series.retain(|point| point.1 != 0.0);
        }
    }
    let origin = *origin.get_or_insert((north.series[0].1, east.series[0].1));
    let frame = Frame::new(origin.0, origin.1);
    // Each along its own axis is close enough for a guess at the noises.
    north.convert(|latitude| frame.to_local(latitude, origin.1).unwrap_or_default().1);
    east.convert(|longitude| frame.to_local(origin.0, longitude).unwrap_or_default().0);
    (north.state, east.state) = ("north".into(), "east".into());
}

/// A name that formulas can use: "PM2.5 (µg/m³)" becomes `pm2_5`.
pub(super) fn state_name(column: &str) -> String {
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

/// That of the values above zero.
fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    crate::series::median(values.filter(|value| value.is_finite() && *value > 0.0))
}

impl Channel {
    pub fn new(column: String, series: Vec<(f64, f64)>, range: (f64, f64)) -> Self {
        Self { state: state_name(&column), column, series, range, turn: None, accuracy: None }
    }

    fn convert(&mut self, unit: impl Fn(f64) -> f64) {
        self.series.iter_mut().for_each(|point| point.1 = unit(point.1));
        self.range = (unit(self.range.0), unit(self.range.1));
    }

    pub fn values(&self) -> impl Iterator<Item = f64> + Clone {
        self.series.iter().map(|(_, value)| *value)
    }

    pub fn is_geodetic(&self) -> bool {
        let own = state_name(&self.column);
        LATITUDE.iter().chain(&LONGITUDE).any(|name| *name == own) && self.state != own
    }

    /// Takes it for an angle if it jumps by nearly a turn and is otherwise smooth, or is named as a direction.
    pub fn recognise_angle(&mut self) {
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
    pub fn noise(&self) -> f64 {
        self.roughness(1).map_or(1.0, |(roughness, _)| roughness / 1.5)
    }

    /// An acceleration of intensity q adds q h³/6 to the roughness over a time h.
    pub fn intensity(&self) -> f64 {
        let over = |stride| {
            self.roughness(stride).map(|(roughness, time)| {
                6.0 * (roughness - 1.5 * self.noise()).max(0.1 * roughness) / time.powi(3)
            })
        };
        [8, 2, 1].into_iter().find_map(over).unwrap_or(1.0)
    }

    /// A generous variance for the first rate.
    pub fn squared_rate(&self) -> f64 {
        median(
            self.series
                .windows(2)
                .map(|pair| ((pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)).powi(2)),
        )
        .map_or(1.0, |rate| 10.0 * rate)
    }
}
