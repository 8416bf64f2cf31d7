//! The journal in a data directory. It is written behind the center, with what that has taken.

use std::{collections::BTreeMap, path::Path};

use millman_engine::center::{
    Base, Center, Commit, Event, Ledger, Now, Partitions, Saved, Settings,
};
use millman_estimation::{Model, Target, Time};
use millman_records::{Stored, format1::key};
use millman_scenario::Scenario;
use millman_storage::{Cause, Changes, Owner, StorageError, Store};

use super::{Roster, events};

/// Events in one row of the log. SQLite copies a row twice, which is quick only while it fits the processor's cache.
const ROW_EVENTS: usize = 256;
/// Bytes in one row of an imported log.
const IMPORTED_ROW: usize = 1 << 20;

pub(crate) struct Directory(Store);

impl Directory {
    /// Opens a center's directory, or creates it. The model has every sensor that it has known.
    pub fn open(
        directory: &Path,
        scenario: &Scenario,
        retire: &[String],
        now: Now,
        settings: Settings,
    ) -> Result<(Self, Center), StorageError> {
        let mut store = Store::open(directory, Owner::Center)?;
        let center = resume(&mut store, scenario, retire, now, settings)
            .map_err(|cause| store.error(cause))?;
        Ok((Self(store), center))
    }

    pub fn close(self) {
        self.0.close();
    }

    pub fn commit(&mut self, commit: &Commit) -> Result<(), StorageError> {
        changes(commit)
            .and_then(|changes| self.0.write(&changes))
            .map_err(|cause| self.0.error(cause))
    }
}

fn changes(commit: &Commit) -> Result<Changes, Cause> {
    let mut changes = Changes::default();
    changes.set(key::LEDGER, &commit.ledger.to_record())?;
    for (target, base) in &commit.bases {
        changes
            .put(format!("{}{target}", key::TARGET), base.as_ref().map(Base::to_record).as_ref())?;
        changes.remove(key::CHECKPOINT);
        changes.expire(commit.ledger.cut.nanos());
    }
    for row in commit.events.chunks(ROW_EVENTS) {
        let latest = row.iter().map(|event| event.time).fold(Time::MIN, Time::max);
        changes.append(latest.nanos(), events::encode(row, None));
    }
    Ok(changes)
}

/// Takes on a scenario, and carries on from what a directory holds.
fn resume(
    store: &mut Store,
    scenario: &Scenario,
    retire: &[String],
    now: Now,
    settings: Settings,
) -> Result<Center, Cause> {
    let (stored, ledger) = (roster(store)?, store.get(key::LEDGER)?.map(Ledger::from_record));
    let mut roster = stored.clone();
    let model = roster.reconcile(
        scenario,
        Some(retire),
        ledger.as_ref().map_or(Time::MIN, Ledger::retirement),
    )?;
    let center = load(store, model, scenario.start, now, settings)?;
    if roster != stored {
        let mut changes = Changes::default();
        changes.set(key::ROSTER, &roster.to_record())?;
        store.write(&changes)?;
    }
    Ok(center)
}

/// What a directory holds, under the scenarios that it has itself.
pub(crate) fn export(
    store: &Store,
    now: Now,
    settings: Settings,
) -> Result<(Roster, Center), Cause> {
    let roster = roster(store)?;
    let scenario = roster.latest()?;
    let center = load(store, roster.model(&scenario)?, scenario.start, now, settings)?;
    Ok((roster, center))
}

/// Fills an empty directory with all that a center has.
pub(crate) fn import(store: &mut Store, roster: &Roster, center: &mut Center) -> Result<(), Cause> {
    let (model, mut ledger) = (center.model().clone(), center.ledger().clone());
    let (mut changes, mut actions) = (Changes::default(), BTreeMap::<Time, Vec<Event>>::new());
    let (mut bytes, mut latest) = (Vec::new(), Time::MIN);
    ledger.cut = ledger.watermark;
    for (target, cut, mut replay) in
        Partitions::ALL.iter().flat_map(|partition| center.histories(partition))
    {
        ledger.cut = ledger.cut.min(cut);
        changes.set(
            &format!("{}{target}", key::TARGET),
            &Base { cut, fusion: replay.fusion().clone() }.to_record(),
        )?;
        let mut own = BTreeMap::<Time, Vec<Event>>::new();
        while let Some(event) = replay.skip(&model) {
            let event = Event { serial: ledger.revision, ..event };
            if event.target().is_none() {
                own.entry(event.time).or_default().push(event);
                continue;
            }
            latest = latest.max(event.time);
            bytes.extend(events::encode(&[event], Some(&target)));
            if bytes.len() >= IMPORTED_ROW {
                changes.append(
                    std::mem::replace(&mut latest, Time::MIN).nanos(),
                    std::mem::take(&mut bytes),
                );
                store.write(&std::mem::take(&mut changes))?;
            }
        }
        // Every target has each action from its cut on, and a directory keeps it once for all.
        actions.extend(own);
    }
    let actions: Vec<_> = actions.into_values().flatten().collect();
    bytes.extend(events::encode(&actions, None));
    changes.append(actions.last().map_or(latest, |last| last.time.max(latest)).nanos(), bytes);
    changes.set(key::LEDGER, &ledger.to_record())?;
    changes.set(key::ROSTER, &roster.to_record())?;
    store.write(&changes)
}

fn roster(store: &Store) -> Result<Roster, Cause> {
    Ok(store.get(key::ROSTER)?.map(Roster::from_record).unwrap_or_default())
}

fn load(
    store: &Store,
    mut model: Model,
    start: Option<Time>,
    now: Now,
    settings: Settings,
) -> Result<Center, Cause> {
    let ledger = store.get(key::LEDGER)?.map(Ledger::from_record);
    let cut = ledger.as_ref().map_or(Time::MIN, |ledger| ledger.cut);
    let mut bases = bases(store, cut)?;
    if let Some(start) = ledger.as_ref().and_then(|ledger| ledger.start) {
        model = model.starting_at(start);
        if model.initial_targets().any(|target| !bases.contains_key(&target)) {
            return Err(Cause::Damaged("its checkpoint is missing".into()));
        }
    }
    bases.values_mut().for_each(|base| std::sync::Arc::make_mut(&mut base.fusion).extend(&model));

    let mut center = Center::new(
        now,
        model.into(),
        start,
        settings,
        Saved { ledger, bases, events: Vec::new() },
    );
    // A window's reports fit into memory only once they are packed, so they go in as they are read.
    store.read_log(|entry| {
        events::decode(entry, center.model(), cut)?
            .into_iter()
            .for_each(|event| center.restore(event));
        Ok(())
    })?;
    center.restored();
    Ok(center)
}

fn bases(store: &Store, cut: Time) -> Result<BTreeMap<Target, Base>, Cause> {
    let base = |(name, base): (String, _)| {
        Ok((
            name.parse().map_err(|error| Cause::Damaged(format!("{error}")))?,
            Base::from_record(base),
        ))
    };
    let checkpoint = store.get(key::CHECKPOINT)?.map(Stored::from_record);
    let checkpoint = checkpoint.map(|fusion| Ok((Target::default(), Base { cut, fusion })));
    store.all(key::TARGET)?.into_iter().map(base).chain(checkpoint).collect()
}
