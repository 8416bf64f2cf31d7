//! Fetching reports into the processor's cache ahead of a loop that reads them.
//!
//! A center holds megabytes of reports, each in several allocations. Waiting for one of them from main memory
//! takes as long as fusing it.

use crate::{Matrix, Report};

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
        let entries =
            |matrix: &Matrix| prefetch(&matrix.as_slice()[..matrix.as_slice().len().min(LONGEST)]);
        covariance.iter().for_each(entries);
        if let Some(update) = update {
            entries(&update.gain);
            entries(&update.observation.matrix);
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch<T: ?Sized>(value: &T) {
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
fn prefetch<T: ?Sized>(_: &T) {}
