//! The node's data directory.

use std::path::Path;

use millman_estimation::{Fingerprint, Model, Time};
use millman_proto::{link::Numbered, v1};
use millman_storage::{Cause, Changes, Owner, StorageError, Store};
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::{Commit, Saved};

/// Before a target's name, it names that target's filter.
const FILTER: &str = "target/";

#[derive(Serialize, Deserialize)]
struct Identity {
    sensor: String,
    fingerprint: Fingerprint,
    /// `state.time`
    start: Option<Time>,
}

pub(crate) struct NodeStore(Store);

impl NodeStore {
    /// Opens the directory of this sensor's node, or creates it. `fresh` is what a new one holds.
    pub fn open(
        directory: &Path,
        model: &Model,
        sensor: usize,
        start: Option<Time>,
        fresh: Saved,
    ) -> Result<(Self, Saved), StorageError> {
        let identity = Identity {
            sensor: model.sensors()[sensor].name.clone(),
            fingerprint: model.fingerprint(sensor),
            start,
        };
        let mut store = Store::open(directory, Owner::Node)?;
        let saved = load(&mut store, &identity, fresh).map_err(|cause| store.error(cause))?;
        Ok((Self(store), saved))
    }

    pub fn commit(&mut self, commit: &Commit) -> Result<(), StorageError> {
        let mut changes = Changes::default();
        let batch = v1::Batch {
            reports: commit.reports.iter().map(Into::into).collect(),
            ..Default::default()
        };
        changes.append(
            commit.reports.last().map_or(0, |last| last.sequence as i64),
            batch.encode_to_vec(),
        );
        changes.expire(commit.state.acknowledged as i64 + 1);
        commit
            .filters
            .iter()
            .try_for_each(|(target, filter)| {
                changes.put(format!("{FILTER}{target}"), filter.as_ref())
            })
            .and_then(|()| changes.set("state", &commit.state))
            .and_then(|()| self.0.write(&changes))
            .map_err(|cause| self.0.error(cause))
    }
}

fn load(store: &mut Store, identity: &Identity, mut saved: Saved) -> Result<Saved, Cause> {
    let Some(stored) = store.get::<Identity>("identity")? else {
        let mut changes = Changes::default();
        changes.set("identity", identity)?;
        changes.set("state", &saved.state)?;
        return store.write(&changes).map(|()| saved);
    };
    if stored.sensor != identity.sensor {
        return Err(Cause::Foreign(format!("the sensor `{}`", stored.sensor)));
    }
    if let Some(part) = stored
        .fingerprint
        .difference(&identity.fingerprint)
        .or((stored.start != identity.start).then_some("`state.time`"))
    {
        return Err(Cause::Foreign(format!("a model that differs in {part}")));
    }
    saved.state =
        store.get("state")?.ok_or_else(|| Cause::Damaged("its state is missing".into()))?;
    for (name, filter) in store.all(FILTER)? {
        saved
            .filters
            .insert(name.parse().map_err(|error| Cause::Damaged(format!("{error}")))?, filter);
    }
    store.read_log(|entry| {
        let batch = v1::Batch::decode(entry).map_err(|error| Cause::Damaged(error.to_string()))?;
        for report in
            batch.reports.iter().filter(|report| report.sequence > saved.state.acknowledged)
        {
            saved.reports.push_back(
                Numbered::try_from(report)
                    .map_err(|status| Cause::Damaged(status.message().into()))?,
            );
        }
        Ok(())
    })?;
    Ok(saved)
}
