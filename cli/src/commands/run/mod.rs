//! `run`: recorded logs in, a table out.

mod network;
mod offline;
mod output;
mod remarks;
mod report;
mod row;
mod scoreboard;

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use clap::Args;
use indicatif::ProgressBar;
use millman_estimation::{Request, Rule, Skip, Target, Time};
use millman_scenario::{Log, Scenario};
use millman_simulator::Origin;

pub use self::{network::history, row::Row, scoreboard::table as score_table};
use self::{
    output::{Format, Output},
    remarks::Remarks,
    report::Report,
    scoreboard::Scoreboard,
};
use crate::{
    Outcome,
    arguments::{EstimateArgs, ScenarioArgs, period, target},
    lifetime::interruptible,
    terminal::{layout, progress, say},
};

/// Rows that a regular grid may have.
const GRID_ROWS: f64 = 1e8;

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
    /// Add the covariance of every two states, as columns A_B_cov
    #[arg(long)]
    covariance: bool,
    /// Add a column `flags` with each row's caveats and isolated sensors
    #[arg(long)]
    flags: bool,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// What a run is to do.
struct Job {
    scenario: Scenario,
    logs: Vec<Option<Log>>,
    start: Time,
    /// The first row's time and the last reading's.
    span: Option<(Time, Time)>,
    every: Option<Duration>,
    /// Empty for all.
    targets: Vec<Target>,
    /// The one that is printed, then those that are only scored.
    requests: Vec<Request>,
}

impl Job {
    fn wants(&self, target: &Target) -> bool {
        self.targets.is_empty() || self.targets.contains(target)
    }
}

/// Where a run's rows go.
struct Sink {
    output: Output,
    remarks: Remarks,
    scoreboard: Option<Scoreboard>,
    report: Option<Report>,
    bar: ProgressBar,
    first: Time,
    /// The chosen targets that have had no row.
    unseen: Vec<Target>,
}

impl Sink {
    /// `request` is the row's index among the job's requests.
    fn push(&mut self, request: usize, row: &Row) -> Outcome {
        let truth = self
            .scoreboard
            .as_mut()
            .map(|scoreboard| scoreboard.add(request, row))
            .transpose()?
            .flatten();
        if request == 0 {
            self.output.write(row)?;
            self.unseen.retain(|target| *target != row.target);
            self.remarks.observe(row);
            self.report.iter_mut().for_each(|report| report.observe(row, truth.as_ref()));
            self.bar.set_position(row.time.since(self.first).as_secs());
        }
        Ok(())
    }
}

impl Run {
    pub fn run(self) -> Outcome {
        let mut remarks = Remarks::default();
        let job = self.job(&mut remarks)?;
        let (first, last) = job.span.unwrap_or_default();
        // Rows on the same terminal would be progress enough, and would tear the bar.
        let bar = if std::io::stdout().is_terminal() {
            ProgressBar::hidden()
        } else {
            progress(last.since(first).as_secs(), "s of readings")
        };
        remarks.follow(&job.scenario, bar.clone());
        let mut sink = Sink {
            scoreboard: Scoreboard::open(&job, &mut remarks)?,
            report: self.report.as_ref().map(|_| Report::new(&job)),
            output: Output::new(&job.scenario, self.format, self.covariance, self.flags)?,
            remarks,
            bar,
            first,
            unseen: job.targets.clone(),
        };
        match job.span {
            None => {}
            Some(_) if self.smooth => offline::smooth(&job, &mut sink)?,
            Some(_) if self.network => {
                interruptible(network::run(&job, self.scenario.fleet()?, &mut sink))?
            }
            Some(_) => offline::filter(&job, &mut sink)?,
        }
        sink.bar.finish_and_clear();
        sink.output.finish()?;
        sink.remarks.conclude();
        if let Some(target) = sink.unseen.first() {
            return Err(format!("the logs give no estimate of target `{target}`").into());
        }
        let title = if self.smooth { "smoothed".into() } else { job.requests[0].rule.to_string() };
        let scores = sink.scoreboard.map(|scoreboard| scoreboard.conclude(&job, &title));
        scores.iter().for_each(|(heading, table)| say!("{heading}\n{}", layout(table)));
        sink.report.zip(self.report).map_or(Ok(()), |(report, path)| {
            report.write(&path, &job, &title, scores, sink.remarks.said())
        })
    }

