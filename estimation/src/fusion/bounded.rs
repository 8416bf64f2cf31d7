//! The fusion of bounded-noise estimators (Chen, Hu, Ho and Yu).

use millman_records::{format1, stored_as};

use super::{
    Action, Caveat, Estimate, Health, Predictor, Reason, Request, Rule, Stack, Standing,
    audit::is_close, rules::fuse,
};
use crate::{
    CostValue, Error, Gaussian, Matrix, Model, Outcome, Report, Time, Update, Vector,
    measurement::Measurement,
};

/// The paper's weights are the matrix rule with S = A_F A_Fᵀ + B_F B_Fᵀ in place of P.
///
/// S obeys the recursion of a joint covariance in which each node's error is reset, after
/// every reading, to a unit of its own. That also covers nodes that skip steps.
#[derive(Clone, Debug)]
pub(super) struct BoundedFusion {
    pub time: Time,
    nodes: Vec<Node>,
}

#[derive(Clone, Debug)]
struct Node {
    /// `None` until an added node reports, or after an overflow.
    mean: Option<Vector>,
    /// Sᵢⱼ for j ≤ i.
    blocks: Vec<Matrix>,
    /// Whether it has read at the present time, so that its error is due to be reset.
    fresh: bool,
    contracts: bool,
    health: Health,
}

impl BoundedFusion {
    pub fn new(model: &Model, time: Time) -> Self {
        let mut fusion = Self { time, nodes: Vec::new() };
        fusion.extend(model);
        if model.targets().is_none() {
            fusion.nodes.iter_mut().for_each(|node| node.mean = Some(model.prior().mean));
        }
        fusion
    }

    pub fn has_begun(&self, model: &Model) -> bool {
        // An only target is there even while all its nodes have overflowed.
        model.targets().is_none() || self.nodes.iter().any(|node| node.mean.is_some())
    }

    pub fn extend(&mut self, model: &Model) {
        for i in self.nodes.len()..model.sensors().len() {
            let blocks = vec![Matrix::default(); i + 1];
            let health = Health::new(self.time);
            self.nodes.push(Node { mean: None, blocks, fresh: false, contracts: true, health });
            self.reset(i, model.size());
        }
    }

    pub fn health(&self, sensor: usize) -> Health {
        self.nodes[sensor].health.clone()
    }

    pub fn act(&mut self, sensor: usize, time: Time, action: Action) {
        self.nodes[sensor].health.obey(time, action);
    }

    /// Sᵢᵢ = I and Sᵢⱼ = 0.
    fn reset(&mut self, i: usize, size: usize) {
        for j in 0..self.nodes.len() {
            self.nodes[i.max(j)].blocks[i.min(j)] =
                Matrix::identity(size).scaled(f64::from(i == j));
        }
        self.nodes[i].fresh = false;
    }

    /// Sᵢⱼ ← AᵢSᵢⱼAⱼᵀ + BBᵀ, where each node linearises at its own estimate. The nodes share
    /// the process noise only if the dynamics are a matrix.
    fn advance(&mut self, model: &Model, time: Time) {
        if time <= self.time {
            return;
        }
        let (size, shared) = (model.size(), model.dynamics().mapping.is_matrix());
        let mut transitions = Vec::new();
        for i in 0..self.nodes.len() {
            if self.nodes[i].fresh {
                self.reset(i, size);
            }
            let mean = self.nodes[i].mean.take();
            let point = mean.map(|mean| Gaussian { mean, covariance: Matrix::zeros(size, size) });
            let transition = point
                .as_ref()
                .and_then(|point| model.transition(self.time, time, point, point).ok());
            let transition = transition.unwrap_or_else(|| model.fallback_transition());
            self.nodes[i].mean =
                point.map(|point| model.wrapped(transition.move_mean(&point.mean)));
            transitions.push(transition);
        }
        for (i, (node, own)) in self.nodes.iter_mut().zip(&transitions).enumerate() {
            for (j, (block, other)) in node.blocks.iter_mut().zip(&transitions).enumerate() {
                *block = (&own.matrix * &*block).mul_transpose(&other.matrix);
                block.add_scaled(f64::from(shared || i == j), &own.noise);
            }
        }
        self.time = time;
        self.drop_overflowed(size);
    }

    fn drop_overflowed(&mut self, size: usize) {
        for i in 0..self.nodes.len() {
            let node = &mut self.nodes[i];
            if !(node.blocks[i].is_in_range()
                && node.mean.as_ref().is_some_and(Vector::is_in_range))
            {
                node.mean = None;
                self.reset(i, size);
            }
        }
    }

