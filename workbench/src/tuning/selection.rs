//! Choosing among models of the sensors' errors by the evidence.
//!
//! Maximum likelihood with a free offset for each sensor gives all the disagreement to one of them, and
//! believes the other. So the sensors share what describes their offsets.

use std::collections::BTreeSet;

use millman_estimation::{Cholesky, ErrorKind, Matrix, chi_square_quantile};
use rayon::prelude::*;

use super::{
    hypothesis::{Hypothesis, Parameter, Problem},
    quantities::largest_linked_set,
};
use crate::series::mean;

/// The share of white sensors that each test leaves white. There are five tests.
const CONFIDENCE: f64 = 0.995;
/// The same for a first look at lags, and for lags beside offsets that wander. Those blur a lag, and to
/// leave it out is then no safer than to keep it.
const WEAK_CONFIDENCE: f64 = 0.95;
/// New parameters that gain less than this by themselves are not worth fitting the others again.
const PROMISING_GAIN: f64 = 1.0;
/// Lags are fitted for at most so many sensors, since the work grows with the square of their number.
const LAGGING_SENSORS: usize = 16;

/// The model that the evidence chose.
pub(super) struct Choice {
    pub hypothesis: Hypothesis,
    /// Its lags and its means,
    pub located: Vec<Parameter>,
    /// and the covariance of their estimates.
    pub covariance: Matrix,
    /// The sensor that the lags count from, unless they are absolute.
    pub quickest: Option<usize>,
    /// Whether constant offsets would explain the readings as well as its lags do.
    pub may_be_offsets: bool,
}

impl From<Hypothesis> for Choice {
    fn from(hypothesis: Hypothesis) -> Self {
        Self {
            hypothesis,
            located: Vec::new(),
            covariance: Matrix::default(),
            quickest: None,
            may_be_offsets: false,
        }
    }
}

impl Choice {
    pub fn variances(&self) -> impl Iterator<Item = (Parameter, f64)> {
        self.located.iter().enumerate().map(|(index, &own)| (own, self.covariance[(index, index)]))
    }

    /// The hypothesis moved by one standard error along each axis of that covariance.
    pub fn neighbours(&self) -> Vec<Hypothesis> {
        let factor = Cholesky::semidefinite(&self.covariance);
        let along = |axis: usize| {
            let mut moved = self.hypothesis.clone();
            for (row, parameter) in self.located.iter().enumerate() {
                *moved.values.entry(*parameter).or_default() += factor.lower()[(row, axis)];
            }
            moved
        };
        (0..self.located.len()).map(along).collect()
    }
}

/// The gain in log-likelihood that so many needless parameters stay below.
pub(super) fn margin(parameters: usize) -> f64 {
    0.5 * chi_square_quantile(CONFIDENCE, parameters)
}

/// Its cost, and what the parameters that it has beyond those of `base` must earn.
fn score(hypothesis: &Hypothesis, base: &Hypothesis) -> f64 {
    let extra = hypothesis.values.len() - base.values.len();
    hypothesis.cost + if extra > 0 { margin(extra) } else { 0.0 }
}

