use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::{
    Detector, ErrorKind, Input, Linearization, Mapping, MatrixNoise, Model, Noise, Scale, SlowError,
};
use crate::{
    Context, Formula, Gaussian, Matrix, Observation, Reading, Scan, Skip, Time, Turn, Vector,
    angle::Angles, chi_square_quantile, limits, measurement::Measurement,
};

/// What one node reads: y = s·(h(x, t) + Σ εₖMₖx) + Cη + v.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sensor {
    /// What its node and its messages call it.
    pub name: String,
    /// h
    pub mapping: Mapping,
    /// v
    pub noise: Noise,
    /// The terms εₖMₖ.
    pub matrix_noise: Vec<MatrixNoise>,
    /// s
    pub scale: Option<Scale>,
    /// C, with one column per kept draw of the shared noises, newest first within each.
    pub shared: Option<Matrix>,
    /// Indices of the components that are angles, whose residual wraps at half a turn.
    pub angles: Vec<usize>,
    /// The unit of each of those that states one. The others are taken to be in radians.
    pub turns: BTreeMap<usize, Turn>,
    /// The share of good readings that pass the outlier test.
    pub gate: Option<f64>,
    /// How it is made linear, if it is not.
    pub linearization: Linearization,
    /// From this time on the sensor takes no part in fusion.
    pub retired: Option<Time>,
    /// Whether it is an outside tracker, whose readings are estimates of the whole state with
    /// errors of unknown correlation.
    pub outside: bool,
    /// The names of the values that come with each reading and are not measured. Its formulas'
    /// [given values](Context::given) are those of the dynamics' inputs, and then these.
    pub known: Vec<String>,
    /// Its offset, its scale error and its lag, where it has them.
    pub errors: BTreeMap<ErrorKind, SlowError>,
    /// How it detects targets, if it reports scans.
    pub detector: Option<Detector>,
    input: Option<usize>,
    /// Its own among the model's error states.
    pub(super) error_states: Range<usize>,
    /// The indices of the states that its formulas use, unless they are linear.
    pub(crate) nonlinear_in: Vec<usize>,
    /// The gate's threshold for each number of components, from none up.
    thresholds: Vec<f64>,
    /// Whether its constant matrix and noise, if it has them, are of usable size.
    is_in_range: bool,
}

impl Sensor {
    /// y = h(x, t) + v, with no gate.
    pub fn new(name: impl Into<String>, mapping: Mapping, noise: Noise) -> Self {
        Self {
            name: name.into(),
            mapping,
            noise,
            matrix_noise: Vec::new(),
            scale: None,
            shared: None,
            angles: Vec::new(),
            turns: BTreeMap::new(),
            gate: None,
            linearization: Linearization::default(),
            retired: None,
            outside: false,
            known: Vec::new(),
            errors: BTreeMap::new(),
            detector: None,
            input: None,
            error_states: 0..0,
            nonlinear_in: Vec::new(),
            thresholds: Vec::new(),
            is_in_range: false,
        }
    }

    /// The node of an input, which reads nothing of the state.
    pub(super) fn of_input(index: usize, input: &Input, states: usize) -> Self {
        let size = input.values.len();
        let nothing = Mapping::matrix(Matrix::zeros(size, states));
        Self {
            input: Some(index),
            ..Self::new(&input.name, nothing, Matrix::zeros(size, size).into())
        }
    }

    /// If it is an input's node: the index of that input in the dynamics.
    pub fn input(&self) -> Option<usize> {
        self.input
    }

    /// The number of components in a reading.
    pub fn size(&self) -> usize {
        self.mapping.outputs()
    }

    /// Whether it has left the scenario by this time.
    pub fn is_retired_at(&self, time: Time) -> bool {
        self.retired.is_some_and(|retired| retired <= time)
    }

    /// Brings the angles of a reading's values to within half a turn of zero.
    pub fn wrap(&self, values: &mut [f64]) {
        self.angle_units().wrap(values);
    }

    /// Whether a reading has an angle of well over a turn, whose unit is only taken to be radians.
    #[inline]
    pub fn is_beyond_radians(&self, reading: &Reading) -> bool {
        const LARGEST: f64 = 7.0;
        self.angles.iter().any(|angle| {
            let value = reading.values.get(*angle).filter(|_| reading.has(*angle));
            value.is_some_and(|value| value.abs() > LARGEST) && !self.turns.contains_key(angle)
        })
    }

