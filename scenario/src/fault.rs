//! Fault plans, and what an experiment must achieve under them.

use std::{fmt, time::Duration};

use millman_estimation::{Formula, Vector};

/// One `[[fault]]` table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fault {
    /// What happens.
    pub kind: FaultKind,
    /// The sensor's index, or `None` for the center and all its links.
    pub sensor: Option<usize>,
    /// Since the prior.
    pub start: Duration,
    /// The first time without the fault.
    pub end: Duration,
}

/// Sizes are in the reading's units, one per component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum FaultKind {
    /// Adds formulas in t.
    Bias(Vec<Formula>),
    /// Adds so much per second since the start.
    Drift(Vector),
    /// Repeats the last reading before the start.
    Frozen,
    /// Adds Gaussian noise of these variances.
    Noise(Vector),
    /// Adds or subtracts `size` on a share of the readings.
    Outliers {
        /// The share of readings that are struck.
        probability: f64,
        /// What is added or subtracted.
        size: Vector,
    },
    /// Multiplies the reading.
    Gain(f64),
    /// The sensor gives no readings.
    Silence,
    /// Its scans hold so many times the false detections that they should.
    Clutter(f64),
    /// Adds seconds to the reading's time.
    Clock(f64),
    /// Holds each message for the delay plus up to the jitter.
    Delay {
        /// The least that a message is held.
        delay: Duration,
        /// The most that is added at random.
        jitter: Duration,
    },
    /// Resets the connection this often.
    Resets(Duration),
    /// Nothing gets through the link, and neither side is told.
    Partition,
    /// Kills the process, and starts it again at the end.
    Crash {
        /// Whether it starts again with an empty disk.
        lose_disk: bool,
    },
}

impl FaultKind {
    /// Its `kind` in a scenario.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Bias(_) => "bias",
            Self::Drift(_) => "drift",
            Self::Frozen => "frozen",
            Self::Noise(_) => "noise",
            Self::Outliers { .. } => "outliers",
            Self::Gain(_) => "gain",
            Self::Silence => "silence",
            Self::Clutter(_) => "clutter",
            Self::Clock(_) => "clock",
            Self::Delay { .. } => "delay",
            Self::Resets(_) => "resets",
            Self::Partition => "partition",
            Self::Crash { .. } => "crash",
        }
    }

    /// Whether it strikes the sensor, rather than a link or a process.
    pub fn is_of_sensor(&self) -> bool {
        !matches!(self, Self::Delay { .. } | Self::Resets(_) | Self::Partition | Self::Crash { .. })
    }

    /// Whether it makes readings wrong, so that isolating the sensor is right.
    pub fn corrupts(&self) -> bool {
        self.is_of_sensor() && !matches!(self, Self::Silence)
    }
}

impl fmt::Display for FaultKind {
    /// What happens, in words that follow the subject's name.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bias(formulas) if formulas.iter().any(Formula::uses_time) => {
                write!(formatter, "reads with a bias that changes over time")
            }
            Self::Bias(formulas) => {
                let sizes: Vector =
                    formulas.iter().map(|formula| formula.value(&[], 0.0)).collect();
                write!(formatter, "reads with a bias of {sizes:?}")
            }
            Self::Drift(rate) => write!(formatter, "drifts by {rate:?} a second"),
            Self::Frozen => write!(formatter, "repeats its last value"),
            Self::Noise(variances) => write!(formatter, "gains noise of variance {variances:?}"),
            Self::Outliers { probability, size } => {
                write!(formatter, "is off by ±{size:?} in {}% of its readings", 100.0 * probability)
            }
            Self::Gain(factor) => write!(formatter, "reads {factor} times what it should"),
            Self::Silence => write!(formatter, "reads nothing"),
            Self::Clutter(factor) => write!(formatter, "makes {factor} times its false detections"),
            Self::Clock(offset) => write!(formatter, "has a clock that is off by {offset} s"),
            Self::Delay { delay, jitter } => {
                write!(formatter, "has messages delayed by {delay:?} plus up to {jitter:?}")
            }
            Self::Resets(period) => write!(formatter, "has its connection reset every {period:?}"),
            Self::Partition => write!(formatter, "is cut off"),
            Self::Crash { lose_disk: true } => {
                write!(formatter, "is killed, and restarts with an empty disk")
            }
            Self::Crash { lose_disk: false } => {
                write!(formatter, "is killed, and restarts from its disk")
            }
        }
    }
}

impl Fault {
    /// Whether it holds at this time since the prior.
    pub fn is_active(&self, elapsed: Duration) -> bool {
        (self.start..self.end).contains(&elapsed)
    }
}

/// The `[experiment]` table: limits that the default rule must keep to.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Thresholds {
    /// The root mean square error over the scored states.
    pub rmse: Option<f64>,
    /// Per state.
    pub nees: Option<f64>,
    /// Of tracks, in the position's units.
    pub gospa: Option<f64>,
    /// Seconds, in the worst run.
    pub detection_delay: Option<f64>,
    /// Seconds.
    pub recovery_time: Option<f64>,
    /// Over all runs.
    pub false_isolations: Option<f64>,
}
