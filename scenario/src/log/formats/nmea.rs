//! NMEA 0183, as one row for each fix.
//!
//! A receiver spreads a fix over several sentences. Some have its time of day, fewer its date, and the rest
//! belong to the last time before them.

use std::collections::VecDeque;

use chrono::{NaiveDate, NaiveTime, Timelike};
use millman_estimation::Time;
use nmea::{
    ParseResult,
    sentences::{FixType, faa_mode::FaaMode, rmc::RmcStatusOfFix},
};

use super::Line;
use crate::log::records::is_comment;

pub(super) const COLUMNS: &str = "time,latitude,longitude,altitude,speed,course,heading,latitude_sd,longitude_sd,altitude_sd,hdop,satellites";

const DAY: i64 = 86_400_000_000_000;
/// Metres a second.
const KNOT: f64 = 1852.0 / 3600.0;
/// Fixes of a file that wait for a date. Without one by then, times count from the first midnight.
const UNDATED: usize = 1000;
/// A sentence for one of so many earlier times is too late, and starts no second fix of that time.
const REMEMBERED: usize = 4;
/// The kinds of sentence that are read.
const KINDS: [&str; 9] = ["GGA", "GLL", "GNS", "GST", "HDT", "RMC", "VHW", "VTG", "ZDA"];

/// A line's text before its checksum, and that checksum.
pub(super) fn checksum(line: &str) -> Option<(&str, u8)> {
    let (text, digits) = line
        .trim_end()
        .rsplit_once('*')
        .filter(|(text, digits)| digits.len() == 2 && text.contains(','))?;
    Some((text, u8::from_str_radix(digits, 16).ok()?))
}

/// A line from its last `$` on. Loggers put their own times before that, and receivers binary messages.
fn sentence(line: &str) -> Option<&str> {
    Some(line[line.rfind('$')?..].trim_end())
}

pub(super) fn is_sentence(line: &str) -> bool {
    sentence(line)
        .and_then(checksum)
        .is_some_and(|(text, sum)| text.bytes().skip(1).fold(0, |own, byte| own ^ byte) == sum)
}

/// Before version 2.3 a GLL sentence had no field for the mode, which the parser needs.
fn with_mode(sentence: &str) -> String {
    match checksum(sentence) {
        Some((text, sum)) if text.get(3..6) == Some("GLL") && text.matches(',').count() == 6 => {
            format!("{text},*{:02X}", sum ^ b',')
        }
        _ => sentence.into(),
    }
}

/// The sentences of one time.
#[derive(Default)]
struct Epoch {
    line: usize,
    /// Nanoseconds since the log's first midnight.
    time: i64,
    /// Days since 1970.
    date: Option<i64>,
    place: Option<(f64, f64)>,
    /// A chart plotter's sentences of one second give different places. gpsd reports GLL's, so that one stands.
    gll_place: Option<(f64, f64)>,
    /// Whether any sentence says that there is no fix, or only dead reckoning.
    is_lost: bool,
    altitude: Option<f64>,
    speed: Option<f64>,
    course: Option<f64>,
    heading: Option<f64>,
    deviations: [Option<f64>; 3],
    hdop: Option<f64>,
    satellites: Option<f64>,
}

pub(super) struct Epochs {
    /// The clock of a live stream.
    now: Option<fn() -> Time>,
    open: Option<Epoch>,
    /// The times of the last few.
    closed: VecDeque<i64>,
    undated: Vec<Epoch>,
    calendar: Calendar,
}

/// The date of the log's first midnight, in days since 1970.
#[derive(Clone, Copy)]
enum Calendar {
    Unknown,
    /// By the receiver's dates.
    Stated(i64),
    /// For want of them. A later one cannot move the times that have been given.
    Assumed(i64),
}

impl Epochs {
    pub fn new(now: Option<fn() -> Time>) -> Self {
        Self {
            now,
            open: None,
            closed: VecDeque::new(),
            undated: Vec::new(),
            calendar: Calendar::Unknown,
        }
    }

