//! A model of the sensors' errors as a few numbers, and how likely the readings are under it.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
};

use millman_estimation::{
    ErrorKind, Innovation, Matrix, Model, Noise, Reading, Sensor, SlowError, Time, Vector,
    kernels::{NominalTrajectory, innovations_along, nominal_trajectory},
};

use super::{
    Progress,
    minimise::{Axis, Objective},
    noises::{MAX_LOG_FACTOR, NoiseKey, Owner},
    quantities::Channel,
};
use crate::{
    recording::Recording,
    series::{Series, mean},
};

/// The share of readings that may be outliers.
pub(super) const CONTAMINATION: f64 = 0.005;
/// The share at which only those beyond about 8σ are discounted.
const GROSS_CONTAMINATION: f64 = 1e-12;
/// The standard deviation of a weak prior on each logarithm, which holds one that the logs say nothing of.
const PRIOR_DEVIATION: f64 = 10.0;
/// The same for a lag, in intervals between readings.
const PRIOR_INTERVALS: f64 = 300.0;
/// The longest lag, as a share of the time for which two sensors read.
const LONGEST_LAG: f64 = 0.15;
/// An offset that forgets itself within fewer intervals than this is hardly more than noise.
const SHORTEST_WANDER: f64 = 2.0;
/// A sensor that smooths its own readings seems to have no white noise, and a filter that took them as exact
/// would be brittle. So it keeps this share of the variance by which its offset moves between readings.
const LEAST_NOISE_SHARE: f64 = 0.25;
/// Where the search for the variance of scale errors begins: at 1%.
const SCALE_VARIANCE: f64 = 1e-4;
/// The readings' costs are kept for at most so many runs of them.
const RUNS: usize = 4096;

/// One number that is fitted. All but lags and means are logarithms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Parameter {
    /// The factor on one variance of one noise.
    Noise(usize, usize),
    /// The seconds by which a sensor lags, beyond any lag that it declares.
    Lag(usize),
    /// The same for the mean offset of a channel.
    Mean(usize),
    /// The variance of the offsets of one quantity.
    Variance(usize),
    /// That of all offsets, if each is in one ratio to its channel's white noise.
    Ratio,
    /// That of all the offsets. Without it they are constant.
    TimeConstant,
    /// The variance of the scale errors.
    Scale,
}

#[derive(Clone, Default)]
pub(super) struct Hypothesis {
    pub values: BTreeMap<Parameter, f64>,
    /// The sensors that have no offset and no scale error, whatever the others have.
    pub white: BTreeSet<usize>,
    /// The negative log-posterior.
    pub cost: f64,
}

impl Hypothesis {
    /// With further parameters, which start at zero.
    pub fn with(&self, parameters: impl IntoIterator<Item = Parameter>) -> Self {
        let mut wider = self.clone();
        wider.values.extend(parameters.into_iter().map(|parameter| (parameter, 0.0)));
        wider
    }

    pub fn lag(&self, sensor: usize) -> f64 {
        self.values.get(&Parameter::Lag(sensor)).copied().unwrap_or(0.0)
    }

    /// Whether it has more than white noises.
    pub fn has_errors(&self) -> bool {
        self.values.keys().any(|own| !matches!(own, Parameter::Noise(..)))
    }

    pub fn has_offsets(&self) -> bool {
        self.values.keys().any(|own| matches!(own, Parameter::Variance(_) | Parameter::Ratio))
    }

    fn factor(&self, parameter: Parameter) -> Option<f64> {
        self.values.get(&parameter).map(|log| log.clamp(-MAX_LOG_FACTOR, MAX_LOG_FACTOR).exp())
    }
}

