//! The `[simulation]` table.

use std::time::Duration;

use millman_estimation::{Tracking, Vector};

use super::{
    Context, NEEDS_TARGETS, count_of_targets,
    field::{Field, Parsed},
    inertial, matrix,
    tracks::NEEDS_TRACKS,
};
use crate::{Simulation, TrueTarget};

const OF_TRACKS: [&str; 4] = ["region", "birth_rate", "lifetime", "target"];

pub(super) fn read(
    field: &Field,
    context: &Context,
    tracking: Option<&Tracking>,
) -> Parsed<Simulation> {
    let table = field.table(&[&["duration", "initial", "targets"][..], &OF_TRACKS].concat())?;
    if !context.has_tracks {
        table.forbid(&OF_TRACKS, NEEDS_TRACKS)?;
    }
    if !context.has_targets && !context.has_tracks {
        table.forbid(&["targets"], NEEDS_TARGETS)?;
    }
    let coordinates =
        (tracking.map_or(0, |tracking| tracking.position.len()), "coordinate of the position");
    let listed = |field: &Field| {
        let table = field.table(&["initial", "start", "end"])?;
        let start = table.optional("start", Field::duration)?.unwrap_or_default();
        let end = table.optional("end", Field::duration)?.unwrap_or(Duration::MAX);
        field.require(start < end, "must have its `start` before its `end`")?;
        Ok(TrueTarget { initial: state(&table.need("initial")?, context)?, start, end })
    };
    let rate = |field: &Field| {
        field.number_where(|rate| (0.0..=1e4).contains(&rate), "from 0 to 10000 a second")
    };
    Ok(Simulation {
        duration: table.optional("duration", Field::period)?,
        initial: table.optional("initial", |field| state(field, context))?,
        disturbance: None,
        targets: table.optional("targets", count_of_targets)?,
        region: table.optional("region", |field| matrix::intervals(field, coordinates))?,
        birth_rate: table.optional("birth_rate", rate)?.unwrap_or(0.0),
        lifetime: table.optional("lifetime", Field::period)?,
        listed: table.each("target", listed)?,
    })
}

fn state(field: &Field, context: &Context) -> Parsed<Vector> {
    let states = context.state.names.len();
    match context.length_variance {
        Some(_) => Ok(inertial::with_quaternion(&field.vector(states - 1, "state")?)),
        None => field.vector(states, "state"),
    }
}
