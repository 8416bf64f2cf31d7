//! The interacting multiple model filter (Blom and Bar-Shalom, 1988).

use millman_records::{format1, stored_as};

use super::{
    Action, Health, Tally,
    centralized::{Centralized, Gating, Revision},
};
use crate::{
    Error, Estimate, Gaussian, Matrix, Model, Observation, Outcome, Reading, Request, Time, Vector,
};

/// A longer interval than this share of the shortest mode's duration may hold several switches, and is crossed
/// in pieces,
const PIECE_SHARE: f64 = 0.25;
/// of which there are at most so many.
const PIECES: f64 = 256.0;

/// A Gaussian of a mixture, after its weight.
pub(super) type Component = (f64, Gaussian);

/// One estimate for each mode of motion, with the probability of that mode.
#[derive(Clone, Debug)]
pub(super) struct ModeFusion {
    modes: Vec<Component>,
    /// It takes each reading from the mode that fits it best. So it is the one that gates, holds the inputs,
    /// acquires the state from a vague prior and gives the caveats.
    lead: Centralized,
    /// One per sensor.
    health: Vec<Health>,
    tallies: Vec<Tally>,
    has_begun: bool,
}

impl ModeFusion {
    pub fn new(model: &Model, time: Time, belief: Gaussian) -> Self {
        Self {
            modes: model.mode_shares().iter().map(|&share| (share, belief.clone())).collect(),
            lead: Centralized::starting_at(model, time).with_belief(belief),
            health: vec![Health::new(time); model.sensors().len()],
            tallies: vec![Tally::default(); model.sensors().len()],
            has_begun: false,
        }
    }

    pub fn extend(&mut self, model: &Model) {
        self.health.resize(model.sensors().len(), Health::new(self.time()));
        self.tallies.resize(model.sensors().len(), Tally::default());
    }

