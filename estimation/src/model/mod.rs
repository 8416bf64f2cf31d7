//! What is known before any reading: the state, its dynamics and its sensors.

mod dynamics;
mod exponential;
mod fingerprint;
mod flow;
mod held;
mod inputs;
mod layout;
mod mapping;
mod midpoint;
mod modes;
mod noise;
mod propagation;
mod runge_kutta;
mod sensor;
mod sensor_errors;
mod stationary;
mod tracking;
mod validation;

use std::{borrow::Cow, collections::BTreeMap, sync::Arc, time::Duration};

pub use dynamics::Dynamics;
pub use fingerprint::Fingerprint;
pub(crate) use held::HeldInputs;
pub use inputs::Input;
pub use mapping::{Linearization, Mapping, TimeMatrix};
pub use modes::Mode;
pub use noise::{MatrixNoise, Noise, Scale, SharedNoise};
pub use sensor::Sensor;
pub use sensor_errors::{ErrorKind, ErrorState, SlowError};
pub use tracking::{ClutterMap, Detector, Region, Tracking};

use self::{
    inputs::GivenNoise, modes::Switching, propagation::Propagator, sensor_errors::ErrorStates,
};
use crate::{
    Allowance, Error, Gaussian, Matrix, Rule, Target, Targets, Time, Transition, Turn, Vector,
    angle::Angles,
};

/// The state's names and its prior.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct State {
    /// One per component.
    pub names: Vec<String>,
    /// What is known before any reading.
    pub prior: Gaussian,
    /// Indices of the states that are angles, and so wrap at half a turn.
    pub angles: Vec<usize>,
    /// The unit of each of those that is not in radians.
    pub turns: BTreeMap<usize, Turn>,
    /// The least and the greatest value of each state that has bounds. One may be infinite.
    pub bounds: BTreeMap<usize, (f64, f64)>,
}

impl State {
    /// A state with no angles.
    pub fn new(names: Vec<String>, prior: Gaussian) -> Self {
        Self { names, prior, angles: Vec::new(), turns: BTreeMap::new(), bounds: BTreeMap::new() }
    }

    /// The unit of a state, if it is an angle.
    pub fn turn(&self, state: usize) -> Option<Turn> {
        self.angle_units().iter().find(|(index, _)| *index == state).map(|(_, turn)| turn)
    }

    /// Brings the angles of a value of the state to within half a turn of zero.
    #[inline]
    pub fn wrap(&self, values: &mut [f64]) {
        self.angle_units().wrap(values);
    }

    #[inline]
    pub(crate) fn angle_units(&self) -> Angles<'_> {
        Angles(&self.angles, &self.turns)
    }
}

/// Which local estimators run, and how the center helps them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Estimator {
    /// For bounded-noise estimators, the bound ρ on ‖(I − KC)A‖². `None` for Kalman filters.
    pub contraction: Option<f64>,
    /// Whether nodes gate and linearise at the center's estimate rather than their own.
    pub guidance: bool,
    /// Whether a node whose variance runs away takes the center's estimate as a weak reading.
    pub anchoring: bool,
    /// Whether the center looks for faulty nodes and leaves them out.
    pub isolation: bool,
    /// Whether filters solve their first readings together where the prior is too vague to linearise
    /// at, start afresh once they have lost the state, and keep the old track when a gate gives way.
    pub recovery: bool,
    /// `None` if there is only one target.
    pub targets: Option<Targets>,
    /// The rule of a request that names none. `None` leaves that to [`Rule::default_for`].
    pub rule: Option<Rule>,
    /// For error that the sensors share.
    pub allowance: Option<Allowance>,
    /// `None` unless the sensors report scans, from which the center makes tracks.
    pub tracking: Option<Tracking>,
    /// The kinds of motion for an interacting multiple model filter, if there are several.
    pub modes: Vec<Mode>,
}

