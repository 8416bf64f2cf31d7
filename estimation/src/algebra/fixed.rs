//! Matrices whose size is known to the compiler, and a way to write one formula for all sizes.
//!
//! Inside [`sized`] a formula uses the types `Square`, `Column` and so on. It is compiled with
//! [`Fixed`] types for each common size, where it lives in registers, and once more with
//! [`Matrix`] and [`Vector`] for all other sizes. Both have the same methods.

use std::{marker::PhantomData, ops};

use super::{Cholesky, Factor, LANES, Matrix, Processor, Row, Vector, array_of};
use crate::limits;

/// `sized!(n, { … })` has `Square` (n×n) and `Column` (n). `sized!((n, m) => { … })` also has
/// `Wide` (m×n), `Tall` (n×m), `Small` (m×m) and `Values` (m). A block after `else` serves the other sizes,
/// and so can spare the copies that loading makes of them.
macro_rules! sized {
    // Each size takes long to compile, so only the most frequent formula has these.
    (up to nine: $states:expr, $body:block else $other:block) => {
        $crate::algebra::sized!(@match ($states, 0), $body, $other, [1 0] [2 0] [3 0] [4 0] [5 0] [6 0] [7 0] [8 0] [9 0])
    };
    ($states:expr, $body:block) => {
        $crate::algebra::sized!($states, $body else $body)
    };
    ($states:expr, $body:block else $other:block) => {
        $crate::algebra::sized!(@match ($states, 0), $body, $other, [1 0] [2 0] [3 0] [4 0] [5 0] [6 0]) };
    (@match $shape:expr, $body:block, $other:block, $([$n:literal $m:literal])*) => {{
        #[allow(dead_code, reason = "a formula needs only some of the types")]
        #[allow(clippy::needless_borrow, clippy::op_ref, reason = "a view is a reference only for the general types")]
        let result = match $shape {
            $(($n, $m) => $crate::algebra::with_processor!(_ => {
                use $crate::algebra::Fixed;
                type Square = Fixed<$n, $n, Current>;
                type Wide = Fixed<$m, $n, Current>;
                type Tall = Fixed<$n, $m, Current>;
                type Small = Fixed<$m, $m, Current>;
                type Column = Fixed<1, $n, Current, $crate::Vector>;
                type Values = Fixed<1, $m, Current, $crate::Vector>;
                $body
            }),)*
            _ => {
                use $crate::{Matrix as Any, Vector as AnyVector};
                type Square = Any;
                type Wide = Any;
                type Tall = Any;
                type Small = Any;
                type Column = AnyVector;
                type Values = AnyVector;
                $other
            }
        };
        result
    }};
    ($shape:expr => $body:block) => {
        $crate::algebra::sized!($shape => $body else $body)
    };
    ($shape:expr => $body:block else $other:block) => {
        $crate::algebra::sized!(@match $shape, $body, $other, [1 1] [2 1] [2 2] [3 1] [3 2] [3 4] [4 1] [4 2] [5 1] [5 2] [6 1] [6 2] [6 3])
    };
}
pub(crate) use sized;

/// Runs with the widest vector instructions that this processor has. No operations are fused or
/// reordered, so the result is the same on all.
#[inline(always)]
pub(crate) fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// R rows of C entries, which stand in for a `Stored`. A vector is one row.
#[derive(Clone)]
pub(crate) struct Fixed<const R: usize, const C: usize, P: Processor, Stored = Matrix> {
    pub(super) rows: [Row<C, P>; R],
    stored: PhantomData<Stored>,
}

/// A [`Matrix`] or a [`Vector`].
pub(crate) trait Storage {
    fn with_shape(rows: usize, columns: usize) -> Self;
    fn entries(&self) -> &[f64];
    fn entries_mut(&mut self) -> &mut [f64];
}

macro_rules! storage {
    ($kind:ident, $rows:ident, $columns:ident, $zeros:expr) => {
        impl Storage for $kind {
            #[inline(always)]
            fn with_shape($rows: usize, $columns: usize) -> Self {
                $zeros
            }

            #[inline(always)]
            fn entries(&self) -> &[f64] {
                self.as_slice()
            }

            #[inline(always)]
            fn entries_mut(&mut self) -> &mut [f64] {
                self.as_mut_slice()
            }
        }

        impl $kind {
            pub(crate) fn load(stored: &Self) -> Self {
                stored.clone()
            }

            /// As `load`, where no copy is needed.
            pub(crate) fn view(stored: &Self) -> &Self {
                stored
            }

            pub(crate) fn store(self) -> Self {
                self
            }
        }
    };
}
storage!(Matrix, rows, columns, Matrix::unspecified(rows, columns));
storage!(Vector, _rows, columns, Vector::zeros(columns));

