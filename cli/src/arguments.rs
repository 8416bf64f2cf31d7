//! Arguments that several commands share.

use std::{ffi::OsString, path::PathBuf, sync::OnceLock, time::Duration};

use clap::{Args, ValueEnum};
use millman_estimation::{CostMethod, Predictor, Request, Rule, Target, Time};
use millman_node::Broker;
use millman_proto::{
    transport::{Credentials, Remote, Security},
    v1,
};
use millman_scenario::Scenario;
use millman_simulator::{builtin, fleet::Fleet};

use crate::{Outcome, connection::Connection};

pub const CENTER_ADDRESS: &str = "127.0.0.1:7470";

/// The program and the first arguments that start this command, if its own executable does not.
static LAUNCHER: OnceLock<(PathBuf, Vec<OsString>)> = OnceLock::new();

/// For a command that runs inside an interpreter.
pub fn start_copies_with(program: PathBuf, arguments: Vec<OsString>) {
    LAUNCHER.get_or_init(|| (program, arguments));
}

#[derive(Args, Clone)]
pub struct ScenarioArgs {
    /// A scenario file, or the name of a built-in one (see `millman scenarios`)
    pub scenario: PathBuf,
    /// Change one key of the scenario, such as sensor.radar.noise=4
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = key_and_value)]
    pub settings: Vec<(String, String)>,
}

impl ScenarioArgs {
    pub fn load(&self) -> Outcome<Scenario> {
        let scenario = builtin::load(&self.scenario)?;
        Ok(if self.settings.is_empty() {
            scenario
        } else {
            scenario.edited(self.settings.iter().map(|(key, value)| (key, Some(value))))?
        })
    }

    /// For starting other processes on the same scenario.
    pub fn fleet(&self) -> Outcome<Fleet> {
        let path = if self.scenario.exists() {
            std::path::absolute(&self.scenario)?
        } else {
            self.scenario.clone()
        };
        let settings =
            self.settings.iter().map(|(key, value)| OsString::from(format!("--set={key}={value}")));
        let (program, first) = match LAUNCHER.get() {
            Some(launcher) => launcher.clone(),
            None => (std::env::current_exe()?, Vec::new()),
        };
        Ok(Fleet::new(&program, [path.into()].into_iter().chain(settings).collect())?
            .starting_with(first))
    }
}

pub fn key_and_value(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.trim().into(), value.into()))
}

/// Exact decimal seconds, zero or more.
pub fn seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<Time>() {
        Ok(time) if time >= Time::ZERO => Ok(time.since(Time::ZERO)),
        Ok(_) => Err("expected seconds, zero or more".into()),
        Err(error) => Err(format!("expected seconds, but it is {error}")),
    }
}

pub fn period(text: &str) -> Result<Duration, String> {
    Some(seconds(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "expected more than zero seconds".into())
}

pub fn target(text: &str) -> Result<Target, String> {
    let target = text.parse::<Target>().map_err(|error| error.to_string())?;
    Some(target).filter(|target| !target.is_unnamed()).ok_or_else(|| "expected a name".into())
}

pub fn speed(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|speed| (1e-3..=1e6).contains(speed))
        .ok_or_else(|| "expected a number from 0.001 to 1000000".into())
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum PredictorName {
    /// Predict the fused estimate
    Pff,
    /// Fuse the local predictions
    Flp,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum CostsName {
    /// From the fused state
    State,
    /// The nodes' own costs, fused with scalar weights
    Local,
}

/// What to estimate.
#[derive(Args, Clone)]
pub struct EstimateArgs {
    /// matrix, diagonal, scalar, least-squares, centralized, intersection, bounded or local:SENSOR
    /// [default: matrix, or bounded with bounded estimators]
    #[arg(long)]
    pub rule: Option<Rule>,
    /// Predict this far ahead
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds, allow_negative_numbers = true)]
    pub lead: Duration,
    #[arg(long, default_value = "pff")]
    predictor: PredictorName,
    #[arg(long, default_value = "state")]
    costs: CostsName,
    /// Also give the sensors' offsets, scale errors and lags that are estimated
    #[arg(long)]
    pub sensor_errors: bool,
}

impl EstimateArgs {
    pub fn request(&self, scenario: &Scenario) -> Outcome<Request> {
        let mut request =
            self.asking(self.rule.clone().unwrap_or_else(|| Rule::default_for(&scenario.model)));
        request.costs = scenario.costs.clone();
        request.check(&scenario.model)?;
        Ok(request)
    }

    fn asking(&self, rule: Rule) -> Request {
        let mut request = Request::new(rule);
        (request.lead, request.sensor_errors) = (self.lead, self.sensor_errors);
        request.predictor =
            if self.predictor == PredictorName::Flp { Predictor::Flp } else { Predictor::Pff };
        request.cost_method =
            if self.costs == CostsName::Local { CostMethod::Local } else { CostMethod::State };
        request
    }

