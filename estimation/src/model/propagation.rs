//! The transition between two times, for every kind of dynamics.

use super::{
    HeldInputs, Linearization, Model, exponential::Exponential, flow::Path, inputs::Forcing,
    mapping::Linearized, runge_kutta::Failure,
};
use crate::{Context, Error, Gaussian, Matrix, Time, Transition, Vector, formula::Extent, limits};

/// The noise of a transition that cannot be had, as a multiple of the prior's variances.
const FALLBACK_RATIO: f64 = 1e4;

/// Over more seconds or steps than this, it is quicker to ask first whether the dynamics settle.
const LONG_GAP: f64 = 2e4;

/// What could be worked out once, for dynamics that do not change.
#[derive(Clone, Debug)]
pub(super) enum Propagator {
    Exponential(Exponential),
    Powers(Box<Transition>),
    Stepwise,
}

impl Propagator {
    pub fn choose(model: &Model) -> Self {
        let (dynamics, prior) = (&model.dynamics, model.prior());
        let Some(intensity) = dynamics.noise.covariance(0.0).filter(|_| dynamics.is_invariant())
        else {
            return Self::Stepwise;
        };
        if dynamics.step.is_some() {
            let step = model.step(0.0, &prior, &prior, &model.forcing(&[]));
            return step.map_or(Self::Stepwise, |step| Self::Powers(step.into()));
        }
        let (input, jacobian) =
            dynamics.mapping.value_and_jacobian(&Vector::zeros(model.size()), 0.0);
        Self::Exponential(Exponential::new(&jacobian, &input, &intensity))
    }
}

impl Model {
    /// What the dynamics do from one time to a later one.
    ///
    /// Nonlinear dynamics are linearised along the path of `around`. Random matrices scale
    /// their noise by the second moment of `prior`. Both are given at `from`. Any inputs have their
    /// initial values.
    pub fn transition(
        &self,
        from: Time,
        to: Time,
        around: &Gaussian,
        prior: &Gaussian,
    ) -> Result<Transition, Error> {
        self.forced_transition((from, to), around, prior, &self.forcing(&self.initial_given))
    }

    /// [`Model::transition`] while the inputs hold these values, which are laid out as
    /// [`Dynamics::initial_given`](super::Dynamics::initial_given) is.
    pub fn transition_with_inputs(
        &self,
        from: Time,
        to: Time,
        around: &Gaussian,
        prior: &Gaussian,
        given: &[f64],
    ) -> Result<Transition, Error> {
        self.forced_transition((from, to), around, prior, &self.forcing(given))
    }

    /// [`Model::transition`] under the inputs' last values. Those that have stopped by `now` add noise.
    pub(crate) fn held_transition(
        &self,
        (from, to): (Time, Time),
        now: Time,
        around: &Gaussian,
        prior: &Gaussian,
        inputs: &HeldInputs,
    ) -> Result<Transition, Error> {
        let extra_noise = inputs.stale_noise(self, (from, to), now, around);
        let forcing =
            Forcing { extra_noise: extra_noise.as_ref(), ..self.forcing(inputs.values()) };
        self.forced_transition((from, to), around, prior, &forcing)
    }

    fn forcing<'a>(&'a self, values: &'a [f64]) -> Forcing<'a> {
        let values = if values.is_empty() { &self.initial_given } else { values };
        Forcing { values, noise: &self.given_noise, extra_noise: None }
    }

    fn forced_transition(
        &self,
        span: (Time, Time),
        around: &Gaussian,
        prior: &Gaussian,
        forcing: &Forcing,
    ) -> Result<Transition, Error> {
        if let Propagator::Exponential(_) = self.propagator {
            return self.stepwise_transition(span, around, prior, forcing);
        }
        let (around, prior) = (&*self.without_errors(around), &*self.without_errors(prior));
        let settled = || {
            let settled = self
                .dynamics
                .matrix_noise
                .is_empty()
                .then(|| self.settled_transition(span, around, prior, forcing));
            settled.flatten().filter(Transition::is_in_range)
        };
        let follow = || self.stepwise_transition(span, around, prior, forcing);
        let length = span.1.seconds_since(span.0) / self.dynamics.step.unwrap_or(1.0);
        if length > LONG_GAP && matches!(self.propagator, Propagator::Stepwise) {
            return settled().map_or_else(follow, Ok);
        }
        match follow() {
            Err(error @ Error::TooManySteps(_)) => settled().ok_or(error),
            result => result,
        }
    }

    pub(super) fn stepwise_transition(
        &self,
        (from, to): (Time, Time),
        around: &Gaussian,
        prior: &Gaussian,
        forcing: &Forcing,
    ) -> Result<Transition, Error> {
        let span = to.seconds_since(from).max(0.0);
        let steps = || {
            let [first, end] = [from, to].map(|time| self.dynamics.steps_in(self.elapsed(time)));
            first..end.max(first)
        };
        let transition = match (&self.propagator, self.dynamics.step) {
            _ if span == 0.0 => Transition::identity(self.size()),
            (Propagator::Exponential(exponential), _) => {
                return exponential.over(span).ok_or(Error::Overflow(span));
            }
            (Propagator::Powers(step), _) => step.repeated(steps().end - steps().start),
            (Propagator::Stepwise, Some(step)) => {
                self.take_steps(steps(), step, around, prior, forcing)?
            }
            (Propagator::Stepwise, None) => self.flow(
                Path { dynamics: &self.dynamics, forcing, start: self.elapsed(from), span },
                around,
                prior,
            )?,
        };
        if transition.is_in_range() { Ok(transition) } else { Err(Error::Overflow(span)) }
    }

