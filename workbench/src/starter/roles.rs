//! Telling what a log measures from what it only says about its measurements.

use super::channel::Channel;
use crate::series::{mean, median};

/// A column is metadata if its name has one of these words, and no others but those of `FILLERS`.
const METADATA: &str = "sat sats satellite satellites nsat nsats numsats sv numsv svs dop hdop vdop pdop gdop tdop fix \
    quality status mode valid flag flags provider source seq sequence index idx row counter frame id checksum crc battery batt \
    vbat rssi snr time timestamp utc epoch millis uptime elapsed unnamed age";
const FILLERS: &str = "num n no nr number count used visible in view of type level percent pct gps gnss voltage v s ms us ns \
    seconds nanos realtime unix db dbm device sensor packet sample signal 0";
/// Words that make a column a standard deviation.
const ACCURACY: &str =
    "accuracy acc hacc vacc eph epv sd std stdev stddev sigma uncertainty err error";
const HORIZONTAL: &str = "h horizontal horiz hacc eph";
const VERTICAL: &str = "v vertical vert vacc epv";
const HEIGHTS: &str = "alt altitude height elevation ele z up";
/// What a receiver works out from its own positions.
const MOTION: &str = "speed velocity vel sog cog bearing course heading";
const AXES: &str = "x y z east north up e n u";
/// Words that set apart columns which may well rise and fall together.
const DISTINCTIONS: &str = "left right front rear top bottom upper lower supply return in out inlet outlet inside outside indoor \
    outdoor min max avg mean median set setpoint target actual raw filtered";
/// A column that has not changed in so many rows is a setting.
const STEADY_ROWS: usize = 20;

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|own| own == word)
}

/// "horizontalAccuracy (m)" has `horizontal` and `accuracy`.
pub(crate) fn words(column: &str) -> Vec<String> {
    let (mut spaced, mut was_lower) = (String::new(), false);
    for letter in column.split(['(', '[']).next().unwrap_or_default().chars() {
        spaced.extend((was_lower && letter.is_uppercase()).then_some(' '));
        spaced.push(if letter.is_alphanumeric() { letter } else { ' ' });
        was_lower = letter.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

pub(crate) fn is_metadata(column: &str) -> bool {
    let words = words(column);
    words.iter().any(|word| is_in(METADATA, word))
        && words.iter().all(|word| is_in(METADATA, word) || is_in(FILLERS, word))
}

fn has_word(channel: &Channel, list: &str) -> bool {
    words(&channel.column).iter().any(|word| is_in(list, word))
}

/// Gives the channels their accuracy columns, and takes out those and all that are no measurement. It says
/// why for each that is left out.
pub(super) fn sort_out(channels: &mut Vec<Channel>) -> Vec<(String, &'static str)> {
    let mut left_out = Vec::new();
    let mut leave_out = |channels: &mut Vec<Channel>, why, holds: &dyn Fn(&Channel) -> bool| {
        if !channels.iter().all(holds) {
            left_out.extend(
                channels
                    .extract_if(.., |channel| holds(channel))
                    .map(|channel| (channel.column, why)),
            );
        }
    };
    leave_out(channels, "it is about the reading, and no measurement", &|channel| {
        is_metadata(&channel.column)
    });
    let has_place = channels.iter().any(Channel::is_geodetic);
    leave_out(channels, "it follows from the positions", &|channel| {
        has_place && has_word(channel, MOTION)
    });

    let measured = Vec::from_iter(channels.iter().filter(|channel| !is_accuracy(channel)).cloned());
    let mut used = Vec::new();
    for accuracy in Vec::from_iter(channels.iter().filter(|channel| is_accuracy(channel)).cloned())
    {
        for subject in subjects(&accuracy, &measured) {
            let own = channels.iter_mut().filter(|channel| channel.column == subject.column);
            own.for_each(|channel| {
                channel.accuracy = channel.accuracy.take().or(Some(accuracy.column.clone()))
            });
            used.push(accuracy.column.clone());
        }
    }
    channels.retain(|channel| !used.contains(&channel.column));
    let is_plain_accuracy =
        |channel: &Channel| is_accuracy(channel) && !has_word(channel, "acc err error");
    leave_out(channels, "it is the accuracy of nothing that is read", &is_plain_accuracy);

    let steps_by = |channel: &Channel, step: f64| {
        let is_axis = channel.is_geodetic() || is_in(AXES, &channel.state);
        !is_axis
            && channel.series.len() >= STEADY_ROWS
            && channel.series.windows(2).all(|pair| pair[1].1 - pair[0].1 == step)
    };
    leave_out(channels, "it counts the rows", &|channel| steps_by(channel, 1.0));
    leave_out(channels, "it never changes", &|channel| {
        steps_by(channel, 0.0) && channel.range.0 == channel.range.1
    });
    left_out
}

/// Phones write −1 where they have none.
fn is_accuracy(channel: &Channel) -> bool {
    has_word(channel, ACCURACY)
        && median(channel.values()) > Some(0.0)
        && channel.values().all(|value| value >= 0.0 || value == -1.0)
}

/// The channels whose standard deviation a column is.
fn subjects<'a>(accuracy: &Channel, measured: &'a [Channel]) -> Vec<&'a Channel> {
    let all = words(&accuracy.column);
    let is_bare = |word: &&String| {
        !is_in(ACCURACY, word)
            && !is_in("m meters metres gps estimated position pos location", word)
    };
    let rest = Vec::from_iter(all.iter().filter(is_bare).cloned());
    let only = |list: &str| has_word(accuracy, list) && rest.iter().all(|word| is_in(list, word));
    let those = |holds: &dyn Fn(&Channel) -> bool| {
        Vec::from_iter(measured.iter().filter(|channel| holds(channel)))
    };
    // An accuracy in degrees of latitude would be taken for metres.
    let is_in_metres = median(accuracy.values()) > Some(1e-3);
    let plane = those(&|channel| {
        is_in("east north x y", &channel.state) && (is_in_metres || !channel.is_geodetic())
    });
    let is_acceleration = has_word(accuracy, "acc");
    match () {
        () if only(VERTICAL) => those(&|channel| has_word(channel, HEIGHTS)),
        () if only(HORIZONTAL)
            || rest.is_empty()
                && plane.len() > 1
                && (!is_acceleration || plane[0].is_geodetic()) =>
        {
            plane
        }
        () if is_acceleration => Vec::new(),
        () if rest.is_empty() => those(&|_| measured.len() == 1),
        () => those(&|channel| {
            words(&channel.column) == rest && (is_in_metres || !channel.is_geodetic())
        }),
    }
}