/// All that stays the same from one hypothesis to the next.
#[derive(Clone, Copy)]
pub(super) struct Problem<'a> {
    pub recording: &'a Recording,
    pub series: &'a [Series],
    pub noises: &'a [NoiseKey],
    pub channels: &'a [Channel],
    /// The sensor that is the truth, if one is.
    pub truth: Option<usize>,
    pub contamination: f64,
    /// The same for all hypotheses, so that their costs can be compared.
    pub nominal: &'a NominalTrajectory,
    pub progress: Progress<'a>,
    /// What is being fitted, in words.
    pub stage: &'a str,
}

impl<'a> Problem<'a> {
    pub fn at(self, stage: &'a str) -> Self {
        Self { stage, ..self }
    }

    /// The recording without the readings that the scenario's gates would reject under white noises.
    ///
    /// Finer models are fitted to that, and discount only the grossest of the rest. A filter takes all other
    /// large errors in full, so its model of them must cover those.
    pub fn without_outliers(&self, white: &Hypothesis) -> Recording {
        let mut recording = self.recording.clone();
        // White noises move no reading, so the innovations are in the recording's order.
        if let Some((model, readings)) = self.realise(white) {
            let is_rejected =
                |own: Innovation| own.outlier > 0.5 && model.sensors()[own.sensor].gate.is_some();
            let mut each = innovations_along(&model, &readings, CONTAMINATION, self.nominal);
            recording.readings.retain(|_| !each.next().flatten().is_some_and(is_rejected));
        }
        recording
    }

    /// The same on a recording [without outliers](Problem::without_outliers).
    pub fn on(self, recording: &'a Recording) -> Self {
        Self { recording, contamination: GROSS_CONTAMINATION, ..self }
    }

    /// Each noise that a hypothesis fits. The others stay as they are declared, with no floor.
    fn noises(&self, hypothesis: &Hypothesis) -> impl Iterator<Item = (&'a NoiseKey, Matrix)> {
        let is_fitted =
            |(index, _): &(usize, _)| hypothesis.values.contains_key(&Parameter::Noise(*index, 0));
        self.noises.iter().enumerate().filter(is_fitted).map(|(index, key)| {
            let log = |entry| {
                hypothesis.values.get(&Parameter::Noise(index, entry)).copied().unwrap_or(0.0)
            };
            (key, key.scaled(&Vec::from_iter((0..key.parameters()).map(log))))
        })
    }

    /// Whether an error of this kind may be given to a channel. One whose variance the scenario declares
    /// stays as it is, since it may stand for error that no likelihood can see.
    pub fn is_open(&self, channel: &Channel, kind: ErrorKind) -> bool {
        let declared = self.recording.model.sensors()[channel.sensor].errors.get(&kind);
        declared.is_none_or(SlowError::is_known)
            && Some(channel.sensor) != self.truth
            && !(kind == ErrorKind::Scale && channel.is_angle)
    }

    /// The seconds between the readings of the quickest sensor that has a channel.
    fn interval(&self) -> f64 {
        self.channels
            .iter()
            .filter_map(|channel| self.series[channel.sensor].interval)
            .reduce(f64::min)
            .unwrap_or(1.0)
    }

    /// The seconds for which the sensor that reads second longest does. Only then can an offset show.
    pub fn witnessed_span(&self) -> f64 {
        let span = |channel: &Channel| {
            let series = &self.series[channel.sensor];
            (
                channel.sensor,
                series.components[channel.component].count as f64 * series.interval.unwrap_or(0.0),
            )
        };
        let mut spans =
            Vec::from_iter(BTreeMap::from_iter(self.channels.iter().map(span)).into_values());
        spans.sort_by(|a, b| b.total_cmp(a));
        spans.get(1).copied().unwrap_or(self.recording.span())
    }

    /// The longest lag that is tried. A longer one could move a sensor clear of those that contradict it.
    pub fn longest_lag(&self) -> f64 {
        LONGEST_LAG * self.witnessed_span()
    }

    /// How much a channel changes from one reading to the next.
    fn step(&self, channel: &Channel) -> f64 {
        Some(self.series[channel.sensor].components[channel.component].size)
            .filter(|&size| size > 0.0)
            .unwrap_or(1.0)
    }

