//! The filters of some or all of the targets, and the answers that they give.

use std::{collections::BTreeMap, sync::Arc};

use millman_estimation::{Action, Fusion, Model, Reading, Report, Request, Target, Time};
use millman_scenario::composed;

use super::{
    Mode, Remark,
    target::{SingleFilter, TargetFilters},
};
use crate::{Error, Row, center::check_lead};

/// Expired targets are let go of once there are so many targets, and then whenever those left have doubled.
const FIRST_SWEEP: usize = 1024;

/// The time of the newest reading of any target, and a time from then on that a question is about.
pub(crate) type Times = (Time, Time);

#[derive(Clone)]
pub(crate) struct Targets {
    model: Arc<Model>,
    mode: Mode,
    /// All the tracks of a scene are in one that has no name.
    all: BTreeMap<Target, TargetFilters>,
    next_sweep: usize,
    /// An operator's last action on each sensor, which also holds for a target that appears later.
    decisions: Vec<(usize, Time, Action)>,
    /// Memory for the reports of one instant.
    reports: Vec<(usize, Report)>,
}

impl Targets {
    pub fn new(model: Arc<Model>, mode: Mode) -> Self {
        let all = model
            .initial_targets()
            .map(|target| (target, TargetFilters::new(&model, mode)))
            .collect();
        Self {
            model,
            mode,
            all,
            next_sweep: FIRST_SWEEP,
            decisions: Vec::new(),
            reports: Vec::new(),
        }
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Takes admitted readings of one target and one time, and leaves the list empty.
    pub fn absorb(&mut self, readings: &mut Vec<(usize, Reading)>, remark: &mut dyn FnMut(Remark)) {
        let Some((_, Reading { target, time, .. })) = readings.first() else { return };
        let Some(filters) = self.all.get_mut(target) else {
            self.open(target.clone(), *time);
            return self.absorb(readings, remark);
        };
        if self.mode == Mode::SingleFilter {
            let mut filter = filters.single_filter();
            readings
                .iter()
                .for_each(|(sensor, reading)| filter.absorb(&self.model, *sensor, reading, remark));
            readings.clear();
        } else {
            filters.absorb(&self.model, readings.drain(..), &mut self.reports, remark);
        }
    }

    /// The model, and its only target in [`Mode::SingleFilter`].
    pub fn single_filter(&mut self) -> Option<(&Model, SingleFilter<'_>)> {
        let filters =
            self.all.get_mut(&Target::default()).filter(|_| self.mode == Mode::SingleFilter)?;
        Some((&self.model, filters.single_filter()))
    }

    fn open(&mut self, target: Target, time: Time) {
        let model = &*self.model;
        if self.all.len() >= self.next_sweep {
            self.all.retain(|_, own| !model.lifecycle().has_expired(own.last, time));
            self.next_sweep = FIRST_SWEEP.max(2 * self.all.len());
        }
        let mut filters = TargetFilters::new(model, self.mode);
        self.decisions
            .iter()
            .for_each(|&(sensor, time, action)| filters.act(model, sensor, time, action));
        self.all.insert(target, filters);
    }

    pub fn act(&mut self, sensor: usize, time: Time, action: Action) {
        // A retired sensor takes no part anyway.
        if self.model.sensors()[sensor].retired.is_none() {
            self.decisions.retain(|(other, ..)| *other != sensor);
            self.decisions.push((sensor, time, action));
            self.all
                .values_mut()
                .for_each(|filters| filters.act(&self.model, sensor, time, action));
        }
    }

    /// That of a target, under any name that is the same text in Unicode, or that of a track's scene.
    #[inline]
    pub fn fusion(&self, target: &Target) -> Result<&Arc<Fusion>, Error> {
        let respelt = || {
            if self.model.tracking().is_some() {
                return self.all.values().next();
            }
            let wanted = Some(composed(target)).filter(|_| !target.as_str().is_ascii())?;
            self.all.iter().find(|(name, _)| composed(name) == wanted).map(|(_, filters)| filters)
        };
        let filters = self.all.get(target).or_else(respelt);
        filters.map(|filters| &filters.fusion).ok_or_else(|| Error::UnknownTarget(target.clone()))
    }

    #[inline]
    pub fn row(
        &self,
        target: &Target,
        (newest, time): Times,
        request: &Request,
    ) -> Result<Row, Error> {
        let fusion = self.fusion(target)?;
        if time > newest || !request.lead.is_zero() {
            check_lead(time.since(newest)).and(check_lead(request.lead))?;
        }
        Ok(Row {
            estimate: fusion.estimate_of(&self.model, target, time, request)?,
            target: target.clone(),
            health: (0..self.model.sensors().len()).map(|sensor| fusion.health(sensor)).collect(),
        })
    }

    /// The row of each of a scene's tracks that is shown.
    pub fn tracks(&self, times: Times, request: &Request) -> Result<Vec<Row>, Error> {
        let tracks = self.fusion(&Target::default())?.tracks(&self.model, times.1);
        let rows = tracks.into_iter().map(|track| self.row(&track.name, times, request));
        rows.filter(|row| !row.as_ref().is_err_and(|error| error.is_absence(request))).collect()
    }

    /// The targets that have not expired, or the tracks that are shown, in the order of their names.
    pub fn names(&self, time: Time) -> Vec<Target> {
        if self.model.tracking().is_some() {
            let tracks = self.all.values().flat_map(|scene| scene.fusion.tracks(&self.model, time));
            return tracks.map(|track| track.name).collect();
        }
        let live =
            self.all.iter().filter(|(_, own)| !self.model.lifecycle().has_expired(own.last, time));
        live.map(|(name, _)| name.clone()).collect()
    }
}