    fn job(&self, remarks: &mut Remarks) -> Outcome<Job> {
        let scenario = self.scenario.load()?;
        let mut requests = vec![self.estimate.request(&scenario)?];
        if self.smooth && scenario.model.has_bounded_noise() {
            return Err("smoothing needs Kalman filters, and this scenario has bounded estimators: leave out --smooth".into());
        }
        match (scenario.model.targets(), self.targets.len()) {
            (None, 1..) => {
                return Err("--target chooses among many, and the scenario has no [targets]".into());
            }
            (Some(_), 0 | 2..) if self.report.is_some() => {
                return Err("a report plots one target: choose it with --target".into());
            }
            _ => {}
        }
        if scenario.truth.is_some() && !self.smooth {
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
        let logs = open_logs(&scenario, |note| remarks.note(note))?;
        let origin = Origin::Recorded(logs.clone());
        let start = origin.start(&scenario);
        let mut first = None;
        for (sensor, log) in logs.iter().enumerate() {
            let own = log
                .as_ref()
                .map(|log| first_usable(&scenario, sensor, log, start, remarks))
                .transpose()?
                .flatten();
            first = first.into_iter().chain(own).min();
        }
        let mut span = first.zip(origin.span(&scenario)).map(|(first, (_, last))| (first, last));
        if let (Some(step), Some((first, last))) = (self.every, &mut span) {
            scenario
                .model
                .check_lead(step)
                .map_err(|error| error.to_string().replace("a lead", "--every"))?;
            if last.seconds_since(*first) / step.as_secs_f64() > GRID_ROWS {
                return Err(format!(
                    "--every would print more than the limit of {GRID_ROWS:e} rows"
                )
                .into());
            }
            // Discrete steps count from the start. Otherwise round times are handier.
            let origin = if scenario.model.dynamics().step.is_some() { start } else { Time::ZERO };
            let behind = (i128::from(origin.nanos()) - i128::from(first.nanos()))
                .rem_euclid(step.as_nanos() as i128);
            *first = *first + Duration::from_nanos(behind as u64);
        }
        Ok(Job {
            scenario,
            logs,
            start,
            span,
            every: self.every,
            targets: self.targets.clone(),
            requests,
        })
    }
}

/// Opens the logs of a scenario that must have some, and passes on what was noted about them.
pub fn open_logs(scenario: &Scenario, mut note: impl FnMut(String)) -> Outcome<Vec<Option<Log>>> {
    let logs = scenario.logs()?;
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

/// The time of a log's first reading from the start on. Refuses readings between discrete steps
/// before anything is printed, and notes those before the start.
fn first_usable(
    scenario: &Scenario,
    sensor: usize,
    log: &Log,
    start: Time,
    remarks: &mut Remarks,
) -> Outcome<Option<Time>> {
    let (path, first) = (log.spec().path.display(), log.survey().span.map(|(first, _)| first));
    if scenario.model.dynamics().step.is_none() && first >= Some(start) {
        return Ok(first);
    }
    let (model, mut first, mut early) = (scenario.model.starting_at(start), None, None);
    for row in log.readings()? {
        let (line, reading) = row?;
        match model.check_reading(sensor, &reading) {
            Err(Skip::BeforeStart) => early.get_or_insert((line, 0)).1 += 1,
            Err(why) => {
                return Err(format!(
                    "{path}, line {line}: the reading at {} cannot be used, because {why}",
                    reading.time
                )
                .into());
            }
            Ok(()) => first = first.or(Some(reading.time)),
        }
    }
    if let Some((line, count)) = early {
        remarks.note(format!("{path}: {count} readings from before `state.time` = {start} are skipped, starting at line {line}"));
    }
    Ok(first)
}
