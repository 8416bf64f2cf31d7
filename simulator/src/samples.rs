//! What all sensors read, instant by instant, from a simulation or from recorded logs.

use std::time::Duration;

use millman_engine::{Epoch, Epochs, Source};
use millman_estimation::{Reading, Target, Time, Vector};
use millman_scenario::{Log, Scenario};

use crate::{RunError, TrueTargets, corruption::Corruption, world::worlds};

/// One target at one instant. With tracks, an instant's first sample has its scans, and the others the truth.
#[derive(Clone, Debug)]
pub struct Sample {
    pub time: Time,
    pub target: Target,
    /// Only [`Samples::known`] states are meaningful.
    pub truth: Option<Vector>,
    /// Each with its sensor's index.
    pub readings: Vec<(usize, Reading)>,
}

impl Sample {
    pub(crate) fn of_truth(time: Time, target: Target, state: Vector) -> Self {
        Self { time, target, truth: Some(state), readings: Vec::new() }
    }

    /// An instant's samples one by one, or else its error.
    pub(crate) fn each(
        instant: Result<Vec<Self>, RunError>,
    ) -> impl Iterator<Item = Result<Self, RunError>> {
        let (samples, error) =
            instant.map_or_else(|error| (Vec::new(), Some(error)), |samples| (samples, None));
        samples.into_iter().map(Ok).chain(error.map(Err))
    }
}

/// Where readings come from.
#[derive(Clone)]
pub enum Origin {
    /// Without a duration it has no end.
    Simulated { duration: Option<Duration> },
    /// One log per sensor, or none for a sensor that never reads.
    Recorded(Vec<Option<Log>>),
}

/// Samples in the order of their times, and then of their targets.
pub struct Samples {
    source: Box<dyn Iterator<Item = Result<Sample, RunError>> + Send>,
    corruption: Option<Corruption>,
    /// When the prior holds.
    pub start: Time,
    /// The states that the truth covers.
    pub known: Vec<usize>,
}

impl Origin {
    /// When the prior holds: `state.time`, or else the time of the first reading.
    pub fn start(&self, scenario: &Scenario) -> Time {
        scenario.start.or(self.span(scenario).map(|(first, _)| first)).unwrap_or_default()
    }

    /// The first and the last time of the readings, as far as they are known beforehand.
    pub fn span(&self, scenario: &Scenario) -> Option<(Time, Time)> {
        match self {
            Self::Simulated { duration } => {
                duration.map(|duration| (scenario.model.start(), scenario.model.start() + duration))
            }
            Self::Recorded(logs) => logs
                .iter()
                .flatten()
                .filter_map(|log| log.survey().span)
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))),
        }
    }
}

impl Samples {
    /// The readings as they are, with no faults.
    pub fn new(scenario: &Scenario, origin: &Origin, seed: u64) -> Result<Self, RunError> {
        let start = origin.start(scenario);
        let (source, known): (Box<dyn Iterator<Item = _> + Send>, _) = match origin {
            Origin::Simulated { duration } => {
                (worlds(scenario, seed, *duration)?, (0..scenario.model.declared()).collect())
            }
            Origin::Recorded(logs) => {
                let mut truth =
                    scenario.open_truth()?.filter(|_| scenario.model.targets().is_none());
                let known = truth.as_ref().map_or(Vec::new(), |truth| truth.states().to_vec());
                let mut targets = truth
                    .take_if(|_| scenario.model.tracking().is_some())
                    .map(|truth| TrueTargets::new(scenario, truth))
                    .transpose()?;
                let epochs =
                    Epochs::new(logs.iter().map(|log| Some(log.as_ref()? as &dyn Source)), start)?;
                let sample = move |epoch| {
                    let Epoch { time, target, readings, .. } = epoch?;
                    let truth = truth.as_mut().map(|truth| truth.at(time)).transpose()?.flatten();
                    let others = targets.as_mut().map(|targets| targets.at(time)).transpose()?;
                    Ok([Sample { time, target, truth, readings }]
                        .into_iter()
                        .chain(others.into_iter().flatten())
                        .collect())
                };
                (Box::new(epochs.map(sample).flat_map(Sample::each)), known)
            }
        };
        Ok(Self { source, corruption: None, start, known })
    }

    /// The readings under the scenario's sensor faults.
    pub fn with_faults(scenario: &Scenario, origin: &Origin, seed: u64) -> Result<Self, RunError> {
        let samples = Self::new(scenario, origin, seed)?;
        Ok(Self { corruption: Some(Corruption::new(scenario, samples.start, seed)?), ..samples })
    }

    /// The samples of each time together.
    pub fn instants(self) -> impl Iterator<Item = Result<Vec<Sample>, RunError>> {
        let mut samples = self.peekable();
        std::iter::from_fn(move || {
            Some(samples.next()?.map(|first| {
                let (time, mut instant) = (first.time, vec![first]);
                while let Some(Ok(next)) =
                    samples.next_if(|next| next.as_ref().is_ok_and(|next| next.time == time))
                {
                    instant.push(next);
                }
                instant
            }))
        })
    }

    /// The known states that scores cover.
    pub fn scored(&self, scenario: &Scenario) -> Vec<usize> {
        self.known
            .iter()
            .copied()
            .filter(|state| scenario.scored.as_ref().is_none_or(|chosen| chosen.contains(state)))
            .collect()
    }
}

impl Iterator for Samples {
    type Item = Result<Sample, RunError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut next = self.source.next()?;
        if let (Ok(sample), Some(corruption)) = (&mut next, &mut self.corruption) {
            let readings = sample
                .readings
                .drain(..)
                .filter_map(|(sensor, reading)| Some((sensor, corruption.apply(sensor, reading)?)));
            sample.readings = readings.collect();
        }
        Some(next)
    }
}
