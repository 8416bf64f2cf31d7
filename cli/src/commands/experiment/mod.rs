//! `experiment`: Monte Carlo runs under a fault plan.

mod page;
mod results;

use std::path::PathBuf;

use clap::Args;
use indicatif::ProgressBar;
use millman_estimation::{Model, Rule};
use millman_simulator::{
    Origin,
    experiment::{self, Summary},
};

use self::results::{Results, Variant};
use super::run::open_logs;
use crate::{
    Exit, Outcome,
    arguments::{ScenarioArgs, key_and_value, speed},
    lifetime::interruptible,
    terminal::{csv, layout, progress, say, show, write_file},
};

const DEFAULT_RUNS: u32 = 100;

#[derive(Args)]
pub struct Experiment {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// How many runs [default: `experiment.runs` or 100; 1 with --network or --recorded]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    runs: Option<u32>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// A rule to score; repeat it for more. Thresholds apply to the first [default: matrix and centralized]
    #[arg(long = "rule", value_name = "RULE")]
    rules: Vec<Rule>,
    /// Repeat everything for each value of a setting, such as sensor.gnss.noise=1,4,16
    #[arg(long, value_name = "KEY=A,B,...", value_parser = key_and_value)]
    sweep: Option<(String, String)>,
    /// Lay the faults over the scenario's logs and score against its [truth], in place of simulating
    /// [default: if there is a [truth] and no `simulation.duration`]
    #[arg(long)]
    recorded: bool,
    /// Use real processes, real kills and a proxy on each link
    #[arg(long)]
    network: bool,
    /// With --network, so many times real speed
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = speed, requires = "network")]
    speed: f64,
    /// Write report.html, summary.csv, groups.csv, errors.csv and results.json here, and for tracks gospa.csv
    #[arg(long, value_name = "FOLDER", default_value = "experiment")]
    out: PathBuf,
}

/// One experiment of a sweep.
struct Plan {
    value: Option<String>,
    arguments: ScenarioArgs,
    experiment: experiment::Experiment,
}

impl Experiment {
    pub fn run(self) -> Outcome {
        let plans = self.plans()?;
        std::fs::create_dir_all(&self.out)
            .map_err(|error| format!("cannot make {}: {error}", self.out.display()))?;
        let bar = progress(plans.iter().map(|plan| u64::from(plan.experiment.runs)).sum(), "runs");
        let mut variants = Vec::new();
        for plan in plans {
            let summary = if self.network {
                interruptible(self.on_network(&plan, &bar))?
            } else {
                plan.experiment.run(|| bar.inc(1))?
            };
            variants.push(Variant { value: plan.value, experiment: plan.experiment, summary });
        }
        bar.finish_and_clear();
        let results =
            Results { key: self.sweep.map(|(key, _)| key), network: self.network, variants };
        write_file(&self.out.join("summary.csv"), csv(&results.table(true))?)?;
        write_file(&self.out.join("groups.csv"), csv(&results.by_group(true))?)?;
        if let Some(table) = results.gospa(true) {
            write_file(&self.out.join("gospa.csv"), csv(&table)?)?;
        }
        write_file(&self.out.join("errors.csv"), csv(&results.errors())?)?;
        write_file(&self.out.join("results.json"), format!("{:#}\n", results.json()))?;
        page::build(&results)?.write(&self.out.join("report.html"))?;
        let verdicts = results.verdicts();
        let printed = results
            .tables()
            .iter()
            .try_for_each(|table| show(layout(table)))
            .and_then(|()| verdicts.iter().try_for_each(|(_, text)| show(text)));
        if verdicts.iter().all(|(met, _)| *met) {
            Ok(printed?)
        } else {
            Err(Exit::ThresholdMissed.into())
        }
    }

    /// Checks them all before any is run.
    fn plans(&self) -> Outcome<Vec<Plan>> {
        let values = self.sweep.as_ref().map_or(vec![None], |(key, values)| {
            split(values).map(|value| Some((key.clone(), value.to_owned()))).collect()
        });
        let mut plans = Vec::new();
        for setting in values {
            let mut arguments = self.scenario.clone();
            arguments.settings.extend(setting.clone());
            let value = setting.map(|(_, value)| value);
            plans.push(self.plan(value.clone(), arguments.clone(), plans.is_empty())?);
            let scenario = &plans[plans.len() - 1].experiment.scenario;
            let isolates =
                scenario.model.estimator().isolation && !scenario.model.has_bounded_noise();
            if isolates && scenario.faults.iter().any(|fault| fault.kind.corrupts()) {
                arguments.settings.push(("estimator.isolation".into(), "false".into()));
                let mut unguarded = self.plan(value, arguments, false)?;
                unguarded.experiment.scenario.thresholds = Default::default();
                plans.push(unguarded);
            }
        }
        Ok(plans)
    }

    fn plan(
        &self,
        value: Option<String>,
        arguments: ScenarioArgs,
        with_notes: bool,
    ) -> Outcome<Plan> {
        let scenario = arguments.load()?;
        let recorded =
            self.recorded || scenario.truth.is_some() && scenario.simulation.duration.is_none();
        let note = |text| {
            if with_notes {
                say!("note: {text}");
            }
        };
        let origin = if recorded {
            Origin::Recorded(open_logs(&scenario, note)?)
        } else {
            Origin::Simulated { duration: scenario.simulation.duration }
        };
        let rules =
            if self.rules.is_empty() { usual_rules(&scenario.model) } else { self.rules.clone() };
        let runs = self
            .runs
            .or(self.network.then_some(1))
            .or(scenario.runs)
            .unwrap_or(if recorded { 1 } else { DEFAULT_RUNS });
        Ok(Plan {
            value,
            arguments,
            experiment: experiment::Experiment::new(scenario, origin, rules, runs, self.seed)?,
        })
    }

    async fn on_network(
        &self,
        Plan { arguments, experiment, .. }: &Plan,
        bar: &ProgressBar,
    ) -> Outcome<Summary> {
        let mut summary = Summary::new(experiment);
        for run in 0..experiment.runs {
            summary.add(
                experiment,
                &experiment
                    .network_trial(run, arguments.fleet()?, self.speed, |_| bar.tick())
                    .await?,
            );
            bar.inc(1);
        }
        Ok(summary)
    }
}

/// The default rule, and then whichever of `matrix` and `centralized` is the one to set beside it.
pub fn usual_rules(model: &Model) -> Vec<Rule> {
    match Rule::default_for(model) {
        rule if Rule::fusing(model).len() == 1 => vec![rule],
        Rule::Centralized => vec![Rule::Centralized, Rule::Matrix],
        rule => vec![rule, Rule::Centralized],
    }
}

/// Splits at the commas that are not within brackets.
fn split(values: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let parts = values.split(move |letter| {
        depth += i32::from(matches!(letter, '[' | '(')) - i32::from(matches!(letter, ']' | ')'));
        letter == ',' && depth == 0
    });
    parts.map(str::trim)
}
