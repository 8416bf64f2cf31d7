//! What a sensor or an input reads from a standard ROS message, if it lists no columns. Each function gives lists
//! of columns, of which the first that the message has is taken.

use super::{Context, field::Table};

/// Velocities and accelerations are left out, since a message's are on the body's axes and a state's may not be.
const NAMED_ALIKE: [&str; 10] =
    ["x", "y", "z", "roll", "pitch", "yaw", "east", "north", "altitude", "range"];

/// `direct` gives, for each component, the state that it reads as it is.
pub(super) fn of_sensor(
    table: &Table,
    context: &Context,
    direct: &[Option<usize>],
) -> Vec<Vec<String>> {
    let name = |state: usize| context.state.names[state].as_str();
    let in_frame = |state: usize| match context.frame?.states {
        (east, _) if east == state => Some("east"),
        (_, north) if north == state => Some("north"),
        _ => ["z", "up", "altitude"].contains(&name(state)).then_some("altitude"),
    };
    let alike = |state: usize| match name(state) {
        "heading" => Some("yaw"),
        own => NAMED_ALIKE.contains(&own).then_some(own),
    };
    let as_pose = |state: usize| {
        in_frame(state).map(|axis| {
            ["x", "y", "z"][usize::from(axis != "east") + usize::from(axis == "altitude")]
        })
    };
    let by_state: [&dyn Fn(usize) -> _; 3] = [&in_frame, &alike, &as_pose];
    let by_state = by_state
        .map(|column| direct.iter().map(|state| column((*state)?)).collect::<Option<Vec<_>>>());

    let model = table.get("model").and_then(|model| model.text().ok()).unwrap_or_default();
    let by_model: &[&[&str]] = match model {
        "position" if table.get("states").is_none() => {
            &[&["x", "y", "z"], &["east", "north", "altitude"]]
        }
        "heading" => &[&["yaw"]],
        "attitude" => &[&["roll", "pitch", "yaw"]],
        "body-speed" | "body-velocity" => &[&["vx", "vy", "vz"]],
        "range" => &[&["range"]],
        _ => &[],
    };
    let by_model = by_model.iter().filter_map(|names| names.get(..direct.len())).map(<[_]>::to_vec);
    by_state.into_iter().flatten().chain(by_model).map(|names| owned(&names)).collect()
}

/// `values` is what formulas call them. Two are a speed and a turn rate, and six are an IMU's.
pub(super) fn of_input(values: &[String]) -> Vec<Vec<String>> {
    let usual: [&[&str]; 2] = [&["vx", "wz"], &["ax", "ay", "az", "wx", "wy", "wz"]];
    let fitting = usual.into_iter().filter(|names| names.len() == values.len());
    [values.to_vec()].into_iter().chain(fitting.map(owned)).collect()
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}