impl Default for Estimator {
    fn default() -> Self {
        Self {
            contraction: None,
            guidance: true,
            anchoring: true,
            isolation: true,
            recovery: true,
            targets: None,
            rule: None,
            allowance: None,
            tracking: None,
            modes: Vec::new(),
        }
    }
}

/// A checked description of a system.
///
/// Filters work on the declared states followed by the recent draws of any shared noises.
/// [`Model::size`] counts both; estimates show the declared ones.
#[derive(Clone, Debug)]
pub struct Model {
    state: State,
    dynamics: Dynamics,
    sensors: Vec<Sensor>,
    shared: Vec<SharedNoise>,
    estimator: Estimator,
    start: Time,
    propagator: Propagator,
    initial_given: Vector,
    given_noise: GivenNoise,
    errors: ErrorStates,
    /// The states that are angles, and in which a formula of the dynamics is nonlinear.
    turning_angles: Vec<(usize, Turn)>,
    switching: Option<Arc<Switching>>,
}

impl Model {
    /// Checks that the parts fit. The prior holds at time zero until [`Model::starting_at`].
    ///
    /// Each of the dynamics' inputs has a node, and so is appended to the sensors.
    pub fn new(
        state: State,
        dynamics: Dynamics,
        mut sensors: Vec<Sensor>,
        shared: Vec<SharedNoise>,
        mut estimator: Estimator,
    ) -> Result<Self, Error> {
        // A sensor cannot be outvoted by the detections that were picked for agreeing, nor by modes that it chose.
        estimator.isolation &= estimator.tracking.is_none() && estimator.modes.is_empty();
        for (index, input) in dynamics.inputs.iter().enumerate() {
            if sensors.iter().all(|sensor| sensor.input() != Some(index)) {
                sensors.push(Sensor::of_input(index, input, state.names.len()));
            }
        }
        let mut model = Self {
            initial_given: dynamics.initial_given(),
            given_noise: GivenNoise::default(),
            errors: ErrorStates::default(),
            turning_angles: Vec::new(),
            switching: None,
            start: Time::ZERO,
            propagator: Propagator::Stepwise,
            state,
            dynamics,
            sensors,
            shared,
            estimator,
        };
        model.validate().map_err(Error::Model)?;
        model.given_noise = GivenNoise::of(&model.dynamics);
        model.sensors.iter_mut().for_each(Sensor::prepare);
        model.errors = ErrorStates::of(&mut model.sensors);
        let formulas = model.dynamics.mapping.as_formulas().unwrap_or_default();
        let bends = |angle: &usize| {
            formulas
                .iter()
                .any(|formula| formula.degree().is_none() && formula.variables().contains(angle))
        };
        model.turning_angles =
            model.state.angle_units().iter().filter(|(angle, _)| bends(angle)).collect();
        model.propagator = Propagator::choose(&model);
        model.switching = Switching::of(&model)?;
        Ok(model)
    }

    /// The same model with its prior at another time.
    pub fn starting_at(&self, start: Time) -> Self {
        let switching =
            self.switching.as_ref().map(|switching| switching.starting_at(start).into());
        Self { start, switching, ..self.clone() }
    }

    /// The same model with other sensors.
    pub fn with_sensors(&self, sensors: Vec<Sensor>) -> Result<Self, Error> {
        let Self { state, dynamics, shared, estimator, start, .. } = self.clone();
        Ok(Self::new(state, dynamics, sensors, shared, estimator)?.starting_at(start))
    }

    /// The state's names and its prior.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// How the state moves.
    pub fn dynamics(&self) -> &Dynamics {
        &self.dynamics
    }

    /// The sensors, and the inputs' nodes among them. Everything else refers to one by its index here.
    pub fn sensors(&self) -> &[Sensor] {
        &self.sensors
    }

    /// The noises that several sensors, or sensors and the state, have in common.
    pub fn shared_noises(&self) -> &[SharedNoise] {
        &self.shared
    }

    /// Which local estimators run.
    pub fn estimator(&self) -> &Estimator {
        &self.estimator
    }

