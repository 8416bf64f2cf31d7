//! Which named targets there are. Every center counts them all, whichever it fuses.

use std::collections::{BTreeSet, HashMap};

use millman_estimation::{Target, Time};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Census {
    sightings: HashMap<Target, Sighting>,
    /// Each target under the time of some report of its own, which is brought up to date only
    /// when it comes to the front.
    queue: BTreeSet<(Time, Target)>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Sighting {
    /// The time of its newest report.
    pub last: Time,
    /// The center's revision at the report that came last.
    pub revision: u64,
}

impl Census {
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
            *sighting = Sighting { last: sighting.last.max(time), revision };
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
