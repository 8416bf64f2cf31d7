//! The journal in a data directory. It is written behind the center, with what that has taken.

use std::{collections::BTreeMap, path::Path};

use millman_estimation::{Target, Time};
use millman_scenario::Scenario;
use millman_storage::{Cause, Changes, Owner, StorageError, Store};

use super::{Base, Commit, Roster, Saved, events};
use crate::{Center, Now, Settings, machine::Ledger};

/// The name of an only target's base, whose cut is the ledger's.
const ONLY: &str = "checkpoint";
/// Before a target's name, it names that target's base.
const NAMED: &str = "target/";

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

    pub fn commit(&mut self, commit: &Commit) -> Result<(), StorageError> {
        changes(commit)
            .and_then(|changes| self.0.write(&changes))
            .map_err(|cause| self.0.error(cause))
    }
}

fn changes(commit: &Commit) -> Result<Changes, Cause> {
    let mut changes = Changes::default();
    changes.set("ledger", &commit.ledger)?;
    for (target, base) in &commit.bases {
        match base {
            Some(base) if target.is_unnamed() => changes.set(ONLY, &base.fusion)?,
            _ => changes.put(format!("{NAMED}{target}"), base.as_ref())?,
        }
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
    let ledger = store.get::<Ledger>("ledger")?;
    let stored: Roster = store.get("roster")?.unwrap_or_default();
    let mut roster = stored.clone();
    let mut model =
        roster.reconcile(scenario, ledger.as_ref().map_or(Time::MIN, Ledger::retirement))?;

    let cut = ledger.as_ref().map_or(Time::MIN, |ledger| ledger.cut);
    let mut bases = bases(store, cut)?;
    if let Some(start) = ledger.as_ref().and_then(|ledger| ledger.start) {
        model = model.starting_at(start);
        if bases.is_empty() && model.targets().is_none() {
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
            .for_each(|event| center.restore(now, event));
        Ok(())
    })?;
    center.restored();

    if roster != stored {
        let mut changes = Changes::default();
        changes.set("roster", &roster)?;
        store.write(&changes)?;
    }
    Ok(center)
}

fn bases(store: &Store, cut: Time) -> Result<BTreeMap<Target, Base>, Cause> {
    let only = store.get(ONLY)?.map(|fusion| Ok((Target::default(), Base { cut, fusion })));
    let named = |(name, base): (String, _)| {
        Ok((name.parse().map_err(|error| Cause::Damaged(format!("{error}")))?, base))
    };
    store.all(NAMED)?.into_iter().map(named).chain(only).collect()
}
