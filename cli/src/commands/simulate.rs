use std::{
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use millman_estimation::Time;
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
    for (file, columns) in files {
        let mut header = csv::Writer::from_writer(File::create(folder.join(file))?);
        let target = scenario.model.targets().map(|_| "target".to_owned());
        header.write_record(["time".to_owned()].into_iter().chain(target).chain(columns))?;
        logs.push(BufWriter::new(header.into_inner()?));
    }
    for sample in samples {
        let sample = sample?;
        let readings = sample.readings.iter().map(|(sensor, reading)| {
            let stamp = reading.time.plus(scenario.model.sensors()[*sensor].known_lag());
            (sensor + 1, stamp, &reading.values, reading.known_values())
        });
        for (log, time, values, known) in
            sample.truth.iter().map(|truth| (0, sample.time, truth, &[][..])).chain(readings)
        {
            write!(logs[log], "{time}")?;
            if !sample.target.is_unnamed() {
                write!(logs[log], ",{}", sample.target)?;
            }
            values.iter().chain(known).try_for_each(|value| write!(logs[log], ",{value:?}"))?;
            writeln!(logs[log])?;
        }
    }
    logs.iter_mut().try_for_each(Write::flush)?;
    say!("wrote the logs and their truth; fuse them with `millman run {}`", target.display());
    Ok(())
}

/// Marks a folder whose files may be written over.
const SIMULATED: &str = "# The logs beside this file are simulated.";
