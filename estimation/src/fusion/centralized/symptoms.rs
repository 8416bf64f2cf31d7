//! The signs that the centralized filter may be wrong, and the caveats that they give.

use millman_records::{format1, stored_as};

use super::Centralized;
use crate::{
    Caveat, Gaussian, Matrix, Model, Reading, Sensor, Time,
    local::Gate,
    measurement::{LARGEST_SKEW, Nonlinearity, Skew},
};

/// A sensor's excess grows by its NIS less this much per value and less `ALLOWANCE`, and is never negative.
const ALLOWANCE_PER_VALUE: f64 = 3.0;
const ALLOWANCE: f64 = 3.0;

/// At this excess it misfits. One sound reading in 10⁷ would get there.
const MISFIT: f64 = 25.0;

/// The excess stops here, so that a few readings that fit clear it.
const LARGEST_EXCESS: f64 = 45.0;

/// So many nonlinear readings in a row are as bad as a severe one.
const CURVED_READINGS: u32 = 10;

/// A markedly nonlinear one counts as this many.
const MARKED_WEIGHT: u32 = 4;

/// Those ten readings show a skew in full only if they bring this share of what is known.
const LEAST_INFORMATION: f64 = 0.2;

/// If a rejected reading whose NIS is this far above its mean is right after all, the estimate is ten sigma off.
const GROSS_NIS: f64 = 100.0;

/// What a sensor has shown lapses after so many readings of the others.
const MEMORY: u64 = 1000;

/// A variance that falls by this factor in one update keeps three of its digits at best.
const COLLAPSE_RATIO: f64 = 1e13;

/// Rounding errors of the covariance have faded after so many readings.
const IMPRECISE_READINGS: u64 = 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Symptoms {
    /// Of the few sensors that have any.
    sensors: Vec<SensorSymptoms>,
    /// Counts the updates while there are any symptoms.
    readings: u64,
    /// The count up to which the covariance is imprecise.
    imprecise_until: u64,
    /// Of the nonlinear readings since some sensor's count of them began.
    pub skew: Skew,
}

#[derive(Clone, Debug, Default)]
struct SensorSymptoms {
    sensor: usize,
    /// The count at its last reading.
    last: u64,
    /// Page's cumulative sum of its NIS.
    excess: f64,
    /// Nonlinear readings in a row.
    curved: u32,
    /// The first few sensors that have read since the count began.
    company: Vec<usize>,
    /// Whether it has read an angle that cannot be in radians.
    beyond_turn: bool,
    /// Whether its last reading was rejected, and grossly off.
    was_gross: bool,
    /// The first few other sensors whose readings have fitted since its own was last applied.
    witnesses: Vec<usize>,
}

/// Whether a belief is so much vaguer than a reading that [`Symptoms::check_digits`] is called for.
#[inline]
pub(super) fn may_lose_digits(belief: &Gaussian, noise: &Matrix) -> bool {
    let (entries, stride) = (belief.covariance.as_slice(), belief.covariance.columns() + 1);
    let trace: f64 = (0..belief.covariance.rows()).map(|i| entries[i * stride]).sum();
    trace > 1e-4 * COLLAPSE_RATIO * noise.as_slice()[0]
}

impl Symptoms {
    fn of(&mut self, sensor: usize) -> &mut SensorSymptoms {
        let place = self.sensors.iter().position(|own| own.sensor == sensor).unwrap_or_else(|| {
            self.sensors.push(SensorSymptoms { sensor, ..SensorSymptoms::default() });
            self.sensors.len() - 1
        });
        self.sensors[place].last = self.readings;
        &mut self.sensors[place]
    }

    /// Takes the NIS of a reading that was applied. True if its sensor misfits.
    #[inline(always)]
    pub fn observe(&mut self, model: &Model, sensor: usize, reading: &Reading, nis: f64) -> bool {
        let values = reading.degrees();
        let rise = nis - ALLOWANCE - ALLOWANCE_PER_VALUE * values as f64;
        let is_quiet =
            rise <= 0.0 && self.sensors.is_empty() && self.imprecise_until <= self.readings;
        !is_quiet && self.count(model, sensor, rise)
    }

    /// Takes a reading by which its sensor's excess rises this much.
    fn count(&mut self, model: &Model, sensor: usize, rise: f64) -> bool {
        self.readings += 1;
        for other in self.sensors.iter_mut().filter(|other| other.curved > 0) {
            if other.company.len() <= model.size() && !other.company.contains(&sensor) {
                other.company.push(sensor);
            }
        }
        for other in self.sensors.iter_mut().filter(|other| other.sensor != sensor) {
            other.witnesses.retain(|&witness| witness != sensor);
            other
                .witnesses
                .extend((rise <= 0.0 && other.witnesses.len() <= model.size()).then_some(sensor));
        }
        // The innovations of random matrices have tails too heavy to judge by.
        let rise = if model.needs_prior(sensor) { 0.0 } else { rise };
        let (now, own) = (self.readings, self.of(sensor));
        own.excess = (own.excess + rise).clamp(0.0, LARGEST_EXCESS);
        own.was_gross = false;
        own.witnesses.clear();
        let misfits = own.excess >= MISFIT;
        self.sensors.retain(|own| {
            let is_clear = own.sensor == sensor && own.excess == 0.0 && own.curved == 0;
            own.beyond_turn || !is_clear && now - own.last < MEMORY
        });
        misfits
    }

    pub fn note_rejection(&mut self, sensor: usize, reading: &Reading, nis: f64) {
        self.of(sensor).was_gross = nis > GROSS_NIS + reading.degrees() as f64;
    }

