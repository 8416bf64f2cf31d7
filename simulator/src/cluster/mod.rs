//! The production state machines on simulated links and disks, in virtual time.
//!
//! Everything follows from the seed, so any run can be replayed.

mod center;
mod event_queue;
mod link;
mod node;

use std::{sync::Arc, time::Duration};

use millman_engine::center::{Center, Now};
use millman_estimation::{Model, Reading, Time};
use millman_scenario::{Fault, FaultKind, Scenario};

use self::{
    center::CenterHost,
    event_queue::{EventQueue, SimulatedEvent},
    link::Link,
    node::NodeHost,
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
}

/// A mistake that a shell might make, planted to show that a checker finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// The center acknowledges before its journal has the reports.
    EarlyAcknowledgement,
    /// A node sends reports before its disk has them.
    EarlySending,
}

/// What crossed the wire and what reached the journal. Readings come with their sensors.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// The readings of the reports that nodes have seen acknowledged.
    pub acknowledged: Vec<(usize, Reading)>,
    pub journaled: Vec<(usize, Reading)>,
    /// Whether a journaled report used guidance to anchor.
    pub anchored: bool,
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
        cluster.start_center();
        (0..sensors).for_each(|sensor| cluster.start_node(sensor));
        cluster
    }

    /// Runs up to a sample's time, and gives its readings to the sensors.
    pub fn absorb(&mut self, sample: &Sample) {
        self.sensed_until = Some(sample.time);
        self.run_until(sample.time);
        sample
            .readings
            .iter()
            .for_each(|(sensor, reading)| self.nodes[*sensor].feed.push(reading.clone()));
        self.sensed_until = Some(sample.time + Duration::from_nanos(1));
        sample.readings.iter().for_each(|(sensor, _)| self.feed_node(*sensor));
        self.run_until(sample.time);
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
    }

    pub fn run_until(&mut self, time: Time) {
        while let Some(event) = self.queue.next_until(time.since(self.start)) {
            match event {
                SimulatedEvent::Tick => self.tick(),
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
        Now { steady: self.queue.now(), unix: EPOCH.max(self.start) + self.queue.now() }
    }

    /// Calls on the center, unless it is down.
    pub fn with_center<T>(&mut self, call: impl FnOnce(&mut Center, Now) -> T) -> Option<T> {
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
        for sensor in 0..self.nodes.len() {
            self.feed_node(sensor);
            self.with_node(sensor, |node, now| node.handle_tick(now));
        }
        self.with_center(Center::handle_tick);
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
        let crash = |fault: &&Fault| {
            fault.sensor == subject && matches!(fault.kind, FaultKind::Crash { .. })
        };
        if !self.faults.iter().filter(crash).any(|fault| fault.is_active(self.queue.now())) {
            match subject {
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
