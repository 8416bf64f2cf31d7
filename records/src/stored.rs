//! Converting between a running type and its record.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    hash::Hash,
    sync::Arc,
    time::Duration,
};

/// A running type that is kept as a record.
pub trait Stored {
    type Record;

    fn to_record(&self) -> Self::Record;
    fn from_record(record: Self::Record) -> Self;
}

/// Implements [`Stored`] field by field, or variant by variant.
///
/// Every field on both sides must be listed, so one that is added to either type does not compile
/// until its storage is decided. `a as b` keeps the field `a` under the key `b`. The fields after
/// `except` are not kept, and come back as their defaults.
///
/// ```
/// use millman_records::{Stored, stored_as};
///
/// struct Gate { misses: u32, cached: f64 }
/// struct GateRecord { rejections: u32 }
/// stored_as!(struct Gate => GateRecord { misses as rejections } except { cached });
///
/// let gate = Gate::from_record(Gate { misses: 3, cached: 0.5 }.to_record());
/// assert_eq!((gate.misses, gate.cached), (3, 0.0));
/// ```
#[macro_export]
macro_rules! stored_as {
    (
        struct $running:ty => $record:ty { $($field:ident $(as $key:ident)?),* $(,)? }
        $(except { $($unstored:ident),* })?
    ) => {
        impl $crate::Stored for $running {
            type Record = $record;

            fn to_record(&self) -> $record {
                type Record = $record;
                let Self { $($field,)* $($($unstored: _,)*)? } = self;
                $(let $field = $crate::Stored::to_record($field);)*
                Record { $($($key:)? $field),* }
            }

            fn from_record(record: $record) -> Self {
                type Record = $record;
                let Record { $($($key:)? $field),* } = record;
                Self {
                    $($field: $crate::Stored::from_record($field),)*
                    $($($unstored: Default::default(),)*)?
                }
            }
        }
    };
    (enum $running:ty => $record:ty { $($variant:ident $(($inner:ident))?),* $(,)? }) => {
        impl $crate::Stored for $running {
            type Record = $record;

            fn to_record(&self) -> $record {
                type Record = $record;
                match self {
                    $(Self::$variant $(($inner))? => Record::$variant $(($crate::Stored::to_record($inner)))?,)*
                }
            }

            fn from_record(record: $record) -> Self {
                type Record = $record;
                match record {
                    $(Record::$variant $(($inner))? => Self::$variant $(($crate::Stored::from_record($inner)))?,)*
                }
            }
        }
    };
}

macro_rules! stored_as_they_are {
    ($($kind:ty),*) => {$(
        impl Stored for $kind {
            type Record = Self;

            fn to_record(&self) -> Self {
                self.clone()
            }

            fn from_record(record: Self) -> Self {
                record
            }
        }
    )*};
}

stored_as_they_are!(bool, u32, u64, usize, f64, String, Duration);

macro_rules! stored_as_their_contents {
    ($($pointer:ident),*) => {$(
        impl<T: Stored> Stored for $pointer<T> {
            type Record = T::Record;

            fn to_record(&self) -> T::Record {
                T::to_record(self)
            }

            fn from_record(record: T::Record) -> Self {
                Self::new(T::from_record(record))
            }
        }
    )*};
}

stored_as_their_contents!(Box, Arc);

macro_rules! stored_as_lists {
    ($($collection:ident $(where $bound:ident)?),*) => {$(
        impl<T: Stored $(+ $bound)?> Stored for $collection<T> {
            type Record = Vec<T::Record>;

            fn to_record(&self) -> Self::Record {
                self.iter().map(T::to_record).collect()
            }

            fn from_record(record: Self::Record) -> Self {
                record.into_iter().map(T::from_record).collect()
            }
        }
    )*};
}

stored_as_lists!(Vec, VecDeque, BTreeSet where Ord);

macro_rules! stored_as_maps {
    ($($map:ident $(where $bound:ident)?),*) => {$(
        impl<K: Stored<Record: Ord> + Ord $(+ $bound)?, V: Stored> Stored for $map<K, V> {
            type Record = BTreeMap<K::Record, V::Record>;

            fn to_record(&self) -> Self::Record {
                self.iter().map(|(key, value)| (key.to_record(), value.to_record())).collect()
            }

            fn from_record(record: Self::Record) -> Self {
                record.into_iter().map(<(K, V)>::from_record).collect()
            }
        }
    )*};
}

stored_as_maps!(BTreeMap, HashMap where Hash);

impl<T: Stored> Stored for Option<T> {
    type Record = Option<T::Record>;

    fn to_record(&self) -> Self::Record {
        self.as_ref().map(T::to_record)
    }

    fn from_record(record: Self::Record) -> Self {
        record.map(T::from_record)
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    type Record = (A::Record, B::Record);

    fn to_record(&self) -> Self::Record {
        (self.0.to_record(), self.1.to_record())
    }

    fn from_record((a, b): Self::Record) -> Self {
        (A::from_record(a), B::from_record(b))
    }
}
