//! An allowance for what a fit without a truth leaves unknown.

use std::collections::BTreeSet;

use millman_estimation::{Allowance, ErrorKind, Model, Reading, Vector, kernels::residuals};

use super::{
    hypothesis::{Hypothesis, Parameter, Problem},
    selection::Choice,
};

/// The fewest whole degrees of freedom with which Student's t has a variance.
const LEAST_FREEDOM: f64 = 3.0;

impl Problem<'_> {
    /// `None` if the fit has neither offsets nor lags.
    ///
    /// The offsets' variance comes from only ν independent differences, so the error that they cause is
    /// Student's t, whose variance is ν/(ν − 2) times the filter's. A lag that is off by δ moves the
    /// estimate by δ·ẋ. If it is really two offsets, the truth is about halfway, and so δ is half of it.
    pub fn allowance(
        &self,
        choice: &Choice,
        model: &Model,
        readings: &[(usize, Reading)],
    ) -> Option<Allowance> {
        let hypothesis = &choice.hypothesis;
        let lags = choice.variances().filter(|(own, _)| matches!(own, Parameter::Lag(_)));
        let doubt =
            |own| if choice.may_be_offsets { (0.5 * hypothesis.values[&own]).powi(2) } else { 0.0 };
        let lag_variance = lags.map(|(own, variance)| variance + doubt(own)).reduce(f64::max);
        let has_states = model.error_states().len() > self.recording.model.error_states().len();
        if !has_states && lag_variance.is_none() {
            return None;
        }
        let (variances, speeds) = self.mean_squares(model, readings);
        let all_white =
            Hypothesis { white: (0..model.sensors().len()).collect(), ..hypothesis.clone() };
        let (without, _) = self.mean_squares(&self.realise(&all_white)?.0, readings);
        let excess = 2.0 / (self.freedom(hypothesis, model).max(LEAST_FREEDOM) - 2.0);
        let variance = |i: usize| {
            excess * (variances[i] - without[i]).max(0.0) + lag_variance.unwrap_or(0.0) * speeds[i]
        };
        Some(Allowance::new(1.0, (0..model.declared()).map(variance).collect()))
            .filter(|own| own.variance.is_in_range())
    }

    /// The medians over the readings of each state's variance, and the means of its squared rate.
    fn mean_squares(&self, model: &Model, readings: &[(usize, Reading)]) -> (Vector, Vector) {
        let (mut variances, mut speeds) =
            (vec![Vec::new(); model.declared()], Vector::zeros(model.declared()));
        for residual in residuals(model, readings, self.contamination) {
            let (rate, _) = model.rate(&residual.estimate.mean, residual.reading.time, &[]);
            for (i, all) in variances.iter_mut().enumerate() {
                all.push(residual.estimate.covariance[(i, i)]);
                speeds[i] += (rate[i] * rate[i] - speeds[i]) / all.len() as f64;
            }
        }
        (
            variances.into_iter().map(|all| crate::series::median(all).unwrap_or(0.0)).collect(),
            speeds,
        )
    }

    /// How many independent differences there are for each variance that was fitted. A wandering one is
    /// fresh after 2τ.
    fn freedom(&self, hypothesis: &Hypothesis, model: &Model) -> f64 {
        let has_offset = |sensor: usize| {
            !hypothesis.white.contains(&sensor)
                && model.sensors()[sensor].errors.keys().any(|&kind| kind != ErrorKind::Lag)
        };
        let subjects = BTreeSet::from_iter(self.channels.iter().map(|channel| channel.subject));
        let differences = |subject: usize| {
            let readers = self.channels.iter().filter(|channel| channel.subject == subject);
            readers
                .clone()
                .filter(|channel| has_offset(channel.sensor))
                .count()
                .min(readers.count().max(2) - 1)
        };
        let fitted =
            hypothesis.values.keys().filter(|own| matches!(own, Parameter::Variance(_))).count();
        let renewals = self
            .time_constant(hypothesis)
            .map_or(1.0, |own| (self.witnessed_span() / (2.0 * own)).max(1.0));
        subjects.into_iter().map(differences).sum::<usize>() as f64 * renewals
            / fitted.max(1) as f64
    }
}