    /// `formulas` are costs beside the scenario's, each as FORMULA or NAME=FORMULA.
    pub fn query(&self, target: &Target, formulas: &[String]) -> v1::Query {
        let cost = |text: &String| {
            let (name, formula) = text.split_once('=').unwrap_or(("", text));
            v1::CostFormula { name: name.trim().into(), formula: formula.into() }
        };
        v1::Query {
            rule: self.rule.as_ref().map(Rule::to_string).unwrap_or_default(),
            costs: formulas.iter().map(cost).collect(),
            ..query(target, &self.asking(Rule::Matrix))
        }
    }
}

/// A request as it goes to a center, which adds the scenario's costs.
pub fn query(target: &Target, request: &Request) -> v1::Query {
    let predictor =
        if request.predictor == Predictor::Flp { v1::Predictor::Flp } else { v1::Predictor::Pff };
    let cost_method = if request.cost_method == CostMethod::Local {
        v1::CostMethod::Local
    } else {
        v1::CostMethod::State
    };
    v1::Query {
        rule: request.rule.to_string(),
        lead_ns: request.lead.as_nanos() as u64,
        predictor: predictor.into(),
        cost_method: cost_method.into(),
        target: target.to_string(),
        sensor_errors: request.sensor_errors,
        ..Default::default()
    }
}

#[derive(Args)]
pub struct TlsArgs {
    /// Use TLS, with the ca.pem, cert.pem and key.pem in this folder (see `millman certs`)
    #[arg(long, value_name = "FOLDER", env = "MILLMAN_TLS")]
    tls: Option<PathBuf>,
}

impl TlsArgs {
    pub fn credentials(&self) -> Outcome<Option<Credentials>> {
        Ok(self.tls.as_deref().map(Credentials::load).transpose()?)
    }
}

/// How a process guards its port.
#[derive(Args)]
pub struct GuardArgs {
    #[command(flatten)]
    tls: TlsArgs,
    /// Listen beyond loopback without TLS, giving every right to anyone who can connect
    #[arg(long, conflicts_with = "tls")]
    insecure: bool,
}

impl GuardArgs {
    pub fn security(&self) -> Outcome<Security> {
        let plain = if self.insecure { Security::Insecure } else { Security::Loopback };
        Ok(self.tls.credentials()?.map_or(plain, |credentials| Security::Tls(credentials.into())))
    }
}

/// Which center to talk to.
#[derive(Args)]
pub struct CenterArgs {
    /// Several, with commas between them, stand in for each other
    #[arg(long, value_name = "HOST:PORT", env = "MILLMAN_CENTER", default_value = CENTER_ADDRESS)]
    pub center: String,
    #[command(flatten)]
    pub tls: TlsArgs,
}

impl CenterArgs {
    pub fn remote(&self) -> Outcome<Remote> {
        Ok(Remote::new("center", &self.center, self.tls.credentials()?.as_ref())?)
    }

    pub async fn connect(&self) -> Outcome<Connection> {
        Connection::open(self.remote()?).await
    }
}

/// Which MQTT broker to talk to, if any.
#[derive(Args)]
pub struct BrokerArgs {
    /// Use this MQTT broker: mqtt://HOST:PORT or mqtts://USER@HOST:PORT, with any password in MILLMAN_MQTT_PASSWORD
    #[arg(long, value_name = "URL", group = "way")]
    mqtt: Option<String>,
    /// Trust the ca.pem in this folder, and show any cert.pem and key.pem [default: the public authorities]
    #[arg(long, value_name = "FOLDER", requires = "mqtt")]
    mqtt_tls: Option<PathBuf>,
}

impl BrokerArgs {
    pub fn broker(&self) -> Outcome<Option<Broker>> {
        let password = std::env::var("MILLMAN_MQTT_PASSWORD").ok();
        Ok(self
            .mqtt
            .as_ref()
            .map(|url| Broker::new(url, password, self.mqtt_tls.as_deref()))
            .transpose()?)
    }
}

#[cfg(not(feature = "ros2"))]
pub const NO_ROS2: &str = "this build has no live ROS 2: install it with `cargo install --locked --path cli --features ros2`";

/// The one that `ROS_DOMAIN_ID` names, as for every ROS 2 program.
#[cfg(feature = "ros2")]
pub fn ros_domain() -> Outcome<u16> {
    let Some(text) = std::env::var("ROS_DOMAIN_ID").ok().filter(|text| !text.is_empty()) else {
        return Ok(0);
    };
    Ok(text
        .parse()
        .ok()
        .filter(|id| *id <= 232)
        .ok_or("ROS_DOMAIN_ID must be a number from 0 to 232")?)
}

/// A host and a port, with no scheme.
pub fn address(text: &str) -> Result<String, String> {
    let (name, _) = text
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .ok_or("expected HOST:PORT")?;
    host(name.trim_matches(['[', ']'])).map(|_| text.into())
}

/// A host's name or address, with no scheme or port.
pub fn host(text: &str) -> Result<String, String> {
    let is_name = !text.is_empty()
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.*".contains(letter));
    let is_host = is_name || text.parse::<std::net::IpAddr>().is_ok();
    is_host
        .then(|| text.into())
        .ok_or_else(|| "expected a name or an address, with no scheme or port".into())
}
