//! Which node of the joint covariance follows which sensor.

use millman_records::{format1, stored_as};

/// The joint covariance's first node never updates, and so holds the state's own distribution.
pub(super) const PRIOR_NODE: usize = 0;

#[derive(Clone, Debug, Default)]
pub(super) enum Seats {
    /// Every sensor takes part from the start.
    #[default]
    All,
    /// Only these do, in the order in which they first saw the target.
    Taken(Vec<usize>),
}

impl Seats {
    pub fn node_of(&self, sensor: usize) -> Option<usize> {
        match self {
            Self::All => Some(sensor + 1),
            Self::Taken(sensors) => {
                sensors.iter().position(|&seated| seated == sensor).map(|seat| seat + 1)
            }
        }
    }

    /// For any node but the prior's.
    pub fn sensor_of(&self, node: usize) -> usize {
        match self {
            Self::All => node - 1,
            Self::Taken(sensors) => sensors[node - 1],
        }
    }
}

stored_as!(enum Seats => format1::Seats { All, Taken(sensors) });
