//! A first scenario from logs that have several rows to a time, and no names.

use std::path::Path;

use millman_simulator::RunError;

use super::{
    channel::Channel, frame_table, instrument::Instrument, list, named_apart, rounded, with_rates,
};
use crate::{detection::density, failure, series::median};

/// Rows are shared among times if this share of them have the time of the row before.
const SHARED: f64 = 0.3;
/// In scans, some row is this many times closer to one of the last scan than any two rows of one scan are.
/// A coarse clock also gives rows one time, but those are as close to each other as to the last ones.
const CLOSER: f64 = 3.0;
/// Rows of one time that are compared.
const ROWS: usize = 200;

/// A log's rows by their times, in the columns that differ within a time.
struct Scans {
    channels: Vec<Channel>,
    /// Each time with its rows.
    rows: Vec<(f64, Vec<Vec<f64>>)>,
}

fn varies_within_a_time(channel: &Channel) -> bool {
    channel.series.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1 != pair[1].1)
}

impl Scans {
    fn of(channels: Vec<Channel>) -> Self {
        let count = channels.iter().map(|channel| channel.series.len()).min().unwrap_or(0);
        let mut rows = Vec::<(f64, Vec<_>)>::new();
        for index in 0..count {
            let (time, row) = (
                channels[0].series[index].0,
                channels.iter().map(|channel| channel.series[index].1).collect(),
            );
            match rows.last_mut().filter(|(last, _)| *last == time) {
                Some((_, scan)) => scan.push(row),
                None => rows.push((time, vec![row])),
            }
        }
        Self { channels, rows }
    }

    /// The two closest rows, one of each, as the steps from the first to the second.
    fn closest(&self, a: &[Vec<f64>], b: &[Vec<f64>]) -> Option<(f64, Vec<f64>)> {
        let pairs = a.iter().take(ROWS).flat_map(|a| b.iter().take(ROWS).map(move |b| (a, b)));
        let square = |(a, b): &(&Vec<f64>, &Vec<f64>)| -> f64 {
            a.iter()
                .zip(*b)
                .zip(&self.channels)
                .map(|((a, b), own)| ((a - b) / (own.range.1 - own.range.0)).powi(2))
                .sum()
        };
        let (a, b) = pairs
            .filter(|pair| square(pair) > 0.0)
            .min_by(|one, other| square(one).total_cmp(&square(other)))?;
        Some((square(&(a, b)).sqrt(), a.iter().zip(b).map(|(a, b)| b - a).collect()))
    }

    /// For each scan but the first, the closest that it comes to the one before.
    fn steps(&self) -> impl Iterator<Item = (f64, Vec<f64>)> {
        self.rows.windows(2).filter_map(|pair| self.closest(&pair[0].1, &pair[1].1))
    }

    fn look_like_scans(&self) -> bool {
        let within = median(
            self.rows
                .iter()
                .filter_map(|(_, rows)| self.closest(rows, rows))
                .map(|(distance, _)| distance),
        );
        let between = median(self.steps().map(|(distance, _)| distance));
        self.channels.len() > 1
            && between.zip(within).is_some_and(|(between, within)| CLOSER * between < within)
    }

    /// About how far a target's detection moves from one scan to the next, along one channel.
    fn step(&self, channel: usize) -> f64 {
        2.0 * median(self.steps().map(|(_, steps)| steps[channel].abs()).filter(|&step| step > 0.0))
            .unwrap_or(0.5)
    }

    fn interval(&self) -> f64 {
        median(self.rows.windows(2).map(|pair| pair[1].0 - pair[0].0)).unwrap_or(1.0)
    }

    fn density(&self) -> f64 {
        density(&Vec::from_iter(
            self.rows.iter().map(|(_, rows)| Vec::from_iter(rows.iter().map(Vec::as_slice))),
        ))
        .unwrap_or(1e-6)
    }
}

