//! What a run says on standard error beside its table.

use std::collections::BTreeMap;

use indicatif::ProgressBar;
use millman_estimation::{Target, Time};
use millman_scenario::{Scenario, dates::readable};

use super::Row;
use crate::terminal::say;

/// Notes that are printed one by one.
const NOTES: usize = 200;

#[derive(Default)]
pub struct Notes {
    said: Vec<String>,
    is_quiet: bool,
    bar: Option<ProgressBar>,
    has_tracks: bool,
    sensors: Vec<String>,
    costs: Vec<String>,
    isolated: BTreeMap<Target, Vec<usize>>,
    /// For each caveat, the time of the first row that had it and how many did.
    caveats: BTreeMap<String, (Time, u64)>,
}

impl Notes {
    /// They are kept, and not printed.
    pub fn quiet() -> Self {
        Self { is_quiet: true, ..Self::default() }
    }

    pub fn is_quiet(&self) -> bool {
        self.is_quiet
    }

    pub fn follow(&mut self, scenario: &Scenario, bar: ProgressBar) {
        self.sensors = scenario.model.sensors().iter().map(|sensor| sensor.name.clone()).collect();
        self.costs = scenario.costs.iter().map(|cost| cost.name().to_owned()).collect();
        (self.bar, self.has_tracks) = (Some(bar), scenario.model.tracking().is_some());
    }

    pub fn note(&mut self, text: String) {
        let text = match self.said.len() {
            ..NOTES => text,
            NOTES => "there are more notes than can be shown".into(),
            _ => return,
        };
        self.print(text);
    }

    pub fn note_if(&mut self, holds: bool, text: &str) {
        if holds {
            self.note(text.into());
        }
    }

    fn print(&mut self, text: String) {
        let print = || say!("note: {text}");
        if !self.is_quiet {
            self.bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
        }
        self.said.push(text);
    }

    pub fn observe(&mut self, scenario: &Scenario, row: &Row) {
        let undefined = self.costs.iter().zip(&row.costs).filter(|(_, value)| value.is_none());
        let undefined = undefined.map(|(name, _)| {
            format!("the cost `{name}` is undefined at or near the estimate, and is left empty")
        });
        for message in row
            .caveats
            .iter()
            .map(|(_, message)| message.clone())
            .chain(undefined)
            .chain(scenario.doubt_about_north(&row.mean))
        {
            self.caveats.entry(message).or_insert((row.time, 0)).1 += 1;
        }
        // Comparing two empty slices calls `memcmp`, which can take longer than a filter's step.
        if !row.isolated.iter().eq(self.isolated.get(&row.target).into_iter().flatten()) {
            let before =
                self.isolated.insert(row.target.clone(), row.isolated.clone()).unwrap_or_default();
            let whose = if row.target.is_unnamed() {
                String::new()
            } else {
                format!(" for target `{}`", row.target)
            };
            for sensor in (0..self.sensors.len())
                .filter(|sensor| before.contains(sensor) != row.isolated.contains(sensor))
            {
                let change = if before.contains(&sensor) {
                    "readmitted: it agrees again"
                } else {
                    "isolated: it disagrees with the others"
                };
                self.note(format!(
                    "at {}{whose} sensor `{}` is {change}",
                    readable(row.time),
                    self.sensors[sensor]
                ));
            }
        }
    }

    /// Says how many readings of a sensor had no effect, from its counts by reason.
    pub fn losses(&mut self, sensor: &str, losses: impl IntoIterator<Item = (String, u64)>) {
        for (reason, count) in losses {
            let fate = match reason.as_str() {
                "outlier" => "were rejected by its gate".into(),
                "undefined" if self.has_tracks => "were scans that could start no track, since no detection fits exactly one position in view".into(),
                "undefined" => "were skipped because its formula was undefined".into(),
                "surplus" if self.has_tracks => "would have made tracks past `tracks.limit`".into(),
                "surplus" => "were of targets past `targets.limit`".into(),
                "flood" if self.has_tracks => "were scans that came too soon after the last".into(),
                // The notes on its log have these.
                "skipped" => continue,
                other => format!("were lost as {other}"),
            };
            self.print(format!("{count} readings of sensor `{sensor}` {fate}"));
        }
    }

    pub fn conclude(&mut self) {
        for (message, (first, count)) in std::mem::take(&mut self.caveats) {
            self.print(format!("in {count} rows, the first at {}: {message}", readable(first)));
        }
    }

    pub fn said(&self) -> &[String] {
        &self.said
    }
}