impl Problem<'_> {
    /// `white` has the best noises for sensors with no other errors.
    pub fn choose(&self, white: Hypothesis) -> Choice {
        let (lags, reference) = self.possible_lags();
        if self.channels.is_empty() && lags.is_empty() {
            return white.into();
        }
        let plain = self.at("lags").fit(white.clone(), false);
        let is_evident = self.at("lags").can_show(&plain, &lags);
        let mut choice = self.choose_with(&plain, if is_evident { &lags } else { &[] }, reference);
        // Sensors that are rough enough to wander mostly lag too, and the allowance then covers the doubt.
        if !is_evident && !lags.is_empty() && self.time_constant(&choice.hypothesis).is_some() {
            let lagging = self.choose_with(&plain, &lags, reference);
            if lagging.hypothesis.cost < choice.hypothesis.cost
                && !self.is_at_limit(&lagging.hypothesis)
            {
                choice = Choice { may_be_offsets: true, ..lagging };
            }
        }
        if choice.hypothesis.has_errors() { choice } else { white.into() }
    }

    fn choose_with(
        &self,
        plain: &Hypothesis,
        lags: &[Parameter],
        reference: Option<usize>,
    ) -> Choice {
        let means = (0..self.channels.len()).filter(|&index| {
            self.truth.is_some() && self.is_open(&self.channels[index], ErrorKind::Offset)
        });
        let located = Vec::from_iter(lags.iter().copied().chain(means.map(Parameter::Mean)));
        let base = self.at("lags").extend(plain, &located);
        // An offset that wanders can pass for a scale error, so that is tried both beside it and in its place.
        let offsets = self.at("offsets").with_offsets(&base).into_iter();
        let scaled = offsets.map(|own| self.at("scale errors").with_scale_errors(own, &base));
        let mut best =
            scaled.min_by(|a, b| score(a, &base).total_cmp(&score(b, &base))).unwrap_or(base);
        if best.has_offsets() || best.values.contains_key(&Parameter::Scale) {
            best = self.at("offsets").with_white_sensors(best);
        }
        self.at("uncertainties").with_evident(best, &located, reference)
    }

    /// Fits new parameters, and then all of them if that is promising.
    fn extend(&self, from: &Hypothesis, new: &[Parameter]) -> Hypothesis {
        if new.is_empty() {
            return from.clone();
        }
        let wider = self.fit_only(from.with(new.iter().copied()), new, true);
        if wider.cost < from.cost - PROMISING_GAIN { self.fit(wider, false) } else { wider }
    }

    /// The lags to fit, and the sensor whose lag is held at zero if nothing else keeps the time.
    fn possible_lags(&self) -> (Vec<Parameter>, Option<usize>) {
        let model = &self.recording.model;
        let is_sensed = |&sensor: &usize| {
            let own = &model.sensors()[sensor];
            own.input().is_none() && !own.outside && self.series[sensor].interval.is_some()
        };
        let mut sensors: BTreeSet<_> = match model.has_inputs() {
            true => (0..model.sensors().len()).filter(is_sensed).collect(),
            false if self.truth.is_some() => {
                self.channels.iter().map(|channel| channel.sensor).collect()
            }
            false => largest_linked_set(self.channels),
        };
        let reference =
            if self.truth.is_some() || model.has_inputs() { None } else { sensors.pop_first() };
        let is_possible = model.dynamics().step.is_none() && sensors.len() < LAGGING_SENSORS;
        let lags = sensors.into_iter().filter(|&sensor| is_possible && Some(sensor) != self.truth);
        (lags.map(Parameter::Lag).collect(), reference)
    }

    /// The variance of each quantity whose sensors may have offsets.
    fn offset_variances_to_fit(&self) -> Vec<Parameter> {
        let open = self.channels.iter().filter(|channel| self.is_open(channel, ErrorKind::Offset));
        Vec::from_iter(BTreeSet::from_iter(
            open.map(|channel| Parameter::Variance(channel.quantity)),
        ))
    }

    fn is_at_limit(&self, hypothesis: &Hypothesis) -> bool {
        (0..self.series.len()).any(|sensor| hypothesis.lag(sensor).abs() > 0.8 * self.longest_lag())
    }

    /// Whether lags explain anything that constant offsets cannot. On a steady trend the two look alike, and
    /// a lag would then claim to know which sensor is right.
    fn can_show(&self, white: &Hypothesis, lags: &[Parameter]) -> bool {
        if lags.is_empty() {
            return false;
        }
        let offsets = self.extend(white, &self.offset_variances_to_fit());
        let lagging = self.fit_only(offsets.with(lags.iter().copied()), lags, true);
        !self.is_at_limit(&lagging)
            && lagging.cost + 0.5 * chi_square_quantile(WEAK_CONFIDENCE, lags.len()) < offsets.cost
    }

    /// The better of no offsets and constant ones, and then the best that wander if those are better still.
    fn with_offsets(&self, base: &Hypothesis) -> Vec<Hypothesis> {
        let variances = self.offset_variances_to_fit();
        if variances.is_empty() {
            return vec![base.clone()];
        }
        let score = |own: &Hypothesis| score(own, base);
        // With a truth, the means are the constant offsets.
        let constant = self.truth.is_none().then(|| self.with_constant_offsets(base, &variances));
        let steady = constant.filter(|own| score(own) < score(base)).unwrap_or(base.clone());
        let new = variances
            .iter()
            .copied()
            .chain([Parameter::TimeConstant])
            .filter(|own| !steady.values.contains_key(own));
        let alike = self.extend(&steady, &Vec::from_iter(new));
        if alike.cost > steady.cost - PROMISING_GAIN {
            return vec![steady];
        }
        let mut in_ratio = alike.clone();
        let level = mean(variances.iter().filter_map(|own| in_ratio.values.remove(own)));
        in_ratio.values.insert(Parameter::Ratio, level.unwrap_or(0.0));
        let in_ratio = self.fit(in_ratio, false);
        // A sensor that scatters more is likely to wander more too, unless the readings clearly say otherwise.
        let wandering = if score(&alike) + margin(1) < score(&in_ratio) { alike } else { in_ratio };
        if score(&wandering) < score(&steady) { vec![steady, wandering] } else { vec![steady] }
    }

    /// On a target that keeps its course, lags may have taken the place of offsets, so it also starts from none.
    fn with_constant_offsets(&self, base: &Hypothesis, variances: &[Parameter]) -> Hypothesis {
        let beside = self.extend(base, variances);
        let lags = Vec::from_iter(
            base.values.keys().copied().filter(|own| matches!(own, Parameter::Lag(_))),
        );
        let instead =
            self.fit_only(base.with(lags.iter().chain(variances).copied()), variances, true);
        if lags.is_empty()
            || instead.cost > self.cost(&base.with(lags)) - margin(variances.len())
            || beside.cost < base.cost - margin(variances.len())
        {
            return beside;
        }
        let instead = self.fit(instead, false);
        if instead.cost < beside.cost { instead } else { beside }
    }

    /// Adds scale errors if they stand out by themselves, and then drops any offsets that only stood in for them.
    fn with_scale_errors(&self, best: Hypothesis, base: &Hypothesis) -> Hypothesis {
        if !self.channels.iter().any(|channel| self.is_open(channel, ErrorKind::Scale)) {
            return best;
        }
        let scaled = self.fit_only(best.with([Parameter::Scale]), &[Parameter::Scale], true);
        if scaled.cost + margin(1) >= best.cost {
            return best;
        }
        let (both, mut alone) = (self.fit(scaled, false), base.clone());
        if !both.has_offsets() {
            return both;
        }
        alone.values = both.values.clone();
        alone.values.retain(|own, _| *own == Parameter::Scale || base.values.contains_key(own));
        let alone = self.fit(alone, true);
        let is_needed = both.cost + margin(both.values.len() - alone.values.len()) < alone.cost;
        if is_needed || alone.cost + margin(1) >= best.cost { both } else { alone }
    }

    /// Takes the errors off the sensors that are better without. It takes two other sensors to tell that.
    ///
    /// Constant offsets can be equal by chance, and to believe such sensors would be grossly overconfident. So
    /// there the white ones must be a majority.
    fn with_white_sensors(&self, all: Hypothesis) -> Hypothesis {
        let sensors = BTreeSet::from_iter(self.channels.iter().map(|channel| channel.sensor));
        let is_spread = |own: &&Parameter| {
            matches!(own, Parameter::Variance(_) | Parameter::Ratio | Parameter::Scale)
        };
        let spreads = Vec::from_iter(all.values.keys().filter(is_spread).copied());
        let mut left =
            Vec::from_iter(sensors.iter().copied().filter(|&sensor| Some(sensor) != self.truth));
        let is_constant = !all.values.contains_key(&Parameter::TimeConstant);
        let (mut best, mut last) = (all.clone(), all);
        while sensors.len() > 2 && left.len() > 1 {
            let whiten = |&sensor: &usize| {
                let mut hypothesis = last.clone();
                hypothesis.white.insert(sensor);
                Hypothesis { cost: self.cost(&hypothesis), ..hypothesis }
            };
            let Some(next) = left.par_iter().map(whiten).min_by(|a, b| a.cost.total_cmp(&b.cost))
            else {
                break;
            };
            left.retain(|sensor| !next.white.contains(sensor));
            last = self.fit_only(next, &spreads, false);
            let least =
                if best.white.is_empty() { margin(1) + (sensors.len() as f64).ln() } else { 0.0 };
            if last.cost + least < best.cost
                && (!is_constant || 2 * last.white.len() > sensors.len())
            {
                best = last.clone();
            } else if last.cost > best.cost + margin(sensors.len()) {
                break;
            }
        }
        if best.white.is_empty() { best } else { self.fit(best, false) }
    }

    /// Keeps the lags and the means that stand out from their standard errors.
    fn with_evident(
        &self,
        mut hypothesis: Hypothesis,
        located: &[Parameter],
        reference: Option<usize>,
    ) -> Choice {
        if located.is_empty() {
            return hypothesis.into();
        }
        let covariance = self.covariance(&hypothesis, located);
        let entry = |a, b| {
            let place = |parameter| located.iter().position(|&own| own == parameter);
            place(a).zip(place(b)).map_or(0.0, |pair| covariance[pair])
        };
        let lagging = located
            .iter()
            .filter_map(|own| if let Parameter::Lag(sensor) = own { Some(*sensor) } else { None });
        let quickest = reference.and_then(|first| {
            lagging.chain([first]).min_by(|a, b| hypothesis.lag(*a).total_cmp(&hypothesis.lag(*b)))
        });
        let all = Vec::from_iter(located.iter().copied().chain(reference.map(Parameter::Lag)));
        let tests = if reference.is_some() { located.len() * all.len() / 2 } else { located.len() };

        let doubt = 1.0
            - if self.time_constant(&hypothesis).is_some() { WEAK_CONFIDENCE } else { CONFIDENCE };
        let threshold = chi_square_quantile(1.0 - doubt / tests as f64, 1);

        let least = quickest.map_or(0.0, |sensor| hypothesis.lag(sensor));
        let (origin, mut doubtful) = (quickest.map(Parameter::Lag), Vec::new());
        for &own in &all {
            let value = hypothesis.values.remove(&own).unwrap_or(0.0) - least;
            let variance = entry(own, own)
                + origin.map_or(0.0, |origin| entry(origin, origin) - 2.0 * entry(own, origin));
            if Some(own) != origin {
                hypothesis.values.insert(own, value);
                doubtful.extend((value * value <= threshold * variance).then_some(own));
            }
        }
        // A rough cost can spoil a standard error, so the likelihood must agree that they are needless.
        let means = Vec::from_iter(
            doubtful.iter().copied().filter(|own| matches!(own, Parameter::Mean(_))),
        );
        let without = |dropped: Vec<Parameter>| {
            let mut fewer = hypothesis.clone();
            fewer.values.retain(|own, _| !dropped.contains(own));
            let fewer = self.fit(fewer, false);
            (fewer.cost < hypothesis.cost + 0.5 * threshold * dropped.len() as f64).then_some(fewer)
        };
        let fewer = [doubtful, means].into_iter().filter(|own| !own.is_empty()).find_map(without);
        let hypothesis = fewer.unwrap_or(hypothesis);
        let kept =
            Vec::from_iter(all.into_iter().filter(|own| hypothesis.values.contains_key(own)));
        Choice {
            covariance: self.covariance(&hypothesis, &kept),
            hypothesis,
            located: kept,
            quickest,
            may_be_offsets: false,
        }
    }
}
