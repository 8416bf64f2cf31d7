use crate::limits;

/// Why a model, a prediction or an estimate cannot be had.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The parts of a model do not fit together.
    #[error("{0}")]
    Model(String),
    /// The request has no meaning for this model. The text says what to ask instead.
    #[error("{0}")]
    Request(String),
    /// The request is past one of the [`limits`].
    #[error("{0}")]
    Limit(String),
    /// The dynamics are not defined at the estimate, or their noise is not a covariance.
    #[error("the dynamics or their noise are undefined at t = {0} s")]
    UndefinedDynamics(f64),
    /// The state or its covariance outgrew double precision.
    #[error("the prediction over {0} s overflows")]
    Overflow(f64),
    /// The gap is too long to cross step by step.
    #[error(
        "a prediction over {0} s is past the limit of {discrete} discrete or {integration} integration steps",
        discrete = limits::DISCRETE_STEPS,
        integration = limits::INTEGRATION_STEPS
    )]
    TooManySteps(f64),
    /// No node has an estimate to give.
    #[error("no node has a usable estimate at this time")]
    NoEstimate,
    /// The target has not appeared yet, or has expired. A track may be hidden.
    #[error("the target has no recent reading at this time")]
    Absent,
}
