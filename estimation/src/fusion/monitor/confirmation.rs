//! Making sure that a node is contradicted by other sensors, and not just by the model.
//!
//! A wrong prior or a real jump also sets the nodes' estimates apart, because they catch up at
//! different speeds. So the recent readings are filtered afresh from a diffuse start, with and
//! without the suspect. The rise in the sum of normalised innovations squared is χ² if it is sound.

use super::reading_log::{Entry, ReadingLog};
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
    let mut references =
        entries.iter().filter(|entry| is_reference(entry)).map(|entry| entry.sensor);
    let first = references.next()?;
    references.find(|&other| other != first)?;

    start.advance(model, entries[0].reading.time);
    let inflation = (DIFFUSE_RATIO * fault.peak_nis).clamp(DIFFUSE_RANGE.0, DIFFUSE_RANGE.1);
    start.belief.covariance = start.belief.covariance.scaled(inflation);
    let run = |chosen: &dyn Fn(&Entry) -> bool| {
        let (mut filter, mut sum, mut degrees) = (start.clone(), 0.0, 0);
        for entry in entries.iter().filter(|entry| chosen(entry)) {
            if let Some(nis) = filter.absorb(model, entry.sensor, &entry.reading, Gating::Ungated) {
                (sum, degrees) = (sum + nis, degrees + entry.reading.degrees());
            }
        }
        (filter, sum, degrees)
    };
    let (filter, without, reference_degrees) = run(&is_reference);
    let (_, with, all_degrees) = run(&|entry| is_reference(entry) || is_own(entry));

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