    /// Whether intervals of one length all have the same transition, to the bit.
    pub(crate) fn depends_on_span_alone(&self) -> bool {
        matches!(self.propagator, Propagator::Exponential(_))
    }

    /// Turns a transition into that of so many seconds, if [they decide it](Model::depends_on_span_alone). After
    /// `false` it is of no use.
    #[inline]
    pub(crate) fn rewrite_transition(&self, transition: &mut Transition, seconds: f64) -> bool {
        matches!(&self.propagator, Propagator::Exponential(own) if own.write_over(seconds, transition))
    }

    /// A stand-in for a transition that cannot be had: the state is held, and all but forgotten.
    pub(crate) fn fallback_transition(&self) -> Transition {
        let vague = |variance: &f64| FALLBACK_RATIO * if *variance > 0.0 { *variance } else { 1.0 };
        let variances: Vector = self.prior().covariance.diagonal().iter().map(vague).collect();
        Transition { noise: Matrix::from_diagonal(&variances), ..Transition::identity(self.size()) }
    }

    fn take_steps(
        &self,
        steps: std::ops::Range<u64>,
        seconds: f64,
        around: &Gaussian,
        prior: &Gaussian,
        forcing: &Forcing,
    ) -> Result<Transition, Error> {
        let span = (steps.end - steps.start) as f64 * seconds;
        if steps.end - steps.start > limits::DISCRETE_STEPS {
            return Err(Error::TooManySteps(span));
        }
        let (mut around, mut prior) = (around.clone(), prior.clone());
        let mut total = Transition::identity(self.size());
        for time in steps.map(|index| index as f64 * seconds) {
            let step =
                self.step(time, &around, &prior, forcing).ok_or(Error::UndefinedDynamics(time))?;
            if self.dynamics.depends_on_state() {
                around = around.predicted(&step);
            }
            if !self.dynamics.matrix_noise.is_empty() {
                prior = prior.predicted(&step);
            }
            total = total.then(&step);
            if !total.is_in_range() {
                return Err(Error::Overflow(span));
            }
        }
        Ok(total)
    }

    /// One discrete step, with its matrices taken at its start.
    fn step(
        &self,
        time: f64,
        around: &Gaussian,
        prior: &Gaussian,
        forcing: &Forcing,
    ) -> Option<Transition> {
        let (dynamics, states) = (&self.dynamics, self.declared());
        let point = self.expansion_point(around);
        let context = Context::new(&point, time).with_given(forcing.values);
        let linearized = dynamics.mapping.linearize(
            dynamics.linearization,
            context,
            around,
            self.state.angle_units(),
        );
        let prior = (!dynamics.matrix_noise.is_empty()).then(|| prior.leading(states));
        let mut noise = forcing.process_noise(dynamics, time, prior)?;
        if forcing.is_noisy() {
            let mut evaluation = dynamics.mapping.evaluation(Extent::GivenJacobian);
            evaluation.run(context, &mut Vector::zeros(states));
            forcing.for_each_noise(&evaluation, |i, j, term| noise[(i, j)] += term);
        }
        Some(self.with_shared_draws(affine(linearized, &point, noise)))
            .filter(Transition::is_in_range)
    }

    /// Zero for linear dynamics, whose offset is then exact however large the state is.
    fn expansion_point(&self, around: &Gaussian) -> Vector {
        if self.dynamics.depends_on_state() {
            around.mean[..self.declared()].into()
        } else {
            Vector::zeros(self.declared())
        }
    }

    /// Extends a step of x to (x, ηₖ, ηₖ₋₁, …): a new draw enters, and older ones shift down.
    fn with_shared_draws(&self, step: Transition) -> Transition {
        let size = self.size();
        let mut matrix = step.matrix.resized(size, size);
        let mut noise = step.noise.resized(size, size);
        let mut newest = self.declared();
        for source in &self.shared {
            for (age, weights) in source.state.iter().enumerate().skip(1) {
                matrix.set_block((0, newest + age - 1), &Matrix::outer(weights, &[1.0]));
                matrix[(newest + age, newest + age - 1)] = 1.0;
            }
            let mut entry = source.state[0].clone().resized(size);
            entry[newest] = 1.0;
            noise.add_scaled(source.variance, &Matrix::outer(&entry, &entry));
            newest += source.memory();
        }
        Transition { matrix, offset: step.offset.resized(size), noise }
    }

    /// Continuous dynamics along a path.
    fn flow(&self, path: Path, around: &Gaussian, prior: &Gaussian) -> Result<Transition, Error> {
        let point = self.expansion_point(around);
        let Transition { matrix, offset, noise } = path
            .transition(&point, &around.covariance, prior)
            .map_err(|failure| match failure {
                Failure::Undefined(elapsed) => Error::UndefinedDynamics(path.start + elapsed),
                Failure::TooManySteps => Error::TooManySteps(path.span),
            })?;
        let extended = self.dynamics.linearization == Linearization::Extended;
        let linearized = if extended || self.dynamics.mapping.is_linear() {
            Linearized { value: offset, jacobian: matrix, linearization_error: None }
        } else {
            Linearized::unscented(around, |state| {
                path.end(state).unwrap_or_else(|| state.clone().scaled(f64::NAN))
            })
        };
        if !linearized.value.is_in_range() {
            return Err(Error::UndefinedDynamics(path.start));
        }
        Ok(affine(linearized, &point, noise))
    }
}

/// Writes f(x) ≈ f(p) + Φ(x − p) as Φx + b.
fn affine(linearized: Linearized, point: &Vector, noise: Matrix) -> Transition {
    Transition {
        offset: linearized.value - &(&linearized.jacobian * point),
        matrix: linearized.jacobian,
        noise: linearized
            .linearization_error
            .iter()
            .fold(noise, |noise, linearization_error| noise + linearization_error),
    }
}
