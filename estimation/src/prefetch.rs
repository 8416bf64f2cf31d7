//! Fetching reports and fusions into the processor's cache ahead of a loop that reads them.
//!
//! A center holds megabytes of them, each in several allocations. Waiting for those from main memory takes as
//! long as fusing a report.

use crate::{Fusion, Matrix, Report, Transition};

/// How many turns of the loop ahead a report is fetched,
const REPORT_LEAD: usize = 6;
/// and its matrices, whose places are known only once it is there.
const MATRIX_LEAD: usize = 3;
/// Of a longer matrix, the processor fetches the rest by itself.
const LONGEST: usize = 32;

/// Call it at each turn of a loop. `upcoming` gives the report that is so many turns ahead. It changes no result.
#[inline(always)]
pub fn prefetch_reports<'a>(upcoming: impl Fn(usize) -> Option<&'a Report>) {
    upcoming(REPORT_LEAD).into_iter().for_each(prefetch);
    if let Some(Report { covariance, update, .. }) = upcoming(MATRIX_LEAD) {
        covariance.iter().for_each(Matrix::prefetch);
        if let Some(update) = update {
            update.gain.prefetch();
            update.observation.matrix.prefetch();
        }
    }
}

/// A part of a fusion's memory. Its place is known only once the part before it has been fetched.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    /// The fusion's own fields, such as its time.
    Fields,
    /// The centralized covariance.
    Covariance,
    /// What it keeps for each node.
    Nodes,
    /// The matrices of those nodes.
    Blocks,
}

impl Part {
    pub const ALL: &[Self] = &[Self::Fields, Self::Covariance, Self::Nodes, Self::Blocks];
}

/// [`prefetch_reports`] for a loop that reads these parts of each fusion, which are in the order of [`Part`].
#[inline(always)]
pub(crate) fn prefetch_parts<'a>(parts: &[Part], upcoming: impl Fn(usize) -> Option<&'a Fusion>) {
    upcoming(parts.len() + 2).into_iter().for_each(prefetch);
    for (lead, &part) in (1..).zip(parts.iter().rev()) {
        upcoming(lead).into_iter().for_each(|fusion| fusion.prefetch(part));
    }
}

/// [`prefetch_reports`] for a loop that gives reports to one fusion after another.
#[inline]
pub fn prefetch_fusions<'a>(upcoming: impl Fn(usize) -> Option<&'a Fusion>) {
    prefetch_parts(Part::ALL, upcoming);
}

impl Matrix {
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        prefetch(&self.as_slice()[..self.as_slice().len().min(LONGEST)]);
    }
}

impl Transition {
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        self.matrix.prefetch();
        self.noise.prefetch();
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    const LINE: usize = 64;
    let Some(processor) = crate::algebra::detect_avx() else { return };
    let first = std::ptr::from_ref(value).cast::<i8>();
    for line in 0..(first.addr() % LINE + size_of_val(value)).div_ceil(LINE) {
        processor
            .sse
            ._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(first.wrapping_add(line * LINE));
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn prefetch<T: ?Sized>(_: &T) {}
