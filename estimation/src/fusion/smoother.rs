//! The Rauch–Tung–Striebel smoother over the centralized filter.

use super::centralized::{Centralized, Gating, Revision};
use crate::{
    Caveat, Estimate, Gaussian, Model, Reading, Skip, Time, Transition,
    batch::{Batch, Solution},
};

/// Gives each instant the estimate from all the readings, later ones included. It keeps every
/// instant in memory, and it looks for no faulty sensors.
pub struct Smoother<'a> {
    model: &'a Model,
    filter: Centralized,
    /// The instants before the present one.
    past: Vec<Instant>,
}

struct Instant {
    time: Time,
    filtered: Gaussian,
    /// To the next instant.
    onward: Transition,
    /// Whether the state then jumped, so that what follows says nothing.
    is_cut: bool,
    caveats: Vec<Caveat>,
    /// The estimate and the transition of the old track, while a gate had given way.
    old_track: Option<Box<(Gaussian, Transition)>>,
}

impl<'a> Smoother<'a> {
    /// For an only target, whose prior holds at the model's start.
    pub fn new(model: &'a Model) -> Self {
        Self::starting_at(model, model.start())
    }

    /// For a target whose prior holds at `time`.
    pub fn starting_at(model: &'a Model, time: Time) -> Self {
        Self::from_belief(model, time, model.prior())
    }

    /// For a track, of which this was known at `time`.
    #[doc(hidden)]
    pub fn from_belief(model: &'a Model, time: Time, belief: Gaussian) -> Self {
        let mut filter = Centralized::starting_at(model, time).with_belief(belief);
        filter.pad(model, model.full_size());
        Self { model, filter, past: Vec::new() }
    }

    /// Adds an instant without a reading. Instants and readings must come in time order.
    pub fn advance(&mut self, to: Time) {
        if to <= self.filter.time {
            return;
        }
        let (time, filtered, caveats) =
            (self.filter.time, self.filter.belief.clone(), self.caveats());
        let old = self.filter.old_track().map(|old| old.belief.clone());
        if let Some(onward) = self.filter.advance(self.model, to).cloned() {
            let widened = |onward| self.model.widened(onward, self.model.full_size(), (time, to));
            let old_onward = self.filter.old_track().and_then(Centralized::last_transition);
            let (onward, old_track) =
                (widened(onward), old.zip(old_onward.cloned().map(widened)).map(Box::new));
            self.past.push(Instant { time, filtered, onward, is_cut: false, caveats, old_track });
        }
    }

    fn caveats(&self) -> Vec<Caveat> {
        let mut caveats = Vec::new();
        self.filter.for_each_caveat(
            self.model,
            self.filter.time,
            |_| true,
            |own| caveats.push(own),
        );
        caveats
    }

    /// Takes the next reading, of the sensor with this index.
    pub fn absorb(&mut self, sensor: usize, reading: &Reading) -> Result<(), Skip> {
        // A track's readings are detections, whose scans have been checked.
        match self.model.tracking() {
            Some(_) if reading.scan.is_some() => return Err(Skip::UnexpectedScan),
            Some(_) => {
                self.model.sensors().get(sensor).ok_or(Skip::WrongSize)?.check_values(reading)?
            }
            None => self.model.check_reading(sensor, reading)?,
        }
        if reading.time < self.filter.time {
            return Err(Skip::OutOfOrder);
        }
        self.advance(reading.time);
        self.filter.absorb(self.model, sensor, reading, Gating::Gated);
        match self.filter.revision.take() {
            None => {}
            Some(Revision::Widened) => self.cut_before(self.past.len(), true),
            Some(Revision::Solved { solved, is_cut }) => {
                self.refilter(&solved.0, &solved.1, is_cut)
            }
            Some(Revision::Reverted) => self.revert(),
        }
        Ok(())
    }

    fn cut_before(&mut self, instant: usize, is_cut: bool) {
        self.past[..instant].last_mut().into_iter().for_each(|before| before.is_cut = is_cut);
    }

    /// Replaces the instants that a batch covers, which were linearised at guesses.
    fn refilter(&mut self, batch: &Batch, solution: &Solution, is_cut: bool) {
        let first = self.past.partition_point(|instant| instant.time < batch.time);
        let times: Vec<_> = self.past[first..]
            .iter()
            .map(|instant| instant.time)
            .chain([self.filter.time])
            .collect();
        let Some(refiltered) = batch.refilter(self.model, solution, &times) else {
            return self.cut_before(self.past.len(), true);
        };
        for (instant, (filtered, onward)) in self.past[first..].iter_mut().zip(refiltered) {
            (instant.filtered, instant.onward, instant.is_cut) = (filtered, onward, false);
            instant.caveats.retain(|caveat| !matches!(caveat, Caveat::Ambiguous | Caveat::Lost));
        }
        if is_cut {
            self.cut_before(first, true);
        }
    }

    /// Puts the old track in place of the instants that followed a burst of outliers.
    fn revert(&mut self) {
        let mut first = self.past.len();
        while let Some(old) =
            self.past[..first].last_mut().and_then(|instant| instant.old_track.take())
        {
            first -= 1;
            let instant = &mut self.past[first];
            ((instant.filtered, instant.onward), instant.is_cut) = (*old, false);
        }
        self.cut_before(first, false);
    }

    /// The smoothed estimates in time order, from the prior's time on.
    pub fn finish(self) -> Vec<(Time, Gaussian)> {
        let belief = |Estimate { time, mean, covariance, .. }| {
            (time, Gaussian { mean, covariance: covariance.unwrap_or_default() })
        };
        self.estimates().into_iter().map(belief).collect()
    }

    /// [`Smoother::finish`] with the sensors' errors and the caveats that later readings have not settled, but
    /// with no costs.
    pub fn estimates(self) -> Vec<Estimate> {
        let (model, caveats) = (self.model, self.caveats());
        let shown = |time, belief: &Gaussian, mut caveats: Vec<Caveat>| {
            let sensor_errors = model.error_estimates(belief, 0.0);
            let mut belief = belief.leading(model.declared());
            model.wrap(&mut belief.mean);
            belief.covariance = model.published(belief.covariance);
            caveats.extend(model.state().truncate(&mut belief));
            Estimate {
                caveats,
                sensor_errors,
                ..Estimate::new(time, belief.mean, Some(belief.covariance))
            }
        };
        let mut later = self.filter.belief;
        let mut smoothed = vec![shown(self.filter.time, &later, caveats)];
        for Instant { time, filtered, onward, is_cut, caveats, .. } in self.past.into_iter().rev() {
            let is_guess =
                smoothed.last().is_some_and(|later| later.caveats.contains(&Caveat::Ambiguous));
            let corrected =
                (!is_cut && !is_guess).then(|| filtered.smoothed(model, &onward, &later));
            later = corrected.filter(Gaussian::is_in_range).unwrap_or(filtered);
            smoothed.push(shown(time, &later, caveats));
        }
        smoothed.reverse();
        smoothed
    }
}
