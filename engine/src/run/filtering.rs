//! Carrying out a run's steps, on one thread or with its targets spread over several.

use std::{num::NonZero, sync::Arc, thread};

use millman_estimation::{Request, Target, Time};

use super::{Probe, Run, Sink, Step, one_thread::OneThread};
use crate::{
    Error, Row,
    center::hash,
    offline::{Intake, Mode, Remark, Targets},
};

/// The steps that are shared out at a time. Starting the threads takes about as long as ten steps.
const BATCH: usize = 4096;
/// With more threads than this, reading and writing are the slower part.
const THREADS: usize = 8;

/// What a step gives.
pub(super) enum Output {
    Row(usize, Row),
    Probe(usize, Row),
    Remark(Remark),
    Failure(Error),
}

/// Where a [`Worker`] puts its output.
pub(super) trait Outlet {
    type Error;

    fn row(&mut self, request: usize, row: Row) -> Result<(), Self::Error>;
    fn other(&mut self, output: Output) -> Result<(), Self::Error>;
}

/// Gives output to a run's sink.
pub(super) struct Delivery<'a, S> {
    pub intake: Intake,
    pub sink: &'a mut S,
}

impl<S: Sink> Delivery<'_, S> {
    #[inline]
    pub fn pass_notes(&mut self) {
        while let Some(note) = self.intake.poll_note() {
            self.sink.note(note);
        }
    }
}

impl<S: Sink> Outlet for Delivery<'_, S> {
    type Error = S::Error;

    #[inline]
    fn row(&mut self, request: usize, row: Row) -> Result<(), S::Error> {
        self.sink.row(request, row)
    }

    fn other(&mut self, output: Output) -> Result<(), S::Error> {
        match output {
            Output::Row(request, row) => self.sink.row(request, row),
            Output::Probe(tag, row) => self.sink.probe(tag, row),
            Output::Failure(error) => Err(error.into()),
            Output::Remark(remark) => {
                self.intake.remark(remark);
                self.pass_notes();
                Ok(())
            }
        }
    }
}

impl Outlet for Vec<Output> {
    type Error = std::convert::Infallible;

    fn row(&mut self, request: usize, row: Row) -> Result<(), Self::Error> {
        self.other(Output::Row(request, row))
    }

    fn other(&mut self, output: Output) -> Result<(), Self::Error> {
        self.push(output);
        Ok(())
    }
}

/// Filters some of the targets, and answers for them.
pub(super) struct Worker<'a> {
    pub targets: Targets,
    pub requests: &'a [Request],
    /// The tracks that are wanted. Empty for all.
    chosen: &'a [Target],
    /// The time of its newest reading.
    pub newest: Time,
    /// The first request's last row and its time, if a probe is about to ask for it again.
    kept: Option<(Time, Row)>,
    remarks: Vec<Remark>,
}

