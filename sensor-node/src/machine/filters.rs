//! A node's filter for each target, and the center's guidance on it.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use millman_estimation::{Guidance, LocalFilter, Model, Target, Targets, Time};

/// Pieces of guidance that are kept on an only target, and on each of many.
const GUIDANCE: (usize, usize) = (256, 4);

#[derive(Default)]
pub(super) struct Filters {
    /// Those of named targets.
    named: HashMap<Target, LocalFilter>,
    /// The targets whose filters the disk does not have yet. `None` if there is no disk.
    changed: Option<BTreeSet<Target>>,
    /// No filter is older than this.
    oldest: Option<Time>,
    /// When expired targets were last looked for.
    swept: Option<Time>,
    /// Oldest first. The newest may be from after the next reading.
    guidance: HashMap<Target, VecDeque<Arc<Guidance>>>,
}

impl Filters {
    pub fn new(named: HashMap<Target, LocalFilter>, sensor: usize, durable: bool) -> Self {
        let named = named.into_iter().map(|(target, filter)| (target, filter.for_sensor(sensor)));
        Self { named: named.collect(), changed: durable.then(BTreeSet::new), ..Self::default() }
    }

    /// Makes sure that a target has a filter for a reading at `time`. False if there is no room.
    pub fn open(&mut self, model: &Model, sensor: usize, target: &Target, time: Time) -> bool {
        let Some(targets) = model.targets() else { return true };
        let is_past = |then: Option<Time>| then.is_none_or(|then| targets.has_expired(then, time));
        if is_past(self.swept) || self.named.len() >= targets.limit && is_past(self.oldest) {
            self.sweep(targets, time);
        }
        let last = self.named.get(target).map(LocalFilter::time);
        if last.is_none() && self.named.len() >= targets.limit {
            return false;
        }
        if is_past(last) {
            self.named.insert(target.clone(), LocalFilter::starting_at(model, sensor, time));
        }
        if let Some(changed) = &mut self.changed {
            changed.insert(target.clone());
        }
        true
    }

    fn sweep(&mut self, targets: &Targets, time: Time) {
        self.forget(|filter| targets.has_expired(filter.time(), time));
        self.guidance.retain(|_, kept| {
            kept.back().is_some_and(|newest| !targets.has_expired(newest.time, time))
        });
        self.oldest = self.named.values().map(LocalFilter::time).min().or(Some(time));
        self.swept = Some(time);
    }

    /// Every named target starts afresh at its next reading.
    pub fn restart(&mut self) {
        self.forget(|_| true);
        (self.oldest, self.swept) = (None, None);
    }

    fn forget(&mut self, chosen: impl Fn(&LocalFilter) -> bool) {
        let gone: Vec<_> =
            self.named.extract_if(|_, filter| chosen(filter)).map(|(target, _)| target).collect();
        if let Some(changed) = &mut self.changed {
            changed.extend(gone);
        }
    }

    /// The target's filter, which is `only` if it has no name, and the guidance for a time.
    pub fn of<'a>(
        &'a mut self,
        model: &Model,
        only: &'a mut LocalFilter,
        target: &Target,
        time: Time,
    ) -> (&'a mut LocalFilter, Option<&'a Guidance>) {
        let guidance = self
            .guidance
            .get(target)
            .and_then(|kept| kept.iter().rfind(|guidance| guidance.time <= time));
        let is_recent = |guidance: &&Arc<Guidance>| {
            model.targets().is_none_or(|targets| !targets.has_expired(guidance.time, time))
        };
        (
            self.named.get_mut(target).unwrap_or(only),
            guidance.filter(is_recent).map(|guidance| &**guidance),
        )
    }

    /// What has changed since the last call. `None` stands for a target that is gone.
    pub fn take_changes(&mut self) -> Vec<(Target, Option<LocalFilter>)> {
        let changed = self.changed.as_mut().map(std::mem::take).unwrap_or_default();
        changed
            .into_iter()
            .map(|target| (target.clone(), self.named.get(&target).cloned()))
            .collect()
    }

    /// A replay uses only the newest guidance.
    pub fn guide(&mut self, model: &Model, guidance: Arc<Guidance>, replay: bool) {
        let (most, targets) =
            model.targets().map_or((GUIDANCE.0, 1), |targets| (GUIDANCE.1, targets.limit));
        // The center may follow targets that this sensor never sees.
        if self.guidance.len() > 2 * targets {
            self.guidance.clear();
        }
        let kept = self.guidance.entry(guidance.target.clone()).or_default();
        if kept.len() == most || replay {
            kept.pop_front();
        }
        kept.push_back(guidance);
    }

    pub fn forget_guidance(&mut self) {
        self.guidance.clear();
    }
}
