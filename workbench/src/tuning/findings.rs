//! What a fit says about each sensor, in numbers and in words.

use std::collections::BTreeMap;

use millman_estimation::{
    ErrorKind, ErrorState, Model, Reading, Target, Vector, kernels::residuals,
};
use millman_scenario::Scenario;

use super::{
    hypothesis::{Parameter, Problem},
    quantities::Channel,
    selection::Choice,
};
use crate::{
    figure::{plus_minus, short},
    series::mean,
};

/// How one sensor's error differs from that of the others, or from the truth.
#[derive(Clone, Debug)]
pub struct Difference {
    pub sensor: usize,
    pub kind: ErrorKind,
    pub component: usize,
    pub value: f64,
    /// Its standard error.
    pub deviation: f64,
    /// All that in a sentence.
    pub words: String,
}

/// One error less the mean of its peers', as a weighted sum of the filter's states and a known part.
struct Contrast<'a> {
    state: &'a ErrorState,
    peers: Vec<&'a Channel>,
    weights: Vector,
    known: f64,
    course: Course<'a>,
}

/// The values that a weighted sum of error states has taken.
#[derive(Default)]
struct Course<'a> {
    all: Vec<f64>,
    /// Each target's last mean and variance.
    last: BTreeMap<&'a Target, (f64, f64)>,
}

