//! The inputs' last values, and how far they can be trusted once their readings stop.

use std::time::Duration;

use millman_records::{format1, stored_as};

use super::{Input, Model};
use crate::{Context, Gaussian, Matrix, Reading, Time, Vector};

/// An input has stopped after this many times its longest recent interval,
const TIMEOUT_RATIO: f64 = 5.0;
/// but not within so many seconds, since a driver may stamp its readings in bursts.
const SHORTEST_TIMEOUT: f64 = 0.25;
/// Intervals that it takes to know an input's rate.
const INTERVALS_TO_LEARN: u64 = 5;
/// Until then its value is trusted, though it is named as stopped after so many seconds.
const FIRST_TIMEOUT: f64 = 5.0;
/// One interval raises the longest by at most this factor, so that an outage is not taken for its rate.
const INTERVAL_GROWTH: f64 = 2.0;
/// The weight of a shorter interval, which so makes the longest that of about the last thousand.
const INTERVAL_DECAY: f64 = 1e-3;
/// A value that has never changed may still do so: by this share of itself, or by 1 if it is zero.
const STEADY_SHARE: f64 = 0.5;

/// Each value of each input, in the dynamics' order.
#[derive(Clone, Debug, Default)]
pub(crate) struct HeldInputs {
    /// Followed by a zero for each of the formulas' noises.
    values: Vector,
    histories: Vec<History>,
}

/// The readings of one value so far.
#[derive(Clone, Debug)]
struct History {
    /// The time of the last, or else of the prior.
    last: Time,
    /// How many different times they had.
    count: u64,
    /// Seconds.
    longest_interval: f64,
    mean: f64,
    variance: f64,
}

/// A value that is no longer trusted.
struct Stale {
    /// Its index among the dynamics' given values.
    index: usize,
    /// When its input counted as stopped.
    since: Time,
    /// The mean square of its error.
    variance: f64,
}