/// Whether the logs hold scans. It notes each one that might.
pub(super) fn are_likely(logs: &[Instrument], notes: &mut Vec<String>) -> bool {
    let has_shared_times = |own: &&Instrument| {
        let shares = |channel: &Channel| {
            channel.series.windows(2).filter(|pair| pair[0].0 == pair[1].0).count() as f64
                > SHARED * channel.series.len() as f64
        };
        own.log.spec().target_column.is_none()
            && own.channels.iter().any(|channel| shares(channel) && varies_within_a_time(channel))
    };
    let doubtful = Vec::from_iter(logs.iter().filter(has_shared_times));
    let look_like_scans = |own: &&Instrument| {
        Scans::of(own.channels.iter().filter(|own| varies_within_a_time(own)).cloned().collect())
            .look_like_scans()
    };
    let are_likely = doubtful.iter().any(look_like_scans)
        && logs.iter().all(|own| own.log.spec().target_column.is_none());
    let verdict = match are_likely {
        true => {
            "so the rows of each time are taken for one scan's detections, from which tracks are made"
        }
        false => {
            "which are taken to be of one target: if they are detections of several, or clutter, pass --scans"
        }
    };
    notes.extend(doubtful.iter().map(|own| {
        format!(
            "{}: it has several rows to a time and no names, {verdict}",
            own.log.spec().path.display()
        )
    }));
    are_likely
}

/// `keys` and `folder` are those of [`Instrument::table`].
pub(super) fn scenario(
    logs: Vec<Instrument>,
    (keys, folder): (&str, &Path),
    frame: Option<&(f64, f64)>,
    notes: &mut Vec<String>,
) -> Result<String, RunError> {
    let mut logs = named_apart(logs);
    // What is the same throughout each scan, such as the sensor's own place, is no part of a detection.
    let all = Vec::from_iter(logs.iter().flat_map(|own| own.channels.iter().cloned()));
    let has_several = all.iter().any(varies_within_a_time);
    let is_detected = |own: &Channel| {
        !has_several
            || all.iter().any(|other| other.state == own.state && varies_within_a_time(other))
    };
    for Instrument { log, channels, .. } in &mut logs {
        let left_out = channels.extract_if(.., |channel| !is_detected(channel));
        notes.extend(left_out.map(|own| {
            format!(
                "{}: `{}` is left out, since it is the same throughout each scan",
                log.spec().path.display(),
                own.column
            )
        }));
    }
    let scans = Vec::from_iter(logs.iter().map(|own| Scans::of(own.channels.clone())));
    let states =
        |own: &Scans| Vec::from_iter(own.channels.iter().map(|channel| channel.state.clone()));
    let widest = scans
        .iter()
        .max_by_key(|own| (own.channels.len(), own.rows.len()))
        .ok_or_else(|| failure("there is no log"))?;
    if let Some((log, _)) = logs.iter().zip(&scans).find(|(_, own)| {
        own.rows.is_empty() || states(own).iter().any(|state| !states(widest).contains(state))
    }) {
        return Err(failure(format!(
            "{}: its detections are not in the columns {}, as another log's are: choose the columns with --column, or write \
             its sensor's `formulas` by hand",
            log.log.spec().path.display(),
            states(widest).join(", ")
        )));
    }

    let speeds = Vec::from_iter(
        (0..widest.channels.len()).map(|channel| widest.step(channel) / widest.interval()),
    );
    let spans = widest.channels.iter().map(|own| (own.range.1 - own.range.0).powi(2));
    let centers = widest.channels.iter().map(|own| 0.5 * (own.range.0 + own.range.1));
    let mut text = format!(
        "# A first guess from the logs. Every noise is a variance, and `millman tune` fits them properly.\n\n\
         # Each coordinate, then its rate of change per second. A track starts where its first detection is, and\n\
         # the prior says how fast it may be moving.\n\
         [state]\nnames = {}\nmean = {}\ncovariance = {}\n{}\n\
         [dynamics]\nmodel = \"constant-velocity\"\nnoise = {}\n\n\
         # The rows of one time are one scan. A higher birth density confirms tracks sooner, false ones too.\n\
         [tracks]\nbirth_density = {:e}\n",
        list(with_rates(states(widest))),
        list(centers.chain(speeds.iter().map(|_| 0.0))),
        list(spans.chain(speeds.iter().map(|speed| 4.0 * speed * speed)).map(rounded)),
        frame_table(frame),
        list(speeds.iter().map(|speed| rounded(0.01 * speed * speed / widest.interval()))),
        rounded(0.01 * widest.density()),
    );
    for (log, scans) in logs.iter().zip(&scans) {
        text += &log.table(keys, folder)?;
        text += &format!(
            "noise = {}\ndetection_probability = 0.7\nclutter_density = {:e} # False detections per scan and unit of volume.\n",
            list((0..scans.channels.len()).map(|channel| rounded(scans.step(channel).powi(2)))),
            rounded(scans.density())
        );
    }
    Ok(text)
}
