//! A checkpoint and the events that follow it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use millman_estimation::{Fusion, Model, Report, Time, kernels::prefetch_reports};

use super::{
    Budget, Checkpoint, Event, EventKind, Slot,
    reports::{ReportQueue, Unpacker},
};

pub struct Replay {
    at: Checkpoint,
    /// Each with its report, unless that is packed.
    events: VecDeque<(Slot, Option<Arc<Report>>)>,
    unpackers: BTreeMap<u16, Unpacker>,
    passed: Vec<Checkpoint>,
    budget: Budget,
    /// No late event can come before this time, so a checkpoint is left there.
    settled: Time,
    /// How many sensors the model had.
    sensors: usize,
    /// How many events have been applied.
    applied: usize,
}

impl Replay {
    pub(super) fn new<'a>(
        at: Checkpoint,
        slots: impl Iterator<Item = &'a Slot>,
        reports: &[ReportQueue],
        budget: Budget,
        settled: Time,
    ) -> Self {
        let mut unpackers = BTreeMap::new();
        let fetch = |&slot: &Slot| {
            let queue = &reports[usize::from(slot.sensor)];
            let report = slot.is_report().then(|| queue.get(slot.number).cloned());
            if matches!(report, Some(None)) {
                unpackers.entry(slot.sensor).or_insert_with(|| queue.unpacker(slot.number));
            }
            (slot, report.flatten())
        };
        let events = slots.map(fetch).collect();
        Self {
            at,
            events,
            unpackers,
            passed: Vec::new(),
            budget,
            settled,
            sensors: reports.len(),
            applied: 0,
        }
    }

    /// Events that are still to be applied.
    pub fn remaining(&self) -> usize {
        self.events.len()
    }

    pub fn applied(&self) -> usize {
        self.applied
    }

    /// It has every event from before this time that there will ever be.
    pub fn settled(&self) -> Time {
        self.settled
    }

    pub fn fusion(&self) -> &Arc<Fusion> {
        &self.at.fusion
    }

    /// Applies the events before `end`.
    pub fn advance(&mut self, model: &Model, end: Time) -> &Arc<Fusion> {
        while let Some((slot, report)) = self.events.pop_front_if(|(slot, _)| slot.time < end) {
            prefetch_reports(|ahead| self.events.get(ahead)?.1.as_deref());
            let (fusion, sensor) = (Arc::make_mut(&mut self.at.fusion), usize::from(slot.sensor));
            if let Some(action) = slot.action {
                fusion.act(model, sensor, slot.time, action);
            } else if let Some(report) = report
                .as_deref()
                .or_else(|| self.unpackers.get_mut(&slot.sensor)?.next(model, sensor))
            {
                fusion.absorb(model, sensor, report);
            }
            (self.at.count, self.at.last, self.applied) =
                (self.at.count + 1, Some(slot), self.applied + 1);

            let (left, spacing) = (self.events.len(), self.budget.spacing);
            let is_step = left.is_multiple_of(spacing)
                && (left / spacing).is_power_of_two()
                && (left / spacing).ilog2() < self.budget.steps;
            let is_frontier = slot.time < self.settled
                && self.applied >= spacing
                && self.events.front().is_some_and(|(next, _)| next.time >= self.settled);
            if is_step || is_frontier {
                self.passed.push(self.at.clone());
            }
        }
        &self.at.fusion
    }

    /// Takes the next event without applying it. It has no serial, and may have no target.
    pub fn skip(&mut self, model: &Model) -> Option<Event> {
        let (slot, report) = self.events.pop_front()?;
        let sensor = usize::from(slot.sensor);
        let kind = match (slot.action, report) {
            (Some(action), _) => EventKind::Action(action),
            (_, Some(report)) => EventKind::Report(report),
            _ => EventKind::Report(
                self.unpackers.get_mut(&slot.sensor)?.next(model, sensor)?.clone().into(),
            ),
        };
        Some(Event { time: slot.time, sensor, kind, serial: 0 })
    }

    /// The last is where it stands. There are none if the model now has more `sensors`.
    pub(super) fn into_checkpoints(self, sensors: usize) -> impl Iterator<Item = Checkpoint> {
        self.passed.into_iter().chain([self.at]).filter(move |_| self.sensors == sensors)
    }
}