    pub fn time(&self) -> Time {
        self.lead.time
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn health(&self, sensor: usize) -> Health {
        self.health[sensor].clone()
    }

    pub fn tallies(&self) -> Vec<Tally> {
        self.tallies.clone()
    }

    /// Goes on counting from where an earlier life of the target stopped.
    pub fn carry_tallies(&mut self, earlier: &Self) {
        self.tallies.clone_from(&earlier.tallies);
    }

    pub fn act(&mut self, sensor: usize, time: Time, action: Action) {
        self.health[sensor].obey(time, action);
    }

    /// Each mode's prediction for the time `to`, as it is seen at `now`.
    pub fn predicted(&self, model: &Model, now: Time, to: Time) -> Result<Vec<Component>, Error> {
        let (start, span) = (self.time(), to.since(self.time()));
        let shortest = model.modes().iter().map(|mode| mode.duration).fold(f64::MAX, f64::min);
        let pieces = (span.as_secs_f64() / (PIECE_SHARE * shortest)).ceil().min(PIECES) as u32;
        let end = |piece: u32| if piece == pieces { to } else { start + span / pieces * piece };
        (0..pieces).try_fold(self.modes.clone(), |modes, piece| {
            self.mixed_and_moved(model, &modes, now, (end(piece), end(piece + 1)))
        })
    }

    /// With the chain's transition Π, mode j has the probability Σᵢ Πⱼᵢμᵢ. It starts from the mixture of
    /// all modes with the weights Πⱼᵢμᵢ, and moves by its own dynamics.
    fn mixed_and_moved(
        &self,
        model: &Model,
        modes: &[Component],
        now: Time,
        (from, to): (Time, Time),
    ) -> Result<Vec<Component>, Error> {
        let seconds = to.seconds_since(from);
        let switches = model.mode_transition(seconds);
        let predict = |(j, own): (usize, &Model)| {
            let weights =
                modes.iter().zip(switches.row(j)).map(|((share, _), switch)| share * switch);
            let weights: Vector = weights.map(|weight| weight.max(f64::MIN_POSITIVE)).collect();
            let mut mixed = merged(model, &weights, modes);
            let transition =
                own.held_transition((from, to), now, &mixed, &mixed, &self.lead.inputs)?;
            own.move_on(&mut mixed, &transition, seconds).ok_or(Error::Overflow(seconds))?;
            Ok((weights.iter().sum(), mixed))
        };
        model
            .in_each_mode()
            .iter()
            .enumerate()
            .map(predict)
            .collect::<Result<_, _>>()
            .map(normalized)
    }

    pub fn absorb(&mut self, model: &Model, sensor: usize, reading: &Reading) {
        self.has_begun = true;
        self.advance(model, reading.time);
        if self.health[sensor].is_isolated() {
            return;
        }
        if model.sensors()[sensor].input().is_some() {
            self.lead.absorb(model, sensor, reading, Gating::Ungated);
            return;
        }
        self.lead.include_errors_of(model, sensor);
        self.modes
            .iter_mut()
            .for_each(|(_, belief)| model.pad(belief, self.lead.belief.mean.len()));
        let update = |(_, belief): &Component| {
            Update::of(
                model,
                belief,
                &self.lead.measurement(model, sensor, reading).observe(belief)?,
            )
        };
        let updates: Vec<_> = self.modes.iter().map(update).collect();
        let fits = updates
            .iter()
            .enumerate()
            .filter_map(|(mode, update)| Some((mode, update.as_ref()?.nis)));
        if let Some((best, _)) = fits.min_by(|a, b| a.1.total_cmp(&b.1)) {
            self.lead.belief.clone_from(&self.modes[best].1);
        }
        let Some(nis) = self.lead.absorb(model, sensor, reading, Gating::Gated) else {
            self.tallies[sensor].undefined += 1;
            return;
        };
        let is_open = self.lead.gates().get(sensor).is_some_and(|gate| gate.is_open());
        let outcome = match self.lead.revision {
            Some(Revision::Widened) if is_open => Outcome::Recovered,
            _ if is_open || model.sensors()[sensor].passes(reading, nis) => Outcome::Applied,
            _ => Outcome::Rejected,
        };
        self.tallies[sensor].count(reading.time, outcome, nis / reading.degrees() as f64);
        if self.lead.revision.is_some() || self.lead.is_ambiguous() {
            self.follow_lead();
        } else if outcome == Outcome::Applied {
            self.weigh(updates);
        }
    }

    fn advance(&mut self, model: &Model, time: Time) {
        let (predicted, was_ambiguous) =
            (self.predicted(model, time, time), self.lead.is_ambiguous());
        self.lead.advance(model, time);
        match predicted {
            Ok(modes) if !was_ambiguous => self.modes = modes,
            _ => self.follow_lead(),
        }
    }

    fn follow_lead(&mut self) {
        self.modes.iter_mut().for_each(|(_, belief)| belief.clone_from(&self.lead.belief));
    }

    /// μⱼ ← μⱼ·N(νⱼ; Sⱼ), normalised. A mode in which the reading is undefined cannot have given it.
    fn weigh(&mut self, updates: Vec<Option<Update>>) {
        let logarithm = |((share, _), update): (&Component, &Option<Update>)| {
            update.as_ref().map_or(f64::NEG_INFINITY, |update| share.ln() + update.log_density)
        };
        let logarithms: Vector = self.modes.iter().zip(&updates).map(logarithm).collect();
        let largest = logarithms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        if !largest.is_finite() {
            return;
        }
        for ((mode, update), own) in self.modes.iter_mut().zip(updates).zip(logarithms.iter()) {
            mode.0 = (own - largest).exp().max(f64::MIN_POSITIVE);
            update.into_iter().for_each(|update| mode.1 = update.belief);
        }
        self.modes = normalized(std::mem::take(&mut self.modes));
    }

    pub fn estimate(
        &self,
        model: &Model,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        let target = time + request.lead;
        let components = self.predicted(model, time, target)?;
        let modes = Vec::from_iter(components.iter().map(|(share, _)| *share));
        let whole = merged(model, &modes, &components);
        let Gaussian { mean, mut covariance } = whole.leading(model.declared());
        // Rounding can leave it indefinite after a wild reading.
        if covariance.check_covariance().is_err() {
            covariance = covariance.repaired();
        }
        let mut belief = Gaussian { mean, covariance: model.published(covariance) };
        if !belief.is_in_range() {
            return Err(Error::Overflow(target.seconds_since(self.time())));
        }
        let mut caveats = Vec::from_iter(model.state().truncate(&mut belief));
        let counts = |sensor: usize| !self.health[sensor].is_isolated();
        self.lead.for_each_caveat(model, time, counts, |caveat| caveats.push(caveat));
        Ok(Estimate {
            costs: request
                .costs
                .iter()
                .map(|cost| cost.within(model.state(), &belief, model.elapsed(target)))
                .collect(),
            sensor_errors: if request.sensor_errors {
                model.error_estimates(&whole, 0.0)
            } else {
                Vec::new()
            },
            caveats,
            modes,
            ..Estimate::new(target, belief.mean, Some(belief.covariance))
        })
    }
}

/// What a reading does to one mode.
struct Update {
    belief: Gaussian,
    nis: f64,
    /// −½(νᵀS⁻¹ν + log det S)
    log_density: f64,
}

impl Update {
    fn of(model: &Model, before: &Gaussian, observation: &Observation) -> Option<Self> {
        let mut belief = before.clone();
        let nis = observation.correct(model, &mut belief);
        let log_density = -0.5 * (nis + observation.innovation_log_determinant(before));
        log_density.is_finite().then_some(Self { belief, nis, log_density })
    }
}

fn normalized(mut components: Vec<Component>) -> Vec<Component> {
    let total: f64 = components.iter().map(|(weight, _)| weight).sum();
    components.iter_mut().for_each(|(weight, _)| *weight /= total);
    components
}

/// The mean m = Σ wᵢmᵢ and the covariance Σ wᵢ(Pᵢ + (mᵢ − m)(mᵢ − m)ᵀ) of a mixture, with these weights
/// normalised in place of its own. Angles are averaged the short way round from the heaviest.
pub(super) fn merged(model: &Model, weights: &[f64], components: &[Component]) -> Gaussian {
    let total: f64 = weights.iter().sum();
    let each =
        || weights.iter().zip(components).map(|(weight, (_, belief))| (weight / total, belief));
    let pivot = &each()
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(&components[0].1, |(_, belief)| belief)
        .mean;
    let (mut mean, mut covariance) = (pivot.clone(), Matrix::zeros(pivot.len(), pivot.len()));
    each().for_each(|(weight, belief)| {
        mean.add_scaled(weight, &model.difference(&belief.mean, pivot))
    });
    for (weight, belief) in each() {
        let spread = model.difference(&belief.mean, &mean);
        covariance.add_scaled(weight, &(Matrix::outer(&spread, &spread) + &belief.covariance));
    }
    Gaussian { mean: model.wrapped(mean), covariance }
}

stored_as!(struct ModeFusion => format1::ModeFusion { modes, lead, health, tallies, has_begun });