impl Problem<'_> {
    pub fn differences(
        &self,
        scenario: &Scenario,
        choice: &Choice,
        model: &Model,
        readings: &[(usize, Reading)],
    ) -> Vec<Difference> {
        let name = |sensor: usize| &model.sensors()[sensor].name;
        let mut differences = self.hidden_differences(scenario, model, readings, &[]);
        if !differences.is_empty() {
            // On a target that keeps its course, a lag looks like an offset, so the lags' errors are the offsets' too.
            let moved = choice.neighbours().into_iter().filter_map(|own| self.realise(&own));
            let mut doubts = vec![0.0; differences.len()];
            for others in moved
                .map(|(model, readings)| self.hidden_differences(scenario, &model, &readings, &[]))
            {
                let changes = differences
                    .iter()
                    .zip(others)
                    .map(|(own, other)| (own.value - other.value).powi(2));
                doubts.iter_mut().zip(changes).for_each(|(doubt, change)| *doubt += change);
            }
            differences = self.hidden_differences(scenario, model, readings, &doubts);
        }
        for (parameter, variance) in choice.variances() {
            let deviation = variance.sqrt();
            let size = |value: f64| plus_minus(Some(value.abs()), Some(deviation));
            match parameter {
                Parameter::Lag(sensor) => {
                    let lag = |sensor: usize| model.sensors()[sensor].known_lag().seconds();
                    let value = lag(sensor) - choice.quickest.map_or(0.0, lag);
                    let absolute = if self.truth.is_some() { "the truth" } else { "the inputs" };
                    let other = choice
                        .quickest
                        .map_or(absolute.into(), |other| format!("`{}`", name(other)));
                    let way = if value < 0.0 { "ahead of" } else { "behind" };
                    let doubt = if choice.may_be_offsets {
                        ", though on so steady a course that may as well be an offset"
                    } else {
                        ""
                    };
                    let words =
                        format!("`{}` is {} s {way} {other}{doubt}", name(sensor), size(value));
                    differences.push(Difference {
                        sensor,
                        kind: ErrorKind::Lag,
                        component: 0,
                        value,
                        deviation,
                        words,
                    });
                }
                Parameter::Mean(channel) => {
                    let Channel { sensor, component, .. } = self.channels[channel];
                    let value = model.sensors()[sensor]
                        .errors
                        .get(&ErrorKind::Offset)
                        .map_or(0.0, |own| own.mean[component]);
                    let words = format!(
                        "`{}` reads {} {} than the truth{}",
                        name(sensor),
                        size(value),
                        higher(value),
                        column(scenario, sensor, component)
                    );
                    differences.push(Difference {
                        sensor,
                        kind: ErrorKind::Offset,
                        component,
                        value,
                        deviation,
                        words,
                    });
                }
                _ => {}
            }
        }
        differences
    }

    /// Each error state, less the mean of those of the other sensors that read the same thing. Any
    /// `doubts` add to their variances.
    fn hidden_differences(
        &self,
        scenario: &Scenario,
        model: &Model,
        readings: &[(usize, Reading)],
        doubts: &[f64],
    ) -> Vec<Difference> {
        let states = model.error_states();
        let place = |channel: &Channel, kind| {
            states.iter().position(|own| {
                (own.sensor, own.component, own.kind) == (channel.sensor, channel.component, kind)
            })
        };
        let mut contrasts = Vec::new();
        for (channel, kind) in [ErrorKind::Offset, ErrorKind::Scale]
            .into_iter()
            .flat_map(|kind| self.channels.iter().map(move |own| (own, kind)))
        {
            let is_peer = |other: &&Channel| {
                other.subject == channel.subject
                    && other.sensor != channel.sensor
                    && self.truth.is_none()
            };
            let peers = Vec::from_iter(self.channels.iter().filter(is_peer));
            // Of two sensors, the second's sentence would only repeat the first's.
            let is_repeat = matches!(peers[..], [only] if only.sensor < channel.sensor && place(only, kind).is_some());
            let Some(own) = place(channel, kind).filter(|_| !is_repeat) else { continue };
            let mut weights = Vector::zeros(model.size() + states.len());
            weights[model.size() + own] = 1.0;
            for other in peers.iter().filter_map(|peer| place(peer, kind)) {
                weights[model.size() + other] = -1.0 / peers.len() as f64;
            }
            let known = |channel: &Channel| {
                model.sensors()[channel.sensor]
                    .errors
                    .get(&kind)
                    .map_or(0.0, |own| own.mean[channel.component])
            };
            let known = known(channel) - mean(peers.iter().map(|peer| known(peer))).unwrap_or(0.0);
            contrasts.push(Contrast {
                state: &states[own],
                peers,
                weights,
                known,
                course: Course::default(),
            });
        }
        for residual in
            residuals(model, readings, self.contamination).take_while(|_| !states.is_empty())
        {
            for Contrast { weights, known, course, .. } in
                contrasts.iter_mut().filter(|own| own.state.sensor == residual.innovation.sensor)
            {
                let weigh = |values: &Vector| {
                    values.iter().zip(weights.iter()).map(|(a, b)| a * b).sum::<f64>()
                };
                let value = weigh(&residual.estimate.mean) + *known;
                course.all.push(value);
                course.last.insert(
                    &residual.reading.target,
                    (value, weigh(&(&residual.estimate.covariance * &*weights))),
                );
            }
        }
        let difference = |(index, Contrast { state, peers, course, .. }): (usize, Contrast)| {
            let (sensor, kind, component) = (state.sensor, state.kind, state.component);
            let (name, column) =
                (&model.sensors()[sensor].name, column(scenario, sensor, component));
            let others = match peers[..] {
                [] if self.truth.is_some() => "the truth".into(),
                [] => "the others imply".into(),
                [only] => format!("`{}`", model.sensors()[only.sensor].name),
                _ => "the others".into(),
            };
            let value = mean(course.last.values().map(|(value, _)| *value))?;
            let deviation = (mean(course.last.values().map(|(_, variance)| variance.max(0.0)))?
                / course.last.len() as f64
                + doubts.get(index).unwrap_or(&0.0))
            .sqrt();
            let words = match state.time_constant {
                None if kind == ErrorKind::Scale => {
                    let size = plus_minus(Some(100.0 * value.abs()), Some(100.0 * deviation));
                    format!(
                        "`{name}` reads {size} % {} than {others}{column}",
                        if value < 0.0 { "less" } else { "more" }
                    )
                }
                None => format!(
                    "`{name}` reads {} {} than {others}{column}",
                    plus_minus(Some(value.abs()), Some(deviation)),
                    higher(value)
                ),
                Some(seconds) => {
                    let usual = mean(course.all.iter().copied())?;
                    let spread = mean(course.all.iter().map(|own| (own - usual).powi(2)))?.sqrt();
                    format!(
                        "`{name}` reads {} {} than {others}{column} on average, and that wanders by {} with a time constant of {} s",
                        short(usual.abs()),
                        higher(usual),
                        short(spread),
                        short(seconds)
                    )
                }
            };
            Some(Difference { sensor, kind, component, value, deviation, words })
        };
        contrasts.into_iter().enumerate().filter_map(difference).collect()
    }
}

fn higher(value: f64) -> &'static str {
    if value < 0.0 { "lower" } else { "higher" }
}

/// Such as " in `x`", unless the sensor has only one component.
pub(crate) fn column(scenario: &Scenario, sensor: usize, component: usize) -> String {
    match scenario.sources[sensor].log.columns.names() {
        _ if scenario.model.sensors()[sensor].size() == 1 => String::new(),
        Some(names) => format!(" in `{}`", names[component]),
        None => format!(" in its value {}", component + 1),
    }
}
