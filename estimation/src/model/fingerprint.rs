//! Digests that tell whether two processes, or a process and its data, mean the same model.
//!
//! They cross the wire between releases, so a later addition to the model must leave the
//! digest of a model that does not use it unchanged.

use serde::{Deserialize, Serialize};

use super::{ErrorKind, Mapping, MatrixNoise, Model, Noise, Region, TimeMatrix, mapping::Form};
use crate::{Formula, Function, Operator, Turn, angle::Angles};

/// One digest for each part that a node and its center must agree on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// That of the state, its prior and the targets.
    pub state: u64,
    /// That of the dynamics and the kind of estimator.
    pub dynamics: u64,
    /// That of one sensor's model.
    pub sensor: u64,
}

impl Fingerprint {
    /// The first part in which the two differ.
    pub fn difference(&self, other: &Self) -> Option<&'static str> {
        [
            (self.state != other.state, "the state or its prior, or [targets] or [tracks]"),
            (self.dynamics != other.dynamics, "the dynamics or the kind of estimator"),
            (self.sensor != other.sensor, "the sensor's model"),
        ]
        .into_iter()
        .find_map(|(differs, part)| differs.then_some(part))
    }
}

impl Model {
    /// Covers the state, the dynamics and this sensor, but neither the start nor other sensors.
    pub fn fingerprint(&self, sensor: usize) -> Fingerprint {
        let mut state = Digest::new();
        self.state.names.iter().for_each(|name| state.text(name));
        state.numbers(&self.state.prior.mean);
        state.numbers(self.state.prior.covariance.as_slice());
        state.angles(self.state.angle_units());
        self.targets().iter().for_each(|targets| state.numbers(&[targets.idle.as_secs_f64()]));

        if let Some(own) = self.tracking() {
            state.indices(&own.position);
            state.numbers(&[
                own.birth_density,
                own.lifetime,
                own.confirm,
                own.hide,
                own.drop,
                own.separation,
                own.limit as f64,
            ]);
            own.confirm_within.iter().for_each(|region| state.region(region));
        }

        let mut dynamics = Digest::new();
        dynamics.equation(
            &self.dynamics.mapping,
            &self.dynamics.noise,
            &self.dynamics.matrix_noise,
        );
        dynamics.numbers(self.dynamics.step.as_slice());
        dynamics.numbers(self.estimator.contraction.as_slice());
        dynamics.indices(&[self.dynamics.linearization as usize]);
        for source in &self.shared {
            dynamics.numbers(&[source.variance]);
            source.state.iter().for_each(|weights| dynamics.numbers(weights));
        }

        for input in &self.dynamics.inputs {
            dynamics.text(&input.name);
            dynamics.numbers(&input.initial);
            dynamics.numbers(input.noise.as_slice());
            dynamics.numbers(input.timeout.map(|timeout| timeout.as_secs_f64()).as_slice());
            dynamics.numbers(input.deviations.as_deref().unwrap_or_default());
        }
        self.dynamics.formula_noise.iter().for_each(|&intensity| dynamics.numbers(&[intensity]));

        for mode in self.modes() {
            dynamics.numbers(&[mode.duration]);
            dynamics.equation(&mode.dynamics.mapping, &mode.dynamics.noise, &[]);
        }

        let (sensor, mut digest) = (&self.sensors[sensor], Digest::new());
        digest.equation(&sensor.mapping, &sensor.noise, &sensor.matrix_noise);
        sensor.scale.iter().for_each(|scale| digest.numbers(&[scale.mean(), scale.variance()]));
        digest.numbers(sensor.shared.as_ref().map_or(&[], |weights| weights.as_slice()));
        digest.angles(sensor.angle_units());
        digest.numbers(sensor.gate.as_slice());
        digest.indices(&[sensor.linearization as usize]);
        if sensor.outside {
            digest.text("outside");
        }
        sensor.known.iter().for_each(|_| digest.text("known"));
        for (&kind, error) in &sensor.errors {
            // A known lag is off a reading's time before the node has it, as a clock's offset is.
            let is_lag = kind == ErrorKind::Lag;
            if !(is_lag && error.is_known()) {
                digest.text(kind.key());
                digest.numbers(if is_lag { &[] } else { &error.mean });
                digest.numbers(&error.variance);
                digest.numbers(error.time_constant.as_slice());
            }
        }
        if let Some(detector) = &sensor.detector {
            digest.numbers(&[detector.probability, detector.clutter_density]);
            detector.field_of_view.iter().for_each(|region| digest.region(region));
            detector
                .clutter_map
                .iter()
                .for_each(|map| digest.numbers(&[map.cell, map.memory, map.delay]));
        }
        Fingerprint { state: state.0, dynamics: dynamics.0, sensor: digest.0 }
    }
}

/// 64-bit FNV-1a over length-prefixed fields.
struct Digest(u64);

impl Digest {
    fn new() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }

    fn bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }

    fn angles(&mut self, angles: Angles) {
        self.indices(angles.0);
        for (index, turn) in angles.iter().filter(|(_, turn)| *turn != Turn::RADIANS) {
            self.numbers(&[index as f64, turn.0]);
        }
    }

    fn indices(&mut self, indices: &[usize]) {
        for &index in [indices.len()].iter().chain(indices) {
            self.bytes(&(index as u64).to_le_bytes());
        }
    }

    fn text(&mut self, text: &str) {
        self.indices(&[text.len()]);
        self.bytes(text.as_bytes());
    }

    /// Twelve digits: platforms may round `cos(0.3)` differently.
    fn numbers(&mut self, numbers: &[f64]) {
        self.indices(&[numbers.len()]);
        numbers.iter().for_each(|number| self.text(&format!("{:.11e}", number + 0.0)));
    }

    fn formula(&mut self, formula: &Formula) {
        fn name<T: PartialEq>(table: &[(&'static str, T)], item: &T) -> &'static str {
            table.iter().find(|(_, other)| other == item).map_or("", |(name, _)| name)
        }
        formula.visit(&mut |part| match part {
            Formula::Number(value) => self.numbers(&[*value]),
            Formula::Variable(index) => self.text(&format!("x{index}")),
            Formula::Time => self.text("t"),
            Formula::Given(index) => self.text(&format!("u{index}")),
            Formula::Unary(function, _) => {
                self.text(&format!("{}(", name(Function::NAMED, function)))
            }
            Formula::Binary(operator, ..) => self.text(name(Operator::NAMED, operator)),
        });
    }

    fn region(&mut self, region: &Region) {
        region
            .mapping
            .as_formulas()
            .into_iter()
            .flatten()
            .for_each(|formula| self.formula(formula));
        region.limits.iter().for_each(|&(low, high)| self.numbers(&[low, high]));
    }

    fn matrix(&mut self, matrix: &TimeMatrix) {
        self.indices(&[matrix.shape().0]);
        self.numbers(matrix.constant.as_slice());
        for ((row, column), formula) in &matrix.varying {
            self.indices(&[*row, *column]);
            self.formula(formula);
        }
    }

    fn equation(&mut self, mapping: &Mapping, noise: &Noise, terms: &[MatrixNoise]) {
        match &mapping.form {
            Form::Matrix(matrix) => self.matrix(matrix),
            Form::Formulas(formulas, _) => {
                formulas.iter().for_each(|formula| self.formula(formula))
            }
        }
        self.matrix(&noise.gain);
        self.matrix(&noise.source);
        for term in terms {
            self.matrix(&term.matrix);
            self.formula(&term.variance);
        }
    }
}
