//! A run as a page with plots.

use std::path::Path;

use millman_estimation::Time;
use millman_workbench::figure::{Chart, Table};

use super::{Job, Row};
use crate::{Outcome, page::Page};

/// About how many rows are plotted.
const POINTS: f64 = 1500.0;

pub struct Report {
    origin: Time,
    /// Seconds between the rows that are kept.
    spacing: f64,
    points: Vec<Point>,
    /// The stretches during which some sensor was isolated.
    isolations: Vec<std::ops::Range<f64>>,
    was_isolating: bool,
}

struct Point {
    time: f64,
    /// The value and the standard deviation of each state and cost.
    quantities: Vec<(f64, f64)>,
    /// Of each state.
    truth: Vec<Option<f64>>,
}

impl Report {
    pub(super) fn new(job: &Job) -> Self {
        let (first, last) = job.span;
        Self {
            origin: job.start,
            spacing: last.seconds_since(first) / POINTS,
            points: Vec::new(),
            isolations: Vec::new(),
            was_isolating: false,
        }
    }

    pub fn observe(&mut self, row: &Row, truth: Option<&Vec<Option<f64>>>) {
        let time = row.time.seconds_since(self.origin);
        match (
            std::mem::replace(&mut self.was_isolating, !row.isolated.is_empty()),
            self.isolations.last_mut(),
        ) {
            (true, Some(stretch)) => stretch.end = time,
            _ => self.isolations.extend(self.was_isolating.then_some(time..time)),
        }
        if self.points.last().is_none_or(|last| time >= last.time + self.spacing) {
            let quantities = row.quantities().map(|(mean, variance)| {
                (mean.unwrap_or(f64::NAN), variance.unwrap_or(f64::NAN).sqrt())
            });
            self.points.push(Point {
                time,
                quantities: quantities.collect(),
                truth: truth.cloned().unwrap_or_default(),
            });
        }
    }

    pub(super) fn write(
        &self,
        path: &Path,
        job: &Job,
        scores: &[(String, Table)],
        notes: &[String],
    ) -> Outcome {
        let (scenario, states) = (&job.scenario, &job.scenario.model.state().names);
        let title = &job.title;
        let mut page = Page::new(&format!("Run of {}", scenario.name));
        page.paragraph(&scenario.description());
        page.paragraph(&format!(
            "The plots show the {title} estimate against the seconds since {}. Bands are two standard deviations either side, \
             and shading marks when a sensor was isolated.",
            self.origin
        ));
        if !scores.is_empty() {
            page.heading("Score");
            page.paragraph("NEES is 1 for an estimate that is as accurate as it claims, and larger for one that is overconfident.");
        }
        for (heading, table) in scores {
            page.paragraph(heading);
            page.table(table);
        }
        page.heading("Estimates");
        let names =
            states.iter().map(String::as_str).chain(scenario.costs.iter().map(|cost| cost.name()));
        let charts = self
            .plan(states)
            .into_iter()
            .chain(names.enumerate().map(|(index, name)| self.chart(index, name)));
        page.charts(&charts.collect::<Vec<_>>())?;
        if !notes.is_empty() {
            page.heading("Notes");
            page.list(notes);
        }
        page.write(path)
    }

    fn truth(point: &Point, state: usize) -> f64 {
        point.truth.get(state).copied().flatten().unwrap_or(f64::NAN)
    }

    fn chart(&self, index: usize, name: &str) -> Chart {
        let values = || self.points.iter().map(|point| (point.time, point.quantities[index]));
        let chart = Chart { shaded: self.isolations.clone(), ..Chart::new(name, "time / s", name) }
            .line("estimate", values().map(|(time, (mean, _))| (time, mean)))
            .band(
                "± 2 σ",
                values().map(|(time, (mean, deviation))| {
                    (time, mean - 2.0 * deviation, mean + 2.0 * deviation)
                }),
            );
        chart.dashed(
            "truth",
            self.points.iter().map(|point| (point.time, Self::truth(point, index))),
        )
    }

    /// The track, if two states have the names of coordinates.
    fn plan(&self, states: &[String]) -> Option<Chart> {
        let place = |name: &str| states.iter().position(|state| state == name);
        let (across, up) = place("east").zip(place("north")).or(place("x").zip(place("y")))?;
        let chart = Chart { equal_axes: true, ..Chart::new("Track", &states[across], &states[up]) }
            .line(
                "estimate",
                self.points
                    .iter()
                    .map(|point| (point.quantities[across].0, point.quantities[up].0)),
            );
        Some(chart.dashed(
            "truth",
            self.points.iter().map(|point| (Self::truth(point, across), Self::truth(point, up))),
        ))
    }
}
