//! The mathematics of Millman, with no input or output.
//!
//! A [`Model`] describes a state, its dynamics and its sensors. Each sensor has a
//! [`LocalFilter`] that turns [`Reading`]s into [`Report`]s. A [`Fusion`] absorbs the reports
//! in time order, follows the exact covariance between the filters' errors, and answers a
//! [`Request`] with an [`Estimate`]. With many [`Targets`], each has filters and a fusion of its own.

#![warn(missing_docs)]

mod algebra;
mod allowance;
mod angle;
mod batch;
mod bounds;
mod correction;
mod cost;
mod error;
mod formula;
mod fusion;
mod gaussian;
pub mod limits;
mod local;
mod measurement;
mod model;
mod observation;
mod packing;
mod prefetch;
mod reading;
mod report;
mod scan;
mod statistics;
mod stored;
mod target;
mod time;
mod wander;

pub use algebra::{Cholesky, Matrix, Vector};
pub use allowance::Allowance;
pub use angle::{Turn, wrap_angle};
pub use cost::{Cost, CostMethod, CostValue};
pub use error::Error;
pub use formula::{Context, Formula, Function, Operator};
#[allow(deprecated, reason = "released programs import it")]
pub use fusion::Surprise;
pub use fusion::{
    Action, Caveat, Estimate, Fusion, Health, Innovation, Predictor, Reason, Request, Rule,
    Smoother, Standing, Tally, TrackStatus, innovations,
};
pub use gaussian::{Gaussian, Transition};
pub use local::{Guidance, LocalFilter};
pub use model::{
    ClutterMap, Detector, Dynamics, ErrorKind, ErrorState, Estimator, Fingerprint, Input,
    Linearization, Mapping, MatrixNoise, Mode, Model, Noise, Region, Scale, Sensor, SharedNoise,
    SlowError, State, TimeMatrix, Tracking,
};
/// The version of nalgebra that [`Matrix`] and [`Vector`] convert to and from.
pub use nalgebra;
pub use observation::{Observation, Update};
pub use reading::{Reading, Skip};
pub use report::{Outcome, Report};
pub use scan::{Detection, Scan};
pub use statistics::chi_square_quantile;
pub use target::{ParseTargetError, Target, Targets};
pub use time::{ParseTimeError, Time};

/// Inner parts for the center, the workbench and the benchmarks. They may change in any release.
#[doc(hidden)]
pub mod kernels {
    pub use crate::{
        fusion::{
            Association, Centralized, Gating, JointCovariance, NominalTrajectory, Residual, Scene,
            assign, density_of_points, innovations_along, locate, nominal_trajectory, residuals,
        },
        local::bounded_gain,
        packing::{pack, unpack},
        prefetch::{prefetch_fusions, prefetch_reports},
    };
}