impl Worker<'_> {
    /// Any readings have been admitted.
    #[inline]
    pub fn perform<O: Outlet>(&mut self, step: &mut Step, outlet: &mut O) -> Result<(), O::Error> {
        let has_tracks = self.targets.model().tracking().is_some();
        match step {
            Step::Readings(epoch, _) => {
                self.newest = epoch.time;
                self.targets.absorb(&mut epoch.readings, &mut |remark| self.remarks.push(remark));
                if self.remarks.is_empty() {
                    return Ok(());
                }
                self.remarks.drain(..).try_for_each(|remark| outlet.other(Output::Remark(remark)))
            }
            Step::Row(_, time, _) if has_tracks => self.tracks(*time, outlet),
            Step::Row(target, time, is_probed) => self.rows(target, *time, *is_probed, outlet),
            Step::Probe(target, probe) => {
                let rows = self.probe(target, probe);
                rows.into_iter().try_for_each(|row| outlet.other(Output::Probe(probe.tag, row)))
            }
        }
    }

    #[inline]
    fn rows<O: Outlet>(
        &mut self,
        target: &Target,
        time: Time,
        is_probed: bool,
        outlet: &mut O,
    ) -> Result<(), O::Error> {
        for (index, request) in self.requests.iter().enumerate() {
            match self.targets.row(target, (self.newest, time), request) {
                Ok(row) => {
                    if is_probed && index == 0 {
                        self.kept = Some((time, row.clone()));
                    }
                    outlet.row(index, row)?
                }
                Err(error) if index == 0 && !error.is_absence(request) => {
                    return outlet.other(Output::Failure(Error::NoRow(time, error.into())));
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn tracks<O: Outlet>(&self, time: Time, outlet: &mut O) -> Result<(), O::Error> {
        for (index, request) in self.requests.iter().enumerate() {
            let rows = match self.targets.tracks((self.newest, time), request) {
                Err(error) if index == 0 => {
                    return outlet.other(Output::Failure(Error::NoRow(time, error.into())));
                }
                rows => rows.unwrap_or_default(),
            };
            rows.into_iter()
                .filter(|row| self.chosen.is_empty() || self.chosen.contains(&row.target))
                .try_for_each(|row| outlet.row(index, row))?;
        }
        Ok(())
    }

    fn probe(&mut self, target: &Target, Probe { time, request: own, .. }: &Probe) -> Vec<Row> {
        let (times, request) = ((self.newest, *time), own.as_deref().or(self.requests.first()));
        let Some(request) = request else { return Vec::new() };
        if self.targets.model().tracking().is_some() {
            let rows = self.targets.tracks(times, request).unwrap_or_default();
            return rows.into_iter().take(Probe::TARGETS).collect();
        }
        let same =
            self.kept.take_if(|(kept, row)| kept == time && row.target == *target && own.is_none());
        let row =
            same.map(|(_, row)| row).or_else(|| self.targets.row(target, times, request).ok());
        row.into_iter().collect()
    }
}

/// A worker with its share of a batch of steps.
struct Share<'a> {
    worker: Worker<'a>,
    steps: Vec<Step>,
    outputs: Vec<Output>,
    /// How many of those each step gave.
    counts: Vec<usize>,
}

impl Share<'_> {
    fn work(&mut self) {
        for mut step in self.steps.drain(..) {
            let before = self.outputs.len();
            let Ok(()) = self.worker.perform(&mut step, &mut self.outputs);
            self.counts.push(self.outputs.len() - before);
        }
    }
}

/// Has the shares worked off, and delivers their output as if there had been one thread. `owners` has the share
/// of each step.
fn flush<S: Sink>(
    shares: &mut [Share],
    owners: &mut Vec<usize>,
    delivery: &mut Delivery<S>,
) -> Result<(), S::Error> {
    thread::scope(|scope| {
        if let [own, others @ ..] = shares {
            // The share of a thread that cannot be started is left for below.
            others.iter_mut().for_each(|share| {
                drop(thread::Builder::new().spawn_scoped(scope, || share.work()))
            });
            own.work();
        }
    });
    shares.iter_mut().for_each(Share::work);
    let mut done = Vec::from_iter(
        shares.iter_mut().map(|share| (share.counts.drain(..), share.outputs.drain(..))),
    );
    for owner in owners.drain(..) {
        let (counts, outputs) = &mut done[owner];
        outputs.take(counts.next().unwrap_or(0)).try_for_each(|output| delivery.other(output))?;
    }
    delivery.pass_notes();
    Ok(())
}

impl Run {
    pub(super) fn filter_in<S: Sink>(
        &self,
        mode: Mode,
        requests: &[Request],
        probes: &mut dyn Iterator<Item = Probe>,
        sink: &mut S,
    ) -> Result<(), S::Error> {
        let model = Arc::new(self.model.clone());
        let mut delivery = Delivery { intake: Intake::new(model.clone()), sink };
        let worker = || Worker {
            targets: Targets::new(model.clone(), mode),
            requests,
            chosen: &self.targets,
            newest: model.start(),
            kept: None,
            remarks: Vec::new(),
        };
        let threads = match model.targets().is_some() && self.targets.len() != 1 {
            true => self
                .threads
                .or_else(|| thread::available_parallelism().ok())
                .map_or(1, NonZero::get)
                .min(THREADS),
            false => 1,
        };
        if threads == 1 {
            self.walk(probes, OneThread::new(worker(), &mut delivery, self.every.is_none()))?;
        } else {
            let share = |_| Share {
                worker: worker(),
                steps: Vec::new(),
                outputs: Vec::new(),
                counts: Vec::new(),
            };
            self.filter_in_shares(
                &mut Vec::from_iter((0..threads).map(share)),
                probes,
                &mut delivery,
            )?;
        }
        for (sensor, losses) in model.sensors().iter().zip(delivery.intake.losses()) {
            delivery.sink.losses(&sensor.name, losses);
        }
        Ok(())
    }

    fn filter_in_shares<S: Sink>(
        &self,
        shares: &mut [Share],
        probes: &mut dyn Iterator<Item = Probe>,
        delivery: &mut Delivery<S>,
    ) -> Result<(), S::Error> {
        let mut owners = Vec::new();
        let walked = self.walk(probes, |step: &mut Step| {
            let (target, readings) = match step {
                Step::Readings(epoch, _) => {
                    delivery.intake.admit(&mut epoch.readings);
                    (&epoch.target, std::mem::take(&mut epoch.readings))
                }
                Step::Row(target, ..) | Step::Probe(target, _) => (&*target, Vec::new()),
            };
            let (owner, mut step) = (hash(target) as usize % shares.len(), step.clone());
            if let Step::Readings(epoch, _) = &mut step {
                epoch.readings = readings;
            }
            shares[owner].steps.push(step);

            owners.push(owner);
            if owners.len() < BATCH { Ok(()) } else { flush(shares, &mut owners, delivery) }
        });
        // The rows from before a source failed are still given.
        flush(shares, &mut owners, delivery).and(walked)
    }
}
