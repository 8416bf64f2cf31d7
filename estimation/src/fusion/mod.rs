//! The center's mathematics: reports in, estimates out.

mod audit;
mod bounded;
mod centralized;
mod intersection;
mod joint;
mod kalman;
mod likelihood;
mod monitor;
mod node_index;
mod request;
mod rules;

mod smoother;
mod stack;

use millman_records::{Stored, format1, stored_as};

pub use kalman::Tally;
#[allow(deprecated, reason = "released programs import it")]
pub use likelihood::Surprise;
pub use likelihood::{Innovation, Residual, innovations, residuals};
pub use monitor::{Action, Health, Reason, Standing};
pub use request::{Caveat, Estimate, Predictor, Request, Rule};
pub use smoother::Smoother;
pub use {
    centralized::{Centralized, Gating},
    joint::JointCovariance,
};
pub(crate) use {rules::scalar_weights, stack::Stack};

use self::{bounded::BoundedFusion, kalman::KalmanFusion};
use crate::{Error, Gaussian, Model, Report, Time};

/// Everything that the reports so far say about the state.
///
/// It is a function of the reports and actions that it has absorbed, and of their order.
/// Asking for an estimate does not change it.
#[derive(Clone, Debug)]
pub struct Fusion(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Kalman(Box<KalmanFusion>),
    Bounded(BoundedFusion),
}

impl Fusion {
    /// Every node at the prior. With many targets, it is that of one which has not appeared yet.
    pub fn new(model: &Model) -> Self {
        Self::starting_at(model, model.start())
    }

    fn starting_at(model: &Model, time: Time) -> Self {
        Self(if model.has_bounded_noise() {
            Kind::Bounded(BoundedFusion::new(model, time))
        } else {
            Kind::Kalman(KalmanFusion::new(model, time).into())
        })
    }

    /// Whether the target has appeared, and has not expired by `time`. An only target always has.
    pub fn is_live(&self, model: &Model, time: Time) -> bool {
        let has_begun = match &self.0 {
            Kind::Kalman(fusion) => fusion.has_begun() || model.targets().is_none(),
            Kind::Bounded(fusion) => fusion.has_begun(model),
        };
        has_begun && !model.lifecycle().has_expired(self.time(), time)
    }

    /// Starts again from the prior. Only an operator's isolations and the tallies carry over.
    fn appear(&mut self, model: &Model, time: Time) {
        let earlier = std::mem::replace(self, Self::starting_at(model, time));
        if let (Kind::Kalman(new), Kind::Kalman(old)) = (&mut self.0, &earlier.0) {
            new.carry_tallies(old);
        }
        for sensor in 0..model.sensors().len() {
            let health = earlier.health(sensor);
            if health.is_isolated() && health.reason == Some(Reason::Operator) {
                self.act(model, sensor, health.since, Action::Isolate);
            }
        }
    }

    /// The time of the last report.
    pub fn time(&self) -> Time {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.time(),
            Kind::Bounded(fusion) => fusion.time,
        }
    }

    /// Makes room for sensors appended to the model. Each takes part from its first report on.
    pub fn extend(&mut self, model: &Model) {
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.extend(model),
            Kind::Bounded(fusion) => fusion.extend(model),
        }
    }

    /// Takes the next report in time order. It must pass [`Report::check`].
    ///
    /// A fusion never goes back. A report from before [`Fusion::time`] is neither refused nor
    /// replayed: it is applied as if it had been read at that time, which is wrong by however much
    /// the state has moved since. To fuse late readings rightly, use `millman_engine::Engine`, or
    /// keep a clone from before the report's time and absorb the reports again in order.
    pub fn absorb(&mut self, model: &Model, sensor: usize, report: &Report) {
        if !self.is_live(model, report.reading.time) {
            self.appear(model, report.reading.time);
        }
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.absorb(model, sensor, report),
            Kind::Bounded(fusion) => fusion.absorb(model, sensor, report),
        }
    }

    /// Carries out an operator's decision about a sensor.
    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) {
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.act(model, sensor, time, action),
            Kind::Bounded(fusion) => fusion.act(sensor, time, action),
        }
    }

    /// The estimate for `time` plus the request's lead. `time` is not before [`Fusion::time`].
    pub fn estimate(
        &self,
        model: &Model,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        request.check(model)?;
        let time = time.max(self.time());
        if !self.is_live(model, time) {
            return Err(Error::Absent);
        }
        match &self.0 {
            Kind::Kalman(fusion) => fusion.estimate(model, time, request),
            Kind::Bounded(fusion) => fusion.estimate(model, time, request),
        }
    }

    /// The estimate at [`Fusion::time`] by which nodes should steer. Bounded nodes take none. It may go on
    /// with error states, which [`Model::without_errors`] cuts off.
    pub fn guidance(&self) -> Option<&Gaussian> {
        match &self.0 {
            Kind::Kalman(fusion) => Some(&fusion.reference().belief),
            Kind::Bounded(_) => None,
        }
    }

    /// Whether it keeps a copy of this sensor's Kalman estimate, so that its node may need guidance.
    #[doc(hidden)]
    pub fn follows(&self, sensor: usize) -> bool {
        matches!(&self.0, Kind::Kalman(fusion) if fusion.follows(sensor))
    }

    /// What has become of each [relayed](Model::is_relayed) sensor's readings, up to the last that has read.
    /// The other sensors' reports tell that.
    pub fn tallies(&self) -> Vec<Tally> {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.tallies(),
            Kind::Bounded(_) => Vec::new(),
        }
    }

    /// How far a sensor is trusted after the reports so far.
    pub fn health(&self, sensor: usize) -> Health {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.health(sensor),
            Kind::Bounded(fusion) => fusion.health(sensor),
        }
    }
}

stored_as!(enum Kind => format1::Fusion { Kalman(fusion), Bounded(fusion) });

impl Stored for Fusion {
    type Record = format1::Fusion;

    fn to_record(&self) -> Self::Record {
        self.0.to_record()
    }

    fn from_record(record: Self::Record) -> Self {
        Self(Kind::from_record(record))
    }
}