    pub fn push(&mut self, line: usize, text: &str, rows: &mut VecDeque<Line>) {
        let is_read = |own: &&str| {
            own.get(3..6).is_some_and(|kind| KINDS.contains(&kind)) && !own.starts_with("$P")
        };
        let Some(text) = sentence(text).filter(is_read).filter(|_| !is_comment(text)) else {
            return;
        };
        let parsed = match is_sentence(text) {
            true => nmea::parse_str(&with_mode(text))
                .map_err(|_| format!("its {} sentence is malformed or too long", &text[3..6])),
            false => Err("its checksum is wrong or missing".into()),
        };
        match parsed {
            Ok(parsed) => {
                if time_of(&parsed).is_none_or(|time| self.reach(line, time, rows)) {
                    self.open.iter_mut().for_each(|epoch| epoch.add(&parsed));
                }
            }
            Err(why) => rows.push_back((line, Err(why))),
        }
    }

    /// Opens the epoch of a time of day. False if that has been closed already.
    fn reach(&mut self, line: usize, time: NaiveTime, rows: &mut VecDeque<Line>) -> bool {
        let of_day = i64::from(time.num_seconds_from_midnight()) * 1_000_000_000
            + i64::from(time.nanosecond());
        let time = self
            .open
            .as_ref()
            .map_or(of_day, |open| of_day + nearest_day(open.time - of_day) * DAY);
        if self.closed.contains(&time) {
            return false;
        }
        if self.open.as_ref().is_none_or(|open| open.time != time) {
            self.close(rows);
            self.open = Some(Epoch { line, time, ..Epoch::default() });
        }
        true
    }

    fn close(&mut self, rows: &mut VecDeque<Line>) {
        let Some(epoch) = self.open.take() else { return };
        // A clock's sentence may run seconds ahead of the fixes, and must not close their times.
        let has_place = epoch.gll_place.or(epoch.place).is_some();
        if has_place || epoch.is_lost {
            self.closed.truncate(REMEMBERED - 1);
            self.closed.push_front(epoch.time);
        }
        if epoch.is_lost {
            // Its date is not to be trusted either.
            return rows
                .push_back((epoch.line, Err("the receiver has no fix, and so no value".into())));
        }
        // A receiver that has yet to find itself may state any date.
        if !has_place && self.undated.is_empty() {
            return;
        }
        let stated = epoch.date.map(|date| date - epoch.time.div_euclid(DAY));
        self.calendar = match (self.calendar, stated, self.now) {
            // Some receivers turn the date a moment after the time.
            (Calendar::Stated(day), Some(own), _)
                if own == day - 1 && epoch.time.rem_euclid(DAY) < DAY / 1440 =>
            {
                Calendar::Stated(day)
            }
            (Calendar::Unknown | Calendar::Stated(_), Some(day), _) => Calendar::Stated(day),
            // The first fix may have been joined after its date.
            (Calendar::Unknown, None, Some(now)) if !self.undated.is_empty() => {
                Calendar::Assumed(nearest_day(now().nanos() - epoch.time))
            }
            (Calendar::Unknown, None, None) if self.undated.len() >= UNDATED => {
                Calendar::Assumed(0)
            }
            (calendar, ..) => calendar,
        };
        self.undated.extend(has_place.then_some(epoch));
        self.flush(rows);
    }

    fn flush(&mut self, rows: &mut VecDeque<Line>) {
        if let Calendar::Stated(day) | Calendar::Assumed(day) = self.calendar {
            rows.extend(self.undated.drain(..).map(|epoch| (epoch.line, epoch.row(day))));
        }
    }

    pub fn finish(&mut self, rows: &mut VecDeque<Line>) {
        self.close(rows);
        if matches!(self.calendar, Calendar::Unknown) {
            self.calendar = Calendar::Assumed(
                self.now
                    .zip(self.undated.first())
                    .map_or(0, |(now, first)| nearest_day(now().nanos() - first.time)),
            );
        }
        self.flush(rows);
    }
}

fn nearest_day(nanos: i64) -> i64 {
    // Each sentence can move the day by one, so a bound keeps any log's times in range.
    (nanos + DAY / 2).div_euclid(DAY).clamp(-40_000, 40_000)
}

