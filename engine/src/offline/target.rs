//! One target's local filters and its fusion.

use std::sync::Arc;

use millman_estimation::{
    Action, Fusion, LocalFilter, Model, Outcome, Reading, Report, Tally, Time,
};

use super::{
    Remark,
    revision::{Event, Revision},
};
use crate::{
    center::{Loss, guidance},
    node::Notice,
};

type TimedRemark = fn(usize, Time) -> Remark;

/// How much work the readings and the questions call for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// All of a target's readings of an instant come together, in the order of their sensors, and every question
    /// [needs only](Fusion::needs_nodes) the centralized filter.
    SingleFilter,
    /// They come so, and the questions may be any.
    InOrder,
    /// They may come in any order, between questions and an operator's actions.
    Revisable,
}

#[derive(Clone)]
pub(super) struct TargetFilters {
    /// One per sensor. `None` until it first reads.
    locals: Vec<Option<LocalFilter>>,
    pub fusion: Arc<Fusion>,
    /// The time of the last reading.
    pub last: Time,
    /// What has been remarked on, of the sensors whose filters the fusion runs.
    tallies: Vec<Tally>,
    revision: Option<Revision>,
}

impl TargetFilters {
    pub fn new(model: &Model, mode: Mode) -> Self {
        let fusion = Arc::new(match mode {
            Mode::SingleFilter => Fusion::without_nodes(model),
            _ => Fusion::new(model),
        });
        Self {
            locals: vec![None; model.sensors().len()],
            revision: (mode == Mode::Revisable).then(|| Revision::new(fusion.clone())),
            fusion,
            last: model.start(),
            tallies: Vec::new(),
        }
    }

    /// Its fusion in [`Mode::SingleFilter`].
    pub fn single_filter(&mut self) -> SingleFilter<'_> {
        SingleFilter {
            fusion: Arc::make_mut(&mut self.fusion),
            last: &mut self.last,
            tallies: &mut self.tallies,
        }
    }

    /// Takes admitted readings of one time. `reports` is memory to work in.
    pub fn absorb(
        &mut self,
        model: &Model,
        readings: impl Iterator<Item = (usize, Reading)>,
        reports: &mut Vec<(usize, Report)>,
        remark: &mut dyn FnMut(Remark),
    ) {
        let (mut guidance, mut undone, mut has_tallies) = (None, Vec::new(), false);
        for (sensor, reading) in readings {
            let (time, wants_guidance) = (reading.time, self.prepare(model, sensor, reading.time));
            let comes_after = self.revision.as_ref().and_then(Revision::last);
            if comes_after
                .is_some_and(|last| last > (time, sensor) || last.0 == time && wants_guidance)
            {
                undone.extend(
                    self.revision
                        .iter_mut()
                        .flat_map(|own| own.undo(model, &mut self.fusion, time)),
                );
            }
            if wants_guidance && guidance.is_none() {
                let is_live = self.fusion.is_live(model, time);
                guidance = guidance::of(model, &reading.target, &self.fusion, time, is_live);
            }
            let Some(filter) = &mut self.locals[sensor] else { continue };
            match filter.absorb(model, reading, guidance.as_ref()) {
                Ok(report) => {
                    self.last = time;
                    has_tallies |=
                        model.is_relayed(sensor) && model.sensors()[sensor].input().is_none();
                    remark_on(sensor, time, report.outcome, remark);
                    reports.push((sensor, report));
                }
                Err(why) => {
                    remark(Remark::Lost(sensor, Loss::Skipped, 1));
                    remark(Remark::Notice(sensor, Notice::Skipped(why.to_string())));
                }
            }
        }
        if let Some(revision) = &mut self.revision {
            undone.extend(
                reports.drain(..).map(|(sensor, report)| Event::Report(sensor, report.into())),
            );
            undone.sort_by_key(Event::order);
            undone.into_iter().for_each(|event| revision.apply(model, &mut self.fusion, event));
        } else {
            let fusion = Arc::make_mut(&mut self.fusion);
            reports.iter().for_each(|(sensor, report)| fusion.absorb(model, *sensor, report));
            reports.clear();
        }
        if has_tallies {
            Self::remark_on_tallies(&mut self.tallies, &self.fusion, remark);
        }
    }

    /// Makes sure that a sensor has a filter that has not expired, and says whether it wants guidance.
    fn prepare(&mut self, model: &Model, sensor: usize, time: Time) -> bool {
        let filter = &mut self.locals[sensor];
        filter.take_if(|filter| model.lifecycle().has_expired(filter.time(), time));
        let fresh = || LocalFilter::starting_at(model, sensor, model.birth(time));
        filter.get_or_insert_with(fresh).prepare(model, time)
    }

    /// Only in [`Mode::Revisable`].
    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) {
        if let Some(revision) = &mut self.revision {
            revision.apply(model, &mut self.fusion, Event::Action(sensor, time, action));
        }
    }

    fn remark_on_tallies(known: &mut Vec<Tally>, fusion: &Fusion, remark: &mut dyn FnMut(Remark)) {
        let tallies = fusion.tallies();
        known.resize(known.len().max(tallies.len()), Tally::default());
        for (sensor, (known, tally)) in known.iter_mut().zip(tallies).enumerate() {
            for (loss, known, count) in [
                (Loss::Outlier, &mut known.rejected, tally.rejected),
                (Loss::Undefined, &mut known.undefined, tally.undefined),
                (Loss::Surplus, &mut known.surplus, tally.surplus),
            ] {
                if count > *known {
                    remark(Remark::Lost(sensor, loss, count - std::mem::replace(known, count)));
                }
            }
            let kinds: [(_, _, TimedRemark); 2] = [
                (&mut known.recovered, tally.recovered, Remark::GaveWay),
                (&mut known.flooded, tally.flooded, Remark::Flooded),
            ];
            for (known, time, kind) in kinds {
                if let Some(time) = time.filter(|&time| Some(time) > *known) {
                    *known = Some(time);
                    remark(kind(sensor, time));
                }
            }
        }
    }
}

/// A target that has no local filters, held for any number of readings.
pub(crate) struct SingleFilter<'a> {
    pub fusion: &'a mut Fusion,
    last: &'a mut Time,
    tallies: &'a mut Vec<Tally>,
}

impl SingleFilter<'_> {
    /// Takes an admitted reading.
    #[inline]
    pub fn absorb(
        &mut self,
        model: &Model,
        sensor: usize,
        reading: &Reading,
        remark: &mut dyn FnMut(Remark),
    ) {
        *self.last = reading.time;
        match self.fusion.absorb_reading(model, sensor, reading) {
            Outcome::Applied => {}
            _ if model.is_relayed(sensor) => {
                TargetFilters::remark_on_tallies(self.tallies, self.fusion, remark)
            }
            outcome => remark_on(sensor, reading.time, outcome, remark),
        }
    }
}

fn remark_on(sensor: usize, time: Time, outcome: Outcome, remark: &mut dyn FnMut(Remark)) {
    if let Some(loss) = Loss::of(outcome) {
        remark(Remark::Lost(sensor, loss, 1));
    }
    if let Some(notice) = Notice::of_outcome(outcome, time) {
        remark(Remark::Notice(sensor, notice));
    }
}
