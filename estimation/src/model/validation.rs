//! The checks that let the rest of the crate take a model's sizes for granted.

use super::{Input, Mapping, MatrixNoise, Model, Noise, Sensor, mapping::Form};
use crate::{Vector, limits};

pub(super) fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise()) }
}

fn within(what: &str, count: usize, limit: usize) -> Result<(), String> {
    require(count > 0, || format!("the model has no {what}"))?;
    require(count <= limit, || format!("{count} {what} are past the limit of {limit}"))
}

impl Model {
    pub(super) fn validate(&self) -> Result<(), String> {
        let (states, prior, dynamics) = (self.declared(), &self.state.prior, &self.dynamics);
        within("states", states, limits::STATES)?;
        within("states and shared draws", self.size(), limits::STATES)?;
        within("sensors", self.sensors.len(), limits::SENSORS)?;
        within("sensors times states", self.sensors.len() * self.size(), limits::JOINT_SIZE)?;
        let fits = prior.mean.len() == states
            && prior.mean.is_in_range()
            && prior.covariance.rows() == states
            && self.state.angle_units().fit(states)
            && self.state.bounds.iter().all(|(&state, (low, high))| state < states && low < high);
        require(fits, || format!("the prior does not fit {states} states"))?;
        prior.covariance.check_covariance().map_err(|why| format!("the prior covariance {why}"))?;

        require(dynamics.mapping.outputs() == states, || "the dynamics miss a state".into())?;
        self.check_equation(&dynamics.mapping, &dynamics.noise, &dynamics.matrix_noise)
            .map_err(|why| format!("in the dynamics, {why}"))?;
        let step_is_usable = dynamics.step.is_none_or(|step| (1e-6..=1e9).contains(&step));
        require(step_is_usable, || "the step must be between 1e-6 and 1e9 seconds".into())?;
        self.check_inputs()?;
        for source in &self.shared {
            require(dynamics.step.is_some(), || "shared noise needs discrete dynamics".into())?;
            let fits = source.memory() > 0 && source.state.iter().all(|a| a.len() == states);
            require(fits && source.variance >= 0.0, || "a shared noise does not fit".into())?;
        }
        let allowance = &self.estimator.allowance;
        require(allowance.iter().all(|own| own.fits(states)), || {
            format!("the allowance does not fit {states} states")
        })?;
        let contracts = self.estimator.contraction.is_none_or(|bound| bound > 0.0 && bound < 1.0);
        require(contracts, || "the contraction must be between 0 and 1".into())?;
        let errors = self.sensors.iter().flat_map(|sensor| sensor.errors.values());
        let unknown = errors.flat_map(|error| error.variance.iter()).filter(|&&own| own > 0.0);
        within(
            "estimated offsets, scale errors and lags",
            unknown.count().max(1),
            limits::ERROR_STATES,
        )?;

        self.sensors.iter().enumerate().try_for_each(|(index, sensor)| {
            let name = &sensor.name;
            require(self.sensor_index(name) == Some(index), || {
                format!("two sensors are named `{name}`")
            })?;
            self.check_sensor(sensor).map_err(|why| format!("in sensor `{name}`, {why}"))
        })?;
        self.check_modes()?;
        self.check_tracking()
    }

    /// Tracks and modes are weighed by the Gaussian density of each reading, which these do not give.
    pub(super) fn require_plain_filters(&self, feature: &str) -> Result<(), String> {
        let obstacles = [
            (self.has_bounded_noise(), "bounded estimators"),
            (self.sensors.iter().any(|sensor| sensor.outside), "outside trackers"),
            (self.has_random_matrices(), "random matrices"),
            (!self.shared.is_empty(), "shared noises"),
        ];
        let first = obstacles.into_iter().find(|(is_there, _)| *is_there);
        first.map_or(Ok(()), |(_, what)| Err(format!("{feature} cannot be used with {what}")))
    }

    fn check_inputs(&self) -> Result<(), String> {
        let dynamics = &self.dynamics;
        require(!self.has_inputs() || !self.has_bounded_noise(), || {
            "inputs need Kalman filters, not bounded estimators".into()
        })?;
        for input in &dynamics.inputs {
            let (name, size) = (&input.name, input.values.len());
            let fits = |values: &Vector| values.len() == size && values.is_in_range();
            let fits = fits(&input.initial)
                && input.deviations.iter().all(fits)
                && input.noise.rows() == size;
            require(fits, || format!("input `{name}` does not have {size} values throughout"))?;
            input
                .noise
                .check_covariance()
                .map_err(|why| format!("the noise of input `{name}` {why}"))?;
        }
        let is_intensity = |intensity: &f64| (0.0..=limits::INPUT_MAGNITUDE).contains(intensity);
        require(dynamics.formula_noise.iter().all(is_intensity), || {
            "a formula's noise is negative".into()
        })?;
        let are_given = dynamics.mapping.givens().last() < Some(&self.initial_given.len());
        require(are_given, || "the dynamics use a value that no input gives".into())
    }

    fn check_sensor(&self, sensor: &Sensor) -> Result<(), String> {
        let given = self.dynamics.input_size() + sensor.known.len();
        let fits = sensor.known.len() <= limits::READING_SIZE
            && sensor.mapping.givens().last() < Some(&given);
        require(fits, || "the known values do not fit its formulas".into())?;
        let is_of =
            |input: &Input| input.name == sensor.name && input.values.len() == sensor.size();
        let fits =
            sensor.input().is_none_or(|index| self.dynamics.inputs.get(index).is_some_and(is_of));
        require(fits, || "the input is not one of the dynamics'".into())?;
        within("components", sensor.size(), limits::READING_SIZE)?;
        if self.has_bounded_noise() {
            within("gain entries", sensor.size() * self.size(), limits::BOUNDED_GAIN_SIZE)?;
        }
        self.check_equation(&sensor.mapping, &sensor.noise, &sensor.matrix_noise)?;
        let draws = (sensor.size(), self.size() - self.declared());
        let fits = sensor.shared.as_ref().is_none_or(|weights| weights.shape() == draws)
            && sensor.angle_units().fit(sensor.size());
        require(fits, || "the angles or the shared weights do not fit the reading".into())?;
        self.check_errors(sensor)?;
        if sensor.outside {
            require(sensor.size() == self.declared(), || "a tracker must give every state".into())?;
            require(!self.has_bounded_noise() && self.shared.is_empty(), || {
                "an outside tracker cannot be joined to bounded estimators or shared noises".into()
            })?;
        }
        let is_share = sensor.gate.is_none_or(|share| share > 0.0 && share < 1.0);
        require(is_share, || "the gate must be between 0 and 1".into())
    }

    fn check_equation(
        &self,
        mapping: &Mapping,
        noise: &Noise,
        terms: &[MatrixNoise],
    ) -> Result<(), String> {
        let shape = (mapping.outputs(), self.declared());
        let fits = match &mapping.form {
            Form::Matrix(matrix) => matrix.shape() == shape,
            Form::Formulas(formulas, _) => {
                formulas.iter().flat_map(|f| f.variables()).all(|v| v < shape.1)
            }
        };
        let fits = fits && terms.iter().all(|term| term.matrix.shape() == shape);
        require(fits, || format!("a matrix is not {}×{}", shape.0, shape.1))?;
        require(noise.gain.shape().0 == shape.0, || {
            format!("the noise does not have {} rows", shape.0)
        })?;
        if noise.is_constant() {
            noise.source.at(0.0).check_covariance().map_err(|why| format!("the noise {why}"))?;
        }
        Ok(())
    }
}