fn time_of(parsed: &ParseResult) -> Option<NaiveTime> {
    match parsed {
        ParseResult::GGA(own) => own.fix_time,
        ParseResult::GLL(own) => own.fix_time,
        ParseResult::GNS(own) => own.fix_time,
        ParseResult::GST(own) => own.time,
        ParseResult::RMC(own) => own.fix_time,
        ParseResult::ZDA(own) => own.utc_time,
        _ => None,
    }
}

/// The double with the same decimal digits.
fn widened(value: Option<f32>) -> Option<f64> {
    value?.to_string().parse().ok()
}

fn days(date: Option<NaiveDate>) -> Option<i64> {
    Some(date?.signed_duration_since(NaiveDate::from_ymd_opt(1970, 1, 1)?).num_days())
}

impl Epoch {
    fn add(&mut self, parsed: &ParseResult) {
        let is_guess = |mode: Option<FaaMode>| {
            matches!(mode, Some(FaaMode::Estimated | FaaMode::DataNotValid))
        };
        let is_guess_or_none = |fix| matches!(fix, FixType::Invalid | FixType::Estimated);
        match parsed {
            // A sentence with no time says that the receiver has lost even that, and is not of this fix.
            ParseResult::GGA(_)
            | ParseResult::GLL(_)
            | ParseResult::GNS(_)
            | ParseResult::RMC(_)
                if time_of(parsed).is_none() => {}
            ParseResult::GGA(own) => {
                self.is_lost |= own.fix_type.is_none_or(is_guess_or_none);
                self.place = own.latitude.zip(own.longitude).or(self.place);
                (self.altitude, self.hdop, self.satellites) =
                    (widened(own.altitude), widened(own.hdop), own.fix_satellites.map(f64::from));
            }
            ParseResult::GNS(own) => {
                self.is_lost |= is_guess_or_none(own.faa_modes.into());
                self.place = own.lat.zip(own.lon).or(self.place);
                (self.altitude, self.hdop, self.satellites) =
                    (widened(own.alt), widened(own.hdop), Some(own.nsattelites.into()));
            }
            ParseResult::RMC(own) => {
                self.is_lost |=
                    own.status_of_fix == RmcStatusOfFix::Invalid || is_guess(own.faa_mode);
                (self.place, self.date) =
                    (own.lat.zip(own.lon).or(self.place), self.date.or(days(own.fix_date)));
                self.add_motion(own.speed_over_ground, own.true_course);
            }
            ParseResult::GLL(own) => {
                self.is_lost |= !own.valid || is_guess(own.faa_mode);
                self.gll_place = own.latitude.zip(own.longitude).or(self.gll_place);
            }
            ParseResult::VTG(own) => self.add_motion(own.speed_over_ground, own.true_course),
            ParseResult::GST(own) => {
                self.deviations = [own.lat_sd, own.long_sd, own.alt_sd].map(widened)
            }
            ParseResult::HDT(own) => self.heading = self.heading.or(widened(own.heading)),
            ParseResult::VHW(own) => self.heading = self.heading.or(own.heading_true),
            // Its year has all four digits.
            ParseResult::ZDA(own) => self.date = days(own.utc_date()).or(self.date),
            _ => {}
        }
    }

    fn add_motion(&mut self, knots: Option<f32>, course: Option<f32>) {
        (self.speed, self.course) =
            (self.speed.or(widened(knots).map(|own| own * KNOT)), self.course.or(widened(course)));
    }

    /// `day` is that of the log's first midnight.
    fn row(&self, day: i64) -> Result<String, String> {
        let time = day
            .checked_mul(DAY)
            .and_then(|midnight| midnight.checked_add(self.time))
            .ok_or("its date is out of range")?;
        let (latitude, longitude) = self.gll_place.or(self.place).unzip();
        let values = [latitude, longitude, self.altitude, self.speed, self.course, self.heading]
            .into_iter()
            .chain(self.deviations);
        let cells = values
            .chain([self.hdop, self.satellites])
            .map(|value| value.map_or(",".into(), |value| format!(",{value}")));
        Ok(Time::from_nanos(time).to_string() + &String::from_iter(cells))
    }
}