impl HeldInputs {
    /// The inputs' initial values, from `time` on.
    pub fn new(model: &Model, time: Time) -> Self {
        let history =
            History { last: time, count: 0, longest_interval: 0.0, mean: 0.0, variance: 0.0 };
        Self {
            values: model.initial_given.clone(),
            histories: vec![history; model.dynamics.input_size()],
        }
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn has_readings(&self) -> bool {
        self.histories.iter().any(|history| history.count > 0)
    }

    /// Takes a reading of the input with this index. A value that it lacks stays as it was.
    pub fn hold(&mut self, model: &Model, input: usize, reading: &Reading) {
        let first = model.dynamics.first_value_of(input);
        for (component, &value) in
            reading.values.iter().enumerate().filter(|(k, _)| reading.has(*k))
        {
            self.values[first + component] = value;
            self.histories[first + component].observe(reading.time, value);
        }
    }

    /// Each value's input, its place in that input, and its history.
    fn each<'a>(
        &'a self,
        model: &'a Model,
    ) -> impl Iterator<Item = ((&'a Input, usize), &'a History)> {
        let inputs = model.dynamics.inputs.iter();
        inputs
            .flat_map(|input| (0..input.values.len()).map(move |k| (input, k)))
            .zip(&self.histories)
    }

    /// The names of the inputs that have stopped by `now`, or have never begun.
    pub fn stopped<'a>(&'a self, model: &'a Model, now: Time) -> Vec<&'a str> {
        let is_overdue = |input, history: &History| {
            let unlearnt = || FIRST_TIMEOUT.max(TIMEOUT_RATIO * history.longest_interval);
            now.seconds_since(history.last) > history.timeout(input).unwrap_or_else(unlearnt)
        };
        let overdue = self.each(model).filter(|((input, _), history)| is_overdue(input, history));
        let mut names: Vec<_> = overdue.map(|((input, _), _)| input.name.as_str()).collect();
        names.dedup();
        names
    }

    /// What the values that are no longer trusted at `now` add to the process noise of an interval.
    ///
    /// A value that is off by s changes the state's rate by d = f(u ± s) − f(u), and so the state by
    /// dτ after a time τ. White noise of intensity 2τ·ddᵀ gives the same covariance, τ²·ddᵀ.
    pub(super) fn stale_noise(
        &self,
        model: &Model,
        (from, to): (Time, Time),
        now: Time,
        around: &Gaussian,
    ) -> Option<Matrix> {
        let stale = self.stale(model, now);
        if stale.is_empty() || to <= from {
            return None;
        }
        let (dynamics, states) = (&model.dynamics, model.declared());
        let context = Context::new(&around.mean[..states], model.elapsed(from));
        let usual = dynamics.mapping.evaluate(context.with_given(&self.values));
        let (unit, mut noise) = (dynamics.step.unwrap_or(1.0), Matrix::zeros(states, states));
        for Stale { index, since, variance } in stale {
            let [first, last] = [from, to].map(|time| time.seconds_since(since).max(0.0) / unit);
            let mean_intensity = (last * last - first * first) / (to.seconds_since(from) / unit);
            for side in [1.0, -1.0] {
                let mut values = self.values.clone();
                values[index] += side * variance.sqrt();
                let change = dynamics.mapping.evaluate(context.with_given(&values)) - &usual;
                if change.is_in_range() {
                    noise.add_scaled(0.5 * mean_intensity, &Matrix::outer(&change, &change));
                }
            }
        }
        Some(noise)
    }

    fn stale(&self, model: &Model, now: Time) -> Vec<Stale> {
        let mut stale = Vec::new();
        for (index, ((input, place), history)) in self.each(model).enumerate() {
            let silence = now.seconds_since(history.last);
            if let Some(timeout) = history.timeout(input).filter(|&timeout| timeout < silence) {
                let stated = input.deviations.as_ref().map(|deviations| deviations[place].powi(2));
                stale.push(Stale {
                    index,
                    since: history.last + Duration::from_secs_f64(timeout),
                    variance: stated
                        .unwrap_or_else(|| history.mean_square_from(self.values[index])),
                });
            }
        }
        stale
    }
}

impl History {
    /// Keeps the mean and variance by Welford's method.
    fn observe(&mut self, time: Time, value: f64) {
        let interval = time.seconds_since(self.last);
        match self.count {
            0 => {}
            _ if interval <= 0.0 => return,
            1..=INTERVALS_TO_LEARN => self.longest_interval = self.longest_interval.max(interval),
            _ if interval > self.longest_interval => {
                let most =
                    (INTERVAL_GROWTH * self.longest_interval).max(SHORTEST_TIMEOUT / TIMEOUT_RATIO);
                self.longest_interval = interval.min(most);
            }
            _ => self.longest_interval += INTERVAL_DECAY * (interval - self.longest_interval),
        }
        (self.last, self.count) = (time, self.count + 1);
        let (change, weight) = (value - self.mean, 1.0 / self.count as f64);
        self.mean += weight * change;
        self.variance += weight * (change * (value - self.mean) - self.variance);
    }

    /// Seconds after its last reading at which it counts as stopped, if that is known.
    fn timeout(&self, input: &Input) -> Option<f64> {
        let learnt = (TIMEOUT_RATIO * self.longest_interval).max(SHORTEST_TIMEOUT);
        let learnt = (self.count > INTERVALS_TO_LEARN).then_some(learnt);
        input.timeout.map(|timeout| timeout.as_secs_f64()).or(learnt)
    }

    /// E[(u − held)²], if u goes on as it has.
    fn mean_square_from(&self, held: f64) -> f64 {
        let square = self.variance + (held - self.mean).powi(2) + (STEADY_SHARE * held).powi(2);
        if square > 0.0 { square } else { 1.0 }
    }
}

stored_as!(struct HeldInputs => format1::HeldInputs { values, histories });
stored_as!(struct History => format1::InputHistory { last, count, longest_interval, mean, variance });

#[cfg(test)]
mod tests {
    use super::*;

    fn after(times: impl IntoIterator<Item = f64>) -> Option<f64> {
        let mut history =
            History { last: Time::ZERO, count: 0, longest_interval: 0.0, mean: 0.0, variance: 0.0 };
        times.into_iter().for_each(|time| history.observe(Time::from_seconds(time), 1.0));
        history.timeout(&Input::new("wheels", Vec::new()))
    }

    #[test]
    fn the_timeout_follows_the_rate_and_not_an_outage() {
        let steady = || (0..10).map(f64::from);
        assert_eq!((after(steady().take(5)), after(steady())), (None, Some(5.0)));
        assert_eq!(after(steady().chain([600.0])), Some(10.0));
        assert_eq!(after(steady().map(|time| 1e-6 * time)), Some(SHORTEST_TIMEOUT));
    }
}
