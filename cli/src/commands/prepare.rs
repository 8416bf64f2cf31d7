//! `init`, `check` and `tune`: from logs to a scenario that can be trusted.

use std::path::{Path, PathBuf};

use clap::Args;
use millman_scenario::{LogSpec, Scenario};
use millman_workbench::{RosChoices, Scope, columns, diagnose, relative, starter_with_bags, tune};
use serde_json::json;

use super::run::open_logs;
use crate::{
    Outcome,
    arguments::ScenarioArgs,
    terminal::{Stages, layout, records, say, show, write_file},
};

#[derive(Args)]
pub struct Init {
    /// One log per sensor, or bags, or robot_localization's YAML and perhaps a bag. Columns of the same name are
    /// taken to read the same quantity
    #[arg(required = true)]
    logs: Vec<PathBuf>,
    #[arg(long, short, value_name = "FILE", default_value = "scenario.toml")]
    out: PathBuf,
    /// Write over an existing file
    #[arg(long)]
    force: bool,
    /// Use this column; repeat it for more [default: every one that holds measurements]
    #[arg(long = "column", value_name = "NAME")]
    columns: Vec<String>,
    /// Use this topic of a bag; repeat it for more [default: every one that seems to be a sensor's]
    #[arg(long = "topic", value_name = "NAME")]
    topics: Vec<String>,
    /// A mounting that a bag's /tf_static lacks, in the order of static_transform_publisher. It may be repeated
    #[arg(
        long = "transform",
        value_name = "\"X Y Z YAW PITCH ROLL PARENT CHILD\"",
        allow_hyphen_values = true
    )]
    transforms: Vec<String>,
    /// Which filter of robot_localization's YAML to take [default: the first]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// As the scenario's `time_column`
    #[arg(long, value_name = "NAME")]
    time_column: Option<String>,
    /// The column that names each row's target [default: one that looks like it]
    #[arg(long, value_name = "NAME")]
    target_column: Option<String>,
    /// Take the rows of each time for one scan's detections, and make tracks [default: if they look like it]
    #[arg(long, conflicts_with = "target_column")]
    scans: bool,
    /// As the scenario's `time_unit`
    #[arg(long, value_name = "UNIT", value_parser = ["s", "ms", "us", "ns", "serial-days"])]
    time_unit: Option<String>,
    /// As the scenario's `time_format`, such as "%d/%m/%Y %H:%M"
    #[arg(long, value_name = "FORMAT", conflicts_with = "time_unit")]
    time_format: Option<String>,
    /// As the scenario's `time_zone`, such as Europe/Oslo
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<String>,
    /// As the scenario's `time_wrap`, such as week, 2^32 or false
    #[arg(long, value_name = "PERIOD")]
    time_wrap: Option<String>,
    /// As the scenario's `encoding`, such as windows-1251
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// A value that stands for none, such as -999. It may be repeated
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// As the scenario's `decimal`
    #[arg(long, value_name = "MARK", value_parser = [".", ","])]
    decimal: Option<String>,
}

/// The folder of a file that is about to be written, made if need be.
fn destination(file: &Path, force: bool) -> Outcome<&Path> {
    if file.exists() && !force {
        return Err(format!(
            "{} exists already: choose another with --out, or pass --force",
            file.display()
        )
        .into());
    }
    let folder = file.parent().unwrap_or(Path::new(""));
    std::fs::create_dir_all(folder)
        .map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
    Ok(folder)
}

