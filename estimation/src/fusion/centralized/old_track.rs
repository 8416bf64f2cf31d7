//! Keeping the estimate from before a gate gave way, in case the readings were a burst of outliers.

use millman_records::{Stored, format1};

use super::{Centralized, Gating, Revision};
use crate::{Model, Reading};

/// The old track is dropped after so many readings in a row that fit the new one.
const READINGS: u32 = 100;

#[derive(Clone, Debug)]
pub(super) struct OldTrack {
    /// It takes every reading but that sensor's.
    pub filter: Centralized,
    /// Whose gate gave way.
    pub sensor: usize,
    /// How many of its readings in a row have fitted the new track.
    fitting: u32,
    /// Whether the other sensors went on fitting it while that one failed its gate.
    is_upheld: bool,
}

impl Centralized {
    pub(crate) fn old_track(&self) -> Option<&Self> {
        self.old_track.as_ref().map(|old| &old.filter)
    }

    /// Whether the sensor whose gate gave way is likelier to lie than the state is to have jumped. A fresh
    /// start would then fit the lie, and wipe out the evidence by which that sensor is isolated.
    pub(super) fn suspects_a_fault(&self) -> bool {
        self.old_track.as_ref().is_some_and(|old| old.is_upheld)
    }

    /// Call it before a gate gives way. Of two old tracks, the older is kept.
    pub(super) fn keep_old_track(&mut self, model: &Model, sensor: usize) {
        if model.estimator().recovery && self.old_track.is_none() {
            let is_upheld = model.estimator().isolation && self.symptoms.is_outvoted(model, sensor);
            self.old_track =
                Some(OldTrack { filter: self.clone(), sensor, fitting: 0, is_upheld }.into());
        }
    }

    /// Call it before each reading is taken. It goes back to the old track if the reading does.
    #[inline]
    pub(super) fn follow_old_track(&mut self, model: &Model, sensor: usize, reading: &Reading) {
        let Some(mut old) = self.old_track.take() else { return };
        if sensor != old.sensor {
            old.filter.absorb(model, sensor, reading, Gating::Gated);
            old.is_upheld &= old.filter.old_track.take().is_none();
        } else {
            match (
                old.filter.surprise(model, sensor, reading),
                self.surprise(model, sensor, reading),
            ) {
                (Some(then), now) if now.is_none_or(|now| then < now) => {
                    *self = Self { revision: Some(Revision::Reverted), ..old.filter };
                    return;
                }
                (_, now) => old.fitting = now.map_or(0, |_| old.fitting + 1),
            }
        }
        self.old_track = Some(old).filter(|old| old.fitting < READINGS);
    }

    /// −2 log of a reading's density but for a constant, NIS + log det S, if the reading passes its gate.
    fn surprise(&self, model: &Model, sensor: usize, reading: &Reading) -> Option<f64> {
        let observation = self.observe(model, sensor, reading)?;
        let (nis, _) = self.trial(model, &observation);
        let passes = model.sensors()[sensor].passes(reading, nis);
        passes.then(|| nis + observation.innovation_log_determinant(&self.belief))
    }
}

impl Stored for OldTrack {
    type Record = format1::OldTrack;

    fn to_record(&self) -> Self::Record {
        let Self { ref filter, sensor, fitting, is_upheld } = *self;
        format1::OldTrack { filter: filter.to_record().into(), sensor, fitting, is_upheld }
    }

    fn from_record(format1::OldTrack { filter, sensor, fitting, is_upheld }: Self::Record) -> Self {
        Self { filter: Centralized::from_record(*filter), sensor, fitting, is_upheld }
    }
}
