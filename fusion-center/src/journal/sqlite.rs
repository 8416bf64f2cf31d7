//! The journal in a data directory. It is written behind the center, with what that has taken.

use std::{collections::BTreeMap, path::Path};

use millman_engine::center::{Base, Center, Commit, Ledger, Now, Saved, Settings};
use millman_estimation::{Target, Time};
use millman_records::{Stored, format1::key};
use millman_scenario::Scenario;
use millman_storage::{Cause, Changes, Owner, StorageError, Store};

use super::{Roster, events};

pub(crate) struct Directory(Store);

impl Directory {
    /// Opens a center's directory, or creates it. The model has every sensor that it has known.
    pub fn open(
        directory: &Path,
        scenario: &Scenario,
        now: Now,
        settings: Settings,
    ) -> Result<(Self, Center), StorageError> {
        let mut store = Store::open(directory, Owner::Center)?;
        let center =
            load(&mut store, scenario, now, settings).map_err(|cause| store.error(cause))?;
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
    if let Some(latest) = commit.events.iter().map(|event| event.time).max() {
        changes.append(latest.nanos(), events::encode(&commit.events, None));
    }
    Ok(changes)
}

fn load(
    store: &mut Store,
    scenario: &Scenario,
    now: Now,
    settings: Settings,
) -> Result<Center, Cause> {
    let ledger = store.get(key::LEDGER)?.map(Ledger::from_record);
    let stored: Roster = store.get(key::ROSTER)?.map(Roster::from_record).unwrap_or_default();
    let mut roster = stored.clone();
    let mut model =
        roster.reconcile(scenario, ledger.as_ref().map_or(Time::MIN, Ledger::retirement))?;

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
        scenario.start,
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

    if roster != stored {
        let mut changes = Changes::default();
        changes.set(key::ROSTER, &roster.to_record())?;
        store.write(&changes)?;
    }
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
