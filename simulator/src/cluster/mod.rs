//! The production state machines on simulated links and disks, in virtual time.
//!
//! Everything follows from the seed, so any run can be replayed.

mod center;
mod event_queue;
mod host_fault;
mod link;
mod node;
mod replicas;

use std::{sync::Arc, time::Duration};

use millman_engine::center::{Center, Now};
use millman_estimation::{Model, Reading, Time};
use millman_scenario::{Fault, FaultKind, Scenario};

pub use self::host_fault::{HostFault, HostFaultKind};
use self::{
    center::CenterHost,
    event_queue::{EventQueue, SimulatedEvent},
    host_fault::Process,
    link::Link,
    node::NodeHost,
    replicas::SharedJournal,
};
use crate::{
    Sample,
    draw::{Purpose, Random},
};

const TICK: Duration = Duration::from_millis(100);
/// The hosts' Unix time at the start, unless the readings are later: the year 2033.
const EPOCH: Time = Time::from_nanos(2_000_000_000_000_000_000);

/// What the network and the disks are like apart from the scenario's faults.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub center: millman_engine::center::Settings,
    pub node: millman_engine::node::Settings,
    /// Each message and each disk write takes up to this long.
    pub latency: Duration,
    /// The share of batches that arrive twice.
    pub duplication: f64,
    /// Whether to keep a [`Trace`].
    pub traced: bool,
    pub bug: Option<Bug>,
    /// So many centers share a journal. With none, there is one center with a data directory.
    pub replicas: usize,
    /// Whether the readings' times are Unix times, so that the center's own clock has a say.
    pub has_unix_times: bool,
    pub host_faults: Vec<HostFault>,
}

/// A mistake that a shell might make, planted to show that a checker finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// The center acknowledges before its journal has the reports.
    EarlyAcknowledgement,
    /// A node sends reports before its disk has them.
    EarlySending,
    /// The center takes no report while any node is out of reach.
    WaitingForAll,
    /// One replica passes over some of the log's messages.
    MissedMessages,
    /// Readings lose their last bits on the wire.
    RoundedReadings,
    /// Every reading gains the same amount on the wire, so that no sensor contradicts another.
    ShiftedReadings,
}

/// What crossed the wire and what reached the journal. Readings come with their sensors.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// The readings of the reports that nodes have seen acknowledged.
    pub acknowledged: Vec<(usize, Reading)>,
    pub journaled: Vec<(usize, Reading)>,
    /// Whether a journaled report used guidance to anchor.
    pub anchored: bool,
    /// For each time that the center was restored from a backup: the time up to which that was settled.
    pub restores: Vec<Time>,
    /// What the nodes and the center would have logged.
    pub log: Vec<String>,
}

pub struct Cluster {
    model: Arc<Model>,
    start: Time,
    faults: Vec<Fault>,
    conditions: Conditions,
    queue: EventQueue,
    random: Random,
    center: CenterHost,
    journal: SharedJournal,
    nodes: Vec<NodeHost>,
    links: Vec<Link>,
    /// All readings before this time have been given to the sensors. `None` after the last.
    sensed_until: Option<Time>,
    trace: Trace,
}

impl Cluster {
    /// The scenario's link and process faults happen here. Its sensor faults are in the samples.
    pub fn new(scenario: &Scenario, start: Time, mut conditions: Conditions, seed: u64) -> Self {
        let crashes =
            scenario.faults.iter().any(|fault| matches!(fault.kind, FaultKind::Crash { .. }));
        conditions.center.durable |= crashes;
        conditions.node.durable |= crashes;
        let sensors = scenario.model.sensors().len();
        let mut cluster = Self {
            model: Arc::new(scenario.model.starting_at(start)),
            start,
            faults: scenario.faults.clone(),
            journal: SharedJournal::new(conditions.replicas, &scenario.text),
            conditions,
            queue: EventQueue::default(),
            random: Random::new(seed, Purpose::Network),
            center: CenterHost::default(),
            nodes: (0..sensors).map(|_| NodeHost::default()).collect(),
            links: (0..sensors).map(|_| Link::default()).collect(),
            sensed_until: Some(start),
            trace: Trace::default(),
        };
        for (index, fault) in cluster.faults.iter().enumerate() {
            cluster.queue.at(fault.start, SimulatedEvent::FaultBegins(index));
            cluster.queue.at(fault.end, SimulatedEvent::FaultEnds(index));
        }
        cluster.queue.at(TICK, SimulatedEvent::Tick);
        for (index, fault) in cluster.conditions.host_faults.iter().enumerate() {
            cluster.queue.at(fault.span.start, SimulatedEvent::HostFaultBegins(index));
            cluster.queue.at(fault.span.end, SimulatedEvent::HostFaultEnds(index));
        }
        match cluster.conditions.replicas {
            0 => cluster.start_center(),
            count => (0..count).for_each(|index| cluster.start_replica(index)),
        }
        (0..sensors).for_each(|sensor| cluster.start_node(sensor));
        cluster
    }

    /// Runs up to a sample's time, and gives its readings to the sensors.
    pub fn absorb(&mut self, sample: &Sample) {
        self.absorb_all(std::slice::from_ref(sample));
    }

    /// The same for the samples of all targets at one time.
    pub fn absorb_all(&mut self, samples: &[Sample]) {
        let Some(&Sample { time, .. }) = samples.first() else { return };
        let readings = || samples.iter().flat_map(|sample| &sample.readings);
        self.sensed_until = Some(time);
        self.run_until(time);
        readings().for_each(|(sensor, reading)| self.nodes[*sensor].feed.push(reading.clone()));
        self.sensed_until = Some(time + Duration::from_nanos(1));
        readings().for_each(|(sensor, _)| self.feed_node(*sensor));
        self.run_until(time);
    }

