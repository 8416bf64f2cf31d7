//! How far a set of tracks is from a set of true targets.
//!
//! The measure is GOSPA (Rahmathullah, García-Fernández and Svensson, 2017) with p = 2 and α = 2: the least
//! sum of d² over pairs of a track and a target, plus c²/2 for each track and each target that is in no pair.

use std::collections::{BTreeMap, HashMap};

use millman_estimation::{Matrix, Target, Time, Vector, kernels::assign};
use millman_scenario::{Scenario, Truth};

use crate::{EstimateError, RunError, Sample};

/// Sums over some instants.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gospa {
    pub instants: u64,
    /// The squares of its parts: localisation, missed targets and false tracks.
    squares: [f64; 3],
    /// How often a target was paired with another track than the time before.
    pub switches: u64,
}

impl Gospa {
    pub fn merge(&mut self, other: &Self) {
        (self.instants, self.switches) =
            (self.instants + other.instants, self.switches + other.switches);
        self.squares.iter_mut().zip(other.squares).for_each(|(own, more)| *own += more);
    }

    /// The root mean squares of the whole and of its three parts. The parts' squares add up to the whole's.
    pub fn figures(&self) -> [Option<f64>; 4] {
        let [localisation, missed, false_tracks] = self.squares;
        [localisation + missed + false_tracks, localisation, missed, false_tracks]
            .map(|sum| (self.instants > 0).then(|| (sum / self.instants as f64).sqrt()))
    }
}

/// A track's estimate.
pub struct TrackEstimate {
    pub name: Target,
    pub mean: Vector,
    pub covariance: Option<Matrix>,
}

/// Scores one instant after another.
pub struct TrackScorer<'a> {
    scenario: &'a Scenario,
    /// Those whose errors are wanted.
    states: Vec<usize>,
    /// The track that each target was last paired with.
    partners: HashMap<Target, Target>,
}

impl<'a> TrackScorer<'a> {
    pub fn new(scenario: &'a Scenario, states: Vec<usize>) -> Self {
        Self { scenario, states, partners: HashMap::new() }
    }

    /// Also gives the error of each track that is paired. Samples with no truth are passed over.
    pub fn score(
        &mut self,
        samples: &[Sample],
        tracks: &[TrackEstimate],
    ) -> (Gospa, Vec<EstimateError>) {
        let (model, limit) = (&self.scenario.model, self.scenario.cutoff.powi(2));
        let position = model.tracking().map_or(&[][..], |tracking| &tracking.position);
        let truths = Vec::from_iter(
            samples.iter().filter_map(|sample| Some((&sample.target, sample.truth.as_ref()?))),
        );
        let square = |truth: usize, track: usize| {
            let error = model.difference(&tracks[track].mean, truths[truth].1);
            position.iter().map(|&state| error[state].powi(2)).sum::<f64>()
        };
        // Only the tracks that are near along one axis need a look.
        let axis = position.iter().find(|state| !model.state().angles.contains(state));
        let along = |state: &Vector| axis.map_or(0.0, |&axis| state[axis]);
        let mut order = Vec::from_iter(tracks.iter().map(|track| along(&track.mean)).zip(0..));
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        let options = |truth: usize| {
            let place =
                |shift| order.partition_point(|(own, _)| *own < along(truths[truth].1) + shift);
            let near = order[place(-self.scenario.cutoff)..place(self.scenario.cutoff)].iter();
            near.map(move |&(_, track)| (track, limit - square(truth, track)))
                .filter(|(_, gain)| *gain > 0.0)
        };

        let (mut gospa, mut errors) = (Gospa { instants: 1, ..Gospa::default() }, Vec::new());
        let pairs = assign(truths.len(), tracks.len(), options).into_iter().enumerate();
        for (truth, track) in pairs.filter_map(|(truth, track)| Some((truth, track?))) {
            let ((name, state), TrackEstimate { name: partner, mean, covariance }) =
                (truths[truth], &tracks[track]);
            gospa.squares[0] += square(truth, track);
            gospa.switches += u64::from(
                self.partners
                    .insert(name.clone(), partner.clone())
                    .is_some_and(|last| last != *partner),
            );
            errors.push(EstimateError::new(model, &self.states, mean, covariance.as_ref(), state));
        }
        gospa.squares[1] = 0.5 * limit * (truths.len() - errors.len()) as f64;
        gospa.squares[2] = 0.5 * limit * (tracks.len() - errors.len()) as f64;
        (gospa, errors)
    }
}

/// The targets of a `[truth]` log. Each exists from its first row to its last.
pub struct TrueTargets(BTreeMap<Target, Truth>);

impl TrueTargets {
    pub fn new(scenario: &Scenario, truth: Truth) -> Result<Self, RunError> {
        let mut position =
            scenario.model.tracking().into_iter().flat_map(|tracking| &tracking.position);
        if let Some(&state) = position.find(|state| !truth.states().contains(state)) {
            let (path, name) =
                (truth.log().spec().path.display(), &scenario.model.state().names[state]);
            return Err(RunError::Other(format!(
                "{path}: it has no column `{name}`, and tracks are paired with the truth by their position"
            )));
        }
        Ok(Self(truth.by_target()?))
    }

    /// Times must not go back from call to call.
    pub fn at(&mut self, time: Time) -> Result<Vec<Sample>, RunError> {
        let mut samples = Vec::new();
        for (name, truth) in &mut self.0 {
            samples
                .extend(truth.at(time)?.map(|state| Sample::of_truth(time, name.clone(), state)));
        }
        Ok(samples)
    }
}