    pub fn time_constant(&self, hypothesis: &Hypothesis) -> Option<f64> {
        let middle = (self.interval() * self.recording.span()).sqrt();
        hypothesis
            .factor(Parameter::TimeConstant)
            .map(|factor| SHORTEST_WANDER * self.interval() + middle * factor)
    }

    /// Each channel's, where the hypothesis gives it one. They are in units of the quantity's mean square step.
    fn offset_variances(&self, hypothesis: &Hypothesis, sensors: &[Sensor]) -> Vec<Option<f64>> {
        let unit = |channel: &Channel| {
            let alike = self.channels.iter().filter(|other| other.quantity == channel.quantity);
            mean(alike.map(|other| self.step(other).powi(2))).unwrap_or(1.0)
        };
        let Some(level) = hypothesis.factor(Parameter::Ratio) else {
            let variance = |channel: &Channel| {
                Some(hypothesis.factor(Parameter::Variance(channel.quantity))? * unit(channel))
            };
            return self.channels.iter().map(variance).collect();
        };
        let noise = |&Channel { sensor, component, .. }: &Channel| {
            let declared = || Some(sensors[sensor].noise.covariance(0.0)?[(component, component)]);
            self.series[sensor].components[component]
                .own_noise
                .or_else(declared)
                .filter(|&noise| noise > 0.0)
        };
        // Over the noises' geometric mean, so that the level of the offsets can be searched apart from theirs.
        let open = self.channels.iter().filter(|channel| self.is_open(channel, ErrorKind::Offset));
        let usual = mean(open.filter_map(|channel| Some((noise(channel)? / unit(channel)).ln())))
            .unwrap_or(0.0)
            .exp();
        self.channels.iter().map(|channel| Some(level * noise(channel)? / usual)).collect()
    }

    fn add_errors(&self, hypothesis: &Hypothesis, sensors: &mut [Sensor]) {
        fn error(sensor: &mut Sensor, kind: ErrorKind) -> &mut SlowError {
            let zeros = Vector::zeros(if kind == ErrorKind::Lag { 1 } else { sensor.size() });
            sensor.errors.entry(kind).or_insert(SlowError::new(zeros.clone(), zeros))
        }
        let variances = self.offset_variances(hypothesis, sensors);
        for (index, channel) in self.channels.iter().enumerate() {
            let (sensor, k) = (&mut sensors[channel.sensor], channel.component);
            if let Some(shift) = hypothesis.values.get(&Parameter::Mean(index)) {
                error(sensor, ErrorKind::Offset).mean[k] += shift;
            }
            let may_have =
                |kind| self.is_open(channel, kind) && !hypothesis.white.contains(&channel.sensor);
            if let Some(variance) = variances[index].filter(|_| may_have(ErrorKind::Offset)) {
                let offset = error(sensor, ErrorKind::Offset);
                (offset.variance[k], offset.time_constant) =
                    (variance, self.time_constant(hypothesis));
            }
            if let Some(factor) =
                hypothesis.factor(Parameter::Scale).filter(|_| may_have(ErrorKind::Scale))
            {
                error(sensor, ErrorKind::Scale).variance[k] = SCALE_VARIANCE * factor;
            }
        }
        for (index, sensor) in
            sensors.iter_mut().enumerate().filter(|(index, _)| hypothesis.lag(*index) != 0.0)
        {
            error(sensor, ErrorKind::Lag).mean[0] += hypothesis.lag(index);
        }
    }

