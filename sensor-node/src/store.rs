//! The node's data directory.

use std::path::Path;

use millman_engine::node::{Commit, Saved, State};
use millman_estimation::{Fingerprint, LocalFilter, Model, Target, Time};
use millman_link::Numbered;
use millman_proto::v1;
use millman_records::{
    Stored,
    format1::{self, key},
};
use millman_storage::{Cause, Changes, Owner, StorageError, Store};
use prost::Message;

pub(crate) struct NodeStore {
    store: Store,
    /// Format 1 has one filter in the record of the state: the only target's, or else an unused one.
    only: LocalFilter,
}

impl NodeStore {
    /// Opens the directory of this sensor's node, or creates it. `fresh` is what a new one holds.
    pub fn open(
        directory: &Path,
        model: &Model,
        sensor: usize,
        start: Option<Time>,
        fresh: Saved,
    ) -> Result<(Self, Saved), StorageError> {
        let identity = format1::Identity {
            sensor: model.sensors()[sensor].name.clone(),
            fingerprint: model.fingerprint(sensor).to_record(),
            start: start.to_record(),
        };
        let store = Store::open(directory, Owner::Node)?;
        let mut this = Self { store, only: LocalFilter::new(model, sensor) };
        let saved = this.load(model, identity, fresh).map_err(|cause| this.store.error(cause))?;
        Ok((this, saved))
    }

    pub fn close(self) {
        self.store.close();
    }

    pub fn commit(&mut self, commit: &Commit) -> Result<(), StorageError> {
        self.write(commit).map_err(|cause| self.store.error(cause))
    }

    fn write(&mut self, commit: &Commit) -> Result<(), Cause> {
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
        for (target, filter) in &commit.filters {
            match filter {
                Some(filter) if target.is_unnamed() => self.only = filter.clone(),
                _ => {
                    changes.put(format!("{}{target}", key::TARGET), filter.to_record().as_ref())?
                }
            }
        }
        changes.set(key::STATE, &self.state_record(&commit.state))?;
        self.store.write(&changes)
    }

    fn state_record(&self, state: &State) -> format1::NodeState {
        let State { incarnation, start, sequence, acknowledged, position, reached, skipped } =
            *state;
        format1::NodeState {
            incarnation,
            filter: start.map(|start| (start.nanos(), self.only.to_record())),
            sequence,
            acknowledged,
            position: position.to_record(),
            reached: reached.to_record(),
            skipped,
        }
    }

    fn load(
        &mut self,
        model: &Model,
        identity: format1::Identity,
        mut saved: Saved,
    ) -> Result<Saved, Cause> {
        let Some(stored) = self.store.get(key::IDENTITY)? else {
            let mut changes = Changes::default();
            changes.set(key::IDENTITY, &identity)?;
            changes.set(key::STATE, &self.state_record(&saved.state))?;
            return self.store.write(&changes).map(|()| saved);
        };
        check_identity(stored, identity)?;

        let state = self
            .store
            .get(key::STATE)?
            .ok_or_else(|| Cause::Damaged("its state is missing".into()))?;
        let format1::NodeState {
            incarnation,
            filter,
            sequence,
            acknowledged,
            position,
            reached,
            skipped,
        } = state;
        let (start, only) = Option::<(Time, LocalFilter)>::from_record(filter).unzip();
        let position = Stored::from_record(position);
        // Some directories have an only target's time in its filter alone.
        let reached = Option::from_record(reached).or(only.as_ref().map(LocalFilter::time));
        saved.state =
            State { incarnation, start, sequence, acknowledged, position, reached, skipped };
        if let Some(only) = only {
            saved.filters.extend(model.initial_targets().map(|target| (target, only.clone())));
            self.only = only;
        }
        for (name, filter) in self.store.all(key::TARGET)? {
            let target: Target =
                name.parse().map_err(|error| Cause::Damaged(format!("{error}")))?;
            saved.filters.insert(target, LocalFilter::from_record(filter));
        }
        self.store.read_log(|entry| {
            let batch =
                v1::Batch::decode(entry).map_err(|error| Cause::Damaged(error.to_string()))?;
            let acknowledged = saved.state.acknowledged;
            for report in batch.reports.iter().filter(|report| report.sequence > acknowledged) {
                saved.add_report(
                    Numbered::try_from(report)
                        .map_err(|status| Cause::Damaged(status.message().into()))?,
                );
            }
            Ok(())
        })?;
        Ok(saved)
    }
}

fn check_identity(stored: format1::Identity, own: format1::Identity) -> Result<(), Cause> {
    if stored.sensor != own.sensor {
        return Err(Cause::Foreign(format!("the sensor `{}`", stored.sensor)));
    }
    let part = Fingerprint::from_record(stored.fingerprint)
        .difference(&Fingerprint::from_record(own.fingerprint))
        .or((stored.start != own.start).then_some("`state.time`"));
    part.map_or(Ok(()), |part| Err(Cause::Foreign(format!("a model that differs in {part}"))))
}
