//! Sensor fusion in your own process: a scenario and readings in, estimates out.
//!
//! A *scenario* is a TOML description of a state, its dynamics and its sensors. There are two ways
//! to use one:
//!
//! - An [`Engine`] takes readings one at a time, in any order, and answers questions about the
//!   present, the past and the future.
//! - A [`Run`] goes through recorded readings, and gives a row for each time. It can also smooth.
//!
//! Both run the filters of Millman's nodes and the fusion of its center, with no network between them.
//! So they give the same numbers as `millman run` and as a live center, and isolate the same faults.
//!
//! ```
//! use millman_engine::{Engine, Reading, Scenario, Time};
//!
//! let text = r#"
//!     state = { names = ["celsius"], mean = [20], covariance = 100 }
//!     dynamics = { model = "random-walk", noise = 0.01 }
//!     sensor = [
//!         { name = "coarse", model = "position", noise = 1.0 },
//!         { name = "fine", model = "position", noise = 0.04 },
//!     ]
//! "#;
//! let mut engine = Engine::new(&Scenario::parse("room", text, "".as_ref())?);
//! engine.absorb("coarse", Reading::new(Time::from_seconds(2.0), [23.0]))?;
//! // This one comes late, and counts as if it had not.
//! engine.absorb("fine", Reading::new(Time::from_seconds(1.0), [21.5]))?;
//!
//! let estimate = engine.estimate(&engine.request())?.estimate;
//! assert_eq!(estimate.time, Time::from_seconds(2.0));
//! assert!((estimate.mean[0] - 21.57).abs() < 0.01);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Vector`] and [`Matrix`] convert to and from [`nalgebra`]'s types.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod center;
mod cursor;
mod engine;
mod error;
#[doc(hidden)]
pub mod node;
mod offline;
mod row;
mod run;
mod source;
mod timeline;

pub use millman_estimation::{
    self as estimation, Caveat, Cost, CostMethod, CostValue, Detection, Estimate, Health, Matrix,
    Predictor, Reading, Request, Rule, Standing, Target, Time, Vector, nalgebra,
};
pub use millman_scenario::{self as scenario, Scenario};

pub use self::{
    engine::Engine,
    error::Error,
    row::{Note, Row},
    run::{Probe, Run, Sink},
    source::{Epoch, Epochs, Readings, Source},
};