    fn keep_some_noise(&self, hypothesis: &Hypothesis, sensors: &mut [Sensor]) -> Option<()> {
        for (key, _) in self.noises(hypothesis).filter(|(key, _)| !key.floors.is_empty()) {
            let Owner::Sensor(index) = key.owner else { continue };
            let (sensor, interval) =
                (&mut sensors[index], self.series[index].interval.unwrap_or(0.0));
            let Some(SlowError { variance, time_constant: Some(seconds), .. }) =
                sensor.errors.get(&ErrorKind::Offset)
            else {
                continue;
            };
            let mut floors =
                variance.clone().scaled(-LEAST_NOISE_SHARE * (-2.0 * interval / seconds).exp_m1());
            if !key.is_list {
                let least = floors.iter().copied().fold(f64::MAX, f64::min);
                floors.fill(least);
            }
            let mut source = sensor.noise.source().at(0.0).into_owned();
            // A sum keeps the cost smooth, but a declared offset's noise has had its share already.
            let is_declared = self.recording.model.sensors()[index]
                .errors
                .get(&ErrorKind::Offset)
                .is_some_and(|own| !own.is_known());
            for (k, &floor) in floors.iter().enumerate() {
                source[(k, k)] =
                    if is_declared { source[(k, k)].max(floor) } else { source[(k, k)] + floor };
            }
            sensor.noise = Noise::new(key.gain.clone(), source.into())?;
        }
        Some(())
    }

    /// The model, and the readings with the lags off their times. `None` if it is no usable model.
    #[allow(clippy::type_complexity, reason = "it is a recording that borrows its readings")]
    pub fn realise(&self, hypothesis: &Hypothesis) -> Option<(Model, Cow<'a, [(usize, Reading)]>)> {
        let Recording { model, has_fixed_start, readings } = self.recording;
        let (mut dynamics, mut sensors) = (model.dynamics().clone(), model.sensors().to_vec());
        for (key, source) in self.noises(hypothesis) {
            let noise = || Noise::new(key.gain.clone(), source.clone().into());
            match key.owner {
                Owner::Dynamics => dynamics.noise = noise()?,
                Owner::Sensor(sensor) => sensors[sensor].noise = noise()?,
                Owner::Input(input) => dynamics.inputs[input].noise = source,
            }
        }
        self.add_errors(hypothesis, &mut sensors);
        self.keep_some_noise(hypothesis, &mut sensors)?;
        let lags = Vec::from_iter(
            (0..sensors.len()).map(|sensor| Time::from_seconds(hypothesis.lag(sensor))),
        );
        let (mut readings, mut start) = (Cow::Borrowed(&readings[..]), model.start());
        if lags.iter().any(|&lag| lag != Time::ZERO) {
            // Dropping a reading from before the start would make a lag seem likelier than it is.
            let earliest = if *has_fixed_start { start } else { Time::MIN };
            for (sensor, reading) in readings.to_mut() {
                reading.time = reading.time.minus(lags[*sensor]).max(earliest);
            }
            readings.to_mut().sort_by_key(|(_, reading)| reading.time);
            start = if *has_fixed_start { start } else { readings.first()?.1.time };
        }
        let (shared, estimator) = (model.shared_noises().to_vec(), model.estimator().clone());
        let model = Model::new(model.state().clone(), dynamics, sensors, shared, estimator).ok()?;
        Some((model.starting_at(start), readings))
    }

    fn axis(&self, parameter: Parameter) -> Axis {
        match parameter {
            Parameter::Lag(_) => Axis::Linear(self.interval()),
            Parameter::Mean(channel) => Axis::Linear(self.step(&self.channels[channel])),
            _ => Axis::Logarithm,
        }
    }

    /// Where to linearise, under hypotheses that are not far from this one.
    pub fn nominal_under(&self, hypothesis: &Hypothesis) -> NominalTrajectory {
        let find = |(model, readings): (Model, Cow<_>)| {
            nominal_trajectory(&model, &readings, self.contamination)
        };
        self.realise(hypothesis).map(find).unwrap_or_default()
    }

    /// One pass over the readings.
    pub fn cost(&self, hypothesis: &Hypothesis) -> f64 {
        self.terms(hypothesis).iter().sum()
    }

