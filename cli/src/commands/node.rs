use std::{path::PathBuf, time::Duration};

use clap::Args;
use millman_engine::node::Settings;
use millman_node::{
    DriverSource, LogSource, MqttSource, NodeError, Options, Source, StdinSource, TcpSource,
};
use millman_proto::transport::Remote;
use millman_scenario::{Log, Scenario};

use crate::{
    Outcome,
    arguments::{self, BrokerArgs, CenterArgs, ScenarioArgs},
    lifetime::{block_on, start_logging, stop_signal},
};

#[derive(Args)]
pub struct Node {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Which of the scenario's sensors this is
    #[arg(long, value_name = "NAME")]
    sensor: String,
    #[command(flatten)]
    center: CenterArgs,
    /// Read this log [default: the sensor's `log`]
    #[arg(long, value_name = "FILE", group = "way")]
    log: Option<PathBuf>,
    /// Read lines from standard input: a time and the values, or the values alone
    #[arg(long, group = "way", conflicts_with = "tied")]
    stdin: bool,
    /// Read from a gRPC driver, such as `millman simulate`
    #[arg(long, value_name = "HOST:PORT", group = "way", conflicts_with = "speed")]
    driver: Option<String>,
    /// Reach the driver without TLS, even though the center has it
    #[arg(long, requires = "driver")]
    plain_driver: bool,
    /// Read lines from a TCP port, such as a receiver's NMEA
    #[arg(long, value_name = "HOST:PORT", group = "way", value_parser = arguments::address)]
    tcp: Option<String>,
    #[command(flatten)]
    broker: BrokerArgs,
    /// The name under which the broker keeps this node's messages [default: millman-SENSOR]
    #[arg(long, value_name = "NAME", requires = "mqtt", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    client_id: Option<String>,
    /// Subscribe to the sensor's `topic` in ROS 2, in the domain ROS_DOMAIN_ID
    #[arg(long, group = "way")]
    ros2: bool,
    /// The .msg file of that topic's type, if it is not a common one
    #[arg(long, value_name = "FILE", requires = "ros2")]
    definition: Option<PathBuf>,
    /// So many times real speed, or `max` to replay a recording in step with the other nodes
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = speed, conflicts_with_all = ["tcp", "mqtt", "ros2"])]
    speed: Speed,
    /// Keep the outbox and the filter here, and resume from them after a crash
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,
    /// Keep all the reports of an outage of the center that is this long, and at least 100,000 [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = arguments::period)]
    outage: Option<Duration>,
    /// Keep at most this many reports; alone, keep them for any time [default: 1,000,000 without --outage]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    outbox: Option<u64>,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    tied: bool,
}

/// `None` for as fast as possible.
#[derive(Clone, Copy)]
struct Speed(Option<f64>);

fn speed(text: &str) -> Result<Speed, String> {
    if text == "max" {
        Ok(Speed(None))
    } else {
        arguments::speed(text).map(|speed| Speed(Some(speed))).map_err(|why| why + ", or `max`")
    }
}

impl Node {
    pub fn run(self) -> Outcome {
        let scenario = self.scenario.load()?;
        let sensor = scenario.model.find_sensor(&self.sensor)?;
        start_logging();
        let source = self.source(&scenario, sensor)?;
        let outbox = match (self.outbox, self.outage) {
            (None, None) => (Settings::default().outbox, Settings::default().outage),
            (count, outage) => {
                (count.map_or(usize::MAX, |count| count as usize), outage.unwrap_or(Duration::MAX))
            }
        };
        let options =
            Options { sensor, source, center: self.center.remote()?, data: self.data, outbox };
        block_on(async {
            match millman_node::run(&scenario, options, stop_signal(self.tied)?).await {
                // The parent has notes of its own on the log, and goes on with the other sensors.
                Err(NodeError::SkippedAll) if self.tied => Ok(()),
                ending => Ok(ending?),
            }
        })
    }

    fn source(&self, scenario: &Scenario, sensor: usize) -> Outcome<Box<dyn Source>> {
        let Speed(speed) = self.speed;
        if let Some(address) = &self.driver {
            let credentials = self.center.tls.credentials()?.filter(|_| !self.plain_driver);
            return Ok(Box::new(DriverSource(Remote::new(
                "driver",
                address,
                credentials.as_ref(),
            )?)));
        }
        if self.stdin {
            return Ok(Box::new(StdinSource { speed }));
        }
        if let Some(address) = self.tcp.clone() {
            return Ok(Box::new(TcpSource { address }));
        }
        if let Some(broker) = self.broker.broker()? {
            let client_id =
                self.client_id.clone().unwrap_or_else(|| format!("millman-{}", self.sensor));
            return Ok(Box::new(MqttSource { broker, client_id }));
        }
        if self.ros2 {
            return self.ros2_source();
        }
        let mut spec = scenario.sources[sensor].log.clone();
        match &self.log {
            Some(path) => spec.path = path.clone(),
            None if scenario.sources[sensor].has_log() => {}
            None => {
                return Err(format!(
                    "sensor `{}` has no `log`: pass --log, --stdin, --driver, --tcp, --mqtt or --ros2",
                    self.sensor
                )
                .into());
            }
        }
        let log = Log::open(&spec)?;
        log.survey()
            .notes
            .iter()
            .for_each(|note| tracing::info!("{}: {note}", spec.path.display()));
        Ok(Box::new(LogSource { log, speed }))
    }

    #[cfg(feature = "ros2")]
    fn ros2_source(&self) -> Outcome<Box<dyn Source>> {
        let read = |path: &PathBuf| {
            std::fs::read_to_string(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        let definition = self.definition.as_ref().map(read).transpose()?.unwrap_or_default();
        Ok(Box::new(millman_node::Ros2Source { domain: arguments::ros_domain()?, definition }))
    }

    #[cfg(not(feature = "ros2"))]
    fn ros2_source(&self) -> Outcome<Box<dyn Source>> {
        Err(arguments::NO_ROS2.into())
    }
}
