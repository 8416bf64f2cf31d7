//! The estimates of all nodes, and the covariance between every two of their errors.

use std::borrow::Cow;

use millman_records::{format1, stored_as};

use super::{Stack, pending::Pending};
use crate::{
    Gaussian, Matrix, Transition, Vector, algebra::sized, prefetch::prefetch, wander::Wander,
};

/// The most nodes whose blocks are fetched into the processor's cache ahead of an update.
const PREFETCHED_NODES: usize = 9;

/// The blocks Pᵢⱼ = E\[eᵢeⱼᵀ\], kept so that an update costs O(L) and not O(L²).
///
/// A block stays at the time of the later of its two nodes' last updates. Each node carries
/// the transition since its own last update, which brings any of those blocks up to date.
///
/// A node's estimate may go on with error states of its own. Its blocks then have rows or columns for them.
#[derive(Clone, Debug)]
pub struct JointCovariance {
    /// `None` for a node that has not joined, or whose numbers overflowed.
    nodes: Vec<Option<Node>>,
    /// Pᵢⱼ for j ≤ i, row by row.
    blocks: Vec<Matrix>,
    updates: u64,
    /// The dynamics that every node has yet to be moved by, after its own pending transition.
    deferred: Option<Transition>,
}

#[derive(Clone, Debug)]
struct Node {
    /// The estimate just after the last update.
    mean: Vector,
    /// The dynamics since then.
    pending: Pending,
    /// Orders the nodes by their last updates.
    stamp: u64,
    /// How its error states move.
    wanders: Vec<Wander>,
    /// The seconds since the last update, if any node has error states.
    age: f64,
}

/// ΦPΦᵀ + Q for a stored block and the transition that it has missed, within [`sized`].
macro_rules! predicted_block {
    ($block:expr, $pending:expr) => {
        match $pending {
            Some(Transition { matrix, noise, .. }) => {
                Square::view(matrix).around_plus(&Square::view($block), &Square::view(noise))
            }
            None => Square::load($block),
        }
    };
}

fn place(i: usize, j: usize) -> usize {
    i * (i + 1) / 2 + j
}

impl JointCovariance {
    /// All nodes start with one and the same error, so every block is P₀.
    pub fn new(nodes: usize, prior: &Gaussian) -> Self {
        Self {
            nodes: vec![Some(Node::new(prior.mean.clone(), Vec::new())); nodes],
            blocks: vec![prior.covariance.clone(); place(nodes, 0)],
            updates: 0,
            deferred: None,
        }
    }

    /// Each node starts as the marginal of `belief` over some of its states, of which the last move as these
    /// wanders do.
    pub(crate) fn sharing(belief: &Gaussian, nodes: &[(Vec<usize>, &[Wander])]) -> Self {
        let node = |(states, wanders): &(Vec<usize>, &[Wander])| {
            Some(Node::new(
                states.iter().map(|&state| belief.mean[state]).collect(),
                wanders.to_vec(),
            ))
        };
        let block = |(i, j): (usize, usize)| {
            let (rows, columns) = (&nodes[i].0, &nodes[j].0);
            Matrix::from_fn(rows.len(), columns.len(), |a, b| {
                belief.covariance[(rows[a], columns[b])]
            })
        };
        let pairs = (0..nodes.len()).flat_map(|i| (0..=i).map(move |j| (i, j)));
        Self {
            nodes: nodes.iter().map(node).collect(),
            blocks: pairs.map(block).collect(),
            updates: 0,
            deferred: None,
        }
    }

    /// Gives a node error states, of which no node knows anything yet.
    pub(crate) fn append_wanders(&mut self, i: usize, wanders: &[Wander]) {
        let Some(node) = self.nodes[i].as_mut().filter(|_| !wanders.is_empty()) else { return };
        let mut belief =
            Gaussian { mean: node.mean.clone(), covariance: self.blocks[place(i, i)].clone() };
        belief.append(wanders);
        (node.mean, node.wanders, self.blocks[place(i, i)]) =
            (belief.mean, wanders.into(), belief.covariance);
        for j in (0..self.nodes.len()).filter(|&j| j != i) {
            let (block, shape) =
                (place(i.max(j), i.min(j)), (self.size(i.max(j)), self.size(i.min(j))));
            self.blocks[block] = std::mem::take(&mut self.blocks[block]).resized(shape.0, shape.1);
        }
    }

