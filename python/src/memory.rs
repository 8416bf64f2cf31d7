//! Memory for the arrays that a run fills.

use std::mem::MaybeUninit;

/// An empty vector, with room for so many values if the system grants it.
pub fn with_room<T>(count: usize) -> Vec<T> {
    let mut values = Vec::new();
    values.try_reserve_exact(count).ok();
    prepare(values.spare_capacity_mut());
    values
}

/// The first touch of a small page takes as long as filtering the rows that fill it. So this asks for huge pages, as
/// numpy does for its own large arrays, and for the small pages at each end all at once. The system may refuse.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library has no `madvise`")]
fn prepare<T>(memory: &mut [MaybeUninit<T>]) {
    const PAGE: usize = 1 << 12;
    const HUGE_PAGE: usize = 1 << 21;
    let (base, length) = (memory.as_mut_ptr(), size_of_val(memory));
    let (start, end) = (base.addr().next_multiple_of(PAGE), (base.addr() + length) / PAGE * PAGE);
    let huge_start = start.next_multiple_of(HUGE_PAGE).min(end);
    let huge_end = (end / HUGE_PAGE * HUGE_PAGE).max(huge_start);
    let parts = [
        (start..huge_start, libc::MADV_POPULATE_WRITE),
        (huge_start..huge_end, libc::MADV_HUGEPAGE),
        (huge_end..end, libc::MADV_POPULATE_WRITE),
    ];
    for (part, advice) in parts.into_iter().filter(|(part, _)| !part.is_empty()) {
        // SAFETY: the pages lie within `memory`, and neither advice changes any of their bytes.
        unsafe { libc::madvise(base.with_addr(part.start).cast(), part.len(), advice) };
    }
}

#[cfg(not(target_os = "linux"))]
fn prepare<T>(_: &mut [MaybeUninit<T>]) {}
