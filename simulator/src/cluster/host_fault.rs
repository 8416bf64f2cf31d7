//! Faults of hosts and of their software, which a scenario's fault plan cannot name.

use std::{sync::Arc, time::Duration};

use millman_estimation::Time;
use millman_link::Batch;

use super::{Cluster, SimulatedEvent, event_queue::DiskStep, link::LinkEvent};

#[derive(Clone, Debug)]
pub struct HostFault {
    pub kind: HostFaultKind,
    /// `None` for the center, or for one replica or their journal.
    pub sensor: Option<usize>,
    pub span: std::ops::Range<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostFaultKind {
    /// The process stands still, as after SIGSTOP.
    Pause,
    /// No write ends.
    FullDisk,
    /// At the end the data directory is found damaged, and is restored from a backup taken at the start.
    DamagedDisk,
    /// The center's Unix time, or that of a shared journal, is off by so many seconds.
    Clock(f64),
    /// A node's readings are honest, but its updates do not follow from them.
    WrongUpdates,
    /// A shared journal acknowledges messages without storing them.
    LostMessages,
}

/// A process that can be paused.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Process {
    Node(usize),
    /// An only center is the first.
    Center(usize),
}

impl Cluster {
    /// When a fault of this kind that strikes a host at present will end.
    pub(super) fn struck_until(
        &self,
        kind: HostFaultKind,
        sensor: Option<usize>,
    ) -> Option<Duration> {
        self.host_faults()
            .find(|(_, fault)| fault.kind == kind && fault.sensor == sensor)
            .map(|(_, fault)| fault.span.end)
    }

    fn host_faults(&self) -> impl Iterator<Item = (usize, &HostFault)> {
        self.conditions
            .host_faults
            .iter()
            .enumerate()
            .filter(|(_, fault)| fault.span.contains(&self.queue.now()))
    }

    pub(super) fn paused_until(&self, process: Process) -> Option<Duration> {
        let strikes = |(index, fault): &(usize, &HostFault)| {
            fault.kind == HostFaultKind::Pause
                && process
                    == fault.sensor.map_or(Process::Center(self.replica_of(*index)), Process::Node)
        };
        self.host_faults().find(strikes).map(|(_, fault)| fault.span.end)
    }

    /// What the center's host takes a Unix time for.
    pub(super) fn center_clock(&self, time: Time) -> Time {
        let shift = |time, (_, fault): (usize, &HostFault)| match fault.kind {
            HostFaultKind::Clock(seconds) => crate::corruption::shifted(time, seconds),
            _ => time,
        };
        self.host_faults().fold(time, shift)
    }

    /// Until when an event has to wait for a paused process or a full disk.
    pub(super) fn delayed_until(&self, event: &SimulatedEvent) -> Option<Duration> {
        match *event {
            SimulatedEvent::Link(sensor, _, LinkEvent::Up(_)) => {
                self.paused_until(Process::Center(self.links[sensor].replica))
            }
            SimulatedEvent::Link(sensor, ..)
            | SimulatedEvent::NodeDisk(sensor, _, DiskStep::Confirmed) => {
                self.paused_until(Process::Node(sensor))
            }
            SimulatedEvent::NodeDisk(sensor, ..) => {
                self.struck_until(HostFaultKind::FullDisk, Some(sensor))
            }
            SimulatedEvent::CenterDisk(_, DiskStep::Written) => {
                self.struck_until(HostFaultKind::FullDisk, None)
            }
            SimulatedEvent::CenterDisk(..) => self.paused_until(Process::Center(0)),
            SimulatedEvent::Journal(replica, _, ref step) => match step.is_write() {
                true => self.struck_until(HostFaultKind::FullDisk, None),
                false => self.paused_until(Process::Center(replica)),
            },
            _ => None,
        }
    }

    pub(super) fn begin_host_fault(&mut self, index: usize) {
        let fault = self.conditions.host_faults[index].clone();
        match (fault.kind, fault.sensor) {
            (HostFaultKind::DamagedDisk, Some(sensor)) => self.nodes[sensor].back_up(),
            (HostFaultKind::DamagedDisk, None) => self.back_up_center(),
            (HostFaultKind::Pause, None) => {
                self.stop_answering_pings(self.replica_of(index), fault.span.end)
            }
            _ => {}
        }
    }

    pub(super) fn end_host_fault(&mut self, index: usize) {
        let HostFault { kind, sensor, .. } = self.conditions.host_faults[index];
        match (kind, sensor) {
            (HostFaultKind::DamagedDisk, Some(sensor)) => self.restore_node(sensor),
            (HostFaultKind::DamagedDisk, None) => self.restore_center(),
            _ => {}
        }
    }

    /// Spoils the reports that a node made while its updates were wrong, each in one of four ways.
    pub(super) fn spoil_updates(&self, sensor: usize, batch: &mut Batch) {
        let faults = self.conditions.host_faults.iter();
        for fault in faults.filter(|fault| {
            fault.kind == HostFaultKind::WrongUpdates && fault.sensor == Some(sensor)
        }) {
            let struck = batch
                .reports
                .iter_mut()
                .filter(|own| fault.span.contains(&own.report.reading.time.since(self.start)));
            for numbered in struck {
                let report = Arc::make_mut(&mut numbered.report);
                let Some(update) = &mut report.update else { continue };
                let observation = &mut update.observation;
                match fault.span.start.subsec_micros() % 4 {
                    0 => observation.residual[0] += 50.0,
                    1 => observation.noise = observation.noise.clone().scaled(1e-4),
                    2 => observation.matrix = observation.matrix.clone().scaled(3.0),
                    _ => update.gain = update.gain.clone().scaled(1.5),
                }
            }
        }
    }
}
