use millman_estimation::{Health, Reason, Standing, Target, Time};

/// Something that a center's operator should hear of. Sensors are given by name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Notice {
    #[error("the first readings fix the time of the prior at {0}")]
    Started(Time),
    #[error(
        "the readings are {0:.0} s ahead of the center's own clock, and are believed: one of the two is wrong"
    )]
    HostClockBehind(f64),
    #[error("node `{0}` connected")]
    Connected(String),
    #[error("node `{0}` has no more readings")]
    Finished(String),
    #[error("node `{0}` is silent: {1}")]
    Silent(String, String),
    #[error("node `{0}` is heard again")]
    Heard(String),
    #[error("a report of node `{sensor}` is lost: {why} ({total} of that kind so far)")]
    Lost { sensor: String, why: String, total: u64 },
    #[error("node `{0}` is {standing} from {since} on{reason}",
        standing = format!("{:?}", .1.standing).to_lowercase(),
        since = .1.since,
        reason = .1.reason.map(|reason| format!(": {reason}")).unwrap_or_default())]
    Health(String, Health),
    #[error("for target `{0}`, {1} ({2} such changes so far)")]
    OfTarget(Target, Box<Notice>, u64),
    #[error("sensor `{0}`: {why}", why = crate::node::Notice::Recovered(*.1))]
    GaveWay(String, Time),
    #[error("sensor `{0}`: {why}", why = Self::flooded(*.1))]
    Flooded(String, Time),
}

impl Notice {
    pub(crate) fn flooded(time: Time) -> String {
        format!("from {time} on {}", Reason::Flooding)
    }

    /// Whether it is part of normal running.
    pub fn is_routine(&self) -> bool {
        match self {
            Self::HostClockBehind(_)
            | Self::Silent(..)
            | Self::Lost { .. }
            | Self::GaveWay(..)
            | Self::Flooded(..) => false,
            Self::Health(_, health) => health.standing == Standing::Healthy,
            Self::OfTarget(_, notice, _) => notice.is_routine(),
            _ => true,
        }
    }
}
