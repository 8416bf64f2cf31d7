//! The five guarantees, each with a checker that serves simulated and real runs alike.

use std::collections::BTreeMap;

use millman_estimation::{Matrix, Time, Vector};
use millman_scenario::Scenario;
use millman_simulator::{EstimateError, Sample, Score};

use crate::{ask, play};

pub type Verdict = Result<(), String>;

pub fn require(holds: bool, violation: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(violation()) }
}

pub fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(format!("MILLMAN_SOAK_{name}")).map_or(usual, |text| text.parse().unwrap())
}

/// An estimate, as a client saw it. A bounded estimator's has an empty covariance.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub time: Time,
    pub mean: Vector,
    pub covariance: Matrix,
}

/// What a client has been told.
#[derive(Default)]
pub struct Auditor {
    pub settled: BTreeMap<Time, Seen>,
    pub answers: u64,
}

impl Auditor {
    /// "Contained": every answer is finite. "Same answer": a settled one never changes.
    pub fn observe(&mut self, seen: Seen, settled: bool) -> Verdict {
        self.answers += 1;
        require(seen.mean.is_in_range() && seen.covariance.check_covariance().is_ok(), || {
            format!("not finite: {seen:?}")
        })?;
        match self.settled.get(&seen.time) {
            Some(old) => require(settled && *old == seen, || {
                format!("a settled estimate changed from {old:?} to {seen:?}")
            }),
            None => {
                self.settled.extend(settled.then_some((seen.time, seen)));
                Ok(())
            }
        }
    }

    /// "Never waiting": with a sound link, a node's recent readings are in the present estimate.
    pub fn check_fresh(age: f64, allowed: f64) -> Verdict {
        require(age <= allowed, || {
            format!("the present estimate is {age} s old, though a node is sound")
        })
    }

    /// "Same answer": the settled estimates are the offline run's, to the last bit.
    pub fn check_offline(&self, scenario: &Scenario, samples: &[Sample]) -> Verdict {
        play(scenario, samples.iter().cloned(), &[ask("matrix")]).try_for_each(
            |(sample, mut answers)| {
                let offline = Seen::from(answers.remove(0).estimate);
                let ours = self.settled.get(&sample.time);
                require(ours == Some(&offline), || {
                    format!("{ours:?} is not the offline {offline:?}")
                })
            },
        )
    }

    /// "Exact": the settled estimates' errors, for a χ² test.
    pub fn score(&self, scenario: &Scenario, samples: &[Sample]) -> Score {
        let (states, mut score) =
            ((0..scenario.model.declared()).collect::<Vec<_>>(), Score::default());
        for (seen, truth) in samples
            .iter()
            .filter_map(|sample| self.settled.get(&sample.time).zip(sample.truth.as_ref()))
        {
            score.add(&EstimateError::new(
                &scenario.model,
                &states,
                &seen.mean,
                Some(&seen.covariance),
                truth,
            ));
        }
        score
    }
}

/// "Exact", for estimates of which about one in `correlated` is independent.
pub fn check_exact(score: &Score, correlated: f64) -> Verdict {
    let nees = score.nees().ok_or("no settled estimate was scored")?;
    let deviation = (correlated / score.count as f64).sqrt();
    require((nees - 1.0).abs() < 5.0 * deviation, || {
        format!("the NEES is {nees}, not 1 ± {deviation}")
    })
}

/// "Nothing lost", where nothing may be dropped: the center took each reading once.
pub fn check_counts(samples: &[Sample], taken: &[(u64, u64)]) -> Verdict {
    taken.iter().enumerate().try_for_each(|(sensor, &(reports, losses))| {
        let read = samples
            .iter()
            .flat_map(|sample| &sample.readings)
            .filter(|(own, _)| *own == sensor)
            .count() as u64;
        require((reports, losses) == (read, 0), || {
            format!("sensor {sensor} read {read}, but the center took {reports} and lost {losses}")
        })
    })
}

impl From<millman_estimation::Estimate> for Seen {
    fn from(estimate: millman_estimation::Estimate) -> Self {
        Self {
            time: estimate.time,
            mean: estimate.mean,
            covariance: estimate.covariance.unwrap_or_default(),
        }
    }
}

/// A target on a line, and sensors at the given periods.
pub fn line(periods: &[f64]) -> String {
    let head = "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ncovariance = 4\ntime = 0\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 2\n";
    let sensor = |(index, period): (usize, &f64)| {
        format!(
            "[[sensor]]\nname = '{index}'\nmodel = 'position'\nnoise = {}\nperiod = {period}\n",
            index + 1
        )
    };
    head.to_owned() + &periods.iter().enumerate().map(sensor).collect::<String>()
}
