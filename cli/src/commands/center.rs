use std::{path::PathBuf, time::Duration};

use clap::Args;
use millman_center::{Options, Server, Settings};
use millman_proto::transport::Security;

use crate::{
    Outcome,
    arguments::{CENTER_ADDRESS, GuardArgs, ScenarioArgs, period},
    lifetime::{block_on, start_logging, stop_signal},
    terminal::show,
};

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
    /// Shorten the window when it holds more reports than this
    #[arg(long, value_name = "COUNT", default_value_t = Settings::default().max_reports as u64, value_parser = clap::value_parser!(u64).range(100..))]
    max_reports: u64,
    /// Real time without a word after which a node counts as gone; at least 2
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = silence)]
    silence: Duration,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    tied: bool,
}

fn silence(text: &str) -> Result<Duration, String> {
    Some(period(text)?)
        .filter(|silence| silence.as_secs() >= 2)
        .ok_or_else(|| "nodes speak once a second, so it must be at least 2".into())
}

impl Center {
    pub fn run(self) -> Outcome {
        let (scenario, security) = (self.scenario.load()?, self.guard.security()?);
        let scheme = if matches!(security, Security::Tls(_)) { "https" } else { "http" };
        let settings = Settings {
            window: self.window,
            max_reports: self.max_reports as usize,
            silence: self.silence,
            ..Settings::default()
        };
        start_logging();
        block_on(async {
            let stop = stop_signal(self.tied)?;
            let server = Server::open(
                scenario,
                Options { listen: self.listen, security, data: self.data.clone(), settings },
            )
            .await?;
            show(format_args!("listening on {}", server.address()))?;
            tracing::info!("the dashboard is at {scheme}://{}/", server.address());
            if self.data.is_none() {
                tracing::info!(
                    "there is no --data directory, so the history ends with this process"
                );
            }
            server.serve(stop).await?;
            tracing::info!("stopped");
            Ok(())
        })
    }
}