    /// Whether it follows no node at all.
    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(crate) fn prefetch_nodes(&self) {
        prefetch(&self.nodes[..]);
        prefetch(self.blocks_to_prefetch());
    }

    pub(crate) fn prefetch_blocks(&self) {
        self.nodes.iter().flatten().for_each(|node| node.pending.prefetch());
        self.blocks_to_prefetch().iter().for_each(Matrix::prefetch);
    }

    /// An update reads one node's blocks alone, which among many nodes are too small a share.
    fn blocks_to_prefetch(&self) -> &[Matrix] {
        if self.nodes.len() <= PREFETCHED_NODES { &self.blocks } else { &[] }
    }

    fn size(&self, node: usize) -> usize {
        self.nodes[node].as_ref().map_or(0, |node| node.mean.len())
    }

    /// Lets time pass for the error states, as [`JointCovariance::advance`] does for the others.
    pub(crate) fn age(&mut self, seconds: f64) {
        self.nodes.iter_mut().flatten().for_each(|node| node.age += seconds);
    }

    /// Appends nodes that have not joined yet.
    pub fn extend(&mut self, nodes: usize) {
        self.nodes.resize(nodes, None);
        self.blocks.resize(place(nodes, 0), Matrix::default());
    }

    /// Appends a node whose error is that of `twin`, and gives its index.
    pub(crate) fn append_twin(&mut self, twin: usize) -> usize {
        let new = self.nodes.len();
        for j in (0..new).chain([twin]) {
            let block = &self.blocks[place(twin.max(j), twin.min(j))];
            self.blocks.push(if j > twin { block.transpose() } else { block.clone() });
        }
        self.nodes.push(self.nodes[twin].clone());
        new
    }

    /// The dynamics since this node's last update.
    pub fn pending(&self, node: usize) -> Option<&Transition> {
        self.nodes[node].as_ref()?.pending.get()
    }

    /// [`JointCovariance::advance`] at a cost that does not grow with the number of nodes, for many
    /// intervals in a row. Only `belief` and `stack` may be used until [`JointCovariance::catch_up`].
    pub(crate) fn defer(&mut self, transition: &Transition) {
        match &mut self.deferred {
            Some(deferred) => Transition::extend_all(std::iter::once(deferred), transition),
            None => self.deferred = Some(transition.clone()),
        }
    }

    /// Moves every node by what has been deferred.
    pub(crate) fn catch_up(&mut self) {
        if let Some(deferred) = self.deferred.take() {
            self.advance(&deferred);
        }
    }

    /// Time passes: Pᵢⱼ ← ΦPᵢⱼΦᵀ + Q for every i and j.
    pub fn advance(&mut self, transition: &Transition) {
        Transition::extend_all(
            self.nodes.iter_mut().flatten().filter_map(|node| node.pending.get_mut()),
            transition,
        );
        for slot in &mut self.nodes {
            // An overflow anywhere soon shows in the noise, and `belief` checks the rest.
            slot.take_if(|node| !node.pending.get_or_copy(transition).noise.is_in_range());
        }
    }

    /// The plain way to let time pass, in O(L²), which the benchmarks set beside the lazy one.
    /// The two cannot be mixed.
    pub fn advance_every_block(&mut self, transition: &Transition) {
        self.nodes
            .iter_mut()
            .flatten()
            .for_each(|node| node.mean = transition.move_mean(&node.mean));
        sized!(transition.offset.len(), {
            for block in &mut self.blocks {
                predicted_block!(block, Some(transition)).store_in(block);
            }
        });
    }

    /// Pᵢⱼ as of now.
    pub fn between(&self, i: usize, j: usize) -> Matrix {
        self.stack(&mut vec![i, j], None).block(0, 1)
    }

