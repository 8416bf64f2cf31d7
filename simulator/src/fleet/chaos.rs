//! A simulator, a center and nodes with disks and proxied links, on which faults can be laid.

use std::time::Duration;

use millman_proto::{
    transport::{Remote, unix_now},
    v1::fusion_service_client::FusionServiceClient,
};
use millman_scenario::{Fault, FaultKind};
use tonic::transport::Channel;

use super::{Fleet, Process, Proxy};
use crate::{Pace, RunError};

/// Real time that the processes get to start before the simulation does.
const HEAD_START: Duration = Duration::from_millis(700);

pub struct Deployment {
    // The processes go first, so that none is writing when the scratch folder goes.
    nodes: Vec<Option<Process>>,
    center: Option<(Process, FusionServiceClient<Channel>)>,
    simulator: (Process, String),
    proxies: Vec<Proxy>,
    sensors: Vec<String>,
    center_arguments: Vec<String>,
    pub pace: Pace,
    fleet: Fleet,
}

impl Deployment {
    /// `simulation` is further arguments of `millman simulate`.
    pub async fn start(
        fleet: Fleet,
        sensors: Vec<String>,
        speed: f64,
        simulation: &[String],
    ) -> Result<Self, RunError> {
        let journal = [format!("--data={}", fleet.path("center").display())];
        Self::start_on(&journal, fleet, sensors, speed, simulation).await
    }

    /// The same with these arguments for the center's journal.
    pub async fn start_on(
        journal: &[String],
        fleet: Fleet,
        sensors: Vec<String>,
        speed: f64,
        simulation: &[String],
    ) -> Result<Self, RunError> {
        let pace = Pace { epoch: unix_now() + HEAD_START, speed };
        let timing = [format!("--speed={speed}"), format!("--epoch={}", pace.epoch)];
        let simulator = fleet.listen("simulate", &[&timing, simulation].concat()).await?;
        // Silence is real time, and should take as long on the readings' clock as in virtual time.
        let center_arguments =
            [journal, &[format!("--silence={}", (5.0 / speed).clamp(2.0, 3600.0))]].concat();
        let mut deployment = Self {
            nodes: Vec::new(),
            center: None,
            simulator,
            proxies: Vec::new(),
            sensors,
            center_arguments,
            pace,
            fleet,
        };
        for _ in &deployment.sensors {
            deployment.proxies.push(Proxy::new("").await?);
            deployment.nodes.push(None);
        }
        deployment.impose(&[], Duration::ZERO).await?;
        Ok(deployment)
    }

    /// A client of the center, unless that is down.
    pub fn client(&self) -> Option<FusionServiceClient<Channel>> {
        self.center.as_ref().map(|(_, client)| client.clone())
    }

    /// The process of a sensor's node, or of the center, unless that is down.
    pub fn process(&self, sensor: Option<usize>) -> Option<&Process> {
        sensor.map_or(self.center.as_ref().map(|(process, _)| process), |sensor| {
            self.nodes[sensor].as_ref()
        })
    }

    /// Whether every node has ended, its readings all acknowledged. An error if a process failed.
    pub fn is_done(&mut self) -> Result<bool, RunError> {
        self.simulator.0.has_ended()?;
        self.center.as_mut().map(|(center, _)| center.has_ended()).transpose()?;
        let mut ended =
            self.nodes.iter_mut().map(|node| node.as_mut().map_or(Ok(false), Process::has_ended));
        ended.try_fold(true, |all, ended| Ok(all & ended?))
    }

    /// Makes the links and processes what the faults say that they are at this simulated time.
    pub async fn impose(&mut self, faults: &[Fault], elapsed: Duration) -> Result<(), RunError> {
        let active: Vec<_> = faults.iter().filter(|fault| fault.is_active(elapsed)).collect();
        let crash = |subject| {
            let crashes = active.iter().filter(|fault| fault.sensor == subject);
            crashes
                .filter_map(|fault| {
                    if let FaultKind::Crash { lose_disk } = fault.kind {
                        Some(lose_disk)
                    } else {
                        None
                    }
                })
                .max()
        };
        match crash(None) {
            Some(lose_disk) => self.kill(None, lose_disk),
            None => self.start_center().await?,
        }
        for sensor in 0..self.sensors.len() {
            match crash(Some(sensor)) {
                Some(lose_disk) => self.kill(Some(sensor), lose_disk),
                None => self.start_node(sensor)?,
            }
            let own =
                active.iter().filter(|fault| fault.sensor.is_none_or(|subject| subject == sensor));
            let mut link = super::LinkState {
                target: self.proxies[sensor].state.borrow().target.clone(),
                ..Default::default()
            };
            for fault in own {
                match fault.kind {
                    FaultKind::Partition => link.severed = true,
                    FaultKind::Delay { delay, jitter } => {
                        link.delay += delay.div_f64(self.pace.speed);
                        link.jitter += jitter.div_f64(self.pace.speed);
                    }
                    _ => {}
                }
            }
            link.resets = faults
                .iter()
                .filter(|fault| fault.sensor.is_none_or(|subject| subject == sensor))
                .map(|fault| resets(fault, elapsed))
                .sum();
            self.proxies[sensor]
                .state
                .send_if_modified(|state| std::mem::replace(state, link.clone()) != link);
        }
        Ok(())
    }

    fn data(&self, subject: Option<usize>) -> std::path::PathBuf {
        self.fleet.path(&subject.map_or("center".into(), |sensor| format!("node-{sensor}")))
    }

    fn kill(&mut self, subject: Option<usize>, lose_disk: bool) {
        match subject {
            None => self.center = None,
            Some(sensor) => self.nodes[sensor] = None,
        }
        if lose_disk {
            std::fs::remove_dir_all(self.data(subject)).ok();
        }
    }

    async fn start_center(&mut self) -> Result<(), RunError> {
        if self.center.is_none() {
            let (process, address) = self.fleet.listen("center", &self.center_arguments).await?;
            self.center = Some((
                process,
                FusionServiceClient::new(Remote::new("center", &address, None)?.connect().await?),
            ));
            self.proxies
                .iter()
                .for_each(|proxy| proxy.state.send_modify(|state| state.target = address.clone()));
        }
        Ok(())
    }

    fn start_node(&mut self, sensor: usize) -> Result<(), RunError> {
        if self.nodes[sensor].is_none() {
            let arguments = [
                format!("--driver={}", self.simulator.1),
                format!("--data={}", self.data(Some(sensor)).display()),
            ];
            self.nodes[sensor] = Some(self.fleet.node(
                sensor,
                &self.sensors[sensor],
                &self.proxies[sensor].address,
                &arguments,
            )?);
        }
        Ok(())
    }
}

/// How many resets a fault has made so far.
fn resets(fault: &Fault, elapsed: Duration) -> u64 {
    match fault.kind {
        FaultKind::Resets(period) if elapsed >= fault.start => {
            (elapsed.min(fault.end) - fault.start).div_duration_f64(period) as u64 + 1
        }
        _ => 0,
    }
}
