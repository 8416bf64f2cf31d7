//! Angles, in radians or in any other unit.

use std::{collections::BTreeMap, f64::consts::TAU};

/// The same direction as an angle within ±π.
pub fn wrap_angle(angle: f64) -> f64 {
    Turn::RADIANS.wrap(angle)
}

/// The unit of an angle, given by how much a whole turn is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn(pub f64);

impl Turn {
    /// 2π
    pub const RADIANS: Self = Self(TAU);
    /// 360
    pub const DEGREES: Self = Self(360.0);

    /// The same direction within half a turn of zero.
    pub fn wrap(self, angle: f64) -> f64 {
        angle - self.whole(angle)
    }

    /// The multiple of a turn that is nearest to `angle`.
    #[inline]
    pub(crate) fn whole(self, angle: f64) -> f64 {
        // Most angles are within half a turn already, and rounding is a call to the C library.
        if angle.abs() < 0.49 * self.0 { 0.0 } else { (angle / self.0).round() * self.0 }
    }

    /// One radian in this unit.
    pub(crate) fn radian(self) -> f64 {
        self.0 / TAU
    }

    /// Whether an error of this variance is surely less than half a turn.
    pub(crate) fn is_known(self, variance: f64) -> bool {
        variance < self.radian().powi(2)
    }

    /// Whether the two are one unit but for rounding.
    pub fn is_like(self, other: Self) -> bool {
        (self.0 - other.0).abs() <= 1e-4 * self.0
    }
}

/// The components of a vector that are angles, and the units of those that state one.
#[derive(Clone, Copy)]
pub(crate) struct Angles<'a>(pub &'a [usize], pub &'a BTreeMap<usize, Turn>);

impl Angles<'_> {
    pub const NONE: Self = Angles(&[], &BTreeMap::new());

    /// Each angle's index and unit.
    pub fn iter(self) -> impl Iterator<Item = (usize, Turn)> {
        self.0.iter().map(|index| (*index, self.1.get(index).copied().unwrap_or(Turn::RADIANS)))
    }

    #[inline]
    pub fn wrap(self, values: &mut [f64]) {
        self.iter().for_each(|(index, turn)| values[index] = turn.wrap(values[index]));
    }

    /// Whether they fit a vector of this size.
    pub fn fit(self, size: usize) -> bool {
        self.iter().all(|(index, turn)| index < size && turn.0.is_normal() && turn.0 > 0.0)
    }
}
