//! The vector instructions that the compiler does not find by itself.
//!
//! No operations are fused or reordered, so every processor gives the same bits.

use super::{Lanes, array_of};

/// Arithmetic on a vector register. The default methods serve any processor.
pub(crate) trait Processor: Copy {
    /// [`Lanes`] in the form that stays in a register.
    type Register: Copy;

    /// Only within [`with_processor`] or [`sized`](super::sized), which have found it to be this kind.
    fn current() -> Self;
    fn pack(self, lanes: Lanes) -> Self::Register;
    fn unpack(self, register: Self::Register) -> Lanes;
    fn add(self, left: Self::Register, right: Self::Register) -> Self::Register;
    fn sub(self, left: Self::Register, right: Self::Register) -> Self::Register;
    fn mul(self, left: Self::Register, right: Self::Register) -> Self::Register;

    /// Bit k is set unless lane k is zero.
    #[inline(always)]
    fn nonzeros(self, lanes: Lanes) -> u64 {
        (0..lanes.len()).fold(0, |bits, lane| bits | u64::from(lanes[lane] != 0.0) << lane)
    }

    #[inline(always)]
    fn transposed(self, rows: [Lanes; 4]) -> [Lanes; 4] {
        array_of(|column| array_of(|row| rows[row][column]))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl Processor for Portable {
    type Register = Lanes;

    #[inline(always)]
    fn current() -> Self {
        Self
    }

    #[inline(always)]
    fn pack(self, lanes: Lanes) -> Lanes {
        lanes
    }

    #[inline(always)]
    fn unpack(self, register: Lanes) -> Lanes {
        register
    }

    #[inline(always)]
    fn add(self, left: Lanes, right: Lanes) -> Lanes {
        array_of(|lane| left[lane] + right[lane])
    }

    #[inline(always)]
    fn sub(self, left: Lanes, right: Lanes) -> Lanes {
        array_of(|lane| left[lane] - right[lane])
    }

    #[inline(always)]
    fn mul(self, left: Lanes, right: Lanes) -> Lanes {
        array_of(|lane| left[lane] * right[lane])
    }
}

#[cfg(target_arch = "x86_64")]
pub(crate) use avx::{Avx, detect_avx, with_avx};

#[cfg(target_arch = "x86_64")]
mod avx {
    use std::{
        arch::x86_64::{__m256d, _CMP_NEQ_UQ},
        sync::OnceLock,
    };

    use pulp::cast;
    pub(crate) use pulp::x86::V3 as Avx;

    use super::{Lanes, Processor};

    static DETECTED: OnceLock<Option<Avx>> = OnceLock::new();

    #[inline(always)]
    pub(crate) fn detect_avx() -> Option<Avx> {
        *DETECTED.get_or_init(Avx::try_new)
    }

    /// The bound makes a closure one that is called only once. Any other is called through a shim, which is compiled
    /// without these instructions.
    #[inline(always)]
    pub(crate) fn with_avx<T>(processor: Avx, work: impl FnOnce() -> T) -> T {
        processor.vectorize(work)
    }

    impl Processor for Avx {
        type Register = __m256d;

        #[inline(always)]
        fn current() -> Self {
            // It never detects, since a kernel would have to save its registers around that call.
            DETECTED
                .get()
                .copied()
                .flatten()
                .expect("this code runs only once AVX has been detected")
        }

        #[inline(always)]
        fn pack(self, lanes: Lanes) -> __m256d {
            cast(lanes)
        }

        #[inline(always)]
        fn unpack(self, register: __m256d) -> Lanes {
            cast(register)
        }

        #[inline(always)]
        fn add(self, left: __m256d, right: __m256d) -> __m256d {
            self.avx._mm256_add_pd(left, right)
        }

        #[inline(always)]
        fn sub(self, left: __m256d, right: __m256d) -> __m256d {
            self.avx._mm256_sub_pd(left, right)
        }

        #[inline(always)]
        fn mul(self, left: __m256d, right: __m256d) -> __m256d {
            self.avx._mm256_mul_pd(left, right)
        }

        #[inline(always)]
        fn nonzeros(self, lanes: Lanes) -> u64 {
            let differs =
                self.avx._mm256_cmp_pd::<_CMP_NEQ_UQ>(cast(lanes), self.avx._mm256_setzero_pd());
            self.avx._mm256_movemask_pd(differs) as u64
        }

        #[inline(always)]
        fn transposed(self, rows: [Lanes; 4]) -> [Lanes; 4] {
            let (avx, [a, b, c, d]): (_, [__m256d; 4]) = (self.avx, cast(rows));
            let even = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpacklo_pd(c, d));
            let odd = (avx._mm256_unpackhi_pd(a, b), avx._mm256_unpackhi_pd(c, d));
            cast([
                avx._mm256_permute2f128_pd::<0x20>(even.0, even.1),
                avx._mm256_permute2f128_pd::<0x20>(odd.0, odd.1),
                avx._mm256_permute2f128_pd::<0x31>(even.0, even.1),
                avx._mm256_permute2f128_pd::<0x31>(odd.0, odd.1),
            ])
        }
    }
}

/// As [`vectorized`](super::vectorized), with the [`Processor`] under a name and its type as `Current`.
macro_rules! with_processor {
    ($name:pat => $body:expr) => {
        'done: {
            #[cfg(target_arch = "x86_64")]
            if let Some(processor) = $crate::algebra::detect_avx() {
                #[allow(dead_code, reason = "most code needs only the value")]
                type Current = $crate::algebra::Avx;
                let $name = processor;
                break 'done $crate::algebra::with_avx(
                    processor,
                    #[inline(always)]
                    || $body,
                );
            }
            #[allow(dead_code, reason = "most code needs only the value")]
            type Current = $crate::algebra::Portable;
            let $name = $crate::algebra::Portable;
            $crate::algebra::apart(|| $body)
        }
    };
}
pub(crate) use with_processor;

/// Keeps code that few processors run out of its caller.
#[inline(never)]
pub(crate) fn apart<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn this_processor_shuffles_as_any_other() {
        let rows =
            [[0.0, -0.0, f64::NAN, 1e-320], [1.0, 0.0, 2.0, 0.0], [3.0; 4], [0.0, 4.0, 5.0, 6.0]];
        assert_eq!(rows.map(|row| Portable.nonzeros(row)), [0b1100, 0b0101, 0b1111, 0b1110]);
        assert_eq!(
            with_processor!(own => rows.map(|row| own.nonzeros(row))),
            rows.map(|row| Portable.nonzeros(row))
        );
        let bits = |rows: [Lanes; 4]| rows.map(|row| row.map(f64::to_bits));
        assert_eq!(
            bits(with_processor!(own => own.transposed(rows))),
            bits(Portable.transposed(rows))
        );
        assert_eq!(Portable.transposed(rows)[1][1..], [0.0, 3.0, 4.0]);
    }
}
