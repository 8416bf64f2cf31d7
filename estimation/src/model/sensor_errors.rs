//! A sensor's errors that are not white: its offset, its scale error and its lag.
//!
//! The part of each that is not known is an *error state*, with a mean of zero. The centralized filter
//! keeps those of all sensors after the model's own states, and a local filter keeps its sensor's.

use std::{borrow::Cow, ops::Range};

use super::{Model, Sensor};
use crate::{
    Context, CostValue, Gaussian, Matrix, Observation, Time, Transition, Vector, algebra::dot,
    limits, wander::Wander,
};

/// An error that is constant, or that wanders about its mean.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SlowError {
    /// One per component of the reading. A lag has only one.
    pub mean: Vector,
    /// The same for its variance about that mean, which is zero where it is known.
    pub variance: Vector,
    /// The seconds in which it forgets its value by a factor of e. `None` if it is constant.
    pub time_constant: Option<f64>,
}

impl SlowError {
    /// A constant error.
    pub fn new(mean: Vector, variance: Vector) -> Self {
        Self { mean, variance, time_constant: None }
    }

    /// Whether it needs no state.
    pub fn is_known(&self) -> bool {
        self.variance.iter().all(|&variance| variance == 0.0)
    }
}

/// The terms of y(t) = (1 + s)·h(x(t − ℓ)) + b + v.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum ErrorKind {
    /// b, in the reading's units.
    Offset,
    /// s, so that 0.02 reads 2% too much.
    Scale,
    /// ℓ, in seconds. Its mean must be [taken off](Sensor::known_lag) a reading's time before a filter
    /// gets it. The rest is taken to first order.
    Lag,
}

impl ErrorKind {
    /// Its key in a scenario.
    pub fn key(self) -> &'static str {
        match self {
            Self::Offset => "offset",
            Self::Scale => "scale_error",
            Self::Lag => "lag",
        }
    }
}

/// One number among the sensors' errors that has to be estimated.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ErrorState {
    /// Such as `radar_offset_2` or `radar_lag`. Components count from one, and only if there are several.
    pub name: String,
    /// The index of its sensor.
    pub sensor: usize,
    /// What it does to the readings.
    pub kind: ErrorKind,
    /// The component of the reading that it acts on. It is zero for a lag.
    pub component: usize,
    /// Its declared mean.
    pub mean: f64,
    /// Its declared variance.
    pub variance: f64,
    /// `None` if it is constant.
    pub time_constant: Option<f64>,
}

/// The error states of all sensors, in the sensors' order.
#[derive(Clone, Debug, Default)]
pub(super) struct ErrorStates {
    states: Vec<ErrorState>,
    /// How each moves.
    wanders: Vec<Wander>,
}

impl ErrorStates {
    /// Also tells each sensor which are its own.
    pub fn of(sensors: &mut [Sensor]) -> Self {
        let mut states = Vec::new();
        for (index, sensor) in sensors.iter_mut().enumerate() {
            let first = states.len();
            for (&kind, error) in &sensor.errors {
                for (component, &variance) in
                    error.variance.iter().enumerate().filter(|(_, own)| **own > 0.0)
                {
                    let suffix = if error.mean.len() > 1 {
                        format!("_{}", component + 1)
                    } else {
                        String::new()
                    };
                    states.push(ErrorState {
                        name: format!("{}_{}{suffix}", sensor.name, kind.key()),
                        sensor: index,
                        kind,
                        component,
                        mean: error.mean[component],
                        variance,
                        time_constant: error.time_constant,
                    });
                }
            }
            sensor.error_states = first..states.len();
        }
        let wander = |state: &ErrorState| Wander {
            variance: state.variance,
            rate: state.time_constant.map_or(0.0, f64::recip),
        };
        Self { wanders: states.iter().map(wander).collect(), states }
    }
}

impl Sensor {
    /// What an error of linearisation is measured against, given a component's variance without it. An offset
    /// that wanders takes such an error up as it does any other that changes slowly.
    pub(crate) fn tolerance(&self, component: usize, variance: f64) -> f64 {
        let wandering =
            self.errors.get(&ErrorKind::Offset).filter(|offset| offset.time_constant.is_some());
        variance + wandering.map_or(0.0, |offset| offset.variance[component])
    }

    /// How much later than the truth it stamps its readings, on average.
    pub fn known_lag(&self) -> Time {
        self.errors.get(&ErrorKind::Lag).map_or(Time::ZERO, |lag| Time::from_seconds(lag.mean[0]))
    }
}

