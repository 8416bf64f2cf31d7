//! Simulated readings, and runs on them in this process.

use std::time::Duration;

use millman_engine::{
    Engine, Row,
    center::{Answer, Moment, NodeStatus},
};
use millman_estimation::{Reading, Request, Rule};
use millman_scenario::Scenario;
use millman_simulator::{Cluster, Conditions, EstimateError, Origin, Sample, Samples, Score};

use crate::{ask, at, parse};

pub fn samples(
    scenario: &Scenario,
    seconds: f64,
    seed: u64,
) -> impl Iterator<Item = Sample> + use<> {
    let origin = Origin::Simulated { duration: Some(Duration::from_secs_f64(seconds)) };
    Samples::with_faults(scenario, &origin, seed).unwrap().map(Result::unwrap)
}

/// For readings in order.
pub fn engine(scenario: &Scenario) -> Engine {
    Engine::from_model(&scenario.model).with_window(Duration::ZERO)
}

/// Each sample with the answers to the requests just after it.
pub fn play<'a>(
    scenario: &Scenario,
    samples: impl Iterator<Item = Sample> + 'a,
    requests: &'a [Request],
) -> impl Iterator<Item = (Sample, Vec<Row>)> + 'a {
    let mut engine = engine(scenario);
    samples.map(move |sample| {
        engine.absorb_all(sample.readings.clone()).unwrap();
        let answers = requests
            .iter()
            .map(|request| engine.estimate_at(&sample.target, sample.time, request).unwrap())
            .collect();
        (sample, answers)
    })
}

pub fn miss(scenario: &Scenario, states: &[usize], sample: &Sample, answer: &Row) -> EstimateError {
    let estimate = &answer.estimate;
    EstimateError::new(
        &scenario.model,
        states,
        &estimate.mean,
        estimate.covariance.as_ref(),
        sample.truth.as_ref().unwrap(),
    )
}

/// Each rule's score over all states, over the instants from `from` on of many runs.
pub fn scores<const N: usize>(
    scenario: &Scenario,
    rules: [&str; N],
    runs: u64,
    (from, seconds): (f64, f64),
) -> [Score; N] {
    let (requests, states) = (rules.map(ask), (0..scenario.model.declared()).collect::<Vec<_>>());
    let mut scores = rules.map(|_| Score::default());
    for seed in 0..runs {
        for (sample, answers) in play(scenario, samples(scenario, seconds, seed), &requests)
            .filter(|(sample, _)| sample.time >= at(from))
        {
            scores
                .iter_mut()
                .zip(&answers)
                .for_each(|(score, answer)| score.add(&miss(scenario, &states, &sample, answer)));
        }
    }
    scores
}

/// Readings of one number each, all at one time, as pairs of a sensor and a value.
pub fn instant(seconds: f64, values: &[(usize, f64)]) -> Sample {
    let readings = values
        .iter()
        .map(|&(sensor, value)| (sensor, Reading::new(at(seconds), [value])))
        .collect();
    Sample { time: at(seconds), target: Default::default(), truth: None, readings }
}

/// A live system in virtual time.
pub struct Live {
    pub cluster: Cluster,
    samples: std::iter::Peekable<Box<dyn Iterator<Item = Sample>>>,
}

impl Live {
    pub fn new(text: &str, conditions: Conditions) -> Self {
        let scenario = parse(text);
        let samples: Box<dyn Iterator<Item = Sample>> = Box::new(samples(&scenario, 1e6, 1));
        Self {
            cluster: Cluster::new(&scenario, at(0.0), Conditions { traced: true, ..conditions }, 1),
            samples: samples.peekable(),
        }
    }

    /// Gives the true first state at the end.
    pub fn run_to(&mut self, seconds: f64) -> f64 {
        let mut truth = f64::NAN;
        while let Some(sample) = self.samples.next_if(|sample| sample.time <= at(seconds)) {
            self.cluster.absorb(&sample);
            truth = sample.truth.unwrap()[0];
        }
        truth
    }

    pub fn answer(&mut self, moment: Moment) -> Answer {
        self.cluster
            .with_center(|center, now| center.answer(now, moment, &Request::new(Rule::Matrix)))
            .unwrap()
            .unwrap()
    }

    pub fn node(&mut self, sensor: usize) -> NodeStatus {
        self.cluster.with_center(|center, _| center.nodes().remove(sensor)).unwrap()
    }

    pub fn log(&self) -> String {
        self.cluster.trace().log.join("\n")
    }
}