    /// `None` if there is only one target.
    pub fn targets(&self) -> Option<&Targets> {
        self.estimator.targets.as_ref()
    }

    /// How targets come and go, whether there is one or many. An only target never expires, and
    /// leaves no room for another.
    #[inline]
    pub fn lifecycle(&self) -> Targets {
        self.estimator.targets.unwrap_or(Targets { idle: Duration::MAX, limit: 0 })
    }

    /// The targets that exist from the start, before any reading: an only target, or else none.
    pub fn initial_targets(&self) -> impl Iterator<Item = Target> + use<> {
        self.targets().is_none().then(Target::default).into_iter()
    }

    /// When the prior holds for a target whose first reading is at this time.
    pub fn birth(&self, first_reading: Time) -> Time {
        self.targets().map_or(self.start, |_| first_reading)
    }

    /// When the prior holds. With many targets, it is only the origin of t and of steps.
    pub fn start(&self) -> Time {
        self.start
    }

    /// The index of the sensor with this name.
    pub fn sensor_index(&self, name: &str) -> Option<usize> {
        self.sensors.iter().position(|sensor| sensor.name == name)
    }

    /// [`Model::sensor_index`], with an error that lists the sensors.
    pub fn find_sensor(&self, name: &str) -> Result<usize, Error> {
        self.sensor_index(name).ok_or_else(|| {
            let names: Vec<_> = self.sensors.iter().map(|sensor| sensor.name.as_str()).collect();
            Error::Request(format!(
                "there is no sensor `{name:.80}`: the sensors are {:.400}",
                names.join(", ")
            ))
        })
    }

    /// Whether its nodes run bounded-noise estimators, rather than Kalman filters.
    pub fn has_bounded_noise(&self) -> bool {
        self.estimator.contraction.is_some()
    }

    /// The former name of [`Model::has_bounded_noise`].
    #[deprecated(note = "use `has_bounded_noise`")]
    pub fn is_bounded(&self) -> bool {
        self.has_bounded_noise()
    }

    /// The number of declared states.
    pub fn declared(&self) -> usize {
        self.state.names.len()
    }

    /// The size of a filter's state.
    #[inline]
    pub fn size(&self) -> usize {
        self.declared() + self.shared.iter().map(SharedNoise::memory).sum::<usize>()
    }

    /// The prior of a filter's state.
    pub fn prior(&self) -> Gaussian {
        let Gaussian { mean, covariance } = self.state.prior.clone();
        let mut covariance = covariance.resized(self.size(), self.size());
        let draws = self.shared.iter().flat_map(|source| vec![source.variance; source.memory()]);
        let corner = (self.declared(), self.declared());
        covariance.set_block(corner, &Matrix::from_diagonal(&draws.collect::<Vector>()));
        Gaussian { mean: mean.resized(self.size()), covariance }
    }

    /// Whether any readings drive its dynamics.
    pub fn has_inputs(&self) -> bool {
        !self.dynamics.inputs.is_empty()
    }

    /// Whether this sensor's node only passes its readings on. The center runs the filter if there are inputs,
    /// modes or tracks, or if the sensor has error states.
    #[inline]
    pub fn is_relayed(&self, sensor: usize) -> bool {
        let sensor = &self.sensors[sensor];
        self.relays_all() && !sensor.outside || !sensor.error_states.is_empty()
    }

    /// Whether any sensor [is relayed](Model::is_relayed).
    pub fn has_relays(&self) -> bool {
        self.relays_all() || !self.error_states().is_empty()
    }

    fn relays_all(&self) -> bool {
        self.has_inputs() || self.tracking().is_some() || self.switching.is_some()
    }

    /// Whether this sensor's node gates and linearises at the center's estimate.
    pub fn is_guided(&self, sensor: usize) -> bool {
        let sensor = &self.sensors[sensor];
        let linear = sensor.mapping.is_linear() && self.dynamics.mapping.is_linear();
        self.estimator.guidance
            && !self.has_bounded_noise()
            && !self.relays_all()
            && sensor.error_states.is_empty()
            && !sensor.outside
            && (!linear || sensor.gate.is_some())
    }