impl Model {
    /// The sensors' errors that are estimated along with the state.
    #[inline]
    pub fn error_states(&self) -> &[ErrorState] {
        &self.errors.states
    }

    /// The part of an estimate that nodes know of, which is all but any error states.
    #[inline]
    pub fn without_errors<'a>(&self, belief: &'a Gaussian) -> Cow<'a, Gaussian> {
        match self.errors.states.is_empty() || belief.mean.len() <= self.size() {
            true => Cow::Borrowed(belief),
            false => Cow::Owned(belief.leading(self.size())),
        }
    }

    /// ẋ and ∂ẋ/∂x. For discrete dynamics that is the change over one step, per second. Inputs that are not
    /// given have their initial values.
    pub fn rate(&self, state: &[f64], time: Time, inputs: &[f64]) -> (Vector, Matrix) {
        let (state, inputs) = (
            &state[..self.declared()],
            if inputs.is_empty() { &self.initial_given } else { inputs },
        );
        let context = Context::new(state, self.elapsed(time)).with_given(inputs);
        let (value, jacobian) = self.dynamics.mapping.evaluate_with_jacobian(context);
        let Some(step) = self.dynamics.step else { return (value, jacobian) };
        let change = self.difference(&value, &state.into());
        (
            change.scaled(step.recip()),
            (jacobian - &Matrix::identity(state.len())).scaled(step.recip()),
        )
    }

    /// How one sensor's error states move.
    pub(crate) fn wanders_of(&self, sensor: usize) -> &[Wander] {
        &self.errors.wanders[self.sensors[sensor].error_states.clone()]
    }

    /// How the error states of a centralized estimate of this size move.
    pub(crate) fn wanders_in(&self, size: usize) -> &[Wander] {
        &self.errors.wanders[..size.saturating_sub(self.size())]
    }

    /// Where a sensor's error states are in a centralized estimate.
    pub(crate) fn places_of_errors(&self, sensor: usize) -> Range<usize> {
        let own = &self.sensors[sensor].error_states;
        self.size() + own.start..self.size() + own.end
    }

    /// Gives a centralized estimate the error states that it lacks, up to this size.
    pub(crate) fn pad(&self, belief: &mut Gaussian, size: usize) {
        belief.append(&self.wanders_in(size)[(belief.mean.len().min(size) - self.size())..]);
    }

    /// The size of a centralized estimate that has every error state.
    pub(crate) fn full_size(&self) -> usize {
        self.size() + self.errors.states.len()
    }

    /// The same transition, for a centralized estimate of this size.
    pub(crate) fn widened(
        &self,
        transition: Transition,
        size: usize,
        (from, to): (Time, Time),
    ) -> Transition {
        transition.with_wanders(self.wanders_in(size), to.seconds_since(from).max(0.0))
    }

    /// Each error, its declared mean included, so many seconds after a centralized estimate.
    pub(crate) fn error_estimates(&self, belief: &Gaussian, seconds: f64) -> Vec<CostValue> {
        let mut errors = belief.select(&Vec::from_iter(self.size()..belief.mean.len()));
        errors.append(&self.errors.wanders[errors.mean.len()..]);
        errors.wander(&self.errors.wanders, seconds);
        let estimate = |(index, state): (usize, &ErrorState)| CostValue {
            mean: state.mean + errors.mean[index],
            variance: Some(errors.covariance[(index, index)].max(0.0)),
        };
        self.errors.states.iter().enumerate().map(estimate).collect()
    }

    /// Turns h(x), H and R into those of (1 + s)·(h(x) − ℓ·Hẋ) + b, where ℓ is the lag less its mean.
    ///
    /// A product uv of two estimates has the mean ûv̂ + Pᵤᵥ, and what its tangent misses has the variance
    /// PᵤᵤPᵥᵥ + Pᵤᵥ². Without those terms a vague state would seem to show the error at once.
    pub(super) fn add_errors(
        &self,
        (sensor, time, inputs): (usize, Time, &[f64]),
        around: &Gaussian,
        (expected, matrix, noise): (&mut Vector, &mut Matrix, &mut Matrix),
    ) {
        let (settings, width) = (&self.sensors[sensor], around.mean.len());
        let own = self.errors.states[settings.error_states.clone()]
            .iter()
            .zip(self.places_of_errors(sensor));
        let place = |kind, component| {
            let mut own = own.clone().filter(|(_, place)| *place < width);
            own.find(|(state, _)| (state.kind, state.component) == (kind, component))
                .map(|(_, place)| place)
        };
        let product = |slopes: &[f64], place: usize| {
            let covariance = &around.covariance;
            if covariance.rows() < width {
                return (0.0, 0.0);
            }
            let (cross, spread) =
                (dot(slopes, covariance.row(place)), dot(slopes, &covariance.mul_slice(slopes)));
            (cross, covariance[(place, place)] * spread.max(0.0) + cross * cross)
        };
        if let Some(place) = place(ErrorKind::Lag, 0) {
            let ((rate, jacobian), lag) =
                (self.rate(&around.mean, time, inputs), around.mean[place]);
            let (speeds, slopes) =
                (&*matrix * &rate.resized(width), &*matrix * &jacobian.resized(width, width));
            matrix.add_scaled(-lag, &slopes);
            for row in 0..expected.len() {
                let (mean, variance) = product(slopes.row(row), place);
                expected[row] -= lag * speeds[row] + mean;
                matrix[(row, place)] = -speeds[row];
                noise[(row, row)] += variance;
            }
        }
        for kind in [ErrorKind::Scale, ErrorKind::Offset] {
            let Some(error) = settings.errors.get(&kind) else { continue };
            for row in 0..expected.len() {
                let place = place(kind, row);
                let value = error.mean[row] + place.map_or(0.0, |place| around.mean[place]);
                let slope = if kind == ErrorKind::Scale { expected[row] } else { 1.0 };
                expected[row] += value * slope;
                if kind == ErrorKind::Scale {
                    let (mean, variance) =
                        place.map_or((0.0, 0.0), |place| product(matrix.row(row), place));
                    expected[row] += mean;
                    noise[(row, row)] += variance;
                    matrix.row_mut(row).iter_mut().for_each(|entry| *entry *= 1.0 + value);
                }
                place.into_iter().for_each(|place| matrix[(row, place)] = slope);
            }
        }
    }

    /// The places in a centralized estimate of the states of a sensor's local filter.
    pub(crate) fn local_states(&self, sensor: usize) -> Vec<usize> {
        (0..self.size()).chain(self.places_of_errors(sensor)).collect()
    }

    /// An observation at a centralized estimate, for its sensor's local filter.
    pub(crate) fn localized(&self, sensor: usize, observation: Observation) -> Observation {
        if observation.point.len() == self.size() {
            return observation;
        }
        let (states, Observation { point, matrix, .. }) = (self.local_states(sensor), &observation);
        Observation {
            point: states.iter().map(|&state| point[state]).collect(),
            matrix: Matrix::from_fn(matrix.rows(), states.len(), |row, column| {
                matrix[(row, states[column])]
            }),
            ..observation
        }
    }

    pub(super) fn check_errors(&self, sensor: &Sensor) -> Result<(), String> {
        for (&kind, error) in &sensor.errors {
            let size = if kind == ErrorKind::Lag { 1 } else { sensor.size() };
            let is_usable = |value: &f64| value.abs() <= limits::INPUT_MAGNITUDE;
            let fits = (error.mean.len(), error.variance.len()) == (size, size)
                && error.mean.iter().all(is_usable)
                && error.variance.iter().all(|variance| is_usable(variance) && *variance >= 0.0)
                && error.time_constant.is_none_or(|seconds| seconds >= 1e-6);
            let is_time_shift = kind == ErrorKind::Lag && error.is_known();
            let scales = |&angle: &usize| error.mean[angle] != 0.0 || error.variance[angle] != 0.0;
            let why = match () {
                () if !fits => "does not fit its readings",
                () if (sensor.outside || sensor.input().is_some()) && !is_time_shift => {
                    "cannot be modelled, since it is an outside tracker or an input"
                }
                () if self.has_bounded_noise() && !error.is_known() => {
                    "has a variance, which needs Kalman filters"
                }
                () if kind == ErrorKind::Scale && sensor.angles.iter().any(scales) => {
                    "acts on an angle that wraps, where it has no meaning"
                }
                () if kind == ErrorKind::Lag
                    && !self.dynamics.is_whole_steps(error.mean[0].abs()) =>
                {
                    "would put its readings between the model's steps"
                }
                () => continue,
            };
            return Err(format!("the `{}` {why}", kind.key()));
        }
        Ok(())
    }
}
