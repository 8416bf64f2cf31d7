use crate::{Allowance, Gaussian, Matrix, Vector, angle::Angles};

/// Several estimates of one state, with the joint covariance of their errors.
#[derive(Clone, Debug)]
pub(crate) struct Stack {
    means: Vec<Vector>,
    covariance: Matrix,
    states: usize,
}

impl Stack {
    /// Estimates with uncorrelated errors, until [`Stack::set_cross`] says otherwise.
    pub fn independent<'a>(beliefs: impl ExactSizeIterator<Item = &'a Gaussian> + Clone) -> Self {
        let states = beliefs.clone().next().map_or(0, |belief| belief.mean.len());
        let mut covariance = Matrix::zeros(states * beliefs.len(), states * beliefs.len());
        for (member, belief) in beliefs.clone().enumerate() {
            covariance.set_block((member * states, member * states), &belief.covariance);
        }
        Self { means: beliefs.map(|belief| belief.mean.clone()).collect(), covariance, states }
    }

    /// Sets Pᵢⱼ, and so Pⱼᵢ.
    pub fn set_cross(&mut self, i: usize, j: usize, block: &Matrix) {
        let stride = self.covariance.columns();
        block.write(self.block_mut(i, j), stride);
        block.write_transposed(self.block_mut(j, i), stride);
    }

    /// The joint covariance's entries from the first of Pᵢⱼ on.
    #[inline(always)]
    pub fn block_mut(&mut self, i: usize, j: usize) -> &mut [f64] {
        let first = self.states * (i * self.covariance.columns() + j);
        &mut self.covariance.as_mut_slice()[first..]
    }

    /// Gives every member but the first, which is the prior, the same allowance.
    pub fn allow_after_first(&mut self, allowance: &Allowance) {
        let members = 0..self.members();
        for (i, j) in members.clone().flat_map(|i| members.clone().map(move |j| (i, j))) {
            let block = match (i, j) {
                (0, 0) => continue,
                (0, _) | (_, 0) => self.block(i, j).scaled(allowance.factor.sqrt()),
                _ => allowance.applied_to(self.block(i, j)),
            };
            self.covariance.set_block((i * self.states, j * self.states), &block);
        }
    }

    pub fn members(&self) -> usize {
        self.means.len()
    }

    pub fn states(&self) -> usize {
        self.states
    }

    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }

    pub fn into_covariance(self) -> Matrix {
        self.covariance
    }

    /// Pᵢⱼ
    pub fn block(&self, i: usize, j: usize) -> Matrix {
        self.covariance.block((i * self.states, j * self.states), (self.states, self.states))
    }

    pub fn member(&self, member: usize) -> Gaussian {
        Gaussian { mean: self.means[member].clone(), covariance: self.block(member, member) }
    }

    pub fn variance(&self, member: usize, state: usize) -> f64 {
        self.covariance[(member * self.states + state, member * self.states + state)]
    }

    pub fn select_states(&self, states: &[usize]) -> Self {
        let rows =
            (0..self.members()).flat_map(|m| states.iter().map(move |s| m * self.states + s));
        Self {
            means: self
                .means
                .iter()
                .map(|mean| states.iter().map(|&s| mean[s]).collect())
                .collect(),
            covariance: self.covariance.select(&rows.collect::<Vec<_>>()),
            states: states.len(),
        }
    }

    pub fn select_members(&self, members: &[usize]) -> Self {
        let rows =
            members.iter().flat_map(|member| member * self.states..(member + 1) * self.states);
        Self {
            means: members.iter().map(|&member| self.means[member].clone()).collect(),
            covariance: self.covariance.select(&rows.collect::<Vec<_>>()),
            states: self.states,
        }
    }

    /// E = [I … I]ᵀ
    pub fn replication(&self) -> Matrix {
        Self::replication_of(self.covariance.rows(), self.states)
    }

    /// The same for a joint covariance with so many rows.
    pub fn replication_of(rows: usize, states: usize) -> Matrix {
        let mut matrix = Matrix::zeros(rows, states);
        for identity in matrix.as_mut_slice().chunks_exact_mut((states * states).max(1)) {
            identity.iter_mut().step_by(states + 1).for_each(|entry| *entry = 1.0);
        }
        matrix
    }

    /// The best-known value of each state, and all estimates less that, end to end.
    ///
    /// Fusing these differences keeps the digits of large coordinates, and takes angles the
    /// short way round.
    pub fn differences(&self, angles: Angles) -> (Vector, Vector) {
        let best = |state| {
            let by_variance = |a: &usize, b: &usize| {
                self.variance(*a, state).total_cmp(&self.variance(*b, state))
            };
            (0..self.members()).min_by(by_variance).map_or(0.0, |member| self.means[member][state])
        };
        let base: Vector = (0..self.states).map(best).collect();
        let mut differences: Vector = self
            .means
            .iter()
            .flat_map(|mean| mean.iter().zip(base.iter()).map(|(own, base)| own - base))
            .collect();
        for member in 0..self.members() {
            for (angle, turn) in
                angles.iter().filter(|(angle, turn)| turn.is_known(self.variance(member, *angle)))
            {
                let difference = &mut differences[member * self.states + angle];
                *difference = turn.wrap(*difference);
            }
        }
        (base, differences)
    }
}