impl Matrix {
    pub(crate) fn store_in(self, place: &mut Self) {
        *place = self;
    }

    pub(crate) fn factor(&self) -> Cholesky {
        Cholesky::semidefinite(self)
    }
}

impl<const R: usize, const C: usize, P: Processor, S: Storage> Fixed<R, C, P, S> {
    #[inline(always)]
    pub fn new(rows: [Row<C, P>; R]) -> Self {
        Self { rows, stored: PhantomData }
    }

    #[inline(always)]
    pub fn from_rows(processor: P, row: impl Fn(usize) -> Row<C, P>) -> Self {
        let mut rows = [Row::zeros(processor); R];
        for (i, place) in rows.iter_mut().enumerate() {
            *place = row(i);
        }
        Self::new(rows)
    }

    #[inline(always)]
    pub fn processor(&self) -> P {
        self.rows[0].processor()
    }

    #[inline(always)]
    pub fn load(stored: &S) -> Self {
        let (own, entries) = (P::current(), &stored.entries()[..R * C]);
        Self::from_rows(
            own,
            #[inline(always)]
            |i| Row::load(own, &entries[i * C..]),
        )
    }

    #[inline(always)]
    pub fn view(stored: &S) -> Self {
        Self::load(stored)
    }

    #[inline(always)]
    pub fn store(self) -> S {
        let mut stored = S::with_shape(R, C);
        self.store_in(&mut stored);
        stored
    }

    /// The place has this shape already.
    #[inline(always)]
    pub fn store_in(self, place: &mut S) {
        self.write(&mut place.entries_mut()[..R * C], C);
    }

    /// Writes its rows `stride` entries apart.
    #[inline(always)]
    pub fn write(&self, entries: &mut [f64], stride: usize) {
        for (i, row) in self.rows.iter().enumerate() {
            row.store(&mut entries[i * stride..]);
        }
    }

    #[inline(always)]
    pub fn inner(&self, other: &Self) -> f64 {
        let mut products = self.rows[0] * other.rows[0];
        for i in 1..R {
            products = products + self.rows[i] * other.rows[i];
        }
        products.sum()
    }

    /// The sum of the squares is the quickest test, and NaN fails it too.
    #[inline(always)]
    pub fn is_in_range(&self) -> bool {
        self.inner(self) <= limits::MAGNITUDE * limits::MAGNITUDE
    }

    #[inline(always)]
    pub fn scaled(self, factor: f64) -> Self {
        Self::from_rows(
            self.processor(),
            #[inline(always)]
            |i| factor * self.rows[i],
        )
    }
}

impl<const N: usize, P: Processor> Fixed<1, N, P, Vector> {
    #[inline(always)]
    pub fn to_array(&self) -> [f64; N] {
        array_of(
            #[inline(always)]
            |i| self.rows[0].at(i),
        )
    }
}

impl<const R: usize, const C: usize, P: Processor> Fixed<R, C, P> {
    /// Σ wₖ·rowₖ
    #[inline(always)]
    pub fn combination(&self, weight: impl Fn(usize) -> f64) -> Row<C, P> {
        let mut sum = weight(0) * self.rows[0];
        for k in 1..R {
            sum = sum + weight(k) * self.rows[k];
        }
        sum
    }

    #[inline(always)]
    pub fn transpose(&self) -> Fixed<C, R, P> {
        let own = self.processor();
        let mut rows = [Row::zeros(own); C];
        for down in 0..R.div_ceil(LANES) {
            for across in 0..C.div_ceil(LANES) {
                let block = own.transposed(array_of(
                    #[inline(always)]
                    |i| match self.rows.get(down * LANES + i) {
                        Some(row) => row.lanes(across),
                        None => [0.0; LANES],
                    },
                ));
                for i in 0..LANES.min(C - across * LANES) {
                    rows[across * LANES + i].set_lanes(down, block[i]);
                }
            }
        }
        Fixed::new(rows)
    }

    #[inline(always)]
    pub fn write_transposed(&self, entries: &mut [f64], stride: usize) {
        self.transpose().write(entries, stride);
    }

