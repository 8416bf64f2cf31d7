use serde::{Deserialize, Serialize};

use crate::Time;

/// How far the center trusts a node, and why.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Health {
    /// Whether it is fused.
    pub standing: Standing,
    /// Why, unless it has always been healthy.
    pub reason: Option<Reason>,
    /// When the standing last changed.
    pub since: Time,
    /// How often the node has been isolated.
    pub isolations: u64,
    /// From when its last isolation took its readings back out of the centralized filter, if it did.
    #[serde(default)]
    pub retracted_from: Option<Time>,
}

/// Whether a node is fused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Standing {
    /// Fused, with nothing against it.
    Healthy,
    /// Under examination, but still fused.
    Suspect,
    /// Left out of every rule but its own `local`.
    Isolated,
}

/// Why a node has its [`Standing`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// Most of the other sensors contradict it.
    #[error("it disagrees with the other sensors")]
    Disagrees,
    /// They do, and its readings have stopped changing.
    #[error("it repeats one value while the other sensors see the state move")]
    Frozen,
    /// It contradicts another sensor, and there is no majority.
    #[error("it conflicts with another sensor, and too few others can say which is wrong")]
    Conflict,
    /// Its gate has rejected several readings in a row.
    #[error("its readings keep failing the outlier gate")]
    Outliers,
    /// It was isolated, and its readings fit again.
    #[error("it agrees with the other sensors again")]
    AgreesAgain,
    /// It was isolated or readmitted by hand.
    #[error("an operator said so")]
    Operator,
    /// Its node is faulty, whatever its sensor is. The center filters a Kalman node's readings itself.
    #[error("its node's updates do not follow from its readings")]
    WrongUpdates,
    /// Its scans keep holding several times the false detections that it is declared to make.
    #[error(
        "it floods the scene with clutter, far beyond its `clutter_density`, so it starts few tracks"
    )]
    Flooding,
}

/// An operator's decision about a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Leave it out until it is readmitted by hand.
    Isolate,
    /// Take it back. If it is still faulty, it is isolated again.
    Readmit,
}

impl Health {
    pub(crate) fn new(since: Time) -> Self {
        Self {
            standing: Standing::Healthy,
            reason: None,
            since,
            isolations: 0,
            retracted_from: None,
        }
    }

    /// Whether it is left out of the fusion.
    pub fn is_isolated(&self) -> bool {
        self.standing == Standing::Isolated
    }

    pub(crate) fn set(&mut self, time: Time, standing: Standing, reason: Option<Reason>) {
        if standing != self.standing {
            self.since = time;
            self.isolations += u64::from(standing == Standing::Isolated);
        }
        (self.standing, self.reason) = (standing, reason);
    }

    pub(crate) fn obey(&mut self, time: Time, action: Action) {
        let standing =
            if action == Action::Isolate { Standing::Isolated } else { Standing::Healthy };
        self.set(time, standing, Some(Reason::Operator));
    }
}
