//! Memory for the arrays that a run fills.
//!
//! The first touch of a page takes about as long as filtering the rows that fill it.

use std::{ops::Range, sync::mpsc, thread};

const PAGE: usize = 1 << 12;
const HUGE_PAGE: usize = 1 << 21;

/// Addresses in this process.
type Span = Range<usize>;

#[derive(Clone, Copy)]
enum Advice {
    /// Use huge pages, as numpy does for its own large arrays.
    HugePages,
    /// Touch every page at once.
    Populate,
}

/// An empty vector, with room for so many values if the system grants it.
pub fn with_room<T>(count: usize) -> Vec<T> {
    let mut values = Vec::new();
    values.try_reserve_exact(count).ok();
    advise(span(&values, 0..count), Advice::HugePages);
    values
}

/// [`with_room`] for a caller that fills it at once.
pub fn with_touched_room<T>(count: usize) -> Vec<T> {
    let values = with_room(count);
    advise(span(&values, 0..count), Advice::Populate);
    values
}

/// Where these elements of a vector are or will be, as far as it has room for them.
pub fn span<T>(values: &Vec<T>, elements: Range<usize>) -> Span {
    let address =
        |index: usize| values.as_ptr().addr() + size_of::<T>() * index.min(values.capacity());
    address(elements.start)..address(elements.end)
}

/// Has a second thread touch the pages of arrays shortly before their rows are written. It stays only a little
/// ahead, since a run may give far fewer rows than there is room for.
pub struct PageToucher {
    spans: mpsc::Sender<Span>,
    /// The rows that are touched at a time.
    stride: usize,
    /// Those that have been asked for.
    touched: usize,
}

impl PageToucher {
    /// `None` if so many rows of so many bytes are not worth a thread, or if none can be started.
    pub fn new(rows: usize, row_bytes: usize) -> Option<Self> {
        let stride = Some(HUGE_PAGE.div_ceil(row_bytes.max(1))).filter(|&stride| stride < rows)?;
        let (spans, wanted) = mpsc::channel();
        let touch = move || wanted.into_iter().for_each(|span| advise(span, Advice::Populate));
        thread::Builder::new().spawn(touch).ok()?;
        Some(Self { spans, stride, touched: 0 })
    }

    /// Call it before each row is written. `spans` says where some rows lie.
    #[inline]
    pub fn keep_ahead_of<const N: usize>(
        &mut self,
        row: usize,
        spans: impl Fn(Range<usize>) -> [Span; N],
    ) {
        while self.touched <= row + 2 * self.stride {
            let rows = self.touched..self.touched + self.stride;
            self.touched = rows.end;
            spans(rows).into_iter().for_each(|span| _ = self.spans.send(span));
        }
    }
}

/// The system may refuse.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library has no `madvise`")]
fn advise(span: Span, advice: Advice) {
    let (page, advice) = match advice {
        Advice::HugePages => (HUGE_PAGE, libc::MADV_HUGEPAGE),
        Advice::Populate => (PAGE, libc::MADV_POPULATE_WRITE),
    };
    let pages = span.start.next_multiple_of(page)..span.end / page * page;
    if !pages.is_empty() {
        // SAFETY: neither advice changes a byte, whatever is at those addresses by now.
        unsafe {
            libc::madvise(std::ptr::without_provenance_mut(pages.start), pages.len(), advice)
        };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise(_: Span, _: Advice) {}
