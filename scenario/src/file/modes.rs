//! The `[[mode]]` tables.

use millman_estimation::{Dynamics, Mode, Noise};

use super::{
    Context, dynamics,
    field::{Parsed, Table},
    matrix, units,
};

/// `usual` is the `[dynamics]` table's, which a mode has unless it says otherwise.
pub(super) fn read_all(root: &Table, context: &Context, usual: &Dynamics) -> Parsed<Vec<Mode>> {
    let mut modes = Vec::<Mode>::new();
    for table in
        root.each("mode", |field| field.table(&["name", "duration", "noise", "dynamics"]))?
    {
        let name = table.need("name")?.name()?;
        table.need("name")?.require(
            modes.iter().all(|other| other.name != name),
            format!("gives a second mode the name `{name}`"),
        )?;
        let mut own = usual.clone();
        if let Some(field) = table.get("dynamics") {
            table.forbid(&["noise"], "cannot be used with `dynamics`: put it inside")?;
            own = dynamics::read(&field, context)?.dynamics;
            own.mapping = units::with_given(own.mapping, &context.input_units);
            own.inputs = usual.inputs.clone();
        } else if let Some(field) = table.get("noise") {
            let gain = usual.noise.gain();
            let source = matrix::covariance(&field, (gain.shape().1, "noise of [dynamics]"))?;
            own.noise = Noise::new(gain.clone(), source)
                .ok_or_else(|| field.problem("does not fit [dynamics]"))?;
        }
        modes.push(Mode::new(name, table.need("duration")?.period()?.as_secs_f64(), own));
    }
    Ok(modes)
}