    pub(crate) fn angle_units(&self) -> Angles<'_> {
        Angles(&self.angles, &self.turns)
    }

    pub(crate) fn is_random(&self) -> bool {
        self.scale.is_some() || !self.matrix_noise.is_empty()
    }

    pub(super) fn prepare(&mut self) {
        self.is_in_range = self
            .mapping
            .constant_matrix()
            .into_iter()
            .chain(&self.noise.constant)
            .all(Matrix::is_in_range);
        let formulas = self.mapping.as_formulas().filter(|_| !self.mapping.is_linear());
        let used: BTreeSet<_> =
            formulas.into_iter().flatten().flat_map(Formula::variables).collect();
        self.nonlinear_in = used.into_iter().collect();
        self.gate = self.gate.or(self.detector.as_ref().map(|_| Detector::GATE));
        let sizes = 0..=self.size();
        self.thresholds =
            self.gate.map_or(Vec::new(), |p| sizes.map(|m| chi_square_quantile(p, m)).collect());
    }

    /// The largest normalised innovation squared of a whole reading that passes the gate.
    pub(crate) fn threshold(&self) -> f64 {
        self.thresholds.last().copied().unwrap_or(f64::INFINITY)
    }

    /// Whether a reading with this normalised innovation squared passes the gate.
    pub(crate) fn passes(&self, reading: &Reading, nis: f64) -> bool {
        self.thresholds.get(reading.degrees()).is_none_or(|&threshold| nis <= threshold)
    }

    #[inline(always)]
    pub(crate) fn check_values(&self, reading: &Reading) -> Result<(), Skip> {
        let is_variance = |value: &f64| (0.0..=limits::INPUT_MAGNITUDE).contains(value);
        let are_variances = |own: &Vector| own.len() == self.size() && own.iter().all(is_variance);
        self.check_numbers(&reading.values, reading.covariance.as_deref())?;
        if reading.degrees() == 0 {
            Err(Skip::NotFinite)
        } else if !reading.variances.as_deref().is_none_or(are_variances) {
            Err(Skip::BadVariance)
        } else if reading.variances.is_some() && reading.covariance.is_some() {
            Err(Skip::BadCovariance)
        } else {
            Ok(())
        }
    }

    fn check_scan(&self, reading: &Reading, scan: &Scan) -> Result<(), Skip> {
        if !reading.values.is_empty() || reading.missing != 0 || reading.has_own_noise() {
            return Err(Skip::WrongSize);
        }
        if scan.is_past_limit() {
            return Err(Skip::TooManyDetections);
        }
        scan.detections
            .iter()
            .try_for_each(|own| self.check_numbers(&own.values, own.covariance.as_deref()))
    }

    #[inline]
    fn check_numbers(&self, values: &[f64], covariance: Option<&Matrix>) -> Result<(), Skip> {
        let is_covariance = |own: &Matrix| {
            own.rows() == self.size()
                && own.largest() <= limits::INPUT_MAGNITUDE
                && own.check_covariance().is_ok()
        };
        if values.len() != self.size() {
            Err(Skip::WrongSize)
        } else if !values.iter().all(|value| value.abs() <= limits::INPUT_MAGNITUDE) {
            Err(Skip::NotFinite)
        } else if !covariance.is_none_or(is_covariance) {
            Err(Skip::BadCovariance)
        } else {
            Ok(())
        }
    }
}

impl Model {
    /// Refuses a reading that no filter of this sensor could use.
    #[inline]
    pub fn check_reading(&self, sensor: usize, reading: &Reading) -> Result<(), Skip> {
        let known = reading.known_values();
        match (&reading.scan, &self.sensors[sensor].detector) {
            (None, None) => self.sensors[sensor].check_values(reading)?,
            (None, Some(_)) => return Err(Skip::NotAScan),
            (Some(_), None) => return Err(Skip::UnexpectedScan),
            (Some(scan), Some(_)) => self.sensors[sensor].check_scan(reading, scan)?,
        }
        if known.len() != self.sensors[sensor].known.len()
            || !known.iter().all(|v| v.abs() <= limits::INPUT_MAGNITUDE)
        {
            Err(Skip::BadKnown)
        } else if reading.time < self.start {
            Err(Skip::BeforeStart)
        } else if !self.is_on_step(reading.time) {
            Err(Skip::BetweenSteps)
        } else if reading.target.is_unnamed() == self.targets().is_some() {
            Err(if self.targets().is_some() { Skip::NoTarget } else { Skip::UnexpectedTarget })
        } else {
            Ok(())
        }
    }

    /// H and R, if the reading is just Hx + v with the two as they are declared, for a filter of this size.
    #[inline]
    pub(crate) fn constant_linear(
        &self,
        sensor: usize,
        reading: &Reading,
        size: usize,
    ) -> Option<(&Matrix, &Matrix)> {
        let sensor = &self.sensors[sensor];
        let is_simple = reading.missing == 0
            && !reading.has_own_noise()
            && size == self.declared()
            && sensor.errors.is_empty()
            && sensor.angles.is_empty()
            && !sensor.is_random()
            && !sensor.outside
            && sensor.input.is_none();
        sensor
            .mapping
            .constant_matrix()
            .zip(sensor.noise.constant.as_ref())
            .filter(|_| is_simple && sensor.is_in_range)
    }

