//! Bounds that keep every computation finite and short.

/// States in a model, counting the draws of shared noises.
pub const STATES: usize = 64;
/// Offsets, scale errors and lags of all sensors that are estimated.
pub const ERROR_STATES: usize = 256;
/// Sensors in a model.
pub const SENSORS: usize = 1024;
/// Bytes in a target's name.
pub const TARGET_NAME: usize = 128;
/// Components of one reading.
pub const READING_SIZE: usize = 64;
/// Detections in one scan.
pub const DETECTIONS: usize = 25_000;
/// Values and entries of covariances in one scan, which so fits a message of a megabyte.
pub const SCAN_NUMBERS: usize = 100_000;
/// Detections of one sensor per second of the readings' clock, in scans of over a hundred.
pub const DETECTION_RATE: f64 = 100_000.0;
/// Modes of motion in a model.
pub const MODES: usize = 16;
/// Sensors times states: the size of the joint covariance.
pub const JOINT_SIZE: usize = 4096;
/// Unknowns in the gain of a bounded estimator: states times reading size.
pub const BOUNDED_GAIN_SIZE: usize = 256;
/// Degree of a polynomial cost.
pub const POLYNOMIAL_DEGREE: u32 = 16;
/// Terms of a polynomial cost, once expanded about a point.
pub const POLYNOMIAL_TERMS: u64 = 2500;
/// Sensors times the states that a cost uses, when local costs are fused.
pub const LOCAL_COST_SIZE: usize = 512;
/// Steps of varying, random or nonlinear discrete dynamics between two times.
pub const DISCRETE_STEPS: u64 = 1_000_000;
/// Runge–Kutta steps between two times.
pub const INTEGRATION_STEPS: u64 = 100_000;
/// Magnitude of a reading or of a number in a model. Its square is still finite.
pub const INPUT_MAGNITUDE: f64 = 1e50;
/// Magnitude beyond which a computed number counts as overflowed.
pub const MAGNITUDE: f64 = 1e140;
