//! A node's filter for each target, and the center's guidance on it.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use millman_estimation::{Guidance, LocalFilter, Model, Reading, Target, Targets, Time};
use millman_scenario::composed;

/// Pieces of guidance that are kept, so that a reading that lags the center still finds one from
/// before its time.
const KEPT_GUIDANCE: usize = 256;
/// The same for each of many targets.
const KEPT_NAMED_GUIDANCE: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Filters {
    all: HashMap<Target, LocalFilter>,
    /// The targets whose filters the disk does not have yet. `None` if there is no disk.
    changed: Option<BTreeSet<Target>>,
    /// No filter is older than this.
    oldest: Option<Time>,
    /// When expired targets were last looked for.
    swept: Option<Time>,
    /// Oldest first. The newest may be from after the next reading.
    guidance: HashMap<Target, VecDeque<Arc<Guidance>>>,
    /// The stored names that are not in composed form, by the form in which readings now give them.
    spellings: HashMap<Target, Target>,
}

impl Filters {
    pub fn new(all: HashMap<Target, LocalFilter>, sensor: usize, durable: bool) -> Self {
        let spellings = all.keys().map(|name| (composed(name), name.clone()));
        let spellings = spellings.filter(|(composed, _)| !all.contains_key(composed)).collect();
        let all = all.into_iter().map(|(target, filter)| (target, filter.for_sensor(sensor)));
        Self {
            all: all.collect(),
            changed: durable.then(BTreeSet::new),
            spellings,
            ..Self::default()
        }
    }

    /// Gives a target the name under which it was stored.
    pub fn respell(&self, target: &mut Target) {
        if let Some(stored) = self.spellings.get(target) {
            target.clone_from(stored);
        }
    }

    /// Gives a filter to each target that exists from the start and has none.
    pub fn open_initial(&mut self, model: &Model, sensor: usize) {
        for target in model.initial_targets() {
            self.all.entry(target).or_insert_with(|| LocalFilter::new(model, sensor));
        }
    }

    /// Makes sure that a target has a filter for a reading at `time`. False if there is no room.
    pub fn open(&mut self, model: &Model, sensor: usize, target: &Target, time: Time) -> bool {
        let targets = &model.lifecycle();
        let is_past = |then: Option<Time>| then.is_none_or(|then| targets.has_expired(then, time));
        if is_past(self.swept) || self.all.len() >= targets.limit && is_past(self.oldest) {
            self.sweep(targets, time);
        }
        let last = self.all.get(target).map(LocalFilter::time);
        if last.is_none() && self.all.len() >= targets.limit {
            return false;
        }
        if is_past(last) {
            self.all.insert(target.clone(), LocalFilter::starting_at(model, sensor, time));
        }
        if let Some(changed) = &mut self.changed {
            changed.insert(target.clone());
        }
        true
    }

    fn sweep(&mut self, targets: &Targets, time: Time) {
        self.forget(|_, filter| targets.has_expired(filter.time(), time));
        self.guidance.retain(|_, kept| {
            kept.back().is_some_and(|newest| !targets.has_expired(newest.time, time))
        });
        self.oldest = self.all.values().map(LocalFilter::time).min().or(Some(time));
        self.swept = Some(time);
    }

    /// Gives up every estimate. A named target starts afresh at its next reading. An only target
    /// restarts from guidance, at the time that `restart_at` gives for its filter's.
    pub fn restart(&mut self, model: &Model, restart_at: impl Fn(Time) -> Time) {
        self.forget(|target, _| !target.is_unnamed());
        self.all.values_mut().for_each(|filter| filter.rejoin(model, restart_at(filter.time())));
        (self.oldest, self.swept) = (None, None);
    }

    /// Forgets every filter and all guidance.
    pub fn clear(&mut self) {
        self.forget(|_, _| true);
        self.guidance.clear();
        (self.oldest, self.swept) = (None, None);
    }

    fn forget(&mut self, chosen: impl Fn(&Target, &LocalFilter) -> bool) {
        let gone: Vec<_> = self
            .all
            .extract_if(|target, filter| chosen(target, filter))
            .map(|(target, _)| target)
            .collect();
        if let Some(changed) = &mut self.changed {
            changed.extend(gone);
        }
    }

    /// The filter of a reading's target, and the newest guidance from before the reading.
    pub fn of(
        &mut self,
        model: &Model,
        reading: &Reading,
    ) -> Option<(&mut LocalFilter, Option<&Guidance>)> {
        let kept = self.guidance.get(&reading.target).into_iter().flatten();
        let guidance = kept.rev().find(|guidance| guidance.time <= reading.time);
        let guidance =
            guidance.filter(|guidance| !model.lifecycle().has_expired(guidance.time, reading.time));
        Some((self.all.get_mut(&reading.target)?, guidance.map(|guidance| &**guidance)))
    }

    /// What has changed since the last call. `None` stands for a target that is gone.
    pub fn take_changes(&mut self) -> Vec<(Target, Option<LocalFilter>)> {
        let changed = self.changed.as_mut().map(std::mem::take).unwrap_or_default();
        changed.into_iter().map(|target| (target.clone(), self.all.get(&target).cloned())).collect()
    }

    /// A replay uses only the newest guidance.
    pub fn guide(&mut self, model: &Model, guidance: Arc<Guidance>, replay: bool) {
        let most = model.targets().map_or(KEPT_GUIDANCE, |_| KEPT_NAMED_GUIDANCE);
        // The center may follow targets that this sensor never sees.
        if self.guidance.len() > 2 * model.lifecycle().limit.max(1) {
            self.guidance.clear();
        }
        let kept = self.guidance.entry(guidance.target.clone()).or_default();
        if kept.len() == most || replay {
            kept.pop_front();
        }
        kept.push_back(guidance);
    }
}
