//! Which targets there are. Every center lists them all, whichever it fuses.

use std::collections::{BTreeSet, HashMap};

use millman_estimation::{Target, Time};
use millman_records::{format1, stored_as};

#[derive(Clone, Default)]
pub struct Registry {
    sightings: HashMap<Target, Sighting>,
    /// Each target under the time of some report of its own, which is brought up to date only
    /// when it comes to the front.
    queue: BTreeSet<(Time, Target)>,
}

#[derive(Clone, Copy)]
pub struct Sighting {
    /// The time of its newest report.
    pub last: Time,
    /// The center's revision at the report that came last.
    pub revision: u64,
}

impl Registry {
    pub fn len(&self) -> usize {
        self.sightings.len()
    }

    pub fn get(&self, target: &Target) -> Option<Sighting> {
        self.sightings.get(target).copied()
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Target, &Sighting)> {
        self.sightings.iter()
    }

    /// Notes a report. True if its target is new.
    pub fn note(&mut self, target: &Target, time: Time, revision: u64) -> bool {
        if let Some(sighting) = self.sightings.get_mut(target) {
            *sighting = Sighting {
                last: sighting.last.max(time),
                revision: sighting.revision.max(revision),
            };
            return false;
        }
        self.sightings.insert(target.clone(), Sighting { last: time, revision });
        self.queue.insert((time, target.clone()))
    }

    /// Removes the target that has been quiet longest, if that has been since before `time`.
    pub fn pop_before(&mut self, time: Time) -> Option<Target> {
        while self.queue.first().is_some_and(|(noted, _)| *noted < time) {
            let (noted, target) = self.queue.pop_first()?;
            match self.get(&target) {
                Some(Sighting { last, .. }) if last > noted => {
                    self.queue.insert((last, target));
                }
                _ => return self.sightings.remove(&target).and(Some(target)),
            }
        }
        None
    }
}

stored_as!(struct Registry => format1::Census { sightings, queue });
stored_as!(struct Sighting => format1::Sighting { last, revision });

#[cfg(test)]
mod tests {
    use millman_testing::at;

    use super::*;

    #[test]
    fn targets_leave_in_the_order_of_their_last_reports_and_not_their_first() {
        let mut registry = Registry::default();
        let new = [("a", 1.0), ("b", 2.0), ("c", 3.0), ("a", 4.0), ("b", 9.0), ("b", 0.5)]
            .map(|(name, seconds)| registry.note(&name.parse().unwrap(), at(seconds), 0));
        assert_eq!(new, [true, true, true, false, false, false]);
        let left: Vec<_> = std::iter::from_fn(|| registry.pop_before(at(9.0))).collect();
        assert_eq!(left.iter().map(Target::as_str).collect::<Vec<_>>(), ["c", "a"]);
        assert_eq!(registry.len(), 1);
    }
}
