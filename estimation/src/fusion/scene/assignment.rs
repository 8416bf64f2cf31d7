//! Optimal assignment by shortest augmenting paths (Jonker and Volgenant, 1987), on a sparse graph.
//!
//! A track has a few detections in its gate, so a dense solver would spend n² of memory and n³ of time on
//! pairs that cannot be.

use std::{cmp::Ordering, collections::BinaryHeap};

/// For each row, the column that it gets, so that no column is given twice and the sum of the gains is
/// greatest. A row may get none, which gains nothing. `options` gives a row's columns, each with its gain.
pub fn assign<I: Iterator<Item = (usize, f64)>>(
    rows: usize,
    columns: usize,
    options: impl Fn(usize) -> I,
) -> Vec<Option<usize>> {
    // Past the true columns, each row has one of its own that stands for none.
    let mut search = Search {
        columns: vec![Column::default(); columns + rows],
        rows: vec![Row::default(); rows],
        frontier: BinaryHeap::new(),
        reached: Vec::new(),
    };
    for row in (0..rows).filter(|&row| options(row).next().is_some()) {
        search.augment(row, |row| options(row).chain([(columns + row, 0.0)]));
    }
    search.rows.iter().map(|row| row.column.filter(|&column| column < columns)).collect()
}

struct Search {
    columns: Vec<Column>,
    rows: Vec<Row>,
    frontier: BinaryHeap<Nearest>,
    /// The columns that have a path.
    reached: Vec<usize>,
}

#[derive(Clone, Default)]
struct Row {
    column: Option<usize>,
    /// Its dual variable. With a column's, it keeps each reduced cost from being negative.
    potential: f64,
}

#[derive(Clone, Default)]
struct Column {
    row: Option<usize>,
    potential: f64,
    /// The length of the shortest path to it so far, and the row that this comes from.
    path: Option<(f64, usize)>,
    is_final: bool,
}

impl Search {
    /// Adds a row, by Dijkstra's search for the cheapest chain of exchanges that ends at a free column.
    fn augment<I: Iterator<Item = (usize, f64)>>(
        &mut self,
        start: usize,
        options: impl Fn(usize) -> I,
    ) {
        let (mut row, mut length) = (start, 0.0);
        let end = loop {
            for (index, gain) in options(row) {
                let column = &mut self.columns[index];
                let distance = length - gain - self.rows[row].potential - column.potential;
                if !column.is_final && column.path.is_none_or(|(shortest, _)| distance < shortest) {
                    self.reached.extend(column.path.is_none().then_some(index));
                    column.path = Some((distance, row));
                    self.frontier.push(Nearest(distance, index));
                }
            }
            let next = std::iter::from_fn(|| self.frontier.pop())
                .find(|next| !self.columns[next.1].is_final);
            let Some(Nearest(distance, index)) = next else { break None };
            (length, self.columns[index].is_final) = (distance, true);
            match self.columns[index].row {
                Some(owner) => row = owner,
                None => break Some(index),
            }
        };

        self.rows[start].potential += length;
        for &index in &self.reached {
            if let Column {
                row: Some(owner),
                potential,
                path: Some((distance, _)),
                is_final: true,
            } = &mut self.columns[index]
            {
                self.rows[*owner].potential += length - *distance;
                *potential -= length - *distance;
            }
        }
        let mut next = end;
        while let Some((index, (_, row))) =
            next.and_then(|index| Some((index, self.columns[index].path?)))
        {
            self.columns[index].row = Some(row);
            next = self.rows[row].column.replace(index);
        }
        self.frontier.clear();
        for index in self.reached.drain(..) {
            (self.columns[index].path, self.columns[index].is_final) = (None, false);
        }
    }
}

/// A distance and a column. The least comes off a heap first.
#[derive(PartialEq)]
struct Nearest(f64, usize);

impl Eq for Nearest {}

impl Ord for Nearest {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.total_cmp(&self.0).then(other.1.cmp(&self.1))
    }
}

impl PartialOrd for Nearest {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn best_by_trying_all(gains: &[Vec<Option<u8>>], taken: u32) -> u32 {
        let Some((row, rest)) = gains.split_first() else { return 0 };
        let free = row.iter().enumerate().filter(|(column, _)| taken >> column & 1 == 0);
        free.filter_map(|(column, gain)| {
            Some(u32::from((*gain)?) + best_by_trying_all(rest, taken | 1 << column))
        })
        .fold(best_by_trying_all(rest, taken), u32::max)
    }

    proptest! {
        #[test]
        fn no_assignment_gains_more(gains in prop::collection::vec(prop::collection::vec(prop::option::of(1..30u8), 6), 0..8)) {
            let options = |row: usize| gains[row].iter().enumerate().filter_map(|(column, gain)| Some((column, f64::from((*gain)?))));
            let chosen = assign(gains.len(), 6, options);
            let mut columns = Vec::from_iter(chosen.iter().flatten());
            columns.sort_unstable();
            prop_assert!(columns.is_sorted_by(|a, b| a < b));
            let total: u32 = chosen.iter().zip(&gains).filter_map(|(column, row)| row[(*column)?].map(u32::from)).sum();
            prop_assert_eq!(total, best_by_trying_all(&gains, 0));
        }
    }
}
