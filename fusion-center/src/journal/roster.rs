//! Which sensors a journal has known, as its scenario gains and loses them.
//!
//! A sensor keeps its place for good, because the stored events and checkpoints go by place. A
//! retired sensor also keeps its model, so that the history around its reports can be replayed.

use std::path::Path;

use millman_estimation::{Model, Sensor, Time};
use millman_records::{format1, stored_as};
use millman_scenario::Scenario;
use millman_storage::Cause;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Roster {
    /// The texts of the scenarios that first named the members. The first defines the state.
    scenarios: Vec<String>,
    members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq)]
struct Member {
    name: String,
    /// Which of the scenarios describes it.
    scenario: usize,
    retired: Option<Time>,
}

impl Roster {
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Takes on the scenario's new sensors, retires those that it lacks from `time` on, and gives
    /// the model of all the members.
    pub fn reconcile(&mut self, scenario: &Scenario, time: Time) -> Result<Model, Cause> {
        let earlier: Vec<_> =
            self.scenarios.iter().map(|text| parse_stored(text)).collect::<Result<_, _>>()?;
        if let Some(first) = earlier.first() {
            check_system(first, scenario)?;
        }
        let mut sensors = Vec::new();
        for member in &mut self.members {
            let old = earlier
                .get(member.scenario)
                .and_then(|old| Some((&old.model, old.model.sensor_index(&member.name)?)));
            let (old, place) = old.ok_or_else(|| {
                Cause::Damaged(format!("it does not describe sensor `{}`", member.name))
            })?;
            match scenario.model.sensor_index(&member.name) {
                Some(_) if member.retired.is_some() => {
                    return Err(Cause::Foreign(format!(
                        "a model in which `{}` is retired (a sensor returns under a new name)",
                        member.name
                    )));
                }
                Some(new) if scenario.model.fingerprint(new) != old.fingerprint(place) => {
                    return Err(Cause::Foreign(format!(
                        "a model that differs in sensor `{}` (a changed sensor needs a new name)",
                        member.name
                    )));
                }
                Some(_) => {}
                None => drop(member.retired.get_or_insert(time)),
            }
            let mut sensor: Sensor = old.sensors()[place].clone();
            sensor.retired = member.retired;
            sensors.push(sensor);
        }
        let known = sensors.len();
        for sensor in scenario.model.sensors() {
            if self.members.iter().all(|member| member.name != sensor.name) {
                self.members.push(Member {
                    name: sensor.name.clone(),
                    scenario: self.scenarios.len(),
                    retired: None,
                });
                sensors.push(sensor.clone());
            }
        }
        self.scenarios.extend((sensors.len() > known).then(|| scenario.text.clone()));
        scenario
            .model
            .with_sensors(sensors)
            .map_err(|error| Cause::Unusable(format!("with its retired sensors, {error}")))
    }
}

/// Refuses a change that would alter settled estimates.
fn check_system(old: &Scenario, new: &Scenario) -> Result<(), Cause> {
    let [before, mut after] = [old, new].map(|scenario| scenario.model.fingerprint(0));
    after.sensor = before.sensor;
    let part = before
        .difference(&after)
        .or((old.start != new.start).then_some("`state.time`"))
        .or((old.model.estimator().isolation != new.model.estimator().isolation)
            .then_some("`estimator.isolation`"));
    part.map_or(Ok(()), |part| Err(Cause::Foreign(format!("a model that differs in {part}"))))
}

/// A scenario from a journal.
pub(crate) fn parse_stored(text: &str) -> Result<Scenario, Cause> {
    Scenario::parse("its scenario", text, Path::new(""))
        .map_err(|error| Cause::Damaged(error.to_string()))
}

stored_as!(struct Roster => format1::Roster { scenarios, members });
stored_as!(struct Member => format1::Member { name, scenario, retired });
