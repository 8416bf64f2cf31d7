//! `run`: recorded logs in, a table out.

mod direct;
mod network;
mod notes;
mod report;
mod review;
mod row;
mod scoreboard;
mod table;
mod threads;
mod track_scores;

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use clap::{Args, FromArgMatches};
use indicatif::ProgressBar;
use millman_estimation::{Request, Rule, Target, Time};
use millman_scenario::{Log, Scenario, composed};
use millman_workbench::figure::Table;

use self::{
    direct::Direct,
    notes::Notes,
    report::Report,
    review::{AT_TRUTH, Review},
    table::Format,
    threads::{ReadAhead, write_behind},
};
pub use self::{
    network::history,
    row::Row,
    scoreboard::table as score_table,
    table::{ColumnArgs, Columns, TableWriter, TextFormat},
    track_scores::{GOSPA_NAMES, TrackScoreboard},
};
use crate::{
    Outcome,
    arguments::{EstimateArgs, ScenarioArgs, period, target},
    lifetime::{block_on, interruptible},
    terminal::{layout, progress, say},
};

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    scenario: ScenarioArgs,
    #[command(flatten)]
    estimate: EstimateArgs,
    /// Of many targets, print only this one. It may be repeated
    #[arg(long = "target", value_name = "NAME", value_parser = target)]
    targets: Vec<Target>,
    /// Do the same job with a real center and node processes, over gRPC on loopback
    #[arg(long)]
    network: bool,
    /// Print the smoothed centralized estimate, which also uses the readings after its time
    #[arg(long, conflicts_with_all = ["network", "rule", "lead", "costs"])]
    smooth: bool,
    /// Print rows on a regular grid, and not at the readings' times
    #[arg(long, value_name = "SECONDS", value_parser = period)]
    every: Option<Duration>,
    #[arg(long, default_value = "csv")]
    format: Format,
    #[command(flatten)]
    columns: ColumnArgs,
    /// Also write a page that says what is wrong, if anything, and has plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// What a run is to do.
struct Job {
    scenario: Scenario,
    /// When the prior holds.
    start: Time,
    /// The first row's time and the last reading's.
    span: (Time, Time),
    every: Option<Duration>,
    logs: Vec<Option<Log>>,
    /// The one that is printed, then those that are only scored.
    requests: Vec<Request>,
    /// What the printed estimate is called.
    title: String,
}

/// Where a run's rows go.
struct Sink<'a> {
    scenario: &'a Scenario,
    output: Box<dyn TableWriter>,
    notes: Notes,
    review: Review<'a>,
    report: Option<Report>,
    bar: ProgressBar,
    first: Time,
    /// How many have been printed.
    rows: u64,
    /// The chosen targets that have had no row.
    unseen: Vec<Target>,
}

impl Sink<'_> {
    /// `request` is the row's index among the job's requests.
    fn push(&mut self, request: usize, row: &Row) -> Outcome {
        let truth = self.review.row(request, row)?;
        if request == 0 {
            self.output.write(row)?;
            self.unseen.retain(|target| *target != row.target);
            self.notes.observe(self.scenario, row);
            self.report.iter_mut().for_each(|report| report.observe(row, truth.as_ref()));
            // Moving the bar reads the clock, which takes as long as writing a number.
            self.rows += 1;
            if self.rows.is_multiple_of(16) && !self.notes.is_quiet() {
                self.bar.set_position(row.time.since(self.first).as_secs());
            }
        }
        Ok(())
    }

    /// Whether [`Sink::push`] only hands a row's numbers to another program, and looks at none of them.
    fn only_stores(&self) -> bool {
        self.notes.is_quiet()
            && self.report.is_none()
            && self.scenario.truth.is_none()
            && self.scenario.frame.is_none()
    }
}

/// What a run says beside its rows.
pub struct Findings {
    pub notes: Vec<String>,
    /// Each with its heading.
    pub scores: Vec<(String, Table)>,
}

