//! A true state that moves as its scenario says, and its sensors' readings.

use std::{sync::Arc, time::Duration};

use millman_estimation::{
    Context, Formula, Gaussian, Matrix, Model, Reading, Target, Time, Vector,
};
use millman_scenario::{Disturbance, Landmarks, Scenario};

use crate::{
    RunError, Sample,
    draw::{Purpose, Random},
    scene::TrueScene,
    sensor_errors::TrueErrors,
};

/// Of a sensor that names no period, under continuous dynamics.
const DEFAULT_PERIOD: Duration = Duration::from_millis(100);
/// Continuous dynamics that are nonlinear or random move in pieces no longer than this.
const PIECE: Duration = Duration::from_millis(10);

/// Every target of a scenario. All are read at the same times.
pub(crate) fn worlds(
    scenario: &Scenario,
    seed: u64,
    duration: Option<Duration>,
) -> Result<Box<dyn Iterator<Item = Result<Sample, RunError>> + Send>, RunError> {
    let model = Arc::new(with_exact_inputs(&scenario.model)?);
    let landmarks = &landmarks(scenario)?;
    if model.tracking().is_some() {
        return Ok(Box::new(TrueScene::new(scenario, model, landmarks, seed, duration)?.samples()));
    }
    if model.targets().is_none() {
        return Ok(Box::new(World::new(
            scenario,
            model,
            landmarks,
            Target::default(),
            seed,
            duration,
        )?));
    }
    let (count, mut seeds) =
        (scenario.simulation.targets.unwrap_or(1), Random::new(seed, Purpose::State));
    let world = |number: usize| {
        let name = format!("t{number:0width$}", width = count.to_string().len());
        World::new(
            scenario,
            model.clone(),
            landmarks,
            name.parse().unwrap_or_default(),
            seeds.bits(),
            duration,
        )
    };
    let mut worlds = (1..=count).map(world).collect::<Result<Vec<_>, _>>()?;
    Ok(Box::new((0..count).cycle().map_while(move |index| worlds[index].next())))
}

/// The true state moves by the inputs' true values. Their noise is in their readings alone.
fn with_exact_inputs(model: &Model) -> Result<Model, RunError> {
    let (mut dynamics, mut estimator) = (model.dynamics().clone(), model.estimator().clone());
    for dynamics in estimator.modes.iter_mut().map(|mode| &mut mode.dynamics).chain([&mut dynamics])
    {
        dynamics.inputs.iter_mut().for_each(|input| input.noise = input.noise.clone().scaled(0.0));
    }
    let exact = Model::new(
        model.state().clone(),
        dynamics,
        model.sensors().into(),
        model.shared_noises().into(),
        estimator,
    );
    Ok(exact.map_err(|error| RunError::Other(error.to_string()))?.starting_at(model.start()))
}

/// Each sensor's landmarks. It refuses a sensor whose known values nothing gives.
fn landmarks(scenario: &Scenario) -> Result<Vec<Arc<Landmarks>>, RunError> {
    let mut all = Vec::new();
    for (source, sensor) in scenario.sources.iter().zip(scenario.model.sensors()) {
        let landmarks = source.log.landmarks()?.unwrap_or_default();
        if source.signal.is_none() && landmarks.coordinates() < sensor.known.len() {
            return Err(RunError::Other(format!(
                "sensor `{}` needs `signal` or `landmarks`, to give its known values in a simulation",
                sensor.name
            )));
        }
        all.push(landmarks);
    }
    Ok(all)
}

/// One target, and its sensors.
pub(crate) struct World {
    model: Arc<Model>,
    pub target: Target,
    disturbance: Option<Disturbance>,
    end: Time,
    time: Time,
    pub state: Vector,
    /// Its mode of motion and when that ends, once it has been drawn.
    mode: Option<(usize, Time)>,
    /// The shared noises' recent draws, newest first within each.
    draws: Vector,
    /// The inputs' true values, which hold from one reading to the next.
    given: Vector,
    random: Random,
    sensors: Vec<Instrument>,
}

struct Instrument {
    /// Seconds.
    period: f64,
    /// The number of its next reading.
    count: u64,
    disturbance: Option<Disturbance>,
    /// An input's true values, or a sensor's known ones.
    signal: Option<Vec<Formula>>,
    /// It sees them in turn.
    landmarks: Arc<Landmarks>,
    /// An input's noise, averaged over one period.
    input_noise: Option<Matrix>,
    errors: TrueErrors,
    random: Random,
}

/// Each sensor's period in seconds.
pub(crate) fn periods(scenario: &Scenario) -> Result<Vec<f64>, RunError> {
    let period = |(source, sensor): (&millman_scenario::Source, &millman_estimation::Sensor)| match (
        source.period,
        scenario.model.dynamics().step,
    ) {
        (period, None) => Ok(period.unwrap_or(DEFAULT_PERIOD).as_secs_f64()),
        (None, Some(step)) => Ok(step),
        (Some(period), Some(step)) => match (period.as_secs_f64() / step).round() {
            steps @ 1.0.. if scenario.model.check_lead(period).is_ok() => Ok(steps * step),
            _ => Err(RunError::Other(format!(
                "the period of sensor `{}` puts readings between the model's steps: use a multiple of {step} s",
                sensor.name
            ))),
        },
    };
    scenario.sources.iter().zip(scenario.model.sensors()).map(period).collect()
}

