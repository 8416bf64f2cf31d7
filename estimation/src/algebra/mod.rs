//! Dense linear algebra that does not allocate for small states.

mod cholesky;
mod convert;
mod fixed;
mod large;
mod matrix;
mod medium;
mod product;
mod spectrum;
mod vector;

pub use cholesky::Cholesky;
pub(crate) use cholesky::JITTER;
pub(crate) use fixed::{Fixed, sized, vectorized};
pub use matrix::Matrix;
pub(crate) use medium::{Sparse, transpose, with_size};
pub use vector::Vector;

use smallvec::SmallVec;

use crate::limits;

/// A copy that is too short to be worth a call to `memcpy` stays inline.
#[inline(always)]
fn copied<const N: usize>(values: &[f64]) -> SmallVec<[f64; N]> {
    match values.as_array() {
        Some(full) => SmallVec::from_buf(*full),
        None if values.len() > N => SmallVec::from_vec(values.to_vec()),
        None => SmallVec::from_buf_and_len(
            std::array::from_fn(|i| values.get(i).copied().unwrap_or(0.0)),
            values.len(),
        ),
    }
}

/// False for NaN, infinity and numbers whose products would overflow.
#[inline(always)]
pub(crate) fn all_in_range(values: &[f64]) -> bool {
    values.iter().fold(true, |all, value| all & (value.abs() <= limits::MAGNITUDE))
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
