//! The memory of matrices and vectors.
//!
//! A filter makes and drops the same few sizes at every reading. So memory that is dropped waits
//! in a pool of its thread for the next matrix of that size, and the allocator is left alone.

use std::{cell::RefCell, ops};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Sizes are rounded up to a multiple of so many entries, and each multiple has its own free list.
const GRAIN: usize = 4;
/// Beside the arithmetic on more entries than this, an allocation costs nothing.
const LARGEST_POOLED: usize = 128 * 128;
/// The entries that one thread's pool may hold: 2 MB.
const POOL_ENTRIES: usize = 1 << 18;
/// The buffers of one size that it may hold. A thread that drops what others have made never asks for them again.
const LONGEST_LIST: usize = 1024;

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { free: Vec::new(), entries: 0 }) };
}

struct Pool {
    /// List k has the buffers of k grains.
    free: Vec<Vec<Box<[f64]>>>,
    /// The length of them all.
    entries: usize,
}

impl Pool {
    #[inline(always)]
    fn take(&mut self, grains: usize) -> Option<Box<[f64]>> {
        let buffer = self.free.get_mut(grains)?.pop()?;
        self.entries -= buffer.len();
        Some(buffer)
    }

    #[inline(always)]
    fn keep(&mut self, buffer: Box<[f64]>) {
        let grains = buffer.len() / GRAIN;
        if self.free.get(grains).is_some_and(|list| list.len() >= LONGEST_LIST) {
            return;
        }
        if self.entries + buffer.len() > POOL_ENTRIES || grains >= self.free.len() {
            self.make_room(grains);
        }
        self.entries += buffer.len();
        self.free[grains].push(buffer);
    }

    #[cold]
    fn make_room(&mut self, grains: usize) {
        // Starting afresh also lets go of the sizes that are no longer in use.
        if self.entries + grains * GRAIN > POOL_ENTRIES {
            (self.free, self.entries) = (Vec::new(), 0);
        }
        self.free.resize_with(self.free.len().max(grains + 1), Vec::new);
    }
}

/// A buffer of at least `size` entries. It holds whatever its last owner left in it.
#[inline(never)]
fn buffer(size: usize) -> Box<[f64]> {
    let grains = size.div_ceil(GRAIN);
    let pooled = POOL.try_with(|pool| pool.borrow_mut().take(grains)).ok().flatten();
    pooled.unwrap_or_else(|| vec![0.0; grains * GRAIN].into())
}

#[inline(never)]
fn recycle(buffer: Box<[f64]>) {
    if buffer.len() <= LARGEST_POOLED {
        // A thread that is ending may have no pool any more.
        POOL.try_with(|pool| pool.borrow_mut().keep(buffer)).ok();
    }
}

/// Numbers, of which up to `INLINE` need no memory elsewhere. Each kind starts with how many there are.
pub(crate) enum Entries<const INLINE: usize> {
    Inline(u32, [f64; INLINE]),
    Pooled(u32, Box<[f64]>),
}

impl<const INLINE: usize> Entries<INLINE> {
    #[inline(always)]
    pub fn zeros(size: usize) -> Self {
        let mut entries = Self::unspecified(size);
        if let Self::Pooled(_, buffer) = &mut entries {
            buffer.fill(0.0);
        }
        entries
    }

    /// For a caller that writes every entry before it reads it.
    #[inline(always)]
    pub fn unspecified(size: usize) -> Self {
        if size <= INLINE {
            Self::Inline(size as u32, [0.0; INLINE])
        } else {
            Self::Pooled(size as u32, buffer(size))
        }
    }

    /// A copy that is too short to be worth a call to `memcpy` stays inline.
    #[inline(always)]
    pub fn copy_of(values: &[f64]) -> Self {
        let size = values.len();
        if size <= INLINE {
            return Self::Inline(
                size as u32,
                std::array::from_fn(|i| values.get(i).copied().unwrap_or(0.0)),
            );
        }
        let mut buffer = buffer(size);
        buffer[..size].copy_from_slice(values);
        Self::Pooled(size as u32, buffer)
    }

