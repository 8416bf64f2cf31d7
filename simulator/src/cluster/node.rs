//! A node's process, its disk and its sensor.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use millman_engine::node::{Commit, Input, Node, Saved};
use millman_estimation::Reading;
use millman_link::{Ack, Downlink, Uplink, Welcome};

use super::{
    Bug, Cluster, SimulatedEvent, event_queue::DiskStep, host_fault::Process, link::LinkEvent,
};
use crate::{corruption::sensor_clock, feed::Feed};

#[derive(Default)]
pub(super) struct NodeHost {
    machine: Option<Node>,
    disk: Option<Saved>,
    /// Commits on their way to the disk, oldest first.
    writing: Vec<Commit>,
    life: u64,
    backup: Option<Saved>,
    pub feed: Feed,
    cursor: usize,
    /// For the trace: the readings that were sent and not acknowledged, by sequence number.
    sent: BTreeMap<u64, Reading>,
}

impl NodeHost {
    pub fn back_up(&mut self) {
        self.backup.clone_from(&self.disk);
    }

    pub fn is_done(&self) -> bool {
        self.machine.as_ref().is_some_and(Node::is_done)
    }
}

impl Cluster {
    pub(super) fn start_node(&mut self, sensor: usize) {
        let host = &mut self.nodes[sensor];
        if host.machine.is_some() {
            return;
        }
        let saved = host.disk.get_or_insert_with(|| Saved::empty(self.random.bits())).clone();
        let mut node = Node::new(
            self.model.clone(),
            sensor,
            Some(self.start),
            self.conditions.node.clone(),
            saved,
        );
        node.handle_started(self.queue.now());
        node.handle_input(self.queue.now(), Input::Rewound);
        host.cursor = host.feed.resume(node.resume());
        host.machine = Some(node);
        self.dial(sensor, Duration::ZERO);
    }

    pub(super) fn kill_node(&mut self, sensor: usize, lose_disk: bool) {
        let host = &mut self.nodes[sensor];
        (host.machine, host.life) = (None, host.life + 1);
        host.writing.clear();
        if lose_disk {
            (host.disk, host.sent) = (None, BTreeMap::new());
        }
        self.drop_connection(sensor);
    }

    pub(super) fn restore_node(&mut self, sensor: usize) {
        let was_running = self.nodes[sensor].machine.is_some();
        self.kill_node(sensor, true);
        self.nodes[sensor].disk = self.nodes[sensor].backup.take();
        if was_running {
            self.start_node(sensor);
        }
    }

    /// Gives a node what its sensor has for it, and the time.
    pub(super) fn tick_node(&mut self, sensor: usize) {
        if self.paused_until(Process::Node(sensor)).is_none() {
            self.feed_node(sensor);
            self.with_node(sensor, |node, now| node.handle_tick(now));
        }
    }

    /// Gives a node what its sensor has for it.
    pub(super) fn feed_node(&mut self, sensor: usize) {
        if self.paused_until(Process::Node(sensor)).is_some() {
            return;
        }
        let (now, time) = (self.queue.now(), self.time());
        let NodeHost { machine: Some(node), feed, cursor, .. } = &mut self.nodes[sensor] else {
            return;
        };
        while let Some(reading) = node.has_room().then(|| feed.take(cursor)).flatten() {
            node.handle_input(now, Input::Reading(reading.clone()));
        }
        if feed.is_drained(*cursor) {
            let clock = |until: millman_estimation::Time| until.min(time + Duration::from_nanos(1));
            let progress = self
                .sensed_until
                .map(|until| sensor_clock(&self.faults, self.start, sensor, clock(until)));
            node.handle_input(now, progress.map_or(Input::End, Input::Progress));
        }
        self.with_node(sensor, |_, _| {});
    }

    pub(super) fn deliver_to_node(&mut self, sensor: usize, message: Downlink) {
        if let Downlink::Ack(Ack { sequence, .. })
        | Downlink::Welcome(Welcome { acknowledged: sequence, .. }) = message
        {
            let answered = self.nodes[sensor].sent.extract_if(..=sequence, |_, _| true);
            self.trace.acknowledged.extend(answered.map(|(_, reading)| (sensor, reading)));
        }
        // What the welcome does not cover never arrived, and is sent again or dropped.
        if matches!(message, Downlink::Welcome(_)) {
            self.nodes[sensor].sent.clear();
        }
        self.with_node(sensor, |node, now| node.handle_message(now, message));
    }

    /// Calls on a node, unless it is down, and then carries out whatever it has to say.
    pub(super) fn with_node(&mut self, sensor: usize, call: impl FnOnce(&mut Node, Duration)) {
        let now = self.queue.now();
        let Some(node) = &mut self.nodes[sensor].machine else { return };
        call(node, now);
        while let Some(notice) = node.poll_notice() {
            self.trace.log.extend(
                self.conditions
                    .traced
                    .then(|| format!("{}: {notice}", self.model.sensors()[sensor].name)),
            );
        }
        if let Some(commit) = node.poll_commit() {
            if self.conditions.bug == Some(Bug::EarlySending) {
                node.handle_committed();
            }
            self.nodes[sensor].writing.push(commit);
            let delay = self.latency();
            self.queue.after(
                delay,
                SimulatedEvent::NodeDisk(sensor, self.nodes[sensor].life, DiskStep::Written),
            );
        }
        while let Some(mut message) =
            self.nodes[sensor].machine.as_mut().and_then(|node| node.poll_message(now))
        {
            if let Uplink::Batch(batch) = &mut message {
                self.spoil_updates(sensor, batch);
                if let Some(bug @ (Bug::RoundedReadings | Bug::ShiftedReadings)) =
                    self.conditions.bug
                {
                    let spoil = |value: f64| {
                        if bug == Bug::RoundedReadings {
                            f64::from_bits(value.to_bits() & !0xff)
                        } else {
                            value + 50.0
                        }
                    };
                    for reading in batch
                        .reports
                        .iter_mut()
                        .map(|own| &mut Arc::make_mut(&mut own.report).reading)
                    {
                        let detections = reading
                            .scan
                            .iter_mut()
                            .flat_map(|scan| &mut Arc::make_mut(scan).detections);
                        let values = detections
                            .flat_map(|own| own.values.iter_mut())
                            .chain(reading.values.iter_mut());
                        values.for_each(|value| *value = spoil(*value));
                    }
                }
            }
            if let Uplink::Batch(batch) = &message {
                let traced = batch.reports.iter().filter(|_| self.conditions.traced);
                self.nodes[sensor]
                    .sent
                    .extend(traced.map(|sent| (sent.sequence, sent.report.reading.clone())));
                if self.conditions.duplication > 0.0
                    && self.random.unit() < self.conditions.duplication
                {
                    self.transmit(sensor, LinkEvent::Up(message.clone()));
                }
            }
            self.transmit(sensor, LinkEvent::Up(message));
        }
    }

    pub(super) fn on_node_disk(&mut self, sensor: usize, life: u64, step: DiskStep) {
        let host = &mut self.nodes[sensor];
        match (step, &mut host.disk) {
            (DiskStep::Written, Some(disk)) if life == host.life => {
                disk.apply(host.writing.remove(0));
                let delay = self.latency();
                self.queue
                    .after(delay, SimulatedEvent::NodeDisk(sensor, life, DiskStep::Confirmed));
            }
            (DiskStep::Confirmed, _) if life == host.life => {
                self.with_node(sensor, |node, _| node.handle_committed())
            }
            _ => {}
        }
    }
}
