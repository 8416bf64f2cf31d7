//! The workloads that both the criterion benchmarks and `scripts/compare` time.

use std::{error::Error, path::Path, time::Duration};

use millman_estimation::{
    Estimate, Fusion, Gaussian, LocalFilter, Matrix, Model, Observation, Request, Rule, Time,
    Transition, Vector, kernels::JointCovariance,
};
use millman_scenario::Scenario;
use millman_simulator::{Origin, Sample, Samples, builtin};

pub type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

/// A constant-velocity target along so many axes, and position sensors at 10 Hz.
pub fn scenario_text(nodes: usize, axes: usize) -> String {
    let names: Vec<_> = ["p", "v"]
        .iter()
        .flat_map(|kind| (0..axes).map(move |axis| format!("{kind}{axis}")))
        .collect();
    let head = format!(
        "[state]\nnames = {names:?}\nmean = 0\ncovariance = 25\ntime = 0\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 0.5\n"
    );
    head + &(0..nodes)
        .map(|node| {
            format!("[[sensor]]\nname = 's{node}'\nmodel = 'position'\nnoise = 1\nperiod = 0.1\n")
        })
        .collect::<String>()
}

pub fn scenario(nodes: usize, axes: usize) -> Outcome<Scenario> {
    Ok(Scenario::parse("workload", &scenario_text(nodes, axes), Path::new(""))?)
}

pub fn simulated(scenario: &Scenario, scans: u32) -> Outcome<Samples> {
    Ok(Samples::new(
        scenario,
        &Origin::Simulated { duration: Some(Duration::from_millis(100) * scans) },
        1,
    )?)
}

/// Each node filters, the center absorbs its report, and each scan ends in a `matrix` estimate.
pub fn filter_and_fuse(model: &Model, scans: &[Sample]) -> Outcome<(Fusion, Option<Estimate>)> {
    let mut filters: Vec<_> =
        (0..model.sensors().len()).map(|sensor| LocalFilter::new(model, sensor)).collect();
    let (mut fusion, request, mut last) = (Fusion::new(model), Request::new(Rule::Matrix), None);
    for scan in scans {
        for (sensor, reading) in &scan.readings {
            fusion.absorb(model, *sensor, &filters[*sensor].absorb(model, reading.clone(), None)?);
        }
        last = Some(std::hint::black_box(fusion.estimate(model, scan.time, &request)?));
    }
    Ok((fusion, last))
}

/// A joint covariance whose nodes update in turn, each at a time of its own.
pub struct Joint {
    pub joint: JointCovariance,
    nodes: usize,
    transitions: Vec<Transition>,
    update: Transition,
    count: usize,
}

impl Joint {
    pub fn new(nodes: usize) -> Outcome<Self> {
        let model = scenario(1, 2)?.model;
        let (prior, gap) = (model.prior(), |k: usize| {
            Time::from_seconds(0.02 * (1 + k * k % 9) as f64 / nodes as f64)
        });
        let transitions = (0..13)
            .map(|k| model.transition(Time::ZERO, gap(k), &prior, &prior))
            .collect::<Result<_, _>>()?;
        let gain = Matrix::from_rows(&[[0.3, 0.0], [0.0, 0.3], [0.5, 0.0], [0.0, 0.5]]);
        let error_map =
            Matrix::identity(4) - &(&gain * &Matrix::from_fn(2, 4, |i, j| f64::from(i == j)));
        let update = Transition {
            matrix: error_map,
            offset: Vector::zeros(4),
            noise: gain.mul_transpose(&gain),
        };
        Ok(Self {
            joint: JointCovariance::new(nodes, &prior),
            nodes,
            transitions,
            update,
            count: 0,
        })
    }

    /// Lets time pass, lazily or for every block, and updates the next node.
    pub fn step(&mut self, every_block: bool) -> Option<Gaussian> {
        self.count += 1;
        let (transition, node) =
            (&self.transitions[self.count % self.transitions.len()], self.count % self.nodes);
        if every_block {
            self.joint.advance_every_block(transition)
        } else {
            self.joint.advance(transition)
        }
        let belief = self.joint.belief(node)?.predicted(&self.update);
        self.joint.update(node, &self.update.matrix, belief.clone());
        Some(belief)
    }
}

/// The gain problems of the first 40 steps of `bounded-tracking`.
pub fn gain_problems() -> Outcome<Vec<(Transition, Observation)>> {
    let scenario = builtin::named("bounded-tracking")?;
    let (model, prior, mut problems) = (&scenario.model, scenario.model.prior(), Vec::new());
    let mut filters = [0, 1].map(|sensor| LocalFilter::new(model, sensor));
    for sample in simulated(&scenario, 400)? {
        let sample = sample?;
        let transition =
            model.transition(sample.time - Duration::from_secs(1), sample.time, &prior, &prior)?;
        for (sensor, reading) in sample.readings {
            problems.extend(
                filters[sensor]
                    .absorb(model, reading, None)?
                    .update
                    .map(|update| (transition.clone(), update.observation)),
            );
        }
    }
    Ok(problems)
}
