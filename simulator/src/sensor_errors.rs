//! The true values of a sensor's offset, scale error and lag.

use millman_estimation::{ErrorKind, ErrorState, Model, Time, Vector};

use crate::draw::Random;

pub(crate) struct TrueErrors {
    sensor: usize,
    /// Each that is not known, with how far it is from its mean.
    drawn: Vec<(ErrorState, f64)>,
    /// When they were last drawn.
    time: Option<Time>,
}

impl TrueErrors {
    pub fn new(model: &Model, sensor: usize) -> Self {
        let own = model.error_states().iter().filter(|state| state.sensor == sensor);
        Self { sensor, drawn: own.map(|state| (state.clone(), 0.0)).collect(), time: None }
    }

    /// b ← ρb + σ√(1 − ρ²)·ε with ρ = exp(−Δt/τ), and ρ = 0 the first time.
    pub fn advance(&mut self, to: Time, random: &mut Random) {
        let elapsed = self.time.replace(to).map(|from| to.seconds_since(from));
        for (state, value) in &mut self.drawn {
            let kept = elapsed.map_or(0.0, |elapsed| {
                state.time_constant.map_or(1.0, |own| (-elapsed / own).exp())
            });
            *value =
                kept * *value + (state.variance * (1.0 - kept * kept)).sqrt() * random.normal();
        }
    }

    fn deviation(&self, kind: ErrorKind, component: usize) -> Option<f64> {
        let mut drawn = self.drawn.iter();
        drawn
            .find(|(state, _)| (state.kind, state.component) == (kind, component))
            .map(|(_, value)| *value)
    }

    /// The state that the sensor sees: one midpoint step back along the dynamics, by its lag less that
    /// lag's mean. The mean is the business of whoever stamps the reading.
    pub fn delayed(&self, model: &Model, state: &Vector, time: Time, inputs: &[f64]) -> Vector {
        let Some(lag) = self.deviation(ErrorKind::Lag, 0) else { return state.clone() };
        let back =
            |from: &Vector, seconds: f64| model.rate(from, time, inputs).0.scaled(-seconds) + state;
        back(&back(state, 0.5 * lag), lag)
    }

    /// (1 + s)·signal + b
    pub fn distort(&self, model: &Model, signal: &mut [f64]) {
        for kind in [ErrorKind::Scale, ErrorKind::Offset] {
            let Some(error) = model.sensors()[self.sensor].errors.get(&kind) else { continue };
            for (component, value) in signal.iter_mut().enumerate() {
                let own = error.mean[component] + self.deviation(kind, component).unwrap_or(0.0);
                *value += if kind == ErrorKind::Scale { own * *value } else { own };
            }
        }
    }
}