impl Run {
    pub fn run(self) -> Outcome {
        let (scenario, format) = (self.scenario.load()?, self.format);
        let output = |scenario: &Scenario, columns| format.open(scenario, columns);
        self.execute(scenario, |own| Ok(own.logs()?), Notes::default(), output).map(drop)
    }

    /// From the arguments that follow `millman run`.
    pub fn parse(arguments: &[String]) -> Outcome<Self> {
        let matches = Self::augment_args(clap::Command::new("run").no_binary_name(true))
            .try_get_matches_from(arguments);
        let first_paragraph = |error: clap::Error| {
            error.to_string().split("\n\n").next().unwrap_or_default().replacen("error: ", "", 1)
        };
        Ok(matches.and_then(|own| Self::from_arg_matches(&own)).map_err(first_paragraph)?)
    }

    /// The run for another program, which has the scenario and its logs, and takes the rows. Nothing is printed.
    pub fn embedded(
        self,
        scenario: Scenario,
        logs: impl FnOnce(&Scenario) -> Outcome<Vec<Option<Log>>>,
        output: impl FnOnce(&Scenario, Columns) -> Outcome<Box<dyn TableWriter>>,
    ) -> Outcome<Findings> {
        self.execute(scenario, logs, Notes::quiet(), output)
    }

    fn execute(
        mut self,
        scenario: Scenario,
        logs: impl FnOnce(&Scenario) -> Outcome<Vec<Option<Log>>>,
        mut notes: Notes,
        output: impl FnOnce(&Scenario, Columns) -> Outcome<Box<dyn TableWriter>>,
    ) -> Outcome<Findings> {
        self.targets = self.targets.iter().map(composed).collect();
        let (job, run) = self.job(scenario, logs, &mut notes)?;
        let (first, last) = job.span;
        // Rows on the same terminal would be progress enough, and would tear the bar.
        let bar = if notes.is_quiet() || std::io::stdout().is_terminal() {
            ProgressBar::hidden()
        } else {
            progress(last.since(first).as_secs(), "s of readings")
        };
        notes.follow(&job.scenario, bar.clone());
        let mut sink = Sink {
            scenario: &job.scenario,
            review: Review::new(&job, self.targets.is_empty(), &mut notes)?,
            report: self.report.as_ref().map(|_| Report::new(&job)),
            output: output(
                &job.scenario,
                Columns::new(&job.scenario, self.columns, self.estimate.sensor_errors)?,
            )?,
            notes,
            bar,
            first,
            rows: 0,
            unseen: self.targets.clone(),
        };
        match run.span() {
            None => {}
            Some(_) if self.smooth => {
                write_behind(&mut sink, |sender| run.smooth(sender))?;
                if job.scenario.truth.is_some() && job.scenario.model.tracking().is_none() {
                    let rows = run.smooth_at(sink.review.truth_probes()?)?;
                    rows.into_iter()
                        .try_for_each(|row| sink.review.probe(AT_TRUTH, &row.into()))?;
                }
            }
            // Another program's signals are its own.
            Some(_) if self.network && sink.notes.is_quiet() => {
                block_on(network::run(&job, &run, self.scenario.fleet()?, &mut sink))?
            }
            Some(_) if self.network => {
                interruptible(network::run(&job, &run, self.scenario.fleet()?, &mut sink))?
            }
            Some(_) => {
                let probes = sink.review.probes()?;
                match Direct::new(&mut sink) {
                    Some(mut own) => run.filter_and_compare(&job.requests, probes, &mut own)?,
                    None => write_behind(&mut sink, |sender| {
                        run.filter_and_compare(&job.requests, probes, sender)
                    })?,
                }
            }
        }
        sink.bar.finish_and_clear();
        sink.output.finish()?;
        sink.notes.conclude();
        if let Some(target) = sink.unseen.first() {
            return Err(format!("the logs give no estimate of target `{target}`").into());
        }
        let scores = sink.review.conclude(&mut sink.notes)?;
        for (heading, table) in scores.iter().filter(|_| !sink.notes.is_quiet()) {
            say!("{heading}\n{}", layout(table));
        }
        if let Some((report, path)) = sink.report.zip(self.report) {
            report.write(&path, &job, self.targets.first(), &scores, sink.notes.said())?;
        }
        Ok(Findings { notes: sink.notes.said().into(), scores })
    }