    /// Sᵢⱼ ← (I − KC)Sᵢⱼ, and Sᵢᵢ gains KDDᵀKᵀ.
    pub fn absorb(&mut self, model: &Model, i: usize, report: &Report) {
        self.advance(model, report.reading.time);
        let Some(update) = &report.update else { return };
        let (health, time) = (&mut self.nodes[i].health, report.reading.time);
        match (follows_from_reading(model, i, report, update), health.is_isolated()) {
            (false, false) => health.set(time, Standing::Isolated, Some(Reason::WrongUpdates)),
            (true, true) if health.reason == Some(Reason::WrongUpdates) => {
                health.set(time, Standing::Healthy, None)
            }
            _ => {}
        }
        if self.nodes[i].fresh {
            self.reset(i, model.size());
        }
        let map = update.gain.identity_minus_product(&update.observation.matrix);
        for j in 0..self.nodes.len() {
            let block = &mut self.nodes[i.max(j)].blocks[i.min(j)];
            *block = match i.cmp(&j) {
                std::cmp::Ordering::Greater => &map * &*block,
                std::cmp::Ordering::Less => block.mul_transpose(&map),
                std::cmp::Ordering::Equal => {
                    map.sandwich(block) + &update.gain.sandwich(&update.observation.noise)
                }
            };
        }
        let node = &mut self.nodes[i];
        node.mean = Some(report.mean.clone());
        (node.fresh, node.contracts) = (true, report.outcome != Outcome::Uncontracted);
        self.drop_overflowed(model.size());
    }

    pub fn estimate(
        &self,
        model: &Model,
        time: Time,
        request: &Request,
    ) -> Result<Estimate, Error> {
        let target = time + request.lead;
        let mut fusion = self.clone();
        fusion.advance(model, if request.predictor == Predictor::Flp { target } else { time });
        let takes_part = |&i: &usize| {
            let (sensor, node) = (&model.sensors()[i], &fusion.nodes[i]);
            node.mean.is_some()
                && match &request.rule {
                    Rule::Local(name) => sensor.name == *name,
                    _ => !sensor.is_retired_at(time) && !node.health.is_isolated(),
                }
        };
        let members: Vec<_> = (0..fusion.nodes.len()).filter(takes_part).collect();
        let fused =
            fusion.stack(model, &members).and_then(|stack| fuse(model, stack, &Rule::Matrix));
        let fused = fused.ok_or(Error::NoEstimate)?;
        let onward = model.transition(fusion.time, target, &fused.belief, &fused.belief)?;
        let mean = Some(onward.move_mean(&fused.belief.mean)).filter(Vector::is_in_range);
        let mut mean = model.wrapped(mean.ok_or(Error::Overflow(request.lead.as_secs_f64()))?);
        model.state().clamp(&mut mean);

        let costs = request.costs.iter().map(|cost| cost.at(&mean, model.elapsed(target)));
        let costs = costs.map(|value| Some(CostValue { mean: value?, variance: None })).collect();
        let mut weights = vec![0.0; fusion.nodes.len()];
        members.iter().zip(fused.shares).for_each(|(&sensor, share)| weights[sensor] = share);
        let uncontracted = members.iter().filter(|&&i| !fusion.nodes[i].contracts);
        let caveats =
            uncontracted.map(|&i| Caveat::Uncontracted(model.sensors()[i].name.clone())).collect();
        Ok(Estimate { costs, weights, caveats, ..Estimate::new(target, mean, None) })
    }

    fn stack(&self, model: &Model, members: &[usize]) -> Option<Stack> {
        // S is no covariance, so it cannot tell which angles are known: put all on one side.
        let first = self.nodes[*members.first()?].mean.as_ref()?;
        let belief = |&i: &usize| {
            let mean = model.difference(self.nodes[i].mean.as_ref()?, first) + first;
            Some(Gaussian { mean, covariance: self.nodes[i].blocks[i].clone() })
        };
        let mut stack =
            Stack::independent(members.iter().map(belief).collect::<Option<Vec<_>>>()?.iter());
        for (a, &i) in members.iter().enumerate() {
            for (b, &j) in members[..a].iter().enumerate() {
                stack.set_cross(a, b, &self.nodes[i].blocks[j]);
            }
        }
        Some(stack)
    }
}

/// Whether the update is the reading's, and the report's estimate is point + K·residual.
fn follows_from_reading(model: &Model, sensor: usize, report: &Report, update: &Update) -> bool {
    let point = Gaussian {
        mean: update.observation.point.clone(),
        covariance: Matrix::zeros(model.size(), model.size()),
    };
    Measurement { model, sensor, reading: &report.reading, prior: &point, inputs: &[] }
        .bears_out(&update.observation, Some(&point))
        && is_close(&report.mean, &update.apply(model, &point).mean)
}

stored_as!(struct BoundedFusion => format1::BoundedFusion { time, nodes });
stored_as!(struct Node => format1::BoundedNode { mean, blocks, fresh, contracts, health });