    /// Ends the readings, and runs until the center has them all. False if that takes longer
    /// than `patience`.
    pub fn finish(&mut self, patience: Duration) -> bool {
        self.sensed_until = None;
        let deadline = self.time() + patience;
        while !self.is_done() && self.time() < deadline {
            self.run_until(self.time() + TICK);
        }
        self.is_done()
    }

    fn is_done(&self) -> bool {
        self.nodes.iter().all(NodeHost::is_done)
            && self.faults.iter().all(|fault| fault.end <= self.queue.now())
            && self.conditions.host_faults.iter().all(|fault| fault.span.end <= self.queue.now())
    }

    pub fn run_until(&mut self, time: Time) {
        while let Some(event) = self.queue.next_until(time.since(self.start)) {
            if let Some(end) = self.delayed_until(&event) {
                self.queue.at(end, event);
                continue;
            }
            match event {
                SimulatedEvent::Tick => self.tick(),
                SimulatedEvent::HostFaultBegins(index) => self.begin_host_fault(index),
                SimulatedEvent::HostFaultEnds(index) => self.end_host_fault(index),
                SimulatedEvent::Journal(replica, origin, step) => {
                    self.on_journal(replica, origin, step)
                }
                SimulatedEvent::FaultBegins(index) => self.begin_fault(index),
                SimulatedEvent::FaultEnds(index) => self.end_fault(index),
                SimulatedEvent::Link(sensor, connection, event) => {
                    self.on_link(sensor, connection, event)
                }
                SimulatedEvent::CenterDisk(life, step) => self.on_center_disk(life, step),
                SimulatedEvent::NodeDisk(sensor, life, step) => {
                    self.on_node_disk(sensor, life, step)
                }
            }
        }
    }

    /// The present on the readings' clock.
    pub fn time(&self) -> Time {
        self.start + self.queue.now()
    }

    fn now(&self) -> Now {
        let epoch = if self.conditions.has_unix_times { self.start } else { EPOCH.max(self.start) };
        Now { steady: self.queue.now(), unix: self.center_clock(epoch + self.queue.now()) }
    }

    /// Calls on the center, or on each replica in turn. `None` if none answers.
    pub fn with_center<T>(&mut self, call: impl FnOnce(&mut Center, Now) -> T) -> Option<T> {
        if self.journal.is_used() {
            return self.with_replica(call);
        }
        if self.paused_until(Process::Center(0)).is_some() {
            return None;
        }
        let now = self.now();
        let result = call(self.center.machine.as_mut()?, now);
        self.drain_center();
        Some(result)
    }

    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    fn tick(&mut self) {
        self.queue.after(TICK, SimulatedEvent::Tick);
        (0..self.nodes.len()).for_each(|sensor| self.tick_node(sensor));
        if self.journal.is_used() {
            self.tick_replicas();
        } else {
            self.with_center(Center::handle_tick);
        }
    }

    /// The faults of a kind that strike a sensor's link, or all links, at present.
    fn active(&self, sensor: usize) -> impl Iterator<Item = &FaultKind> {
        let applies = move |fault: &&Fault| {
            fault.sensor.is_none_or(|own| own == sensor) && fault.is_active(self.queue.now())
        };
        self.faults.iter().filter(applies).map(|fault| &fault.kind)
    }

    fn subjects(&self, fault: &Fault) -> std::ops::Range<usize> {
        fault.sensor.map_or(0..self.nodes.len(), |sensor| sensor..sensor + 1)
    }

    fn begin_fault(&mut self, index: usize) {
        let fault = self.faults[index].clone();
        match (&fault.kind, fault.sensor) {
            (FaultKind::Crash { .. }, None) if self.journal.is_used() => {
                self.kill_replica(self.replica_of(index))
            }
            (FaultKind::Crash { lose_disk }, None) => self.kill_center(*lose_disk),
            (FaultKind::Crash { lose_disk }, Some(sensor)) => self.kill_node(sensor, *lose_disk),
            (FaultKind::Partition, _) => {
                self.subjects(&fault).for_each(|sensor| self.sever(sensor, fault.end))
            }
            (FaultKind::Resets(period), _) if fault.is_active(self.queue.now()) => {
                self.subjects(&fault).for_each(|sensor| self.reset(sensor));
                self.queue.after(*period, SimulatedEvent::FaultBegins(index));
            }
            _ => {}
        }
    }

    fn end_fault(&mut self, index: usize) {
        let subject = self.faults[index].sensor;
        let keeps_it_down = |(other, fault): (usize, &Fault)| {
            let is_same = fault.sensor == subject
                && (subject.is_some() || self.replica_of(other) == self.replica_of(index));
            is_same
                && matches!(fault.kind, FaultKind::Crash { .. })
                && fault.is_active(self.queue.now())
        };
        if !self.faults.iter().enumerate().any(keeps_it_down) {
            match subject {
                None if self.journal.is_used() => self.start_replica(self.replica_of(index)),
                None => self.start_center(),
                Some(sensor) => self.start_node(sensor),
            }
        }
    }

    /// A random time of up to the conditions' latency.
    fn latency(&mut self) -> Duration {
        if self.conditions.latency.is_zero() {
            Duration::ZERO
        } else {
            self.conditions.latency.mul_f64(self.random.unit())
        }
    }
}
