//! How the public types map to their stored records. A private type has its mapping beside it.

#![allow(deprecated, reason = "every field is stored")]

use millman_records::{Stored, format1, stored_as};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    Action, Detection, Fingerprint, Fusion, Gaussian, Health, LocalFilter, Matrix, Observation,
    Outcome, Reading, Reason, Report, Scan, Standing, Time, Transition, Update, Vector,
};

impl Stored for Time {
    type Record = format1::Time;

    fn to_record(&self) -> Self::Record {
        self.nanos()
    }

    fn from_record(nanos: Self::Record) -> Self {
        Self::from_nanos(nanos)
    }
}

impl Stored for Vector {
    type Record = format1::Vector;

    fn to_record(&self) -> Self::Record {
        self.to_vec()
    }

    fn from_record(entries: Self::Record) -> Self {
        entries[..].into()
    }
}

impl Stored for Matrix {
    type Record = format1::Matrix;

    fn to_record(&self) -> Self::Record {
        format1::Matrix {
            rows: self.rows(),
            columns: self.columns(),
            entries: self.as_slice().into(),
        }
    }

    fn from_record(format1::Matrix { rows, columns, entries }: Self::Record) -> Self {
        Self::from_row_major(rows, columns, &entries).unwrap_or_default()
    }
}

stored_as!(struct Gaussian => format1::Gaussian { mean, covariance });
stored_as!(struct Transition => format1::Transition { matrix, offset, noise });
stored_as!(struct Fingerprint => format1::Fingerprint { state, dynamics, sensor });
stored_as!(struct Reading => format1::Reading { time, values, missing, variances, target, covariance, known, scan });
stored_as!(struct Scan => format1::Scan { detections });
stored_as!(struct Detection => format1::Detection { values, covariance });
stored_as!(struct Observation => format1::Observation { point, residual, matrix, noise });
stored_as!(struct Update => format1::Update { gain, observation });
stored_as!(struct Report => format1::Report {
    reading, mean, covariance, anchor, update, outcome, innovation, unguided,
});
stored_as!(enum Outcome => format1::Outcome {
    Applied, Rejected, Undefined, Recovered, Uncontracted,
});
stored_as!(struct Health => format1::Health { standing, reason, since, isolations, retracted_from });
stored_as!(enum Standing => format1::Standing { Healthy, Suspect, Isolated });
stored_as!(enum Reason => format1::Reason {
    Disagrees, Frozen, Conflict, Outliers, AgreesAgain, Operator, WrongUpdates, Flooding,
});
stored_as!(enum Action => format1::Action { Isolate, Readmit });

/// Types with private fields go through their records, so that what users have saved of them
/// opens in later releases too.
macro_rules! serde_by_record {
    ($($kind:ty),*) => {$(
        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.to_record().serialize(serializer)
            }
        }

        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Deserialize::deserialize(deserializer).map(Self::from_record)
            }
        }
    )*};
}

serde_by_record!(Fusion, LocalFilter);
