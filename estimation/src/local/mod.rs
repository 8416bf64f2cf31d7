//! The estimators that run on the nodes.

mod anchoring;
mod bounded_gain;
mod gate;
mod kalman;

use millman_records::{format1, stored_as};

pub use self::bounded_gain::bounded_gain;
use self::kalman::KalmanFilter;
pub(crate) use self::{
    anchoring::{EXACT_RATIO, RUNAWAY_RATIO, anchor, is_ill_conditioned, restart},
    gate::Gate,
};
use crate::{
    Gaussian, Matrix, Model, Outcome, Reading, Report, Skip, Target, Time, Update, Vector,
};

/// The center's estimate, sent back so that a node can gate, linearise and anchor there.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Guidance {
    /// The time that the estimate is for.
    pub time: Time,
    /// The centralized estimate.
    pub estimate: Gaussian,
    /// The center knew of nothing newer that happened before this time.
    pub current_until: Time,
    /// What it is about.
    pub target: Target,
}

impl Guidance {
    /// Guidance on an only target.
    pub fn new(time: Time, estimate: Gaussian, current_until: Time) -> Self {
        Self { time, estimate, current_until, target: Target::default() }
    }

    /// Whether guidance from outside has this model's sizes and holds only usable numbers.
    pub fn fits(&self, model: &Model) -> bool {
        self.estimate.mean.len() == model.size()
            && self.estimate.covariance.shape() == (model.size(), model.size())
            && self.estimate.is_in_range()
    }
}

/// One sensor's estimator: a Kalman filter or a bounded-noise one, as the model says.
#[derive(Clone, Debug)]
pub struct LocalFilter {
    sensor: usize,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    Kalman(Box<KalmanFilter>),
    Bounded(BoundedFilter),
    /// An outside tracker's readings are estimates already. This is the time of the last.
    Outside(Time),
    /// The center runs the filter. This is the time of the last reading.
    Relay(Time),
}

impl LocalFilter {
    /// The filter of one of the model's sensors, at the prior.
    pub fn new(model: &Model, sensor: usize) -> Self {
        Self::starting_at(model, sensor, model.start())
    }

    /// A filter for a target that this sensor first sees at `time`.
    pub fn starting_at(model: &Model, sensor: usize, time: Time) -> Self {
        let kind = if model.sensors()[sensor].outside {
            Kind::Outside(time)
        } else if model.is_relayed(sensor) {
            Kind::Relay(time)
        } else if model.has_bounded_noise() {
            Kind::Bounded(BoundedFilter { time, mean: model.prior().mean })
        } else {
            Kind::Kalman(KalmanFilter::new(model, sensor, time).into())
        };
        Self { sensor, kind }
    }

    /// The same filter, for a model in which its sensor has another index.
    pub fn for_sensor(self, sensor: usize) -> Self {
        Self { sensor, ..self }
    }

    /// The time that the filter has reached.
    pub fn time(&self) -> Time {
        match &self.kind {
            Kind::Kalman(filter) => filter.time,
            Kind::Bounded(BoundedFilter { time, .. }) | Kind::Outside(time) | Kind::Relay(time) => {
                *time
            }
        }
    }

    /// Refuses a reading that [`LocalFilter::absorb`] would skip.
    pub fn check(&self, model: &Model, reading: &Reading) -> Result<(), Skip> {
        model.check_reading(self.sensor, reading)?;
        if matches!(self.kind, Kind::Outside(_)) {
            track_covariance(model, self.sensor, reading)?;
        }
        if reading.time < self.time() { Err(Skip::OutOfOrder) } else { Ok(()) }
    }

    /// Gets ready for a reading at this time, and says whether it should come with guidance.
    pub fn prepare(&mut self, model: &Model, time: Time) -> bool {
        match &mut self.kind {
            Kind::Kalman(filter) => filter.prepare(model, self.sensor, time),
            Kind::Bounded(_) | Kind::Outside(_) | Kind::Relay(_) => false,
        }
    }