    /// The cost in parts: that of each run of readings, and then that of the parameters' prior.
    fn terms(&self, hypothesis: &Hypothesis) -> Vec<f64> {
        (self.progress)(self.stage);
        let penalty = |(parameter, value): (&Parameter, &f64)| match parameter {
            Parameter::Mean(_) => 0.0,
            Parameter::Lag(_) if value.abs() > self.longest_lag() => f64::INFINITY,
            Parameter::Lag(_) => 0.5 * (value / (PRIOR_INTERVALS * self.interval())).powi(2),
            _ => 0.5 * (value / PRIOR_DEVIATION).powi(2),
        };
        let Some((model, readings)) = self.realise(hypothesis) else { return vec![f64::INFINITY] };
        let (mut terms, length) = (Vec::new(), readings.len().div_ceil(RUNS));
        let mut each = innovations_along(&model, &readings, self.contamination, self.nominal)
            .map(|own| own.map_or(0.0, |own| own.log_likelihood));
        terms.extend(
            readings.chunks(length.max(1)).map(|run| -each.by_ref().take(run.len()).sum::<f64>()),
        );
        terms.push(hypothesis.values.iter().map(penalty).sum());
        terms
    }

    /// Calls `work` with the cost as a function of some parameters, and with their values.
    fn varying<T>(
        &self,
        from: &Hypothesis,
        free: &[Parameter],
        work: impl FnOnce(Objective, &[f64]) -> T,
    ) -> T {
        let terms = |values: &[f64]| {
            let mut hypothesis = from.clone();
            hypothesis.values.extend(free.iter().copied().zip(values.iter().copied()));
            self.terms(&hypothesis)
        };
        let axes = free.iter().map(|&parameter| self.axis(parameter)).collect();
        let family = |is_of: fn(&Parameter) -> bool| {
            Vec::from_iter((0..free.len()).filter(|&axis| is_of(&free[axis])))
        };
        let families = vec![
            family(|own| matches!(own, Parameter::Noise(..))),
            family(|own| matches!(own, Parameter::Lag(_))),
            family(|own| matches!(own, Parameter::Mean(_))),
            family(|own| {
                matches!(own, Parameter::Variance(_) | Parameter::Ratio | Parameter::TimeConstant)
            }),
        ];
        work(
            Objective { terms: &terms, axes, families },
            &Vec::from_iter(free.iter().map(|own| from.values[own])),
        )
    }

    /// The best values of some parameters. With `is_far`, they may be decades off.
    pub fn fit_only(
        &self,
        mut hypothesis: Hypothesis,
        free: &[Parameter],
        is_far: bool,
    ) -> Hypothesis {
        let values;
        (hypothesis.cost, values) =
            self.varying(&hypothesis, free, |objective, start| objective.minimum(start, is_far));
        hypothesis.values.extend(free.iter().copied().zip(values));
        hypothesis
    }

    /// The best values of all.
    pub fn fit(&self, hypothesis: Hypothesis, is_far: bool) -> Hypothesis {
        let free = Vec::from_iter(hypothesis.values.keys().copied());
        self.fit_only(hypothesis, &free, is_far)
    }

    /// Nearly the best values of all, which may be decades off.
    pub fn fit_roughly(&self, hypothesis: &Hypothesis) -> Hypothesis {
        let free = Vec::from_iter(hypothesis.values.keys().copied());
        let (cost, values) =
            self.varying(hypothesis, &free, |objective, start| objective.rough_minimum(start));
        Hypothesis {
            values: free.into_iter().zip(values).collect(),
            white: hypothesis.white.clone(),
            cost,
        }
    }

    /// That of the estimates of some parameters.
    pub fn covariance(&self, hypothesis: &Hypothesis, of: &[Parameter]) -> Matrix {
        self.varying(hypothesis, of, |objective, values| objective.covariance(values))
    }
}