    /// Whether a filter's covariance and gains do not depend on its estimate.
    pub(crate) fn is_linear(&self) -> bool {
        !self.has_nonlinear_dynamics()
            && self.sensors.iter().all(|sensor| sensor.mapping.is_linear())
    }

    /// Whether Φ or Q depends on where the state is.
    pub(crate) fn has_nonlinear_dynamics(&self) -> bool {
        self.dynamics.depends_on_state()
    }

    /// The angles on which the dynamics turn, and whose standard deviation is over so many radians.
    #[inline]
    pub(crate) fn vague_angles(
        &self,
        belief: &Gaussian,
        radians: f64,
    ) -> impl Iterator<Item = usize> {
        let is_vague = move |(angle, turn): &&(usize, Turn)| {
            belief.covariance[(*angle, *angle)] > (radians * turn.radian()).powi(2)
        };
        self.turning_angles.iter().filter(is_vague).map(|(angle, _)| *angle)
    }

    /// The same model with its dynamics linearised by their Jacobian.
    pub(crate) fn with_extended_dynamics(&self) -> Cow<'_, Self> {
        let mut model = Cow::Borrowed(self);
        if self.has_nonlinear_dynamics() && self.dynamics.linearization != Linearization::Extended {
            model.to_mut().dynamics.linearization = Linearization::Extended;
        }
        model
    }

    /// Whether the state is defined at this time: always, unless the dynamics are discrete.
    #[inline]
    pub fn is_on_step(&self, time: Time) -> bool {
        self.dynamics.step.is_none() || self.dynamics.is_whole_steps(self.elapsed(time))
    }

    /// Refuses a lead that ends between the steps of discrete dynamics.
    pub fn check_lead(&self, lead: Duration) -> Result<(), Error> {
        match self.dynamics.step {
            Some(step) if !self.dynamics.is_whole_steps(lead.as_secs_f64()) => {
                Err(Error::Request(format!(
                    "a lead of {} s falls between the model's steps: use a multiple of {step} s",
                    lead.as_secs_f64()
                )))
            }
            _ => Ok(()),
        }
    }

    /// a − b, with angles taken the short way round.
    pub fn difference(&self, a: &Vector, b: &Vector) -> Vector {
        self.wrapped(a - b)
    }

    pub(crate) fn wrapped(&self, mut state: Vector) -> Vector {
        self.wrap(&mut state);
        state
    }

    #[inline]
    pub(crate) fn wrap(&self, state: &mut [f64]) {
        self.state.wrap(state);
    }

    /// Moves an estimate and its error states by a transition of so many seconds. `None` if that overflows.
    pub(crate) fn move_on(
        &self,
        belief: &mut Gaussian,
        transition: &Transition,
        seconds: f64,
    ) -> Option<()> {
        belief.predict(transition).then(|| {
            if belief.mean.len() > self.size() {
                belief.wander(self.wanders_in(belief.mean.len()), seconds);
            }
            self.wrap(&mut belief.mean);
        })
    }

    /// A covariance as it is published, with any allowance.
    pub(crate) fn published(&self, covariance: Matrix) -> Matrix {
        self.estimator
            .allowance
            .iter()
            .fold(covariance, |covariance, allowance| allowance.applied_to(covariance))
    }

    /// The t of formulas.
    pub fn elapsed(&self, time: Time) -> f64 {
        time.seconds_since(self.start)
    }

    pub(crate) fn has_random_matrices(&self) -> bool {
        (0..self.sensors.len()).any(|sensor| self.needs_prior(sensor))
    }

    /// Whether a noise covariance depends on the state's own second moment.
    pub(crate) fn needs_prior(&self, sensor: usize) -> bool {
        !self.dynamics.matrix_noise.is_empty() || self.sensors[sensor].is_random()
    }
}
