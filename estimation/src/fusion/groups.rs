//! Groups of states that never mix, such as the axes of a kinematic model with separate noises.
//!
//! Matrix weights cost the cube of nodes times states, so g groups are fused g² times as fast apart.

use super::Stack;

/// Fewer rows than this are fused sooner than they are taken apart.
const LEAST_ROWS: usize = 40;

impl Stack {
    /// The states in groups between which no two members' errors are correlated. `None` if there is only one, or if it
    /// is not worth looking.
    pub(super) fn independent_groups(&self) -> Option<Vec<Vec<usize>>> {
        let (states, covariance) = (self.states(), self.covariance());
        if covariance.rows() < LEAST_ROWS || states < 2 {
            return None;
        }
        // Each state's group, named by its first state.
        let (mut names, mut count) = (Vec::from_iter(0..states), states);
        let mut links = vec![0; states];
        for state in 0..states {
            links.fill(0);
            for row in (state..covariance.rows()).step_by(states) {
                for block in covariance.row(row).chunks_exact(states) {
                    links
                        .iter_mut()
                        .zip(block)
                        .for_each(|(link, entry)| *link |= entry.to_bits() << 1);
                }
            }
            for other in (0..states).filter(|&other| links[other] != 0) {
                let (kept, merged) =
                    (names[state].min(names[other]), names[state].max(names[other]));
                if kept != merged {
                    names.iter_mut().filter(|name| **name == merged).for_each(|name| *name = kept);
                    count -= 1;
                }
            }
            if count == 1 {
                return None;
            }
        }
        let group =
            |first: usize| Vec::from_iter((first..states).filter(|&state| names[state] == first));
        Some((0..states).filter(|&state| names[state] == state).map(group).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Gaussian, Matrix, Vector};

    #[test]
    fn a_correlation_between_two_members_links_states_as_one_within_a_member_does() {
        let mut covariance = Matrix::identity(10);
        (covariance[(7, 2)], covariance[(2, 7)]) = (0.5, 0.5);
        let belief = Gaussian { mean: Vector::zeros(10), covariance };
        let mut stack = Stack::independent([&belief; 4].into_iter());
        stack.set_cross(3, 1, &Matrix::from_fn(10, 10, |i, j| f64::from((i, j) == (9, 7))));
        let groups = stack.independent_groups().unwrap();
        assert_eq!((groups.len(), &groups[2][..]), (8, &[2, 7, 9][..]));

        stack.set_cross(2, 0, &Matrix::from_fn(10, 10, |_, _| 0.1));
        assert_eq!(stack.independent_groups(), None);
    }
}
