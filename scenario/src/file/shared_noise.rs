//! The `[[shared_noise]]` tables.

use millman_estimation::{Dynamics, Matrix, Sensor, SharedNoise, Vector, limits};

use super::{
    Context, NEEDS_KALMAN,
    field::{Field, Parsed, Table},
};

/// Reads the sources, and gives each sensor its weights on their draws.
pub(super) fn read_all(
    root: &Table,
    context: &Context,
    dynamics: &Dynamics,
    sensors: &mut [Sensor],
) -> Parsed<Vec<SharedNoise>> {
    if context.bounded {
        root.forbid(&["shared_noise"], NEEDS_KALMAN)?;
    }
    if dynamics.step.is_none() {
        root.forbid(
            &["shared_noise"],
            "is drawn once per step, so it needs `dynamics.kind = \"discrete\"`",
        )?;
    }
    let states = context.state.names.len();
    let names: Vec<_> = sensors.iter().map(|sensor| sensor.name.as_str()).collect();
    let mut sources = Vec::new();
    let mut columns = vec![Vec::new(); sensors.len()];
    for table in
        root.each("shared_noise", |field| field.table(&["variance", "state", "sensors"]))?
    {
        let listed = table.optional("sensors", |field| field.table(&names))?;
        let mut on_state = weights(table.get("state"), states, "state")?;
        let of_sensor = |sensor: &Sensor| {
            weights(
                listed.as_ref().and_then(|table| table.get(&sensor.name)),
                sensor.size(),
                "component of the reading",
            )
        };
        let on_sensors: Vec<_> = sensors.iter().map(of_sensor).collect::<Parsed<_>>()?;
        // Two draws are kept even if one would do, so that adding a sensor leaves the size alone.
        let memory = on_sensors.iter().map(Vec::len).fold(on_state.len().max(2), usize::max);
        if columns[0].len() + memory + states > limits::STATES {
            return Err(table.problem(format!(
                "takes the states and draws past the limit of {}",
                limits::STATES
            )));
        }
        for ((columns, mut weights), sensor) in columns.iter_mut().zip(on_sensors).zip(&*sensors) {
            weights.resize(memory, Vector::zeros(sensor.size()));
            columns.extend(weights);
        }
        on_state.resize(memory, Vector::zeros(states));
        sources.push(SharedNoise::new(table.need("variance")?.variance()?, on_state));
    }
    for (sensor, columns) in
        sensors.iter_mut().zip(columns).filter(|(_, columns)| !columns.is_empty())
    {
        sensor.shared =
            Some(Matrix::from_fn(sensor.size(), columns.len(), |row, draw| columns[draw][row]));
    }
    Ok(sources)
}

/// The weights of this step's draw, then of earlier ones.
fn weights(field: Option<Field>, size: usize, what: &str) -> Parsed<Vec<Vector>> {
    field.map_or(Ok(Vec::new()), |field| {
        field.each(|draw| draw.list().and_then(|_| draw.vector(size, what)))
    })
}