impl Init {
    /// The flags that say how the logs are written, as a sensor's keys.
    fn keys(&self) -> [(&'static str, Option<String>); 8] {
        let quoted = |text: &Option<String>| text.as_ref().map(|text| json!(text).to_string());
        [
            ("time_column", quoted(&self.time_column)),
            ("time_unit", quoted(&self.time_unit)),
            ("time_format", quoted(&self.time_format)),
            ("time_zone", quoted(&self.time_zone)),
            (
                "time_wrap",
                self.time_wrap.clone().filter(|wrap| wrap == "false").or(quoted(&self.time_wrap)),
            ),
            ("encoding", quoted(&self.encoding)),
            ("missing", (!self.missing.is_empty()).then(|| json!(self.missing).to_string())),
            ("decimal", quoted(&self.decimal)),
        ]
    }

    pub fn run(self) -> Outcome {
        let spec = |path| {
            let mut spec = LogSpec::new(path, columns(&self.columns));
            spec.target_column = self.target_column.clone();
            spec
        };
        let specs: Vec<_> = self.logs.iter().map(spec).collect();
        let keys: String = self
            .keys()
            .into_iter()
            .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)))
            .collect();
        // There is no scenario yet in which to set a key.
        let flags = |why: String| {
            self.keys().iter().fold(why, |why, (key, _)| {
                let flag = format!("--{}", key.replace('_', "-"));
                why.replace(&format!("`{key}`"), &format!("`{key}` ({flag})"))
                    .replace(&format!("`{key} = "), &format!("{flag}, which is `{key} = "))
            })
        };
        let choices = RosChoices {
            topics: self.topics.clone(),
            transforms: self.transforms.clone(),
            node: self.node.clone(),
        };
        let starter = starter_with_bags(
            &specs,
            &keys,
            self.scans,
            &choices,
            destination(&self.out, self.force)?,
        )
        .map_err(|error| flags(error.to_string()))?;
        write_file(&self.out, starter.text)?;
        starter.notes.iter().try_for_each(show)?;
        Ok(show(format_args!(
            "wrote {0}; next, fit its noises and offsets with `millman tune {0}`",
            self.out.display()
        ))?)
    }
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Print a JSON list of its parts
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> Outcome {
        let scenario = self.scenario.load()?;
        let parts = diagnose(&scenario, &scenario.logs()?)?.parts;
        if self.json {
            let objects = parts.iter().map(|part| json!({"title": part.title, "table": part.table.as_ref().map(records), "lines": part.lines}));
            return Ok(show(serde_json::Value::from_iter(objects))?);
        }
        for part in parts {
            show(part.title)?;
            let table = part.table.as_ref().map(layout).unwrap_or_default();
            table
                .lines()
                .chain(part.lines.iter().map(String::as_str))
                .try_for_each(|line| show(format_args!("  {line}")))?;
            show("")?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Tune {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// [default: NAME.tuned.toml beside the scenario]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write over an existing file
    #[arg(long)]
    force: bool,
    /// Also fit absolute offsets and lags, and calibrate the covariance, against this log of true states
    /// [default: the scenario's truth]
    #[arg(long, value_name = "FILE")]
    truth: Option<Option<PathBuf>>,
    /// Fit white noises alone, with no offsets or lags
    #[arg(long, conflicts_with = "truth")]
    noises_only: bool,
    /// Print the changes and the notes as a JSON object
    #[arg(long)]
    json: bool,
}

impl Tune {
    pub fn run(self) -> Outcome {
        let given = self.scenario.load()?;
        let scenario = match self.truth.clone().flatten() {
            Some(path) => given.with("truth.log", &quoted(&std::path::absolute(path)?))?,
            None => given.clone(),
        };
        let scope = match (self.truth, self.noises_only) {
            (Some(_), _) => Scope::Truth,
            (None, true) => Scope::Noises,
            (None, false) => Scope::Differences,
        };
        let logs = open_logs(&scenario, |note| {
            say!("note: {note}");
        })?;
        let out = self.out.unwrap_or_else(|| self.scenario.scenario.with_extension("tuned.toml"));
        let folder = destination(&out, self.force)?;
        let stages = Stages::new();
        let tuned = tune(&scenario, &logs, scope, &|stage| stages.pass(stage))?;
        drop(stages);
        // A truth that was named for tuning is no part of the scenario, which is for other runs too.
        let result = match &given.truth {
            _ if given.text == scenario.text => tuned.scenario,
            Some(truth) => tuned.scenario.with(
                "truth.log",
                &quoted(truth.path.strip_prefix(&given.folder).unwrap_or(&truth.path)),
            )?,
            None => tuned.scenario.without("truth")?,
        };
        write_file(&out, moved(&result, folder)?.text)?;
        if self.json {
            let differences = Vec::from_iter(tuned.differences.iter().map(|own| &own.words));
            return Ok(show(
                json!({"changes": records(&tuned.changes), "differences": differences, "notes": tuned.notes}),
            )?);
        }
        show(layout(&tuned.changes))?;
        tuned.differences.iter().try_for_each(|difference| show(&difference.words))?;
        tuned.notes.iter().try_for_each(show)?;
        Ok(show(format_args!(
            "wrote {0}; next, `millman check {0}` or `millman run {0}`",
            out.display()
        ))?)
    }
}

fn quoted(path: &Path) -> String {
    serde_json::Value::from(path.to_string_lossy()).to_string()
}

/// The same scenario with its paths as they must be from another folder.
fn moved(scenario: &Scenario, folder: &Path) -> Outcome<Scenario> {
    let [from, to] =
        [&scenario.folder, folder].map(|folder| Path::new(".").join(folder).canonicalize());
    if from? == to? {
        return Ok(scenario.clone());
    }
    let changes = scenario
        .files()
        .into_iter()
        .map(|(key, path)| relative(path, folder).map(|path| (key, Some(quoted(&path)))));
    Ok(scenario.edited(changes.collect::<Result<Vec<_>, _>>()?)?)
}
