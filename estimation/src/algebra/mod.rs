//! Dense linear algebra that gives the same bits on every processor, and reuses its memory.

mod cholesky;
mod convert;
mod entries;
mod factor;
mod fixed;
mod large;
mod matrix;
mod padded;
mod processor;
mod product;
mod row;
mod spectrum;
mod tiles;
mod transposition;
mod triangular;
mod vector;

pub use cholesky::Cholesky;
pub(crate) use cholesky::JITTER;
pub(crate) use entries::Entries;
pub(crate) use factor::Factor;
pub(crate) use fixed::{Fixed, sized, vectorized};
pub use matrix::Matrix;
#[cfg(target_arch = "x86_64")]
pub(crate) use processor::{Avx, detect_avx, with_avx};
pub(crate) use processor::{Portable, Processor, apart, with_processor};
pub(crate) use row::Row;
pub(crate) use tiles::starts;

pub use vector::Vector;

use crate::limits;

/// The numbers in a vector register.
pub(crate) const LANES: usize = 4;
pub(crate) type Lanes = [f64; LANES];

/// As [`std::array::from_fn`], which large kernels leave as a call, and so without their vector instructions.
#[inline(always)]
pub(crate) fn array_of<T: Copy + Default, const N: usize>(entry: impl Fn(usize) -> T) -> [T; N] {
    let mut array = [T::default(); N];
    for (index, place) in array.iter_mut().enumerate() {
        *place = entry(index);
    }
    array
}

/// False for NaN, infinity and numbers whose products would overflow.
#[inline(always)]
pub(crate) fn all_in_range(values: &[f64]) -> bool {
    // The bits of magnitudes are ordered as the magnitudes are, with NaN last, and integers vectorise well.
    let margin = |value: &f64| limits::MAGNITUDE.to_bits().wrapping_sub(value.abs().to_bits());
    values.iter().fold(0, |signs, value| signs | margin(value)) >> 63 == 0
}

/// A loop over fewer numbers is not worth a call into code with vector instructions.
const VECTORIZED_NUMBERS: usize = 48;

/// Runs a loop over so many numbers, with vector instructions if they are enough.
#[inline(always)]
fn vectorized_over<T>(numbers: usize, work: impl FnOnce() -> T) -> T {
    if numbers < VECTORIZED_NUMBERS {
        work()
    } else {
        apart(
            #[inline(always)]
            || vectorized(work),
        )
    }
}

/// Four partial sums let the compiler use vector instructions.
#[inline(always)]
pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    let ((left, left_tail), (right, right_tail)) = (left.as_chunks::<4>(), right.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (left, right) in left.iter().zip(right) {
        for lane in 0..4 {
            sums[lane] += left[lane] * right[lane];
        }
    }
    let tail: f64 = left_tail.iter().zip(right_tail).map(|(a, b)| a * b).sum();
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + tail
}

/// y ← y + a·x
#[inline(always)]
pub(crate) fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target += factor * source;
    }
}