    /// Takes one reading. Guidance from after the reading is ignored.
    pub fn absorb(
        &mut self,
        model: &Model,
        reading: Reading,
        guidance: Option<&Guidance>,
    ) -> Result<Report, Skip> {
        self.check(model, &reading)?;
        let guidance = guidance.filter(|guidance| guidance.time <= reading.time);
        Ok(match &mut self.kind {
            Kind::Kalman(filter) => filter.absorb(model, self.sensor, reading, guidance),
            Kind::Bounded(filter) => filter.absorb(model, self.sensor, reading),
            Kind::Outside(time) => {
                let covariance = track_covariance(model, self.sensor, &reading)?;
                *time = reading.time;
                Report::of_track(reading, covariance)
            }
            Kind::Relay(time) => {
                *time = reading.time;
                Report::relaying(reading)
            }
        })
    }

    /// Gives up the estimate, which the center no longer follows, and starts again from the
    /// next guidance. The filter then takes readings from `time` on, even if that is earlier.
    pub fn rejoin(&mut self, model: &Model, time: Time) {
        let time = time.max(model.start());
        match &mut self.kind {
            Kind::Kalman(filter) => filter.rejoin(time),
            Kind::Bounded(BoundedFilter { time: own, .. })
            | Kind::Outside(own)
            | Kind::Relay(own) => *own = time,
        }
    }
}

/// What an outside tracker's reading says of its own error, or else what the scenario does.
fn track_covariance(model: &Model, sensor: usize, reading: &Reading) -> Result<Matrix, Skip> {
    let declared = || {
        Some(model.sensors()[sensor].noise.covariance(model.elapsed(reading.time))?.into_owned())
    };
    let covariance = reading.own_noise().or_else(declared);
    covariance
        .filter(|covariance| !covariance.is_zero() && reading.degrees() == model.size())
        .ok_or(Skip::Incomplete)
}

/// The estimator of Chen, Hu, Ho and Yu, which needs no noise statistics.
#[derive(Clone, Debug)]
struct BoundedFilter {
    time: Time,
    mean: Vector,
}

impl BoundedFilter {
    /// A reading that cannot be used leaves the filter where it was, so that the next gain
    /// answers for all the dynamics since the last update.
    fn absorb(&mut self, model: &Model, sensor: usize, reading: Reading) -> Report {
        let size = model.size();
        let point = |mean| Gaussian { mean, covariance: Matrix::zeros(size, size) };
        let before = point(self.mean.clone());
        let transition = model.transition(self.time, reading.time, &before, &before);
        let transition = transition.unwrap_or_else(|_| model.fallback_transition());
        let moved = Some(transition.move_mean(&self.mean)).filter(Vector::is_in_range);
        let predicted = point(model.wrapped(moved.unwrap_or(before.mean)));
        let bound = model.estimator().contraction.unwrap_or(1.0);
        let updated =
            model.observe(sensor, &reading, &predicted, &predicted).and_then(|observation| {
                let (gain, contracts) = bounded_gain(&transition, &observation, bound)?;
                let update = Update { gain, observation };
                let mean = update.apply(model, &predicted).mean;
                (mean.is_in_range() && update.gain.is_in_range())
                    .then_some((mean, update, contracts))
            });
        let Some((mean, update, contracts)) = updated else {
            return Report::new(reading, predicted.mean, Outcome::Undefined);
        };
        (self.time, self.mean) = (reading.time, mean.clone());
        let outcome = if contracts { Outcome::Applied } else { Outcome::Uncontracted };
        Report { update: Some(update), ..Report::new(reading, mean, outcome) }
    }
}

stored_as!(struct LocalFilter => format1::LocalFilter { sensor, kind });
stored_as!(enum Kind => format1::FilterKind { Kalman(filter), Bounded(filter), Outside(time), Relay(time) });
stored_as!(struct BoundedFilter => format1::BoundedFilter { time, mean });
