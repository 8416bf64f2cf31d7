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

    /// Takes on the scenario's new sensors, retires the named ones from `time` on, and gives the model of all
    /// the members. Any other that the scenario lacks stays, since the file may only be an old one.
    ///
    /// A shared log may have no list, which stands for all that the scenario lacks.
    pub fn reconcile(
        &mut self,
        scenario: &Scenario,
        retire: Option<&[String]>,
        time: Time,
    ) -> Result<Model, Cause> {
        let earlier = self.parsed()?;
        if let Some(first) = earlier.first() {
            check_system(first, scenario)?;
        }
        if let Some(name) = retire.into_iter().flatten().find(|name| !self.has(name)) {
            return Err(Cause::Unusable(format!("it has no sensor `{name}` to retire")));
        }
        for member in &mut self.members {
            let (old, place) = member.find(&earlier)?;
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
                None if retire.is_none_or(|names| names.contains(&member.name)) => {
                    member.retired = member.retired.or(Some(time))
                }
                _ => {}
            }
        }
        let known = self.members.len();
        for sensor in scenario.model.sensors() {
            if !self.has(&sensor.name) {
                self.members.push(Member {
                    name: sensor.name.clone(),
                    scenario: self.scenarios.len(),
                    retired: None,
                });
            }
        }
        self.scenarios.extend((self.members.len() > known).then(|| scenario.text.clone()));
        self.model(scenario)
    }

    /// The scenario's model, with the members as its sensors.
    pub fn model(&self, scenario: &Scenario) -> Result<Model, Cause> {
        let earlier = self.parsed()?;
        let sensor = |member: &Member| {
            let (old, place) = member.find(&earlier)?;
            let mut sensor: Sensor = old.sensors()[place].clone();
            sensor.retired = member.retired;
            Ok(sensor)
        };
        scenario
            .model
            .with_sensors(self.members.iter().map(sensor).collect::<Result<_, Cause>>()?)
            .map_err(|error| Cause::Unusable(format!("with its retired sensors, {error}")))
    }

    /// The last scenario that added a sensor.
    pub fn latest(&self) -> Result<Scenario, Cause> {
        parse_stored(
            self.scenarios.last().ok_or_else(|| Cause::Unusable("it holds nothing".into()))?,
        )
    }

    fn has(&self, name: &str) -> bool {
        self.members.iter().any(|member| member.name == name)
    }

    fn parsed(&self) -> Result<Vec<Scenario>, Cause> {
        self.scenarios.iter().map(|text| parse_stored(text)).collect()
    }
}

impl Member {
    /// The model that describes it, and its place there.
    fn find<'a>(&self, scenarios: &'a [Scenario]) -> Result<(&'a Model, usize), Cause> {
        let found = scenarios
            .get(self.scenario)
            .and_then(|own| Some((&own.model, own.model.sensor_index(&self.name)?)));
        found.ok_or_else(|| Cause::Damaged(format!("it does not describe sensor `{}`", self.name)))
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