    fn job(
        &self,
        scenario: Scenario,
        logs: impl FnOnce(&Scenario) -> Outcome<Vec<Option<Log>>>,
        notes: &mut Notes,
    ) -> Outcome<(Job, millman_engine::Run)> {
        let mut requests = vec![self.estimate.request(&scenario)?];
        if self.smooth && scenario.model.has_bounded_noise() {
            return Err("smoothing needs Kalman filters, and this scenario has bounded estimators: leave out --smooth".into());
        }
        match (scenario.model.has_many_targets(), self.targets.len()) {
            (false, 1..) => {
                return Err(
                    "--target chooses among many, and the scenario has no [targets] or [tracks]"
                        .into(),
                );
            }
            (true, 0 | 2..) if self.format == Format::Tum => {
                return Err("a TUM trajectory is of one target: choose it with --target".into());
            }
            (true, 0 | 2..) if self.report.is_some() => {
                return Err("a report plots one target: choose it with --target".into());
            }
            _ => {}
        }
        // With inputs and one sensor, that sensor's filter is the centralized one.
        let is_alone = scenario.model.has_inputs() && Rule::locals(&scenario.model).len() == 1;
        if scenario.truth.is_some()
            && !self.smooth
            && !is_alone
            && scenario.model.tracking().is_none()
        {
            for rule in Rule::locals(&scenario.model)
                .into_iter()
                .filter(|rule| *rule != requests[0].rule)
                .collect::<Vec<_>>()
            {
                let mut local = Request::new(rule);
                local.lead = self.estimate.lead;
                requests.push(local);
            }
        }
        let logs = noted(&scenario, logs(&scenario)?, |note| notes.note(note))?;
        let mut run =
            millman_engine::Run::new(&scenario, logs.iter().map(|log| log.clone().map(ReadAhead)))?
                .only(self.targets.clone());
        run.skipped().iter().for_each(|note| notes.note(note.clone()));
        if let Some(step) = self.every {
            run =
                run.every(step).map_err(|error| error.to_string().replace("a grid", "--every"))?;
        }
        if self.smooth && !scenario.model.modes().is_empty() {
            return Err("a smoother follows one kind of motion, and this scenario has modes: leave out --smooth".into());
        }
        let title = if self.smooth { "smoothed".into() } else { requests[0].rule.to_string() };
        let (start, span) = (run.start(), run.span().unwrap_or_default());
        Ok((Job { title, scenario, start, span, every: self.every, requests, logs }, run))
    }
}

/// Opens the logs of a scenario that must have some, and passes on what was noted about them.
pub fn open_logs(scenario: &Scenario, note: impl FnMut(String)) -> Outcome<Vec<Option<Log>>> {
    noted(scenario, scenario.logs()?, note)
}

fn noted(
    scenario: &Scenario,
    logs: Vec<Option<Log>>,
    mut note: impl FnMut(String),
) -> Outcome<Vec<Option<Log>>> {
    if logs.iter().all(Option::is_none) {
        let name = &scenario.name;
        return Err(format!("no sensor of {name} has a `log`: name some, or make some with `millman simulate {name} --out FOLDER`").into());
    }
    for (log, sensor) in logs.iter().zip(scenario.model.sensors()) {
        match log {
            Some(log) => log
                .survey()
                .notes
                .iter()
                .for_each(|text| note(format!("{}: {text}", log.spec().path.display()))),
            None => note(format!("sensor `{}` has no `log`, so it never reads", sensor.name)),
        }
    }
    Ok(logs)
}
