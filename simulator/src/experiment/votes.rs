//! A sensor's standing over many targets, for each of which it is judged apart.

use std::time::Duration;

use super::{Standing, trial::NodeSnapshot};

/// What has been seen of each sensor in one run.
#[derive(Default)]
pub(super) struct Votes(Vec<SensorVotes>);

#[derive(Default)]
struct SensorVotes {
    /// Whether it was last seen isolated, for each scored target.
    isolated: Vec<bool>,
    isolations: u64,
    /// Its standing for most targets, and since when it has been seen to have it.
    verdict: Option<(Standing, Duration)>,
}

impl Votes {
    /// Gives each node the standing that it has for most targets, unless it is only silent, and counts its
    /// isolations for all of them. `targets` has each target's standings, if it had an estimate.
    pub fn apply(
        &mut self,
        elapsed: Duration,
        targets: &[Vec<Standing>],
        nodes: &mut [NodeSnapshot],
    ) {
        self.0.resize_with(self.0.len().max(nodes.len()), SensorVotes::default);
        for (sensor, (votes, node)) in self.0.iter_mut().zip(nodes).enumerate() {
            let standings = || targets.iter().map(|own| own.get(sensor).copied());
            votes.isolated.resize(targets.len(), false);
            for (was, standing) in votes.isolated.iter_mut().zip(standings()) {
                let is = standing.map_or(*was, |standing| standing == Standing::Isolated);
                votes.isolations += u64::from(is && !*was);
                *was = is;
            }
            let count = |standing| standings().filter(|own| *own == Some(standing)).count();
            let most = [Standing::Isolated, Standing::Suspect, Standing::Healthy]
                .into_iter()
                .max_by_key(|&standing| count(standing));
            let standing = most.unwrap_or(Standing::Healthy);
            votes.verdict.take_if(|(old, _)| *old != standing);
            let (_, since) = *votes.verdict.get_or_insert((standing, elapsed));
            if node.standing != Standing::Silent || standing == Standing::Isolated {
                (node.standing, node.since) = (standing, since);
            }
            node.isolations = votes.isolations;
        }
    }
}