    /// A node's present estimate and its covariance.
    pub fn belief(&self, index: usize) -> Option<Gaussian> {
        let node = self.nodes[index].as_ref()?;
        let mut belief = Gaussian {
            mean: node.mean.clone(),
            covariance: self.blocks[place(index, index)].clone(),
        };
        if !node.wanders.is_empty() {
            belief.wander(&node.wanders, node.age);
        }
        node.pending
            .get()
            .into_iter()
            .chain(&self.deferred)
            .all(|missed| belief.predict(missed))
            .then_some(belief)
    }

    /// Node i updates to `belief`, with A = I − KH: Pᵢⱼ ← APᵢⱼ for j ≠ i.
    pub fn update(&mut self, i: usize, error_map: &Matrix, belief: Gaussian) {
        let Some(mut own) = self.nodes[i].take() else { return };
        let is_plain = |other: &Node| own.wanders.is_empty() && other.wanders.is_empty();
        let mut are_all_plain = true;
        sized!(error_map.rows(), {
            let map = &Square::view(error_map);
            for (j, other) in self.nodes.iter().enumerate() {
                let Some(other) = other else { continue };
                if !is_plain(other) {
                    are_all_plain = false;
                    continue;
                }
                let stored = &mut self.blocks[place(i.max(j), i.min(j))];
                let block = predicted_block!(
                    stored,
                    if own.stamp > other.stamp { &own.pending } else { &other.pending }.get()
                );
                if i > j { map.before(&block) } else { map.after(&block) }.store_in(stored);
            }
        });
        for (j, other) in self.nodes.iter().enumerate().take_while(|_| !are_all_plain) {
            let Some(other) = other.as_ref().filter(|other| !is_plain(other)) else { continue };
            let stored = &mut self.blocks[place(i.max(j), i.min(j))];
            let later = if own.stamp > other.stamp { &own } else { other };
            let (rows, columns) = if i > j { (&own, other) } else { (other, &own) };
            later.pending.get().into_iter().for_each(|pending| stored.move_leading(pending));
            stored.decay(&rows.wanders, &columns.wanders, later.age);
            *stored = if i > j { error_map * &*stored } else { error_map.after(stored) };
        }
        own.pending.clear();
        self.set(i, belief, own.wanders, own.pending);
    }

    /// Node i starts again with an error that is independent of all others.
    pub fn restart(&mut self, i: usize, belief: Gaussian) {
        let size = belief.mean.len();
        for j in 0..self.nodes.len() {
            let (rows, columns) = if i > j { (size, self.size(j)) } else { (self.size(j), size) };
            self.blocks[place(i.max(j), i.min(j))] = Matrix::zeros(rows, columns);
        }
        self.set(i, belief, Vec::new(), Pending::default());
    }

    fn set(&mut self, i: usize, belief: Gaussian, wanders: Vec<Wander>, pending: Pending) {
        self.updates += 1;
        self.blocks[place(i, i)].clone_from(&belief.covariance);
        self.nodes[i] = belief.is_in_range().then(|| Node {
            mean: belief.mean,
            pending,
            stamp: self.updates,
            wanders,
            age: 0.0,
        });
    }

    /// The listed nodes as of now, or after a `further` transition. Those that have not joined
    /// or would overflow are dropped from the list. Error states are left out.
    pub(crate) fn stack(&self, members: &mut Vec<usize>, further: Option<&Transition>) -> Stack {
        let both =
            self.deferred.as_ref().zip(further).map(|(deferred, further)| deferred.then(further));
        let further = both.as_ref().or(further).or(self.deferred.as_ref());
        let mut nodes = Vec::with_capacity(members.len());
        members.retain(|&index| {
            let Some(node) = &self.nodes[index] else { return false };
            let pending = further
                .map(|further| Cow::Owned(node.pending_then(further)))
                .or(node.pending.get().map(Cow::Borrowed));
            let mut belief = Gaussian {
                mean: node.mean.clone(),
                covariance: self.blocks[place(index, index)].clone(),
            };
            if !node.wanders.is_empty() {
                belief = belief.into_leading(node.mean.len() - node.wanders.len());
            }
            if let Some(pending) = &pending {
                belief = belief.predicted(pending);
            }
            belief.is_in_range() && {
                nodes.push((belief, pending, node.stamp));
                true
            }
        });
        let mut stack = Stack::independent(nodes.iter().map(|(belief, ..)| belief));
        let (states, stride) = (stack.states(), stack.covariance().columns());
        let has_wanders = members.iter().any(|&node| self.size(node) > states);
        sized!(states, {
            let mut cut;
            for (a, (_, own, own_stamp)) in nodes.iter().enumerate() {
                for (b, (_, other, other_stamp)) in nodes[..a].iter().enumerate() {
                    let (i, j) = (members[a], members[b]);
                    let (row, column) = if i > j { (a, b) } else { (b, a) };
                    let mut stored = &self.blocks[place(i.max(j), i.min(j))];
                    if has_wanders {
                        cut = stored.block((0, 0), (states, states));
                        stored = &cut;
                    }
                    let block = predicted_block!(
                        stored,
                        if own_stamp > other_stamp { own } else { other }.as_deref()
                    );
                    block.write(stack.block_mut(row, column), stride);
                    block.write_transposed(stack.block_mut(column, row), stride);
                }
            }
        });
        stack
    }
}

