//! Making sure that a node is contradicted by other sensors, and not just by the model.
//!
//! A wrong prior or a real jump also sets the nodes' estimates apart, because they catch up at
//! different speeds. So the recent readings are filtered afresh from a diffuse start, with and
//! without the suspect. The rise in the sum of normalised innovations squared is χ² if it is sound.
//!
//! That sum also rises when a manoeuvre surprises the only sensor that can see it, and after one
//! outlier. So most of the suspect's readings must also misfit what the others alone predict.

use super::{
    GROSS_NIS,
    reading_log::{Entry, ReadingLog},
};
use crate::{Gaussian, Model, Reason, Time, chi_square_quantile, fusion::centralized::Gating};

/// The share of sound sensors that this test clears.
const CONFIDENCE: f64 = 0.999;
/// How many segments of the reading log are filtered at most, which bounds the work.
const MAX_SEGMENTS: usize = 16;
/// The diffuse start is the centralized covariance times this multiple of the suspect's peak NIS,
/// so that it covers a real jump of that size with ten sigma to spare.
const DIFFUSE_RATIO: f64 = 100.0;
/// That factor is enough to forget the past, and leaves three of a double's digits.
const DIFFUSE_RANGE: (f64, f64) = (1e4, 1e13);
/// The least factor on a threshold under random matrices, whose noise has heavy tails.
const HEAVY_TAIL_RATIO: f64 = 4.0;

/// That one sensor is faulty.
pub(super) struct FaultHypothesis<'a> {
    pub sensor: usize,
    /// All the sensors that were outvoted, this one among them. They cannot serve as references.
    pub outvoted: &'a [usize],
    /// When its node's estimate began to disagree.
    pub since: Time,
    /// The largest NIS per component of its readings since then.
    pub peak_nis: f64,
}

/// Why the sensor should be isolated, if the readings of at least two others bear that out.
pub(super) fn confirm(model: &Model, log: &ReadingLog, fault: &FaultHypothesis) -> Option<Reason> {
    let (mut start, entries) = log.since(model, fault.since, MAX_SEGMENTS)?;
    let is_own = |entry: &Entry| entry.sensor == fault.sensor;
    let is_reference = |entry: &Entry| {
        entry.trusted && entry.within_gate && !fault.outvoted.contains(&entry.sensor)
    };
    let mut references = entries
        .iter()
        .filter(|entry| is_reference(entry))
        .map(|entry| entry.sensor)
        .filter(|&sensor| model.sensors()[sensor].input().is_none());
    let first = references.next()?;
    references.find(|&other| other != first)?;

    start.advance(model, entries[0].reading.time);
    let inflation = (DIFFUSE_RATIO * fault.peak_nis).clamp(DIFFUSE_RANGE.0, DIFFUSE_RANGE.1);
    start.belief.covariance = start.belief.covariance.scaled(inflation);
    let run = |own_gating: Gating| {
        let (mut filter, mut sum, mut degrees, mut misfits) = (start.clone(), 0.0, 0, Vec::new());
        for entry in entries.iter().filter(|entry| is_reference(entry) || is_own(entry)) {
            let gating = if is_own(entry) { own_gating } else { Gating::Ungated };
            match filter.absorb(model, entry.sensor, &entry.reading, gating) {
                Some(nis) if gating == Gating::Ignored => {
                    misfits.push(nis / entry.reading.degrees() as f64)
                }
                Some(nis) => (sum, degrees) = (sum + nis, degrees + entry.reading.degrees()),
                None => {}
            }
        }
        (filter, sum, degrees, misfits)
    };
    let (filter, without, reference_degrees, misfits) = run(Gating::Ignored);
    // A gross reading must be retracted, even if it is the only one.
    if fault.peak_nis < GROSS_NIS && !mostly_misfit(&misfits) {
        return None;
    }
    let (_, with, all_degrees, _) = run(Gating::Ungated);

    // Real noise is never quite as declared, so the reference sensors set the scale.
    let scale = (without / reference_degrees.max(1) as f64).max(1.0)
        * tail_allowance(model, &filter.belief, filter.prior());
    let own_degrees = all_degrees.checked_sub(reference_degrees).filter(|&degrees| degrees > 0)?;
    if with - without <= scale * chi_square_quantile(CONFIDENCE, own_degrees) {
        return None;
    }
    let own: Vec<_> =
        entries.iter().filter(|entry| is_own(entry)).map(|entry| &entry.reading.values).collect();
    let is_frozen = own.len() > 1 && own.iter().all(|values| *values == own[0]);
    Some(if is_frozen { Reason::Frozen } else { Reason::Disagrees })
}

/// Whether at least half of these NIS per component are above a sound sensor's mean. The first is left
/// out, since nothing can be predicted from a diffuse start.
fn mostly_misfit(misfits: &[f64]) -> bool {
    let later = misfits.get(1..).unwrap_or_default();
    2 * later.iter().filter(|&&nis| nis > 1.0).count() >= later.len()
}

/// The factor on a threshold that allows for the heavy tails of random matrices. Their noise
/// grows with the state, whereas the filters only know its average.
pub(super) fn tail_allowance(model: &Model, estimate: &Gaussian, prior: &Gaussian) -> f64 {
    if !model.has_random_matrices() {
        return 1.0;
    }
    let power: f64 = estimate.mean[..model.declared()].iter().map(|value| value * value).sum();
    let average = prior.leading(model.declared()).second_moment().trace();
    HEAVY_TAIL_RATIO * (power / average).max(1.0)
}
