//! The center's errors as gRPC statuses.

use millman_engine::center::{QueryError, Refusal};
use millman_estimation::Error;
use tonic::{Code, Status};

pub(super) fn refused(refusal: Refusal) -> Status {
    let code = match refusal {
        Refusal::UnknownSensor(_) => Code::NotFound,
        Refusal::OtherModel(_) => Code::FailedPrecondition,
        Refusal::NameTaken(_) => Code::AlreadyExists,
        Refusal::Superseded => Code::Aborted,
        Refusal::Silent => Code::DeadlineExceeded,
        Refusal::Malformed(_) => Code::InvalidArgument,
        Refusal::Overrun => Code::ResourceExhausted,
    };
    Status::new(code, refusal.to_string())
}

pub(super) fn failed(error: impl Into<QueryError>) -> Status {
    let error = error.into();
    let code = match &error {
        QueryError::NotStarted
        | QueryError::NothingSettled
        | QueryError::Estimation(Error::NoEstimate) => Code::Unavailable,
        QueryError::UnknownSensor(_)
        | QueryError::UnknownTarget(_)
        | QueryError::Estimation(Error::Absent) => Code::NotFound,
        QueryError::Estimation(Error::Request(_)) => Code::InvalidArgument,
        _ => Code::OutOfRange,
    };
    Status::new(code, error.to_string())
}
