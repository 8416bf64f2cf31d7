//! Learning where a sensor's false detections recur, as they do at a shore or a mast.

use std::collections::VecDeque;

use millman_records::{format1, stored_as};

use crate::{ClutterMap, Time, Vector};

/// A map with more cells loses its lighter half.
const CELLS: usize = 1 << 16;
/// A cell is forgotten once it holds less than this share of one detection.
const LEAST_WEIGHT: f64 = 0.01;
/// So many bits of a cell's number are for each coordinate. Beyond that the grid repeats.
const BITS: usize = 21;

/// The fading count of the detections that no confirmed track took, on a grid over the position.
#[derive(Clone, Debug, Default)]
pub(super) struct LearnedMap {
    /// Each cell's number and its count, in the order of the numbers.
    cells: Vec<(u64, f64)>,
    /// The count of the scans, which fades alike.
    scans: f64,
    /// The time of the last scan in the counts.
    time: Time,
    /// The scans that are still within the delay, each with its positions end to end.
    waiting: VecDeque<(Time, Vector)>,
}

impl LearnedMap {
    pub fn push(&mut self, time: Time, positions: Vector) {
        self.waiting.push_back((time, positions));
    }

    /// Counts the scans whose delay is over.
    pub fn advance(&mut self, settings: &ClutterMap, coordinates: usize, now: Time) {
        while let Some((time, positions)) =
            self.waiting.pop_front_if(|(time, _)| now.seconds_since(*time) >= settings.delay)
        {
            let kept = (-time.seconds_since(self.time).max(0.0) / settings.memory).exp();
            (self.scans, self.time) = (kept * self.scans + 1.0, time);
            self.cells.iter_mut().for_each(|(_, count)| *count *= kept);
            self.cells.extend(
                positions.chunks(coordinates).flat_map(|position| corners(settings, position)),
            );
            self.cells.sort_by_key(|(cell, _)| *cell);
            self.cells.dedup_by(|later, first| {
                first.1 += if later.0 == first.0 { later.1 } else { 0.0 };
                later.0 == first.0
            });
            let mut least = LEAST_WEIGHT;
            if self.cells.len() > CELLS {
                let mut counts = Vec::from_iter(self.cells.iter().map(|(_, count)| *count));
                least = *counts.select_nth_unstable_by(CELLS / 2, |a, b| b.total_cmp(a)).1;
            }
            self.cells.retain(|(_, count)| *count > least);
        }
    }

    /// False detections per scan and per unit of the position's volume.
    pub fn density(&self, settings: &ClutterMap, position: &[f64]) -> f64 {
        let count = |(cell, weight): (u64, f64)| {
            self.cells
                .binary_search_by_key(&cell, |(cell, _)| *cell)
                .map_or(0.0, |index| weight * self.cells[index].1)
        };
        corners(settings, position).map(count).sum::<f64>()
            / (self.scans.max(1.0) * settings.cell.powi(position.len() as i32))
    }
}

/// The grid's points around a position, with the weights that interpolate linearly between them.
fn corners(settings: &ClutterMap, position: &[f64]) -> impl Iterator<Item = (u64, f64)> {
    (0..1 << position.len()).map(move |corner: usize| {
        position.iter().enumerate().fold((0, 1.0), |(cell, weight), (axis, coordinate)| {
            let (place, side) = (coordinate / settings.cell, (corner >> axis & 1) as f64);
            let index = (place.floor() + side) as i64 as u64 & ((1 << BITS) - 1);
            (cell << BITS | index, weight * (1.0 - (place - place.floor() - side).abs()))
        })
    })
}

stored_as!(struct LearnedMap => format1::ClutterMap { cells, scans, time, waiting });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_holds_the_detections_of_a_scan_after_the_delay_and_then_fades() {
        let (settings, mut map) = (ClutterMap::new(10.0), LearnedMap::default());
        let mut integrals = Vec::new();
        for second in 0..=400 {
            let time = Time::from_seconds(second.into());
            map.advance(&settings, 2, time);
            let grid = (-50..50).flat_map(|x| (-50..50).map(move |y| [x, y].map(f64::from)));
            if [2, 3, 99, 400].contains(&second) {
                integrals.push(grid.map(|position| map.density(&settings, &position)).sum::<f64>());
            }
            map.push(
                time,
                if second < 100 { [-3.0, 14.0, 22.0, -7.0].into() } else { Vector::default() },
            );
        }
        assert_eq!(integrals[0], 0.0);
        assert!(
            integrals[1..3].iter().all(|integral| (integral - 2.0).abs() < 1e-9),
            "{integrals:?}"
        );
        assert!(integrals[3] < 0.02);
    }
}
