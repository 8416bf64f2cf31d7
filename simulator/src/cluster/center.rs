//! The center's process and its disk.

use millman_engine::center::{Center, Commit, EventKind, Outgoing, Saved};
use millman_estimation::Time;

use super::{Bug, Cluster, SimulatedEvent, event_queue::DiskStep, link::LinkEvent};

#[derive(Default)]
pub(super) struct CenterHost {
    pub machine: Option<Center>,
    disk: Saved,
    /// Commits on their way to the disk, oldest first.
    writing: Vec<Commit>,
    life: u64,
    /// A copy of the disk, and how many journaled and acknowledged reports the trace had then.
    backup: Option<(Saved, usize, usize)>,
}

impl Cluster {
    pub(super) fn start_center(&mut self) {
        if self.center.machine.is_none() {
            let (settings, saved) = (self.conditions.center.clone(), self.center.disk.clone());
            self.center.machine = Some(Center::new(
                self.now(),
                self.model.clone(),
                Some(self.start),
                settings,
                saved,
            ));
            self.drain_center();
        }
    }

    pub(super) fn kill_center(&mut self, lose_disk: bool) {
        let disk = if lose_disk { Saved::default() } else { std::mem::take(&mut self.center.disk) };
        self.center = CenterHost {
            disk,
            life: self.center.life + 1,
            backup: self.center.backup.take(),
            ..CenterHost::default()
        };
        (0..self.nodes.len()).for_each(|sensor| self.reset(sensor));
    }

    pub(super) fn back_up_center(&mut self) {
        self.center.backup = Some((
            self.center.disk.clone(),
            self.trace.journaled.len(),
            self.trace.acknowledged.len(),
        ));
    }

    /// What came after the backup is gone, and so it leaves the trace.
    pub(super) fn restore_center(&mut self) {
        let Some((disk, journaled, acknowledged)) = self.center.backup.take() else { return };
        let was_running = self.center.machine.is_some();
        self.kill_center(false);
        self.trace.journaled.truncate(journaled);
        self.trace.acknowledged.truncate(acknowledged);
        self.trace.restores.push(disk.ledger.as_ref().map_or(Time::MIN, |ledger| ledger.watermark));
        self.center.disk = disk;
        if was_running {
            self.start_center();
        }
    }

    /// Carries out whatever the center has to say.
    pub(super) fn drain_center(&mut self) {
        let now = self.now();
        let Some(center) = &mut self.center.machine else { return };
        while let Some(work) = center.poll_work(now) {
            center.handle_done(now, work.run());
        }
        let commit = center.poll_commit();
        if commit.is_some() && self.conditions.bug == Some(Bug::EarlyAcknowledgement) {
            center.handle_committed(now);
        }
        while let Some(notice) = center.poll_notice() {
            self.trace.log.extend(self.conditions.traced.then(|| format!("center: {notice}")));
        }
        if let Some(commit) = commit {
            self.center.writing.push(commit);
            let delay = self.latency();
            self.queue
                .after(delay, SimulatedEvent::CenterDisk(self.center.life, DiskStep::Written));
        }
        while let Some((session, outgoing)) =
            self.center.machine.as_mut().and_then(Center::poll_outgoing)
        {
            if self.links[session.sensor()].session == Some(session) {
                let event = if let Outgoing::Send(message) = outgoing {
                    LinkEvent::Down(message)
                } else {
                    LinkEvent::Hangup
                };
                self.transmit(session.sensor(), event);
            }
        }
    }

    pub(super) fn on_center_disk(&mut self, life: u64, step: DiskStep) {
        match step {
            _ if life != self.center.life => {}
            DiskStep::Written => {
                let commit = self.center.writing.remove(0);
                for event in commit.events.iter().filter(|_| self.conditions.traced) {
                    if let EventKind::Report(report) = &event.kind {
                        self.trace.journaled.push((event.sensor, report.reading.clone()));
                        self.trace.anchored |= report.anchor.is_some();
                    }
                }
                self.center.disk.apply(commit);
                let delay = self.latency();
                self.queue.after(delay, SimulatedEvent::CenterDisk(life, DiskStep::Confirmed));
            }
            DiskStep::Confirmed => drop(self.with_center(Center::handle_committed)),
        }
    }
}
