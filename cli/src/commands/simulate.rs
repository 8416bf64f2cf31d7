use std::{
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use millman_estimation::{Target, Time};
use millman_proto::transport::{Listener, unix_now};
use millman_scenario::{Scenario, parse_time};
use millman_simulator::{Origin, Pace, Samples};

use crate::{
    Outcome,
    arguments::{GuardArgs, ScenarioArgs, period, speed},
    lifetime::{block_on, start_logging, stop_signal},
    terminal::{say, show, write_file},
};

#[derive(Args)]
pub struct Simulate {
    #[command(flatten)]
    scenario: ScenarioArgs,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Simulate this long [default: `simulation.duration`]
    #[arg(long, value_name = "SECONDS", value_parser = period, group = "length")]
    duration: Option<Duration>,
    /// Simulate until stopped
    #[arg(long, group = "length", conflicts_with = "out")]
    forever: bool,
    /// Take the readings from the scenario's logs, and lay its sensor faults over them
    #[arg(long, group = "length", conflicts_with = "out")]
    recorded: bool,
    /// Write logs, the truth and a scenario that reads them, in place of serving
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Serve the readings to nodes here
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7471")]
    listen: String,
    #[command(flatten)]
    guard: GuardArgs,
    /// So many times real speed
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = speed)]
    speed: f64,
    /// The Unix time or date at which the simulation starts [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    epoch: Option<Time>,
    /// Keep the epoch here, so that a restart carries on the same simulation
    #[arg(long, value_name = "FOLDER", conflicts_with = "epoch")]
    data: Option<PathBuf>,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    tied: bool,
}

impl Simulate {
    pub fn run(self) -> Outcome {
        let scenario = self.scenario.load()?;
        let duration = self.duration.or(scenario.simulation.duration).filter(|_| !self.forever);
        let origin = if self.recorded {
            Origin::Recorded(scenario.logs()?)
        } else {
            Origin::Simulated { duration }
        };
        let samples = Samples::with_faults(&scenario, &origin, self.seed)?;
        if let Some(folder) = &self.out {
            duration.ok_or("writing logs needs --duration or `simulation.duration`")?;
            return write_logs(&scenario, samples, folder);
        }
        start_logging();
        block_on(async {
            let stop = stop_signal(self.tied)?;
            let listener = Listener::bind(&self.listen, self.guard.security()?).await?;
            let pace = Pace { epoch: self.epoch()?, speed: self.speed };
            show(format_args!("listening on {}", listener.address()))?;
            Ok(millman_simulator::serve(scenario, samples, pace, listener, stop).await?)
        })
    }

    fn epoch(&self) -> Outcome<Time> {
        let Some(folder) = &self.data else { return Ok(self.epoch.unwrap_or_else(unix_now)) };
        let (path, draft) = (folder.join("epoch"), folder.join("epoch.new"));
        if !path.exists() {
            write_file(&draft, unix_now().to_string())?;
            std::fs::rename(draft, &path)?;
        }
        Ok(parse_time(std::fs::read_to_string(&path)?.trim())
            .map_err(|why| format!("{}: {why}", path.display()))?)
    }
}

fn write_logs(scenario: &Scenario, samples: Samples, folder: &Path) -> Outcome {
    let target = folder.join("scenario.toml");
    if target.exists()
        && !std::fs::read_to_string(&target).is_ok_and(|text| text.contains(SIMULATED))
    {
        return Err(format!(
            "{} is not from an earlier simulation: choose another folder",
            target.display()
        )
        .into());
    }
    let mut changes = vec![
        ("truth".to_owned(), None),
        ("truth.log".to_owned(), Some("\"truth.csv\"".to_owned())),
    ];
    let mut files = vec![("truth.csv".to_owned(), scenario.model.state().names.clone())];
    for (index, (sensor, source)) in
        scenario.model.sensors().iter().zip(&scenario.sources).enumerate()
    {
        let plain = sensor.name.chars().all(|letter| {
            letter.is_ascii_lowercase() || letter.is_ascii_digit() || "-_".contains(letter)
        });
        let file = if plain && sensor.name != "truth" {
            format!("{}.csv", sensor.name)
        } else {
            format!("sensor.{}.csv", index + 1)
        };
        // The logs are plain, whatever the real instrument's are like.
        changes.extend(
            Scenario::log_spelling_keys()
                .map(|key| (format!("{}.{key}", scenario.key_of(index)), None)),
        );
        changes.push((format!("{}.log", scenario.key_of(index)), Some(format!("\"{file}\""))));
        let of_input =
            sensor.input().map(|input| &scenario.model.dynamics().inputs[input].values[..]);
        let columns =
            source.log.columns.names().or(of_input).map_or_else(
                || (1..=sensor.size()).map(|k| format!("y{k}")).collect(),
                <[_]>::to_vec,
            );
        files.push((file, [columns, sensor.known.clone()].concat()));
    }
    if !target.exists()
        && let Some((file, _)) = files.iter().find(|(file, _)| folder.join(file).exists())
    {
        return Err(format!(
            "{} exists already: choose another folder",
            folder.join(file).display()
        )
        .into());
    }
    let (copy, mut logs) = (scenario.edited(changes)?, Vec::new());
    write_file(&target, format!("{}\n{SIMULATED}\n", copy.text.replace(SIMULATED, "").trim_end()))?;
    for (index, (file, columns)) in files.into_iter().enumerate() {
        let has_names =
            scenario.model.targets().is_some() || index == 0 && scenario.model.tracking().is_some();
        let mut header = csv::Writer::from_writer(File::create(folder.join(file))?);
        let target = has_names.then(|| "target".to_owned());
        header.write_record(["time".to_owned()].into_iter().chain(target).chain(columns))?;
        logs.push(BufWriter::new(header.into_inner()?));
    }
    for sample in samples {
        let sample = sample?;
        if let Some(truth) = &sample.truth {
            write_row(&mut logs[0], sample.time, &sample.target, truth.iter().copied().map(Some))?;
        }
        for (index, reading) in &sample.readings {
            let (sensor, log) = (&scenario.model.sensors()[*index], &mut logs[index + 1]);
            let stamp = reading.time.plus(sensor.known_lag());
            let mut write = |values: &[f64]| {
                let known = reading.known_values().iter().copied().map(Some);
                write_row(
                    log,
                    stamp,
                    &sample.target,
                    (0..sensor.size()).map(|k| values.get(k).copied()).chain(known),
                )
            };
            // A scan with no detection is a row with no values.
            match reading.detections() {
                [] => write(&reading.values)?,
                detections => {
                    detections.iter().try_for_each(|detection| write(&detection.values))?
                }
            }
        }
    }
    logs.iter_mut().try_for_each(Write::flush)?;
    say!("wrote the logs and their truth; fuse them with `millman run {}`", target.display());
    Ok(())
}

fn write_row(
    log: &mut impl Write,
    time: Time,
    target: &Target,
    mut values: impl Iterator<Item = Option<f64>>,
) -> std::io::Result<()> {
    write!(log, "{time}")?;
    if !target.is_unnamed() {
        write!(log, ",{target}")?;
    }
    values.try_for_each(|value| match value {
        Some(value) => write!(log, ",{value:?}"),
        None => write!(log, ","),
    })?;
    writeln!(log)
}

/// Marks a folder whose files may be written over.
const SIMULATED: &str = "# The logs beside this file are simulated.";
