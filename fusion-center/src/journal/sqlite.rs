//! The journal in a data directory.

use std::{path::Path, sync::Arc};

use millman_estimation::{Action, Fusion, Model, Time};
use millman_proto::{link::Numbered, v1};
use millman_scenario::Scenario;
use millman_storage::{Cause, Changes, Owner, StorageError, Store};
use prost::Message;

use super::{Commit, Saved, roster::Roster};
use crate::{Event, EventKind, history::just_after, machine::Ledger};

/// One entry of the log: the events of one commit.
#[derive(Message)]
struct Entry {
    #[prost(message, repeated, tag = "1")]
    events: Vec<StoredEvent>,
}

#[derive(Message)]
struct StoredEvent {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(uint32, tag = "2")]
    sensor: u32,
    #[prost(sfixed64, tag = "3")]
    time: i64,
    /// Unset for an action.
    #[prost(message, optional, tag = "4")]
    report: Option<v1::Report>,
    /// For an action: whether it isolates, rather than readmits.
    #[prost(bool, tag = "5")]
    isolates: bool,
}

pub(crate) struct Journal(Store);

impl Journal {
    /// Opens a center's directory, or creates it. The model has every sensor that it has known.
    pub fn open(
        directory: &Path,
        scenario: &Scenario,
    ) -> Result<(Self, Model, Saved), StorageError> {
        let mut store = Store::open(directory, Owner::Center)?;
        let (model, saved) = load(&mut store, scenario).map_err(|cause| store.error(cause))?;
        Ok((Self(store), model, saved))
    }

    pub fn commit(&mut self, commit: &Commit) -> Result<(), StorageError> {
        changes(commit)
            .and_then(|changes| self.0.write(&changes))
            .map_err(|cause| self.0.error(cause))
    }
}

fn changes(commit: &Commit) -> Result<Changes, Cause> {
    let mut changes = Changes::default();
    changes.set("ledger", &commit.ledger)?;
    if let Some(base) = &commit.base {
        changes.set("checkpoint", base)?;
        changes.expire(commit.ledger.cut.nanos());
    }
    if let Some(latest) = commit.events.iter().map(|event| event.time).max() {
        changes.append(
            latest.nanos(),
            Entry { events: commit.events.iter().map(encode).collect() }.encode_to_vec(),
        );
    }
    Ok(changes)
}

fn load(store: &mut Store, scenario: &Scenario) -> Result<(Model, Saved), Cause> {
    let (ledger, base) = (store.get::<Ledger>("ledger")?, store.get::<Fusion>("checkpoint")?);
    let stored: Roster = store.get("roster")?.unwrap_or_default();
    let mut roster = stored.clone();
    let present = ledger.as_ref().map_or(Time::MIN, |ledger| {
        ledger.newest.map_or(Time::MIN, just_after).max(ledger.horizon)
    });
    let mut model = roster.reconcile(scenario, present)?;
    if let Some(start) = ledger.as_ref().and_then(|ledger| ledger.start) {
        model = model.starting_at(start);
        base.as_ref().ok_or_else(|| Cause::Damaged("its checkpoint is missing".into()))?;
    }
    let (cut, mut events) = (ledger.as_ref().map_or(Time::MIN, |ledger| ledger.cut), Vec::new());
    store.read_log(|entry| {
        let entry = Entry::decode(entry).map_err(|error| Cause::Damaged(error.to_string()))?;
        for event in entry.events.iter().filter(|event| event.time >= cut.nanos()) {
            events
                .push(decode(event, &model).map_err(|why| {
                    Cause::Damaged(format!("a stored report is unusable: {why}"))
                })?);
        }
        Ok(())
    })?;
    if roster != stored {
        let mut changes = Changes::default();
        changes.set("roster", &roster)?;
        store.write(&changes)?;
    }
    let base = base.map(|mut base| {
        base.extend(&model);
        Arc::new(base)
    });
    Ok((model, Saved { ledger, base, events }))
}

fn encode(event: &Event) -> StoredEvent {
    let (report, isolates) = match &event.kind {
        EventKind::Report(report) => {
            (Some((&Numbered { sequence: 0, report: report.clone() }).into()), false)
        }
        EventKind::Action(action) => (None, *action == Action::Isolate),
    };
    StoredEvent {
        serial: event.serial,
        sensor: event.sensor as u32,
        time: event.time.nanos(),
        report,
        isolates,
    }
}

fn decode(stored: &StoredEvent, model: &Model) -> Result<Event, String> {
    let sensor = Some(stored.sensor as usize)
        .filter(|&sensor| sensor < model.sensors().len())
        .ok_or("its sensor is unknown")?;
    let kind = match &stored.report {
        Some(report) => {
            let Numbered { report, .. } =
                Numbered::try_from(report).map_err(|status| status.message().to_owned())?;
            report.check(model, sensor)?;
            EventKind::Report(report)
        }
        None => EventKind::Action(if stored.isolates { Action::Isolate } else { Action::Readmit }),
    };
    Ok(Event { time: Time::from_nanos(stored.time), sensor, kind, serial: stored.serial })
}
