//! The dynamics since a node's last update.

use millman_records::Stored;

use crate::Transition;

/// An optional transition that keeps its memory while there is none.
///
/// A scan makes one for each node of thousands of tracks, and the next scans end them. That is far more than
/// the pool of matrices holds.
#[derive(Debug, Default)]
pub(super) struct Pending {
    transition: Option<Transition>,
    is_spent: bool,
}

impl Pending {
    /// `None` if no time has passed.
    #[inline]
    pub fn get(&self) -> Option<&Transition> {
        self.transition.as_ref().filter(|_| !self.is_spent)
    }

    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut Transition> {
        self.transition.as_mut().filter(|_| !self.is_spent)
    }

    /// It becomes a copy of `first` if no time had passed.
    #[inline]
    pub fn get_or_copy(&mut self, first: &Transition) -> &Transition {
        if std::mem::take(&mut self.is_spent)
            && let Some(own) = &mut self.transition
        {
            own.matrix.clone_from(&first.matrix);
            own.offset.clone_from(&first.offset);
            own.noise.clone_from(&first.noise);
        }
        self.transition.get_or_insert_with(|| first.clone())
    }

    pub fn clear(&mut self) {
        self.is_spent = true;
    }

    #[inline]
    pub fn prefetch(&self) {
        self.transition.iter().for_each(Transition::prefetch);
    }
}

impl Clone for Pending {
    fn clone(&self) -> Self {
        Self { transition: self.get().cloned(), is_spent: false }
    }
}

impl Stored for Pending {
    type Record = <Option<Transition> as Stored>::Record;

    fn to_record(&self) -> Self::Record {
        self.get().map(Transition::to_record)
    }

    fn from_record(record: Self::Record) -> Self {
        Self { transition: Stored::from_record(record), is_spent: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cleared_transition_leaves_nothing_but_its_memory() {
        let (first, mut second) = (Transition::identity(4), Transition::identity(4));
        (second.matrix[(0, 1)], second.offset[2], second.noise[(3, 3)]) = (1.0, 2.0, 3.0);
        let mut pending = Pending::default();
        let place = pending.get_or_copy(&first).noise.as_slice().as_ptr();
        assert_eq!(pending.get_or_copy(&second), &first);

        pending.clear();
        assert!(pending.get().is_none() && pending.to_record().is_none());
        assert!(pending.clone().transition.is_none());
        let copy = pending.get_or_copy(&second);
        assert_eq!((copy, copy.noise.as_slice().as_ptr()), (&second, place));
    }
}