impl Node {
    fn new(mean: Vector, wanders: Vec<Wander>) -> Self {
        Self { mean, pending: Pending::default(), stamp: 0, wanders, age: 0.0 }
    }

    fn pending_then(&self, transition: &Transition) -> Transition {
        self.pending.get().map_or_else(|| transition.clone(), |pending| pending.then(transition))
    }
}

stored_as!(struct JointCovariance => format1::JointCovariance { nodes, blocks, updates, deferred });
stored_as!(struct Node => format1::JointNode { mean, pending, stamp, wanders, age });

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;
    use proptest::prelude::*;

    use super::*;

    const STATES: usize = 3;
    const NODES: usize = 4;

    fn square() -> impl Strategy<Value = Matrix> {
        // Zeros make some transitions and noises singular.
        prop::collection::vec(prop_oneof![Just(0.0), -0.9..0.9], STATES * STATES)
            .prop_map(|entries| Matrix::from_row_major(STATES, STATES, &entries).unwrap())
    }

    /// The same matrix in the listed diagonal blocks, and `elsewhere` times I in the others.
    fn block_diagonal(
        block: &Matrix,
        chosen: impl Fn(usize) -> bool,
        elsewhere: f64,
    ) -> DMatrix<f64> {
        DMatrix::from_fn(STATES * NODES, STATES * NODES, |i, j| match i / STATES == j / STATES {
            true if chosen(i / STATES) => block[(i % STATES, j % STATES)],
            _ => elsewhere * f64::from(i == j),
        })
    }

    fn tiled(block: &Matrix) -> DMatrix<f64> {
        DMatrix::from_fn(STATES * NODES, STATES * NODES, |i, j| block[(i % STATES, j % STATES)])
    }

    proptest! {
        #[test]
        fn the_lazy_update_equals_advancing_every_block(
            events in prop::collection::vec((prop::option::of(0..NODES), square(), square()), 1..40),
        ) {
            let prior = Gaussian { mean: Vector::zeros(STATES), covariance: Matrix::identity(STATES) };
            let mut lazy = JointCovariance::new(NODES, &prior);
            let mut dense = tiled(&prior.covariance);
            for (node, matrix, root) in events {
                let noise = root.mul_transpose(&root);
                let map = block_diagonal(&matrix, |index| node.is_none_or(|node| node == index), 1.0);
                dense = &map * dense * map.transpose();
                let step = Transition { matrix, offset: Vector::zeros(STATES), noise };
                if let Some(node) = node {
                    dense += block_diagonal(&step.noise, |index| index == node, 0.0);
                    lazy.update(node, &step.matrix, lazy.belief(node).unwrap().predicted(&step));
                } else {
                    dense += tiled(&step.noise);
                    lazy.advance(&step);
                }
                let stack = lazy.stack(&mut (0..NODES).collect(), None);
                let gathered = DMatrix::from_row_slice(dense.nrows(), dense.ncols(), stack.covariance().as_slice());
                prop_assert!((gathered - &dense).amax() <= 1e-11 * (1.0 + dense.amax()));
            }
        }
    }
}
