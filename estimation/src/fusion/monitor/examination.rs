//! Making sure that a node is contradicted by other sensors, and not just by the model.
//!
//! A wrong prior or a real jump also sets the nodes' estimates apart, because they catch up at
//! different speeds. So the recent readings are filtered afresh from a diffuse start, with and
//! without the accused. The rise in the sum of normalised innovations is χ² if it is sound.

use super::trail::{Entry, Trail};
use crate::{Gaussian, Model, Reason, Time, chi_square_quantile, fusion::centralized::Intake};

/// The share of sound sensors that the examination clears.
const CONFIDENCE: f64 = 0.999;
/// How many stretches of the trail are examined at most.
const STRETCHES: usize = 16;

pub(super) struct Accusation<'a> {
    pub sensor: usize,
    /// Sensors whose readings do not count as witnesses, the accused among them.
    pub doubted: &'a [usize],
    /// When its estimate began to disagree.
    pub since: Time,
    /// How surprising its readings have been, at most.
    pub surprise: f64,
}

/// Why the accused should be isolated, if the other sensors' readings bear that out.
pub(super) fn examine(model: &Model, trail: &Trail, accusation: &Accusation) -> Option<Reason> {
    let (mut start, entries) = trail.since(model, accusation.since, STRETCHES)?;
    let is_own = |entry: &Entry| entry.sensor == accusation.sensor;
    let is_witness = |entry: &Entry| {
        entry.trusted && entry.plausible && !accusation.doubted.contains(&entry.sensor)
    };
    let mut witnesses = entries.iter().filter(|entry| is_witness(entry)).map(|entry| entry.sensor);
    let first = witnesses.next()?;
    witnesses.find(|&other| other != first)?;

    start.advance(model, entries[0].reading.time);
    start.belief.covariance =
        start.belief.covariance.scaled((100.0 * accusation.surprise).clamp(1e4, 1e13));
    let run = |chosen: &dyn Fn(&Entry) -> bool| {
        let (mut filter, mut sum, mut degrees) = (start.clone(), 0.0, 0);
        for entry in entries.iter().filter(|entry| chosen(entry)) {
            if let Some(surprise) =
                filter.absorb(model, entry.sensor, &entry.reading, Intake::Ungated)
            {
                (sum, degrees) = (sum + surprise, degrees + entry.reading.degrees());
            }
        }
        (filter, sum, degrees)
    };
    let (filter, without, witness_degrees) = run(&is_witness);
    let (_, with, all_degrees) = run(&|entry| is_witness(entry) || is_own(entry));
    // Real noise is never quite as declared, so the witnesses set the scale.
    let scale = (without / witness_degrees.max(1) as f64).max(1.0)
        * tail_allowance(model, &filter.belief, filter.prior());
    let own_degrees = all_degrees.checked_sub(witness_degrees).filter(|&degrees| degrees > 0)?;
    if with - without <= scale * chi_square_quantile(CONFIDENCE, own_degrees) {
        return None;
    }
    let own: Vec<_> =
        entries.iter().filter(|entry| is_own(entry)).map(|entry| &entry.reading.values).collect();
    Some(if own.len() > 1 && own.iter().all(|values| *values == own[0]) {
        Reason::Frozen
    } else {
        Reason::Disagrees
    })
}

/// The factor on a threshold that allows for the heavy tails of random matrices. Their noise
/// grows with the state, whereas the filters only know its average.
pub(super) fn tail_allowance(model: &Model, estimate: &Gaussian, prior: &Gaussian) -> f64 {
    if !model.has_random_matrices() {
        return 1.0;
    }
    let power =
        |state: &[f64]| state[..model.declared()].iter().map(|value| value * value).sum::<f64>();
    let average = prior.leading(model.declared()).second_moment().trace();
    4.0 * (power(&estimate.mean) / average).max(1.0)
}
