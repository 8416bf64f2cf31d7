//! A k-d tree, so that finding what is near each of n places among m points costs (n + m) log m.

use std::ops::Range;

/// So few points are searched one by one.
const LEAF: usize = 8;

/// Each range of it has its median in the middle, along the axis of that range's depth.
pub(super) struct KdTree {
    dimensions: usize,
    /// What the caller calls each point.
    ids: Vec<usize>,
    /// The points in that order, end to end.
    coordinates: Vec<f64>,
}

/// The ends of a box along one axis. If the first is the greater, the box wraps round as an angle does.
pub(super) type Interval = (f64, f64);

impl KdTree {
    pub fn new(
        mut ids: Vec<usize>,
        dimensions: usize,
        coordinate: impl Fn(usize, usize) -> f64,
    ) -> Self {
        let mut ranges = vec![(0..ids.len(), 0)];
        while let Some((range, axis)) = ranges.pop() {
            if range.len() > LEAF {
                let by_axis =
                    |a: &usize, b: &usize| coordinate(*a, axis).total_cmp(&coordinate(*b, axis));
                ids[range.clone()].select_nth_unstable_by(range.len() / 2, by_axis);
                let (below, _, above) = split(range);
                ranges.extend([below, above].map(|half| (half, (axis + 1) % dimensions)));
            }
        }
        let mut coordinates = Vec::with_capacity(ids.len() * dimensions);
        ids.iter()
            .for_each(|&id| coordinates.extend((0..dimensions).map(|axis| coordinate(id, axis))));
        Self { dimensions, ids, coordinates }
    }

    fn point(&self, index: usize) -> &[f64] {
        &self.coordinates[index * self.dimensions..][..self.dimensions]
    }

    /// Calls `visit` with each point in a box, for as long as it returns true. False if it was stopped.
    pub fn all_within(
        &self,
        bounds: &[Interval],
        mut visit: impl FnMut(usize, &[f64]) -> bool,
    ) -> bool {
        self.search(0..self.ids.len(), 0, bounds, &mut visit)
    }

    fn search(
        &self,
        range: Range<usize>,
        axis: usize,
        bounds: &[Interval],
        visit: &mut impl FnMut(usize, &[f64]) -> bool,
    ) -> bool {
        let holds = |(&value, &(low, high)): (&f64, &Interval)| match low <= high {
            true => low <= value && value <= high,
            false => low <= value || value <= high,
        };
        let mut offer = |index: usize| {
            !self.point(index).iter().zip(bounds).all(holds)
                || visit(self.ids[index], self.point(index))
        };
        if range.len() <= LEAF {
            return range.into_iter().all(offer);
        }
        let (below, middle, above) = split(range);
        let ((low, high), median, next) =
            (bounds[axis], self.point(middle)[axis], (axis + 1) % self.dimensions);
        offer(middle)
            && (low <= high && median < low || self.search(below, next, bounds, visit))
            && (low <= high && high < median || self.search(above, next, bounds, visit))
    }

    /// The density of the points around one of them: (K − 2)/V, where V is the volume of the least box that
    /// has it in the middle and holds K points. The box has the proportions of `sides`.
    pub fn density_around<const K: usize>(&self, point: &[f64], sides: &[f64]) -> f64 {
        let mut nearest = [f64::INFINITY; K];
        self.approach(0..self.ids.len(), 0, (point, sides), &mut nearest);
        (K - 2) as f64 / sides.iter().map(|side| 2.0 * nearest[K - 1] * side).product::<f64>()
    }

    /// Keeps the least distances so far, in order.
    fn approach(
        &self,
        range: Range<usize>,
        axis: usize,
        (point, sides): (&[f64], &[f64]),
        nearest: &mut [f64],
    ) {
        let last = nearest.len() - 1;
        let mut offer = |index: usize| {
            let gaps = self
                .point(index)
                .iter()
                .zip(point)
                .zip(sides)
                .map(|((a, b), side)| (a - b).abs() / side);
            let distance = gaps.fold(0.0, f64::max);
            if distance < nearest[last] {
                let place = nearest.partition_point(|&other| other <= distance);
                nearest[place..].rotate_right(1);
                nearest[place] = distance;
            }
        };
        if range.len() <= LEAF {
            return range.for_each(offer);
        }
        let (below, middle, above) = split(range);
        offer(middle);
        let (gap, next) =
            ((point[axis] - self.point(middle)[axis]) / sides[axis], (axis + 1) % self.dimensions);
        let (near, far) = if gap < 0.0 { (below, above) } else { (above, below) };
        self.approach(near, next, (point, sides), nearest);
        if gap.abs() < nearest[last] {
            self.approach(far, next, (point, sides), nearest);
        }
    }
}

fn split(range: Range<usize>) -> (Range<usize>, usize, Range<usize>) {
    let middle = range.start + range.len() / 2;
    (range.start..middle, middle, middle + 1..range.end)
}

/// The number of points over the volume that they occupy, whatever its shape. Each point occupies the
/// reciprocal of the density around it. `None` if there are too few, or they have no volume.
pub fn density_of_points(points: &[&[f64]]) -> Option<f64> {
    const NEIGHBOURS: usize = 6;
    let (count, dimensions) = (points.len(), points.first()?.len());
    let side = |axis: usize| {
        let values = points.iter().map(|point| point[axis]);
        values.clone().fold(f64::MIN, f64::max) - values.fold(f64::MAX, f64::min)
    };
    let sides = Vec::from_iter((0..dimensions).map(side));
    let tree = KdTree::new((0..count).collect(), dimensions, |id, axis| points[id][axis]);
    // The mean of V is (K − 1)/ρ, whereas that of 1/V is ρ/(K − 2).
    let bias = (NEIGHBOURS - 1) as f64 / (NEIGHBOURS - 2) as f64;
    let volume: f64 = points
        .iter()
        .map(|point| tree.density_around::<NEIGHBOURS>(point, &sides).recip() / bias)
        .sum();
    Some(count as f64 / volume).filter(|density| density.is_normal())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Whole coordinates, so that there are ties.
        #[test]
        fn it_finds_what_looking_at_every_point_does(
            points in prop::collection::vec([0..20i8, 0..20], 4..200),
            ends in [0..20i8, 0..20, 0..20, 0..20],
        ) {
            let tree = KdTree::new((0..points.len()).collect(), 2, |id, axis| points[id][axis].into());
            let mut found = Vec::new();
            tree.all_within(&[(ends[0].into(), ends[1].into()), (ends[2].into(), ends[3].into())], |id, _| {
                found.push(id);
                true
            });
            found.sort_unstable();
            let holds = |value: i8, low: i8, high: i8| (value - low).rem_euclid(20) <= (high - low).rem_euclid(20);
            let is_inside = |&id: &usize| holds(points[id][0], ends[0], ends[1]) && holds(points[id][1], ends[2], ends[3]);
            prop_assert_eq!(found, Vec::from_iter((0..points.len()).filter(is_inside)));

            let [x, y] = points[0].map(f64::from);
            let mut distances = Vec::from_iter(points.iter().map(|&[a, b]| (f64::from(a) - x).abs().max((f64::from(b) - y).abs() / 2.0)));
            distances.sort_by(f64::total_cmp);
            prop_assert_eq!(tree.density_around::<4>(&[x, y], &[1.0, 2.0]), 2.0 / (8.0 * distances[3].powi(2)));
        }
    }
}
