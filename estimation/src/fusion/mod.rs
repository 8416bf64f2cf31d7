//! The center's mathematics: reports in, estimates out.

mod audit;
mod bounded;
mod centralized;
mod groups;
mod intersection;
mod joint;
mod kalman;
mod likelihood;
mod modes;
mod monitor;
mod node_index;
mod nominal;
mod pending;
mod request;
mod rules;

mod scene;
mod smoother;
mod stack;
mod tally;

use millman_records::{Stored, format1, stored_as};

#[allow(deprecated, reason = "released programs import it")]
pub use likelihood::Surprise;
pub use likelihood::{
    Innovation, Residual, innovations, innovations_along, nominal_trajectory, residuals,
};
pub use monitor::{Action, Health, Reason, Standing};
pub use nominal::NominalTrajectory;
pub use request::{Caveat, Estimate, Predictor, Request, Rule};
pub use scene::{Association, Scene, TrackStatus, assign, density_of_points, locate};
pub use smoother::Smoother;
pub use tally::Tally;
pub use {
    centralized::{Centralized, Gating},
    joint::JointCovariance,
};
pub(crate) use {rules::scalar_weights, stack::Stack};

use self::{bounded::BoundedFusion, kalman::KalmanFusion, modes::ModeFusion};
use crate::{Error, Gaussian, Model, Outcome, Reading, Report, Target, Time, prefetch::Part};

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
    Modes(Box<ModeFusion>),
    Scene(Box<Scene>),
}

impl Fusion {
    /// Every node at the prior. With many targets, it is that of one which has not appeared yet.
    pub fn new(model: &Model) -> Self {
        Self::starting_at(model, model.start())
    }

    fn starting_at(model: &Model, time: Time) -> Self {
        Self(if model.has_bounded_noise() {
            Kind::Bounded(BoundedFusion::new(model, time))
        } else if model.tracking().is_some() {
            Kind::Scene(Scene::new(model, time).into())
        } else if !model.modes().is_empty() {
            Kind::Modes(ModeFusion::new(model, time, model.prior()).into())
        } else {
            Kind::Kalman(KalmanFusion::new(model, time).into())
        })
    }

    /// Whether the answer to a request depends on more than the centralized filter.
    #[doc(hidden)]
    pub fn needs_nodes(model: &Model, request: &Request) -> bool {
        let is_kalman =
            !model.has_bounded_noise() && model.tracking().is_none() && model.modes().is_empty();
        !is_kalman || KalmanFusion::needs_nodes(model, request)
    }

    /// The centralized filter alone, for requests that [need no nodes](Fusion::needs_nodes). It takes readings by
    /// [`Fusion::absorb_reading`] and in no other way, and cannot be stored.
    #[doc(hidden)]
    pub fn without_nodes(model: &Model) -> Self {
        Self(Kind::Kalman(KalmanFusion::without_nodes(model, model.start()).into()))
    }