    /// The given values of a sensor's formulas.
    #[inline]
    pub(crate) fn given(&self, inputs: &[f64], reading: &Reading) -> Vector {
        if inputs.is_empty() && reading.known.is_none() {
            return Vector::default();
        }
        let inputs = inputs.iter().take(self.dynamics.input_size());
        inputs.chain(reading.known_values()).copied().collect()
    }

    /// [`Measurement::observe`], for a model without inputs.
    pub(crate) fn observe(
        &self,
        sensor: usize,
        reading: &Reading,
        around: &Gaussian,
        prior: &Gaussian,
    ) -> Option<Observation> {
        Measurement { model: self, sensor, reading, prior, inputs: &[] }.observe(around)
    }

    /// Makes a reading linear about `around`, or gives `None` where the sensor is undefined. An
    /// outside tracker always is, since its errors are not white, and so is an input.
    ///
    /// A random matrix is its mean plus a white noise. With D = E[xxᵀ] from `prior`, that adds
    /// var(s)·E[hhᵀ] + E[s²]·Σ σₖ²MₖDMₖᵀ to R.
    pub(crate) fn linearize(
        &self,
        &Measurement { sensor, reading, prior, inputs, .. }: &Measurement,
        around: &Gaussian,
        method: Linearization,
    ) -> Option<Observation> {
        if let Some((matrix, noise)) = self.constant_linear(sensor, reading, around.mean.len()) {
            let residual = &reading.values - &(matrix * &around.mean);
            let is_in_range = residual.is_in_range() && around.mean.is_in_range();
            return is_in_range.then(|| Observation {
                point: around.mean.clone(),
                residual,
                matrix: matrix.clone(),
                noise: noise.clone(),
            });
        }
        let index = sensor;
        let (sensor, states, time) =
            (&self.sensors[sensor], self.declared(), self.elapsed(reading.time));
        if sensor.outside || sensor.input.is_some() {
            return None;
        }
        let given = self.given(inputs, reading);
        let context = Context::new(&around.mean[..states], time).with_given(&given);
        let linearized = sensor.mapping.linearize(method, context, around, sensor.angle_units());
        let (mut expected, mut matrix) = (linearized.value, linearized.jacobian);
        let mut noise = match reading.own_noise() {
            Some(own) => own,
            None => sensor.noise.covariance(time)?.into_owned(),
        };
        let mut linearization_error = linearized.linearization_error;
        if sensor.is_random() {
            let prior = prior.leading(states);
            let (mean, variance) =
                sensor.scale.as_ref().map_or((1.0, 0.0), |s| (s.mean(), s.variance()));
            let signal = Gaussian {
                mean: &matrix * &(&prior.mean - &Vector::from(&around.mean[..states])) + &expected,
                covariance: matrix.sandwich(&prior.covariance),
            };
            noise.add_scaled(variance, &signal.second_moment());
            let mut terms =
                linearization_error.unwrap_or_else(|| Matrix::zeros(sensor.size(), sensor.size()));
            MatrixNoise::add_to(&mut terms, &sensor.matrix_noise, &prior.second_moment(), time)?;
            linearization_error = Some(terms.scaled(variance + mean * mean));
            (expected, matrix) = (expected.scaled(mean), matrix.scaled(mean));
        }
        let mut noise = linearization_error
            .iter()
            .fold(noise, |noise, linearization_error| noise + linearization_error);
        let mut matrix = matrix.resized(sensor.size(), around.mean.len());
        if !sensor.errors.is_empty() {
            self.add_errors(
                (index, reading.time, inputs),
                around,
                (&mut expected, &mut matrix, &mut noise),
            );
        }
        if let Some(shared) = &sensor.shared {
            matrix.set_block((0, states), shared);
            expected = shared * &Vector::from(&around.mean[states..self.size()]) + &expected;
        }
        let mut residual = &reading.values - &expected;
        sensor.wrap(&mut residual);
        // A component with no signal and no noise drops out of every solve.
        for absent in (0..sensor.size()).filter(|&component| !reading.has(component)) {
            residual[absent] = 0.0;
            matrix.row_mut(absent).fill(0.0);
            (0..sensor.size())
                .for_each(|other| (noise[(absent, other)], noise[(other, absent)]) = (0.0, 0.0));
        }
        Some(Observation { point: around.mean.clone(), residual, matrix, noise })
            .filter(Observation::is_in_range)
    }
}
