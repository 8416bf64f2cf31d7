use std::{path::PathBuf, time::Duration};

use clap::Args;
use millman_center::{JetStreamOptions, Journal, Options, Parent, Server};
use millman_engine::center::{Partitions, Settings};
use millman_estimation::{Request, Rule};
use millman_proto::transport::{Credentials, Remote, Security};
use millman_scenario::Scenario;

use crate::{
    Outcome,
    arguments::{CENTER_ADDRESS, GuardArgs, ScenarioArgs, period},
    journal::JournalArgs,
    lifetime::{block_on, share_freed_memory, start_logging, stop_signal},
    terminal::show,
};

/// Sensors times states from which one checkpoint takes megabytes.
const LARGE_FLEET: usize = 512;

#[derive(Args)]
pub struct Center {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// The one port for gRPC, the dashboard and the metrics
    #[arg(long, value_name = "HOST:PORT", default_value = CENTER_ADDRESS)]
    listen: String,
    #[command(flatten)]
    guard: GuardArgs,
    /// Keep the journal here, and resume from it after a crash
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,
    /// How much history to keep, and so how late a report may be
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = period)]
    window: Duration,
    /// Shorten the window when it holds more reports of one target than this
    #[arg(long, value_name = "COUNT", default_value_t = Settings::default().max_reports as u64, value_parser = clap::value_parser!(u64).range(100..))]
    max_reports: u64,
    /// Real time without a word after which a node counts as gone; at least 2
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = silence)]
    silence: Duration,
    /// Retire for good a sensor that the journal has and the scenario no longer does; repeat it for more
    #[arg(long, value_name = "SENSOR")]
    retire: Vec<String>,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    tied: bool,
    #[command(flatten)]
    shared: SharedJournal,
    #[command(flatten)]
    parent: ParentArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Replicas and shards")]
struct SharedJournal {
    /// Share a journal on NATS JetStream: nats://[USER:PASSWORD@]HOST:PORT, or several with commas
    #[arg(
        long,
        value_name = "URL",
        env = "MILLMAN_JOURNAL",
        hide_env_values = true,
        conflicts_with = "data"
    )]
    journal: Option<String>,
    #[command(flatten)]
    access: JournalArgs,
    /// Write checkpoints and shorten the log whenever it has grown by this much
    /// [default: their size, and at least 16 MiB]
    #[arg(long, value_name = "BYTES", requires = "journal")]
    checkpoint_after: Option<u64>,
    /// Fuse only the targets that hash to these, such as 0-7, and forward questions about others
    #[arg(long, value_name = "LIST", default_value_t = Partitions::ALL, requires = "journal")]
    partitions: Partitions,
}

#[derive(Args)]
#[command(next_help_heading = "Reporting to a parent center")]
struct ParentArgs {
    /// Send the estimates to this center, or to one of several, as an outside tracker
    #[arg(long, value_name = "HOST:PORT", requires = "parent_sensor")]
    parent: Option<String>,
    /// The sensor with `model = "tracker"` that stands for this center in the parent's scenario
    #[arg(long, value_name = "NAME", requires = "parent")]
    parent_sensor: Option<String>,
    /// The rule of those estimates [default: matrix]
    #[arg(long, value_name = "RULE", requires = "parent")]
    parent_rule: Option<Rule>,
    /// Real time between two of them
    #[arg(long, value_name = "SECONDS", default_value = "0.5", value_parser = period, requires = "parent")]
    parent_period: Duration,
    /// Reach the parent by TLS, with that sensor's folder from the parent's `millman certs`
    #[arg(long, value_name = "FOLDER", requires = "parent")]
    parent_tls: Option<PathBuf>,
}

impl SharedJournal {
    fn journal(self, scenario: &Scenario) -> Outcome<Option<Journal>> {
        if self.partitions != Partitions::ALL && scenario.model.tracking().is_some() {
            return Err("--partitions cannot share out tracks, since any detection may be any track's: run replicas".into());
        }
        if self.partitions != Partitions::ALL && scenario.model.targets().is_none() {
            return Err("--partitions shares out targets, and the scenario has no [targets]".into());
        }
        let options = |servers| JetStreamOptions {
            checkpoint_after: self.checkpoint_after,
            ..self.access.options(servers)
        };
        Ok(self.journal.map(options).map(|options| Journal::JetStream(options, self.partitions)))
    }
}

impl ParentArgs {
    fn parent(self, scenario: &Scenario) -> Outcome<Option<Parent>> {
        let Some((address, sensor)) = self.parent.zip(self.parent_sensor) else { return Ok(None) };
        if scenario.model.has_bounded_noise() {
            return Err("a parent needs covariances, and bounded estimators have none".into());
        }
        let request =
            Request::new(self.parent_rule.unwrap_or_else(|| Rule::default_for(&scenario.model)));
        request.check(&scenario.model)?;
        let credentials = self.parent_tls.as_deref().map(Credentials::load).transpose()?;
        let center = Remote::new("parent", &address, credentials.as_ref())?;
        Ok(Some(Parent {
            center,
            sensor,
            rule: request.rule.to_string(),
            period: self.parent_period,
        }))
    }
}

fn silence(text: &str) -> Result<Duration, String> {
    Some(period(text)?)
        .filter(|silence| silence.as_secs() >= 2)
        .ok_or_else(|| "nodes speak once a second, so it must be at least 2".into())
}

impl Center {
    pub fn run(self) -> Outcome {
        let (scenario, security) = (self.scenario.load()?, self.guard.security()?);
        if let Some(name) =
            self.retire.iter().find(|name| scenario.model.sensor_index(name).is_some())
        {
            return Err(format!("to retire `{name}`, remove it from the scenario too").into());
        }
        let scheme = if matches!(security, Security::Tls(_)) { "https" } else { "http" };
        let settings = Settings {
            window: self.window,
            max_reports: self.max_reports as usize,
            silence: self.silence,
            ..Settings::default()
        };
        let journal = self.shared.journal(&scenario)?.or(self.data.map(Journal::Directory));
        let (is_durable, parent) = (journal.is_some(), self.parent.parent(&scenario)?);
        if !is_durable && !self.retire.is_empty() {
            return Err(
                "--retire needs --data or --journal, since only a journal remembers sensors".into(),
            );
        }
        let is_large = scenario.model.sensors().len() * scenario.model.size() >= LARGE_FLEET;
        // Many targets are fused on all cores at once, which would wait for each other at one heap.
        if is_large || !scenario.model.has_many_targets() {
            share_freed_memory(is_large);
        }
        start_logging();
        block_on(async {
            let mut stop = stop_signal(self.tied)?;
            let server = tokio::select! {
                biased;
                server = Server::open(scenario, Options { listen: self.listen, security, journal, settings, retire: self.retire, parent }) => server?,
                _ = stop.wait_for(|&stop| stop) => return Ok(()),
            };
            show(format_args!("listening on {}", server.address()))?;
            tracing::info!("the dashboard is at {scheme}://{}/", server.address());
            if !is_durable {
                tracing::info!(
                    "there is no --data directory or --journal, so the history ends with this process"
                );
            }
            server.serve(stop).await?;
            tracing::info!("stopped");
            Ok(())
        })
    }
}