impl World {
    /// Without a duration it has no end.
    pub fn new(
        scenario: &Scenario,
        model: Arc<Model>,
        landmarks: &[Arc<Landmarks>],
        target: Target,
        seed: u64,
        duration: Option<Duration>,
    ) -> Result<Self, RunError> {
        let mut random = Random::new(seed, Purpose::State);
        let prior = model.prior();
        let drawn = random.gaussian(&prior.covariance) + &prior.mean;
        let (state, draws) = drawn.split_at(model.declared());
        let dynamics = scenario.model.dynamics();
        let input =
            |sensor: usize| model.sensors()[sensor].input().map(|input| &dynamics.inputs[input]);
        let instrument = |(index, period): (usize, f64)| Instrument {
            period,
            // Without `state.time`, or with many targets, the prior holds at the first reading.
            count: u64::from(
                scenario.start.is_some() && target.is_unnamed() && input(index).is_none(),
            ),
            signal: scenario.sources[index].signal.clone(),
            landmarks: landmarks[index].clone(),
            input_noise: input(index)
                .map(|input| input.noise.clone().scaled(dynamics.step.unwrap_or(1.0) / period)),
            disturbance: scenario.sources[index].disturbance.clone(),
            errors: TrueErrors::new(&model, index),
            random: Random::new(seed, Purpose::Sensor(index)),
        };
        Ok(Self {
            disturbance: scenario.simulation.disturbance.clone(),
            end: duration
                .map_or(Time::MAX - Duration::from_secs(1), |duration| model.start() + duration),
            time: model.start(),
            state: scenario.simulation.initial.clone().unwrap_or_else(|| state.into()),
            mode: None,
            draws: draws.into(),
            given: dynamics.initial_given(),
            sensors: periods(scenario)?.into_iter().enumerate().map(instrument).collect(),
            model,
            target,
            random,
        })
    }

    /// Makes it begin later than the model does.
    pub fn starting_at(self, time: Time) -> Self {
        Self { time, ..self }
    }

    /// The next time at which some sensors read, and which do.
    pub fn next_due(&self) -> Option<(Time, Vec<usize>)> {
        let time = self
            .sensors
            .iter()
            .map(|sensor| self.due(sensor))
            .min()
            .filter(|&time| time <= self.end)?;
        Some((
            time,
            (0..self.sensors.len())
                .filter(|&index| self.due(&self.sensors[index]) == time)
                .collect(),
        ))
    }

    fn due(&self, sensor: &Instrument) -> Time {
        let nanos = (sensor.period * 1e9).round();
        // Whole nanoseconds keep two sensors' common times equal, but a step of 1/3 s has none.
        let exact = (sensor.period * 1e9 - nanos).abs() < 1e-3;
        let elapsed = if exact {
            (nanos as u64).saturating_mul(sensor.count)
        } else {
            (sensor.period * 1e9 * sensor.count as f64).round() as u64
        };
        self.model.start() + Duration::from_nanos(elapsed)
    }

    pub fn advance(&mut self, to: Time) -> Result<(), RunError> {
        let model = self.model.clone();
        loop {
            let (mode, end) = self.mode_now();
            if self.follow(model.in_each_mode().get(mode).unwrap_or(&model), to.min(end)).is_none()
            {
                return Err(RunError::Other(format!(
                    "the true state overflows or leaves the domain of its dynamics before {to}"
                )));
            }
            if self.time == to {
                return Ok(());
            }
        }
    }

    /// The mode that it is in, and when that ends. The first is drawn by the modes' shares of the time.
    fn mode_now(&mut self) -> (usize, Time) {
        let modes = self.model.modes();
        let next = match self.mode {
            _ if modes.is_empty() => return (0, Time::MAX),
            Some((mode, end)) if self.time < end => return (mode, end),
            Some((mode, _)) => {
                (mode + 1 + (self.random.unit() * (modes.len() - 1) as f64) as usize) % modes.len()
            }
            None => {
                let mut chance = self.random.unit();
                let is_drawn = |share: &f64| {
                    chance -= share;
                    chance < 0.0
                };
                self.model.mode_shares().iter().position(is_drawn).unwrap_or(0)
            }
        };
        *self.mode.insert((
            next,
            self.time + Duration::from_secs_f64(self.random.exponential(modes[next].duration)),
        ))
    }

