//! The score of tracks against the true targets.

use std::iter::Peekable;

use millman_engine::{Epochs, Source};
use millman_estimation::Time;
use millman_scenario::{Scenario, Truth};
use millman_simulator::{Gospa, RunError, Sample, Score, TrackEstimate, TrackScorer, TrueTargets};
use millman_workbench::figure::{Table, short};

use super::{Job, Row, scoreboard};
use crate::Outcome;

/// The figures of a [`Gospa`], for programs and for people.
pub const GOSPA_NAMES: [(&str, &str); 5] = [
    ("gospa", "GOSPA"),
    ("localisation", "localisation"),
    ("missed", "missed"),
    ("false", "false"),
    ("switches", "identity switches"),
];

/// Each time that is scored, with its true targets.
type Instants = Box<dyn Iterator<Item = Result<(Time, Vec<Sample>), RunError>> + Send>;

/// Takes rows in time order. An instant with no rows has no tracks.
pub struct TrackScoreboard<'a> {
    scenario: &'a Scenario,
    /// Those that the truth has.
    states: Vec<usize>,
    scorer: TrackScorer<'a>,
    instants: Peekable<Instants>,
    /// The rows so far of the next instant.
    tracks: Vec<TrackEstimate>,
    gospa: Gospa,
    /// Of the tracks that have a target.
    score: Score,
}

impl<'a> TrackScoreboard<'a> {
    pub fn new(scenario: &'a Scenario, states: Vec<usize>, instants: Instants) -> Self {
        let (scorer, instants) = (TrackScorer::new(scenario, states.clone()), instants.peekable());
        Self {
            scenario,
            states,
            scorer,
            instants,
            tracks: Vec::new(),
            gospa: Gospa::default(),
            score: Score::default(),
        }
    }

    /// For each time at which the run may have rows, from the truth's first row to its last.
    pub(super) fn of_run(job: &'a Job, truth: Truth) -> Outcome<Self> {
        let ((first, last), lead) = (job.span, job.requests[0].lead);
        let (states, (from, to)) =
            (truth.states().to_vec(), truth.log().survey().span.unwrap_or((Time::MAX, Time::MIN)));
        let times: Box<dyn Iterator<Item = Time> + Send> = match job.every {
            Some(step) => Box::new(
                std::iter::successors(Some(first), move |&time| Some(time + step))
                    .take_while(move |&time| time <= last),
            ),
            None => {
                let logs = job.logs.iter().map(|log| Some(log.as_ref()? as &dyn Source));
                Box::new(
                    Epochs::new(logs, job.start)?.map_while(Result::ok).map(|epoch| epoch.time),
                )
            }
        };
        let mut targets = TrueTargets::new(&job.scenario, truth)?;
        let times =
            times.map(move |time| time + lead).filter(move |time| (from..=to).contains(time));
        Ok(Self::new(
            &job.scenario,
            states,
            Box::new(times.map(move |time| Ok((time, targets.at(time)?)))),
        ))
    }

    pub fn add(&mut self, row: &Row) -> Outcome {
        self.score_before(row.time)?;
        if matches!(self.instants.peek(), Some(Ok((time, _))) if *time == row.time) {
            self.tracks.push(TrackEstimate {
                name: row.target.clone(),
                mean: row.mean.clone(),
                covariance: row.covariance.clone(),
            });
        }
        Ok(())
    }

    fn score_before(&mut self, end: Time) -> Outcome {
        while let Some(instant) =
            self.instants.next_if(|instant| !matches!(instant, Ok((time, _)) if *time >= end))
        {
            let (gospa, errors) = self.scorer.score(&instant?.1, &std::mem::take(&mut self.tracks));
            self.gospa.merge(&gospa);
            errors.iter().for_each(|error| self.score.add(error));
        }
        Ok(())
    }

    /// Each with its heading. There are none if no instant was scored.
    pub fn tables(mut self, title: &str) -> Outcome<Vec<(String, Table)>> {
        self.score_before(Time::MAX)?;
        let Self { scenario, states, gospa, score, .. } = self;
        if gospa.instants == 0 {
            return Ok(Vec::new());
        }
        let mut table =
            Table::new(["estimate"].into_iter().chain(GOSPA_NAMES.map(|(_, label)| label)));
        table.push(
            [title.to_owned()]
                .into_iter()
                .chain(gospa.figures().map(short))
                .chain([gospa.switches.to_string()]),
        );
        let heading = format!(
            "Score against the truth over {} times, with a cut-off of {}:",
            gospa.instants, scenario.cutoff
        );
        let of_group = |group: Vec<usize>| {
            let heading = format!(
                "Errors in {}, over the {} rows that have a target:",
                scenario.names_of(&group),
                score.count
            );
            (heading, scoreboard::table([(title.to_owned(), score.of_group(&states, &group))]))
        };
        Ok([(heading, table)]
            .into_iter()
            .chain(scenario.groups_among(&states).into_iter().map(of_group))
            .collect())
    }
}