    /// Gives the next reading, which passes [`Model::check_reading`], to a fusion [without nodes](Fusion::without_nodes).
    #[doc(hidden)]
    #[inline]
    pub fn absorb_reading(&mut self, model: &Model, sensor: usize, reading: &Reading) -> Outcome {
        if !self.is_live(model, reading.time) {
            self.appear(model, reading.time);
        }
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.absorb_reading(model, sensor, reading),
            _ => Outcome::Undefined,
        }
    }

    /// For a fusion [without nodes](Fusion::without_nodes): the mean and covariance of its estimate at
    /// [`Fusion::time`], if that needs no work and has no caveat.
    #[doc(hidden)]
    #[inline]
    pub fn plain_belief(&self, model: &Model) -> Option<&Gaussian> {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.plain_belief(model),
            _ => None,
        }
    }

    /// Whether the target has appeared, and has not expired by `time`. An only target always has.
    #[inline]
    pub fn is_live(&self, model: &Model, time: Time) -> bool {
        if model.targets().is_none() && matches!(self.0, Kind::Kalman(_)) {
            return true;
        }
        let has_begun = match &self.0 {
            Kind::Kalman(fusion) => fusion.has_begun(),
            Kind::Bounded(fusion) => fusion.has_begun(model),
            Kind::Modes(fusion) => fusion.has_begun() || model.targets().is_none(),
            Kind::Scene(_) => true,
        };
        has_begun && !model.lifecycle().has_expired(self.time(), time)
    }

    /// Starts again from the prior. Only an operator's isolations and the tallies carry over.
    fn appear(&mut self, model: &Model, time: Time) {
        let fresh = match &self.0 {
            Kind::Kalman(old) if !old.has_nodes() => {
                Self(Kind::Kalman(KalmanFusion::without_nodes(model, time).into()))
            }
            _ => Self::starting_at(model, time),
        };
        let earlier = std::mem::replace(self, fresh);
        match (&mut self.0, &earlier.0) {
            (Kind::Kalman(new), Kind::Kalman(old)) => new.carry_tallies(old),
            (Kind::Modes(new), Kind::Modes(old)) => new.carry_tallies(old),
            _ => {}
        }
        for sensor in 0..model.sensors().len() {
            let health = earlier.health(sensor);
            if health.is_isolated() && health.reason == Some(Reason::Operator) {
                self.act(model, sensor, health.since, Action::Isolate);
            }
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, part: Part) {
        if let Kind::Kalman(fusion) = &self.0 {
            fusion.prefetch(part);
        }
    }

    /// The time of the last report.
    pub fn time(&self) -> Time {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.time(),
            Kind::Bounded(fusion) => fusion.time,
            Kind::Modes(fusion) => fusion.time(),
            Kind::Scene(scene) => scene.time(),
        }
    }

    /// Makes room for sensors appended to the model. Each takes part from its first report on.
    pub fn extend(&mut self, model: &Model) {
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.extend(model),
            Kind::Bounded(fusion) => fusion.extend(model),
            Kind::Modes(fusion) => fusion.extend(model),
            Kind::Scene(scene) => scene.extend(model),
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
            Kind::Modes(fusion) => fusion.absorb(model, sensor, &report.reading),
            Kind::Scene(scene) => drop(scene.absorb(model, sensor, &report.reading)),
        }
    }

    /// Carries out an operator's decision about a sensor.
    pub fn act(&mut self, model: &Model, sensor: usize, time: Time, action: Action) {
        match &mut self.0 {
            Kind::Kalman(fusion) => fusion.act(model, sensor, time, action),
            Kind::Bounded(fusion) => fusion.act(sensor, time, action),
            Kind::Modes(fusion) => fusion.act(sensor, time, action),
            Kind::Scene(scene) => scene.act(sensor, time, action),
        }
    }

    /// The estimate for `time` plus the request's lead. `time` is not before [`Fusion::time`].
    pub fn estimate(
        &self,
        model: &Model,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        self.estimate_of(model, &Target::default(), time, request)
    }

    /// [`Fusion::estimate`] for one of its [tracks](Fusion::tracks). A fusion of one target ignores the name.
    pub fn estimate_of(
        &self,
        model: &Model,
        track: &Target,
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
            Kind::Modes(fusion) => fusion.estimate(model, time, request),
            Kind::Scene(scene) => scene.estimate(model, track, time, request),
        }
    }

    /// With [tracking](Model::tracking), one fusion holds the whole scene. These are its tracks that are confirmed
    /// and not hidden at `time`, in the order of their names.
    pub fn tracks(&self, model: &Model, time: Time) -> Vec<TrackStatus> {
        match &self.0 {
            Kind::Scene(scene) => scene.tracks(model, time).collect(),
            _ => Vec::new(),
        }
    }

    /// The time of the last report, or in a scene that of a track's last detection.
    pub fn time_of(&self, track: &Target) -> Time {
        match &self.0 {
            Kind::Scene(scene) => scene.last_detection(track).unwrap_or(scene.time()),
            _ => self.time(),
        }
    }

    /// The estimate at [`Fusion::time`] by which nodes should steer. Bounded nodes take none, nor do those
    /// of modes or tracks. It may go on
    /// with error states, which [`Model::without_errors`] cuts off.
    pub fn guidance(&self) -> Option<&Gaussian> {
        match &self.0 {
            Kind::Kalman(fusion) => Some(&fusion.reference().belief),
            Kind::Bounded(_) | Kind::Modes(_) | Kind::Scene(_) => None,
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
            Kind::Modes(fusion) => fusion.tallies(),
            Kind::Scene(scene) => scene.tallies(),
        }
    }

    /// How far a sensor is trusted after the reports so far.
    #[inline]
    pub fn health(&self, sensor: usize) -> Health {
        match &self.0 {
            Kind::Kalman(fusion) => fusion.health(sensor),
            Kind::Bounded(fusion) => fusion.health(sensor),
            Kind::Modes(fusion) => fusion.health(sensor),
            Kind::Scene(scene) => scene.health(sensor),
        }
    }
}

stored_as!(enum Kind => format1::Fusion { Kalman(fusion), Bounded(fusion), Modes(fusion), Scene(scene) });

impl Stored for Fusion {
    type Record = format1::Fusion;

    fn to_record(&self) -> Self::Record {
        self.0.to_record()
    }

    fn from_record(record: Self::Record) -> Self {
        Self(Kind::from_record(record))
    }
}