/// Whether the columns of one log are several readings of one thing: they rise and fall together, and
/// stay closer to one another than to zero or to their own extremes.
pub(super) fn are_redundant(channels: &[Channel]) -> bool {
    let spread = |values: Vec<f64>| {
        let center = mean(values.iter().copied()).unwrap_or(0.0);
        (center, mean(values.iter().map(|own| (own - center).powi(2))).unwrap_or(0.0).sqrt())
    };
    let follows = |(a, b): (&Channel, &Channel)| {
        let pairs = a.series.iter().filter_map(|(time, own)| {
            Some(own - b.series[b.series.binary_search_by(|other| other.0.total_cmp(time)).ok()?].1)
        });
        let ((level, swing), (gap, scatter)) =
            (spread(a.values().collect()), spread(pairs.collect()));
        a.series.len() >= STEADY_ROWS
            && 0.0 < scatter
            && scatter < 0.5 * swing
            && gap.abs() < swing.max(0.1 * level.abs())
    };
    let is_axis = |channel: &Channel| {
        channel.is_geodetic() || has_word(channel, AXES) || has_word(channel, DISTINCTIONS)
    };
    channels.len() > 1
        && !channels.iter().any(is_axis)
        && channels.iter().zip(&channels[1..]).all(follows)
}

/// Whether it is a receiver's height, under any of its names.
pub(super) fn is_altitude(channel: &Channel) -> bool {
    is_in("alt altitude elevation ele", channel.state.trim_end_matches("_m"))
}

/// Whether two logs' only columns are one quantity under two names, such as `temp` and `temperature_c`.
pub(super) fn are_synonyms(a: &Channel, b: &Channel) -> bool {
    let [mut short, mut long] = [a, b].map(|channel| words(&channel.column));
    [&mut short, &mut long]
        .into_iter()
        .for_each(|words| words.retain(|word| !is_in("c celsius deg degc", word)));
    let is_abbreviation = matches!((&short[..], &long[..]), ([a], [b]) if a.len().min(b.len()) >= 3 && (a.starts_with(b) || b.starts_with(a)));
    let slack = 0.1 * a.range.0.abs().max(a.range.1.abs());
    is_abbreviation && a.range.0 - slack <= b.range.1 && b.range.0 - slack <= a.range.1
}