    /// Cut short, or padded with zeros.
    pub fn resized(&self, size: usize) -> Self {
        let (mut resized, shared) = (Self::zeros(size), size.min(self.len()));
        resized[..shared].copy_from_slice(&self[..shared]);
        resized
    }
}

impl<const INLINE: usize> Default for Entries<INLINE> {
    #[inline(always)]
    fn default() -> Self {
        Self::zeros(0)
    }
}

impl<const INLINE: usize> Clone for Entries<INLINE> {
    #[inline(always)]
    fn clone(&self) -> Self {
        match self {
            Self::Inline(size, values) => Self::Inline(*size, *values),
            Self::Pooled(size, values) => {
                let mut buffer = buffer(values.len());
                buffer.copy_from_slice(values);
                Self::Pooled(*size, buffer)
            }
        }
    }

    #[inline(always)]
    fn clone_from(&mut self, source: &Self) {
        if self.len() == source.len() {
            self.copy_from_slice(source);
        } else {
            *self = source.clone();
        }
    }
}

impl<const INLINE: usize> Drop for Entries<INLINE> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Self::Pooled(_, buffer) = self {
            recycle(std::mem::take(buffer));
        }
    }
}

impl<const INLINE: usize> PartialEq for Entries<INLINE> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl<const INLINE: usize> FromIterator<f64> for Entries<INLINE> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let values = values.into_iter();
        let (mut entries, mut count) = (Self::unspecified(values.size_hint().0.max(INLINE)), 0);
        for value in values {
            match entries.get_mut(count) {
                Some(place) => *place = value,
                None => {
                    entries = entries.resized(2 * count + 1);
                    entries[count] = value;
                }
            }
            count += 1;
        }
        let (Self::Inline(size, _) | Self::Pooled(size, _)) = &mut entries;
        *size = count as u32;
        entries
    }
}

impl<const INLINE: usize> ops::Deref for Entries<INLINE> {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        match self {
            Self::Inline(size, values) => &values[..*size as usize],
            Self::Pooled(size, values) => &values[..*size as usize],
        }
    }
}

impl<const INLINE: usize> ops::DerefMut for Entries<INLINE> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Inline(size, values) => &mut values[..*size as usize],
            Self::Pooled(size, values) => &mut values[..*size as usize],
        }
    }
}

impl<const INLINE: usize> Serialize for Entries<INLINE> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self[..].serialize(serializer)
    }
}

impl<'de, const INLINE: usize> Deserialize<'de> for Entries<INLINE> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|values| Self::copy_of(&values))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropped_memory_is_used_again_and_comes_back_as_zeros() {
        let first = Entries::<4>::copy_of(&[7.0; 30]);
        let place = first.as_ptr();
        drop(first);
        let second = Entries::<4>::zeros(29);
        assert_eq!((second.as_ptr(), &second[..]), (place, &[0.0; 29][..]));
    }

    #[test]
    fn a_pool_stays_within_its_limit() {
        drop(Vec::from_iter((0..1000).map(|k| Entries::<4>::zeros(500 + k))));
        POOL.with_borrow(|pool| {
            let held: usize = pool.free.iter().flatten().map(|buffer| buffer.len()).sum();
            assert!(held == pool.entries && (1..=POOL_ENTRIES).contains(&held));
        });
    }

    #[test]
    fn a_thread_that_only_drops_keeps_a_steady_number_of_buffers() {
        for count in [2 * LONGEST_LIST, POOL_ENTRIES / 16 + 1] {
            drop(Vec::from_iter((0..count).map(|_| Entries::<4>::zeros(16))));
            assert_eq!(POOL.with_borrow(|pool| pool.free[16 / GRAIN].len()), LONGEST_LIST);
        }
    }

    #[test]
    fn an_iterator_of_unknown_length_is_collected_whole() {
        let odd = || (0..40).map(f64::from).filter(|value| value % 2.0 == 1.0);
        let entries = Entries::<4>::from_iter([0.5; 9].into_iter().chain(odd()));
        assert_eq!(entries[..], Vec::from_iter([0.5; 9].into_iter().chain(odd())));
    }
}
