//! Where a filter had to solve readings together, kept so that later passes over them need not.
//!
//! A batch costs a hundred times as much as filtering its readings, and makes a likelihood jump as the noises
//! change. A filter that linearises along the batch's solution gives nearly the same likelihood, and a smooth one.

use std::collections::BTreeMap;

use crate::{Model, Target, Time, Vector};

/// The states at which to linearise each target, at the times when its filter's own estimate is too vague for that.
#[derive(Clone, Debug, Default)]
pub struct NominalTrajectory {
    /// In time order. Each state holds until the next entry, and `None` leaves the filter to itself.
    targets: BTreeMap<Target, Vec<(Time, Option<Vector>)>>,
}

impl NominalTrajectory {
    /// The state for this time. The first one also serves for earlier times, to which a lag may move a reading.
    ///
    /// `place` keeps the entry that was found, since the next reading nearly always has the same.
    #[inline]
    pub(super) fn at(&self, target: &Target, time: Time, place: &mut usize) -> Option<&Vector> {
        let states = self.targets.get(target)?;
        let has_begun = |place: usize| states.get(place).is_some_and(|(from, _)| *from <= time);
        if !has_begun(*place) || has_begun(*place + 1) {
            *place = states.partition_point(|(from, _)| *from <= time).saturating_sub(1);
        }
        states.get(*place)?.1.as_ref()
    }

    /// Takes a state, or none, in place of all those from its time on. Error states are left out.
    pub(super) fn set(
        &mut self,
        model: &Model,
        target: &Target,
        time: Time,
        state: Option<&[f64]>,
    ) {
        let states = self.targets.entry(target.clone()).or_default();
        // The readings of this time that came earlier still need their state.
        if state.is_none() && states.last().is_some_and(|(from, _)| *from == time) {
            return;
        }
        while states.pop_if(|(from, _)| *from >= time).is_some() {}
        if state.is_some() || states.last().is_none_or(|(_, last)| last.is_some()) {
            states.push((time, state.map(|state| state[..model.size()].into())));
        }
    }
}
