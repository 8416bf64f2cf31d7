//! Which node of the joint covariance follows which sensor.

use millman_records::{Stored, format1};

use crate::{Model, prefetch::prefetch};

/// The joint covariance's first node never updates, and so holds the state's own distribution.
pub(super) const PRIOR_NODE: usize = 0;

/// The map between sensors' indices in the model and nodes' indices in the joint covariance.
#[derive(Clone, Debug)]
pub(super) enum NodeIndex {
    /// Every sensor has a node from the start, in the model's order.
    All,
    /// Only these sensors have one, in the order in which they first saw the target. It keeps the
    /// joint covariance small where many sensors each see few of the targets. An input has none.
    Listed(Vec<usize>),
}

impl NodeIndex {
    pub fn new(model: &Model) -> Self {
        let reads_state = |sensor: &usize| model.sensors()[*sensor].input().is_none();
        match model.has_many_targets() {
            true => Self::Listed(Vec::new()),
            false if model.has_inputs() => {
                Self::Listed((0..model.sensors().len()).filter(reads_state).collect())
            }
            false => Self::All,
        }
    }

    /// How many nodes there are, the prior's included.
    pub fn len(&self, model: &Model) -> usize {
        1 + match self {
            Self::All => model.sensors().len(),
            Self::Listed(sensors) => sensors.len(),
        }
    }

    pub fn prefetch(&self) {
        if let Self::Listed(sensors) = self {
            prefetch(&sensors[..]);
        }
    }

    /// Whether no sensor has a node.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Listed(sensors) if sensors.is_empty())
    }

    /// Gives a sensor the next node. False if it has one already.
    pub fn insert(&mut self, sensor: usize) -> bool {
        match self {
            Self::Listed(sensors) if !sensors.contains(&sensor) => sensors.push(sensor),
            _ => return false,
        }
        true
    }

    pub fn node_of(&self, sensor: usize) -> Option<usize> {
        match self {
            Self::All => Some(sensor + 1),
            Self::Listed(sensors) => {
                sensors.iter().position(|&listed| listed == sensor).map(|index| index + 1)
            }
        }
    }

    /// For any node but the prior's.
    pub fn sensor_of(&self, node: usize) -> usize {
        match self {
            Self::All => node - 1,
            Self::Listed(sensors) => sensors[node - 1],
        }
    }
}

impl Stored for NodeIndex {
    type Record = format1::Seats;

    fn to_record(&self) -> Self::Record {
        match self {
            Self::All => format1::Seats::All,
            Self::Listed(sensors) => format1::Seats::Taken(sensors.clone()),
        }
    }

    fn from_record(record: Self::Record) -> Self {
        match record {
            format1::Seats::All => Self::All,
            format1::Seats::Taken(sensors) => Self::Listed(sensors),
        }
    }
}
