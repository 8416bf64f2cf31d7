//! How the state, Φ and Q lie in the one list of numbers that is integrated.

use crate::{
    Matrix, Transition, Vector,
    algebra::{LANES, Lanes, Processor, Row},
};

/// x, and then row i of Φ beside row i of Q for each i, so that an entry of F acts on both at once.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub states: usize,
    /// The length of x and of each row, with the zeros that make it whole vectors.
    pub padded: usize,
}

impl Layout {
    pub fn new(states: usize) -> Self {
        Self { states, padded: states.next_multiple_of(LANES) }
    }

    pub fn initial(self, point: &[f64]) -> Vector {
        let mut value = Vector::zeros((1 + 2 * self.states) * self.padded);
        value[..self.states].copy_from_slice(point);
        (0..self.states).for_each(|i| value[(1 + 2 * i) * self.padded + i] = 1.0);
        value
    }

    /// Each padded row of Φ, with that of Q.
    #[inline(always)]
    pub fn rows(self, value: &[f64]) -> impl Iterator<Item = (&[f64], &[f64])> {
        let rows = value[self.padded..].chunks_exact(2 * self.padded);
        rows.map(move |row| row.split_at(self.padded))
    }

    /// The index of Qᵢⱼ.
    #[inline(always)]
    pub fn noise_index(self, i: usize, j: usize) -> usize {
        (2 + 2 * i) * self.padded + j
    }

    /// The index of a vector of row i of Q, counting in vectors.
    #[inline(always)]
    fn noise_vector(self, i: usize, vector: usize) -> usize {
        self.noise_index(i, 0) / LANES + vector
    }

    pub fn transition(self, value: &[f64]) -> Transition {
        let blank = || Matrix::unspecified(self.states, self.states);
        let (mut matrix, mut noise) = (blank(), blank());
        for (i, (of_matrix, of_noise)) in self.rows(value).enumerate() {
            matrix.row_mut(i).copy_from_slice(&of_matrix[..self.states]);
            noise.row_mut(i).copy_from_slice(&of_noise[..self.states]);
        }
        Transition { matrix, offset: value[..self.states].into(), noise }
    }

    /// A square block of Q, counting in blocks. Its rows past the last are zeros.
    #[inline(always)]
    fn block(self, value: &[Lanes], down: usize, across: usize) -> [Lanes; LANES] {
        let mut block = [[0.0; LANES]; LANES];
        for (i, row) in block.iter_mut().enumerate() {
            if let Some(own) = value.get(self.noise_vector(down * LANES + i, across)) {
                *row = *own;
            }
        }
        block
    }

    #[inline(always)]
    fn set_block(self, value: &mut [Lanes], down: usize, across: usize, block: [Lanes; LANES]) {
        for (i, row) in block.iter().enumerate() {
            if let Some(own) = value.get_mut(self.noise_vector(down * LANES + i, across)) {
                *own = *row;
            }
        }
    }

    /// Turns the A that is in Q's place into A + Aᵀ + W, by square blocks. The rows of W are padded too.
    #[inline(always)]
    pub fn add_transpose<P: Processor>(self, own: P, value: &mut [Lanes], noise: &[Lanes]) {
        let vectors = self.padded / LANES;
        for down in 0..vectors {
            for across in 0..=down {
                let (below, above) = (
                    self.block(value, down, across),
                    own.transposed(self.block(value, across, down)),
                );
                let mut sums = [[0.0; LANES]; LANES];
                for (i, place) in sums.iter_mut().enumerate() {
                    let added =
                        noise.get((down * LANES + i) * vectors + across).unwrap_or(&[0.0; LANES]);
                    let sum = Row::<LANES, P>::load(own, &below[i]) + Row::load(own, &above[i]);
                    (sum + Row::load(own, added)).store(place);
                }
                self.set_block(value, down, across, sums);
                if across < down {
                    self.set_block(value, across, down, own.transposed(sums));
                }
            }
        }
    }
}