    fn follow(&mut self, model: &Model, to: Time) -> Option<()> {
        let dynamics = model.dynamics();
        if let Some(step) = dynamics.step {
            let [first, end] =
                [self.time, to].map(|time| dynamics.steps_in(self.model.elapsed(time)));
            (first..end).for_each(|index| self.step(model, index as f64 * step));
        } else {
            let exact = dynamics.mapping.is_linear()
                && dynamics.matrix_noise.is_empty()
                && !self.model.has_inputs();
            while self.time < to {
                let next = if exact { to } else { to.min(self.time + PIECE) };
                let here = Gaussian {
                    mean: self.state.clone(),
                    covariance: Matrix::zeros(self.state.len(), self.state.len()),
                };
                let transition = model
                    .transition_with_inputs(self.time, next, &here, &here, &self.given)
                    .ok()?;
                (self.state, self.time) = (
                    self.random.gaussian(&transition.noise) + &transition.move_mean(&self.state),
                    next,
                );
            }
        }
        self.time = to;
        self.model.state().wrap(&mut self.state);
        self.model.state().clamp(&mut self.state);
        self.state.is_in_range().then_some(())
    }

    fn step(&mut self, model: &Model, time: f64) {
        let dynamics = model.dynamics();
        let mut next =
            self.random.noise(&dynamics.noise, self.disturbance.as_ref(), &self.state, time)
                + &dynamics
                    .mapping
                    .evaluate(Context::new(&self.state, time).with_given(&self.given));
        self.random.add_matrix_noise(&mut next, &dynamics.matrix_noise, &self.state, time);
        let mut rest = &mut self.draws[..];
        for source in self.model.shared_noises() {
            let draws;
            (draws, rest) = rest.split_at_mut(source.memory());
            draws.rotate_right(1);
            draws[0] = source.variance.sqrt() * self.random.normal();
            draws
                .iter()
                .zip(&source.state)
                .for_each(|(&draw, weights)| next.add_scaled(draw, weights));
        }
        self.state = next;
    }

    /// What an input truly is at a sensor's next reading, or that sensor's known values. It counts the reading.
    pub fn signal(&mut self, index: usize, time: Time) -> Vector {
        let (sensor, instrument, time) =
            (&self.model.sensors()[index], &mut self.sensors[index], self.model.elapsed(time));
        let mut values = match (&instrument.signal, sensor.input()) {
            (Some(formulas), _) => {
                formulas.iter().map(|formula| formula.value(&self.state, time)).collect()
            }
            (None, Some(input)) => self.model.dynamics().inputs[input].initial.clone(),
            (None, None) => Vector::zeros(sensor.known.len()),
        };
        if let Some(place) = instrument.landmarks.in_turn(instrument.count) {
            values[..place.len()].copy_from_slice(place);
        }
        instrument.count += 1;
        values
    }

    fn read(&mut self, index: usize) -> Reading {
        let signal = self.signal(index, self.time);
        let mut reading = match self.model.sensors()[index].input() {
            Some(input) => self.drive(index, input, signal),
            None => self.measure(index, signal),
        };
        reading.target = self.target.clone();
        reading
    }

    /// Moves an input on to its next true values, and reads them.
    fn drive(&mut self, index: usize, input: usize, values: Vector) -> Reading {
        let (dynamics, Instrument { random, input_noise, .. }) =
            (self.model.dynamics(), &mut self.sensors[index]);

        self.given[dynamics.first_value_of(input)..][..values.len()].copy_from_slice(&values);
        Reading::new(
            self.time,
            input_noise.iter().fold(values, |values, noise| values + &random.gaussian(noise)),
        )
    }

    pub fn measure(&mut self, index: usize, known: Vector) -> Reading {
        let (sensor, instrument, time) =
            (&self.model.sensors()[index], &mut self.sensors[index], self.model.elapsed(self.time));

        let given = [&self.given[..self.model.dynamics().input_size()], &known].concat();
        instrument.errors.advance(self.time, &mut instrument.random);
        let seen = instrument.errors.delayed(&self.model, &self.state, self.time, &self.given);
        let mut signal = sensor.mapping.evaluate(Context::new(&seen, time).with_given(&given));
        instrument.random.add_matrix_noise(&mut signal, &sensor.matrix_noise, &self.state, time);
        let mut values = instrument.random.noise(
            &sensor.noise,
            instrument.disturbance.as_ref(),
            &self.state,
            time,
        );
        signal = signal
            .scaled(sensor.scale.as_ref().map_or(1.0, |scale| instrument.random.scale(scale)));
        instrument.errors.distort(&self.model, &mut signal);
        values.add_scaled(1.0, &signal);
        if let Some(weights) = &sensor.shared {
            values = weights * &self.draws + &values;
        }
        sensor.wrap(&mut values);
        Reading::new(self.time, values).with_known(known)
    }
}

impl Iterator for World {
    type Item = Result<Sample, RunError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (time, due) = self.next_due()?;
        if let Err(error) = self.advance(time) {
            self.end = Time::MIN;
            return Some(Err(error));
        }
        let readings = due.into_iter().map(|index| (index, self.read(index))).collect();
        Some(Ok(Sample {
            time,
            target: self.target.clone(),
            truth: Some(self.state.clone()),
            readings,
        }))
    }
}
