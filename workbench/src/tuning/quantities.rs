//! Which values of which sensors can be set beside another sensor's, and so can show an error that is not white.

use std::collections::BTreeSet;

use millman_estimation::{Model, Sensor};

use crate::series::Series;

/// A sensor needs so many readings to show an error, or to bear witness to one.
const READINGS: usize = 8;

/// One component of one sensor's readings, of whose states some other sensor reads one.
pub(super) struct Channel {
    pub sensor: usize,
    pub component: usize,
    /// The same for channels that read the very same thing, such as `x`, or ranges to the target.
    pub subject: usize,
    /// The same for channels in the same unit, such as `x` and `y`, whose errors are taken to be alike.
    pub quantity: usize,
    pub is_angle: bool,
    /// Those that it depends on.
    states: BTreeSet<usize>,
}

#[derive(PartialEq)]
enum Kind {
    /// A state as it is, or a group of like states.
    Direct(usize),
    /// This component of so many, as a function of these states, and whether it is an angle.
    Function(usize, usize, Vec<usize>, bool),
}

/// `groups` are those of like states.
pub(super) fn channels(model: &Model, groups: &[Vec<usize>], series: &[Series]) -> Vec<Channel> {
    let is_usable = |&(sensor, component): &(usize, usize)| {
        let own = &model.sensors()[sensor];
        !own.outside
            && own.input().is_none()
            && series[sensor].components[component].count >= READINGS
    };
    let all = model
        .sensors()
        .iter()
        .enumerate()
        .flat_map(|(index, sensor)| (0..sensor.size()).map(move |k| (index, k)));
    let all = Vec::from_iter(
        all.filter(is_usable)
            .map(|(sensor, k)| (sensor, k, reads(model, &model.sensors()[sensor], k))),
    );
    let (mut subjects, mut quantities, mut channels) = (Vec::new(), Vec::new(), Vec::new());
    for (sensor, component, (states, is_direct)) in &all {
        let is_witness = |(other, _, (own, _)): &(usize, usize, (BTreeSet<usize>, bool))| {
            other != sensor && !own.is_disjoint(states)
        };
        if !all.iter().any(is_witness) {
            continue;
        }
        let settings = &model.sensors()[*sensor];
        let is_angle = settings.angles.contains(component);
        let kind = |direct: &dyn Fn(usize) -> usize| match states.first().filter(|_| *is_direct) {
            Some(&state) => Kind::Direct(direct(state)),
            None => Kind::Function(
                *component,
                settings.size(),
                Vec::from_iter(states.clone()),
                is_angle,
            ),
        };
        let group = |state| groups.iter().position(|group| group.contains(&state)).unwrap_or(0);
        channels.push(Channel {
            sensor: *sensor,
            component: *component,
            subject: index_in(&mut subjects, kind(&|state| state)),
            quantity: index_in(&mut quantities, kind(&group)),
            is_angle,
            states: states.clone(),
        });
    }
    channels
}

/// The sensors of the largest set of channels that are linked through common states or sensors. Nothing
/// shows how their clock stands to that of any other set.
pub(super) fn largest_linked_set(channels: &[Channel]) -> BTreeSet<usize> {
    let mut sets = Vec::<Vec<&Channel>>::new();
    for channel in channels {
        let is_linked = |other: &&Channel| {
            other.sensor == channel.sensor || !other.states.is_disjoint(&channel.states)
        };
        let joined = sets
            .extract_if(.., |set| set.iter().any(is_linked))
            .flatten()
            .chain([channel])
            .collect();
        sets.push(joined);
    }
    sets.into_iter()
        .max_by_key(Vec::len)
        .into_iter()
        .flatten()
        .map(|channel| channel.sensor)
        .collect()
}

fn index_in(kinds: &mut Vec<Kind>, kind: Kind) -> usize {
    kinds.iter().position(|known| *known == kind).unwrap_or_else(|| {
        kinds.push(kind);
        kinds.len() - 1
    })
}

/// The states that a component depends on, and whether it is just one of them.
fn reads(model: &Model, sensor: &Sensor, component: usize) -> (BTreeSet<usize>, bool) {
    let (_, slopes) = sensor.mapping.value_and_jacobian(&model.state().prior.mean, 1.0);
    let states: BTreeSet<_> = match sensor.mapping.as_formulas() {
        Some(formulas) => formulas[component].variables().into_iter().collect(),
        None => (0..model.declared()).filter(|&state| slopes[(component, state)] != 0.0).collect(),
    };
    let is_direct = sensor.mapping.is_linear()
        && states.len() == 1
        && states.iter().all(|&state| slopes[(component, state)] == 1.0);
    (states, is_direct)
}