    #[inline(always)]
    pub fn mul_transpose<const K: usize>(&self, other: &Fixed<K, C, P>) -> Fixed<R, K, P> {
        self * &other.transpose()
    }

    #[inline(always)]
    pub fn sandwich(&self, covariance: &Fixed<C, C, P>) -> Fixed<R, R, P> {
        (self * covariance).mul_transpose(self).symmetrized()
    }

    #[inline(always)]
    pub fn sandwich_plus(
        &self,
        covariance: &Fixed<C, C, P>,
        noise: &Fixed<R, R, P>,
    ) -> Fixed<R, R, P> {
        self.sandwich(covariance) + noise
    }

    #[inline(always)]
    pub fn around_plus(&self, block: &Fixed<C, C, P>, noise: &Fixed<R, R, P>) -> Fixed<R, R, P> {
        (self * block).mul_transpose(self) + noise
    }

    #[inline(always)]
    pub fn before<const K: usize>(&self, block: &Fixed<C, K, P>) -> Fixed<R, K, P> {
        self * block
    }

    #[inline(always)]
    pub fn after<const K: usize>(&self, block: &Fixed<K, C, P>) -> Fixed<K, R, P> {
        block.mul_transpose(self)
    }

    #[inline(always)]
    pub fn identity_minus_product(&self, other: &Fixed<C, R, P>) -> Fixed<R, R, P> {
        Fixed::identity(R) - &(self * other)
    }
}

impl<const N: usize, P: Processor> Fixed<N, N, P> {
    #[inline(always)]
    pub fn identity(_size: usize) -> Self {
        let own = P::current();
        Self::from_rows(
            own,
            #[inline(always)]
            |i| Row::load(own, &array_of::<_, N>(|j| f64::from(i == j))),
        )
    }

    #[inline(always)]
    pub fn diagonal(&self) -> [f64; N] {
        array_of(
            #[inline(always)]
            |i| self.rows[i].at(i),
        )
    }

    #[inline(always)]
    pub fn symmetrized(self) -> Self {
        (self.transpose() + &self).scaled(0.5)
    }

    #[inline(always)]
    pub fn factor(&self) -> Factor<N> {
        let mut entries = [[0.0; N]; N];
        self.write(entries.as_flattened_mut(), N);
        Factor::of(entries)
    }
}

impl<const R: usize, const K: usize, const C: usize, P: Processor> ops::Mul<&Fixed<K, C, P>>
    for &Fixed<R, K, P>
{
    type Output = Fixed<R, C, P>;

    #[inline(always)]
    fn mul(self, other: &Fixed<K, C, P>) -> Self::Output {
        Fixed::from_rows(
            self.processor(),
            #[inline(always)]
            |i| {
                other.combination(
                    #[inline(always)]
                    |k| self.rows[i].at(k),
                )
            },
        )
    }
}

impl<const R: usize, const C: usize, P: Processor> ops::Mul<&Fixed<1, C, P, Vector>>
    for &Fixed<R, C, P>
{
    type Output = Fixed<1, R, P, Vector>;

    #[inline(always)]
    fn mul(self, vector: &Fixed<1, C, P, Vector>) -> Self::Output {
        let product = self.transpose().combination(
            #[inline(always)]
            |k| vector.rows[0].at(k),
        );
        Fixed::new([product])
    }
}

impl<const R: usize, const C: usize, P: Processor, S: Storage> ops::Add<&Self>
    for Fixed<R, C, P, S>
{
    type Output = Self;

    #[inline(always)]
    fn add(self, other: &Self) -> Self {
        Self::from_rows(
            self.processor(),
            #[inline(always)]
            |i| self.rows[i] + other.rows[i],
        )
    }
}

impl<const R: usize, const C: usize, P: Processor, S: Storage> ops::Sub<&Self>
    for Fixed<R, C, P, S>
{
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: &Self) -> Self {
        Self::from_rows(
            self.processor(),
            #[inline(always)]
            |i| self.rows[i] - other.rows[i],
        )
    }
}

impl<const R: usize, const C: usize, P: Processor> PartialEq for Fixed<R, C, P> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let mut differences = 0;
        for i in 0..R {
            for register in 0..Row::<C, P>::USED {
                differences |=
                    self.processor().nonzeros((self.rows[i] - other.rows[i]).lanes(register));
            }
        }
        differences == 0
    }
}
