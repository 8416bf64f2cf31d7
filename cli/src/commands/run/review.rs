//! Judging a run: its scores against the truth, and its rule beside the centralized filter.

use std::{sync::Arc, time::Duration};

use millman_engine::Probe;
use millman_estimation::{Fusion, Request, Rule, Target, Time, Vector};
use millman_scenario::Log;
use millman_workbench::{Shortfall, figure::Table};

use super::{Job, Notes, Row, TrackScoreboard, scoreboard::Scoreboard};
use crate::Outcome;

/// Times at which the rule is set beside the centralized filter.
const COMPARISONS: u32 = 100;
/// The tags of the probes.
pub const AT_TRUTH: usize = 0;
const OWN_RULE: usize = 1;
const CENTRALIZED: usize = 2;

pub struct Review<'a> {
    job: &'a Job,
    truth: Option<Log>,
    /// Of every request, at the rows' times.
    rows: Option<Scoreboard<'a>>,
    /// Of the printed estimate at the truth's own times, so that a stretch without rows counts too.
    at_truth: Option<Scoreboard<'a>>,
    /// In place of those two, if the scenario has tracks.
    tracks: Option<TrackScoreboard<'a>>,
    shortfall: Shortfall<'a>,
    /// The rule's variances, until the centralized filter's of the same target and time come.
    waiting: Vec<(Target, Time, Vector)>,
}

impl<'a> Review<'a> {
    /// Tracks are scored only if the run is for `all_targets`.
    pub(super) fn new(job: &'a Job, all_targets: bool, notes: &mut Notes) -> Outcome<Self> {
        let mut truth = job.scenario.open_truth()?;
        let log = truth.as_ref().map(|truth| truth.log().clone());
        if let Some(log) = &log {
            log.survey()
                .notes
                .iter()
                .for_each(|note| notes.note(format!("{}: {note}", log.spec().path.display())));
        }
        let of_tracks =
            truth.take_if(|_| job.scenario.model.tracking().is_some()).filter(|_| all_targets);
        let others = job.requests[1..].iter().map(|request| request.rule.to_string());
        let scoreboard = |names: Vec<String>| {
            truth.as_ref().map(|truth| Scoreboard::new(&job.scenario, truth, names)).transpose()
        };
        Ok(Self {
            job,
            truth: log.filter(|_| truth.is_some()),
            tracks: of_tracks.map(|truth| TrackScoreboard::of_run(job, truth)).transpose()?,
            rows: scoreboard([job.title.clone()].into_iter().chain(others).collect())?,
            at_truth: scoreboard(vec![job.title.clone()])?,
            shortfall: Shortfall::new(&job.scenario),
            waiting: Vec::new(),
        })
    }

    /// A probe whose answer is for each time of the truth.
    pub fn truth_probes(&self) -> Outcome<impl Iterator<Item = Probe> + use<>> {
        let (model, lead) =
            (self.job.scenario.model.starting_at(self.job.start), self.job.requests[0].lead);
        let rows = self
            .truth
            .as_ref()
            .map(Log::readings)
            .transpose()?
            .into_iter()
            .flatten()
            .map_while(Result::ok);
        let probes = rows.map(move |(_, row)| Probe {
            time: row.time - lead,
            target: Some(row.target),
            request: None,
            tag: AT_TRUTH,
        });
        Ok(probes.filter(move |probe| model.is_on_step(probe.time)))
    }

    /// Those, and the probes that compare the rule with the centralized filter, in time order.
    pub fn probes(&self) -> Outcome<impl Iterator<Item = Probe> + use<>> {
        let (mut truth, mut comparisons) =
            (self.truth_probes()?.peekable(), self.comparisons().into_iter().peekable());
        Ok(std::iter::from_fn(move || {
            let due = truth.peek().map_or(Time::MAX, |probe| probe.time);
            comparisons.next_if(|probe| probe.time < due).or_else(|| truth.next())
        }))
    }

    fn comparisons(&self) -> Vec<Probe> {
        let (own, (first, last)) = (&self.job.requests[0], self.job.span);
        let model = &self.job.scenario.model;
        // A rule that needs no nodes gives the centralized estimate.
        if own.rule == Rule::Centralized
            || model.has_bounded_noise()
            || !Fusion::needs_nodes(model, own)
        {
            return Vec::new();
        }
        let requests =
            [(OWN_RULE, own.rule.clone()), (CENTRALIZED, Rule::Centralized)].map(|(tag, rule)| {
                let mut request = Request::new(rule);
                (request.lead, request.predictor) = (own.lead, own.predictor);
                (tag, Arc::new(request))
            });
        let spacing = (last.since(first) / COMPARISONS).max(Duration::from_nanos(1));
        let at = |count| {
            requests.clone().map(|(tag, request)| Probe {
                time: first + spacing * count,
                target: None,
                request: Some(request),
                tag,
            })
        };
        (0..=COMPARISONS).flat_map(at).collect()
    }

    /// Takes a row of the request with this index. Of the printed one, it gives each state's true value.
    pub fn row(&mut self, request: usize, row: &Row) -> Outcome<Option<Vec<Option<f64>>>> {
        self.tracks.iter_mut().try_for_each(|tracks| tracks.add(row))?;
        self.rows.as_mut().map_or(Ok(None), |rows| rows.add(request, row))
    }

    pub fn probe(&mut self, tag: usize, row: &Row) -> Outcome {
        match (tag, &row.covariance, &mut self.at_truth) {
            (AT_TRUTH, _, Some(scoreboard)) => drop(scoreboard.add(0, row)?),
            (OWN_RULE, Some(own), _) => {
                self.waiting.push((row.target.clone(), row.time, own.diagonal()))
            }
            (CENTRALIZED, Some(best), _) => {
                let same = self
                    .waiting
                    .extract_if(.., |(target, time, _)| *target == row.target && *time == row.time);
                same.for_each(|(.., own)| self.shortfall.add(&own, &best.diagonal()));
            }
            _ => {}
        }
        Ok(())
    }

    /// The scores, each with its heading.
    pub fn conclude(self, notes: &mut Notes) -> Outcome<Vec<(String, Table)>> {
        self.shortfall
            .warning(&self.job.requests[0].rule)
            .into_iter()
            .for_each(|warning| notes.note(warning));
        let no_score = "no row lies within the truth's times, so there is no score";
        if let Some(tracks) = self.tracks {
            let tables = tracks.tables(&self.job.title)?;
            notes.note_if(tables.is_empty(), no_score);
            return Ok(tables);
        }
        let Some((rows, at_truth)) = self.rows.zip(self.at_truth) else { return Ok(Vec::new()) };
        notes.note_if(rows.count() + at_truth.count() == 0, no_score);
        let boards = [
            (format!("over {} rows", rows.count()), rows),
            (format!("at its own {} times", at_truth.count()), at_truth),
        ];
        Ok(boards
            .iter()
            .filter(|(_, board)| board.count() > 0)
            .flat_map(|(when, board)| board.tables(when))
            .collect())
    }
}