    /// Whether two other sensors or more, which read enough to fix what this one reads, have gone on fitting.
    pub fn is_outvoted(&self, model: &Model, sensor: usize) -> bool {
        let reads = |sensor: usize| {
            (0..model.declared()).filter(move |&state| model.sensors()[sensor].mapping.reads(state))
        };
        let own = self.sensors.iter().filter(|own| own.sensor == sensor);
        let sees_all =
            |&other: &usize| reads(sensor).all(|state| model.sensors()[other].mapping.reads(state));
        let witnesses =
            Vec::from_iter(own.flat_map(|own| own.witnesses.iter().copied()).filter(sees_all));
        let values: usize = witnesses.iter().map(|&other| model.sensors()[other].size()).sum();
        witnesses.len() >= 2 && values >= reads(sensor).count()
    }

    /// Counts a reading. True if its sensor has been too nonlinear for too long.
    pub fn keeps_curving(
        &mut self,
        model: &Model,
        sensor: usize,
        nonlinearity: Nonlinearity,
    ) -> bool {
        if nonlinearity == Nonlinearity::Negligible {
            self.sensors
                .iter_mut()
                .filter(|own| own.sensor == sensor)
                .for_each(|own| own.curved = 0);
            if self.sensors.iter().all(|own| own.curved == 0) {
                self.skew = Skew::default();
            }
            return false;
        }
        let own = self.of(sensor);
        if own.curved == 0 {
            own.company = vec![sensor];
        }
        own.curved += if nonlinearity >= Nonlinearity::Marked { MARKED_WEIGHT } else { 1 };
        if own.curved < CURVED_READINGS {
            return false;
        }
        own.curved = 0;
        let has_spare = model.has_values_to_spare(sensor, own.company.iter().copied());
        nonlinearity >= Nonlinearity::Marked
            || !has_spare
            || std::mem::take(&mut self.skew).largest(LEAST_INFORMATION) > LARGEST_SKEW
    }

    #[inline]
    pub fn check_units(&mut self, sensor: usize, settings: &Sensor, reading: &Reading) {
        if settings.is_beyond_radians(reading) {
            self.of(sensor).beyond_turn = true;
        }
    }

    /// An update can fix as many states as it has values. If more collapse, they were known only through
    /// differences of their huge covariances, whose digits are gone.
    ///
    /// A covariance that rounding has left indefinite would stay so, and is repaired.
    pub fn check_digits(&mut self, before: &Gaussian, after: &mut Gaussian, values: usize) {
        let collapsed = (0..before.mean.len()).filter(|&i| {
            after.covariance[(i, i)] != 0.0
                && before.covariance[(i, i)] > COLLAPSE_RATIO * after.covariance[(i, i)]
        });
        if collapsed.count() > values {
            self.imprecise_until = self.readings + IMPRECISE_READINGS;
        }
        let has_fallen =
            |i: usize| before.covariance[(i, i)] > 1e-4 * COLLAPSE_RATIO * after.covariance[(i, i)];
        if (0..before.mean.len()).any(has_fallen) && after.covariance.check_covariance().is_err() {
            after.covariance = std::mem::take(&mut after.covariance).repaired();
        }
    }

    pub fn misfitting(&self) -> impl Iterator<Item = usize> {
        self.sensors.iter().filter(|own| own.excess >= MISFIT).map(|own| own.sensor)
    }

    pub fn forget(&mut self, sensor: usize) {
        self.sensors.retain(|own| own.sensor != sensor);
    }

    pub fn forget_misfits(&mut self) {
        self.sensors.iter_mut().for_each(|own| own.excess = 0.0);
    }

    pub fn forget_curving(&mut self) {
        self.sensors.iter_mut().for_each(|own| own.curved = 0);
    }
}

impl Centralized {
    /// Calls `visit` with each reason to doubt it at `time`, of which those about a sensor only if it `counts`.
    #[inline]
    pub(crate) fn for_each_caveat(
        &self,
        model: &Model,
        time: Time,
        counts: impl Fn(usize) -> bool,
        mut visit: impl FnMut(Caveat),
    ) {
        let name = |sensor: usize| model.sensors()[sensor].name.clone();
        if model.has_inputs() {
            let stopped = self.inputs.stopped(model, time);
            stopped.into_iter().for_each(|name| visit(Caveat::InputStopped(name.into())));
        }
        if self.held {
            visit(Caveat::StateHeld);
        }
        if self.is_ambiguous() {
            visit(Caveat::Ambiguous);
        }
        if self.symptoms.misfitting().any(&counts) {
            visit(Caveat::Lost);
        }
        let gave_way = self.old_track.as_ref().map(|old| old.sensor);
        if let Some(sensor) = gave_way {
            visit(Caveat::Outliers(name(sensor)));
        }
        for own in self.symptoms.sensors.iter().filter(|own| counts(own.sensor)) {
            let is_in_doubt =
                own.was_gross || self.gates.get(own.sensor).is_some_and(Gate::keeps_failing);
            if is_in_doubt && gave_way != Some(own.sensor) {
                visit(Caveat::Outliers(name(own.sensor)));
            }
            if own.beyond_turn {
                visit(Caveat::NotRadians(name(own.sensor)));
            }
        }
        if self.symptoms.readings < self.symptoms.imprecise_until {
            visit(Caveat::DigitsLost);
        }
    }
}

stored_as!(struct Symptoms => format1::Symptoms { sensors, readings, imprecise_until, skew });
stored_as!(struct SensorSymptoms => format1::SensorSymptoms { sensor, last, excess, curved, company, beyond_turn, was_gross, witnesses });
