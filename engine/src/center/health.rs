//! What the newest fusions say of each sensor, and the notices when that changes.

use std::collections::VecDeque;

use millman_estimation::{Fusion, Health, Model, Reason, Standing, Target, Time};

use super::{admission::Admission, notice::Notice, tracks::Track};

/// Changes for named targets that each get a notice. After that only each doubling does.
const TARGET_NOTICES: u64 = 100;

#[derive(Clone, Default)]
pub(super) struct HealthLog {
    /// Each sensor's health for an only target. With many, it is what operators have decided.
    sensors: Vec<Health>,
    /// How often a sensor has been isolated or readmitted for a named target.
    target_changes: u64,
    notices: VecDeque<Notice>,
}

impl HealthLog {
    /// `None` before the first observation.
    pub fn of(&self, sensor: usize) -> Option<&Health> {
        self.sensors.get(sensor)
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// Takes a target's newest fusion.
    pub fn observe(&mut self, model: &Model, target: &Target, track: &mut Track, fusion: &Fusion) {
        if target.is_unnamed() {
            return self.observe_sensors(model, fusion);
        }
        let sensors = 0..model.sensors().len();
        let isolated =
            sensors.clone().filter(|&sensor| fusion.health(sensor).is_isolated()).collect();
        let before = std::mem::replace(&mut track.isolated, isolated);
        for sensor in
            sensors.filter(|sensor| before.contains(sensor) != track.isolated.contains(sensor))
        {
            self.target_changes += 1;
            if self.target_changes <= TARGET_NOTICES || self.target_changes.is_power_of_two() {
                let notice =
                    Notice::Health(model.sensors()[sensor].name.clone(), fusion.health(sensor));
                self.notices.push_back(Notice::OfTarget(
                    target.clone(),
                    notice.into(),
                    self.target_changes,
                ));
            }
        }
    }

    /// With many targets, a sensor's own health is what a target that appeared now would start with.
    pub fn observe_decisions(&mut self, admission: &Admission) {
        let model = admission.model();
        if model.targets().is_some() {
            self.observe_sensors(model, &admission.ledger().blank_fusion(model, Time::MAX));
        }
    }

    fn observe_sensors(&mut self, model: &Model, fusion: &Fusion) {
        let health: Vec<_> =
            (0..model.sensors().len()).map(|sensor| fusion.health(sensor)).collect();
        for (index, (new, sensor)) in health.iter().zip(model.sensors()).enumerate() {
            // A flood has a notice of its own, once it is settled.
            if new.standing != self.of(index).map_or(Standing::Healthy, |old| old.standing)
                && new.reason != Some(Reason::Flooding)
            {
                self.notices.push_back(Notice::Health(sensor.name.clone(), new.clone()));
            }
        }
        self.sensors = health;
    }
}

#[cfg(test)]
mod tests {
    use millman_estimation::Action;
    use millman_testing::{crowd, parse, walk};

    use super::*;
    use crate::center::Base;

    /// How many notices there are when a sensor is isolated and readmitted so many times.
    fn notices(scenario: &str, target: &str, rounds: usize) -> usize {
        let (model, mut log) = (parse(scenario).model, HealthLog::default());
        let mut fusion = Fusion::new(&model);
        let mut track = Track::new(&model, Base { cut: Time::MIN, fusion: fusion.clone().into() });
        for action in [Action::Isolate, Action::Isolate, Action::Readmit].repeat(rounds) {
            fusion.act(&model, 1, Time::ZERO, action);
            log.observe(&model, &target.parse().unwrap(), &mut track, &fusion);
        }
        std::iter::from_fn(|| log.poll_notice()).count()
    }

    #[test]
    fn only_a_change_of_standing_is_a_notice() {
        assert_eq!((notices(&walk(2), "", 3), notices(&crowd(2, 1), "van", 3)), (6, 6));
    }

    #[test]
    fn named_targets_cannot_flood_the_log() {
        // The first hundred, and then the 128th, 256th and 512th.
        assert_eq!(notices(&crowd(2, 1), "van", 500), 103);
    }
}
