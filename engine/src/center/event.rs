use std::sync::Arc;

use millman_estimation::{Action, Report, Target, Time};

/// Something that changes a fusion.
#[derive(Clone, Debug)]
pub struct Event {
    pub time: Time,
    pub sensor: usize,
    pub kind: EventKind,
    /// Its place in the order of arrival: the center's revision once it has the event.
    pub serial: u64,
}

#[derive(Clone, Debug)]
pub enum EventKind {
    Report(Arc<Report>),
    Action(Action),
}

impl Event {
    /// `None` for an action, which is about every target.
    pub fn target(&self) -> Option<&Target> {
        match &self.kind {
            EventKind::Report(report) => Some(&report.reading.target),
            EventKind::Action(_) => None,
        }
    }
}

/// One nanosecond later, so that "before" it means "up to and including" `time`.
pub(super) fn just_after(time: Time) -> Time {
    Time::from_nanos(time.nanos().saturating_add(1))
}
