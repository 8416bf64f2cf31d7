//! A row of a small matrix, in vector registers.

use std::ops;

use super::{LANES, Lanes, Processor};

/// The registers of the longest row. The compiler drops those that a shorter one does not use.
const REGISTERS: usize = 3;

/// N numbers, padded with zeros to whole registers.
#[derive(Clone, Copy)]
pub(crate) struct Row<const N: usize, P: Processor> {
    registers: [P::Register; REGISTERS],
    processor: P,
}

impl<const N: usize, P: Processor> Row<N, P> {
    pub const USED: usize = N.div_ceil(LANES);

    #[inline(always)]
    pub fn zeros(processor: P) -> Self {
        const { assert!(Self::USED <= REGISTERS) };
        Self { registers: [processor.pack([0.0; LANES]); REGISTERS], processor }
    }

    #[inline(always)]
    pub fn load(processor: P, entries: &[f64]) -> Self {
        let (mut row, entries) = (Self::zeros(processor), &entries[..N]);
        for index in 0..Self::USED {
            let (mut lanes, count) = ([0.0; LANES], LANES.min(N - index * LANES));
            lanes[..count].copy_from_slice(&entries[index * LANES..][..count]);
            row.set_lanes(index, lanes);
        }
        row
    }

    /// It cuts the row as `load` does, since a load that spans two recent stores has to wait for both.
    #[inline(always)]
    pub fn store(&self, entries: &mut [f64]) {
        let entries = &mut entries[..N];
        for index in 0..Self::USED {
            let count = LANES.min(N - index * LANES);
            entries[index * LANES..][..count].copy_from_slice(&self.lanes(index)[..count]);
        }
    }

    #[inline(always)]
    pub fn processor(&self) -> P {
        self.processor
    }

    #[inline(always)]
    pub fn lanes(&self, register: usize) -> Lanes {
        self.processor.unpack(self.registers[register])
    }

    #[inline(always)]
    pub fn set_lanes(&mut self, register: usize, lanes: Lanes) {
        self.registers[register] = self.processor.pack(lanes);
    }

    #[inline(always)]
    pub fn at(&self, index: usize) -> f64 {
        self.lanes(index / LANES)[index % LANES]
    }

    #[inline(always)]
    pub fn sum(&self) -> f64 {
        let mut sums = self.registers[0];
        for index in 1..Self::USED {
            sums = self.processor.add(sums, self.registers[index]);
        }
        let [a, b, c, d] = self.processor.unpack(sums);
        (a + c) + (b + d)
    }
}

macro_rules! entry_by_entry {
    ($($operator:ident $method:ident),*) => {$(
        impl<const N: usize, P: Processor> ops::$operator for Row<N, P> {
            type Output = Self;

            #[inline(always)]
            fn $method(mut self, other: Self) -> Self {
                for index in 0..Self::USED {
                    self.registers[index] = self.processor.$method(self.registers[index], other.registers[index]);
                }
                self
            }
        }
    )*};
}
entry_by_entry!(Add add, Sub sub, Mul mul);

impl<const N: usize, P: Processor> ops::Mul<Row<N, P>> for f64 {
    type Output = Row<N, P>;

    #[inline(always)]
    fn mul(self, row: Row<N, P>) -> Row<N, P> {
        Row { registers: [row.processor.pack([self; LANES]); REGISTERS], ..row } * row
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::{Portable, array_of, with_processor};

    #[test]
    fn every_processor_gives_the_bits_of_plain_arithmetic_on_rows_of_any_length() {
        fn result<const N: usize>(own: impl Processor, a: [f64; N], b: [f64; N]) -> [f64; N] {
            let (a, b, mut result) = (Row::<N, _>::load(own, &a), Row::load(own, &b), [0.0; N]);
            (0.7 * a + a * b - b).store(&mut result);
            result
        }
        fn check<const N: usize>() {
            let a: [f64; N] = array_of(|lane| (lane as f64 + 0.3).sqrt());
            let b = a.map(f64::sin);
            let expected = array_of(|lane| 0.7 * a[lane] + a[lane] * b[lane] - b[lane]);
            assert_eq!(with_processor!(own => result(own, a, b)), expected);
            assert_eq!(result(Portable, a, b), expected);
        }
        [check::<1>, check::<2>, check::<3>, check::<4>, check::<6>, check::<7>, check::<9>]
            .iter()
            .for_each(|check| check());
    }
}
