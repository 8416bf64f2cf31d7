use std::f64::consts::TAU;

/// The same direction as an angle within ±π.
pub fn wrap_angle(angle: f64) -> f64 {
    angle - whole_turns(angle)
}

/// The multiple of 2π that is nearest to `angle`.
pub(crate) fn whole_turns(angle: f64) -> f64 {
    (angle / TAU).round() * TAU
}

/// Wraps the listed components.
pub(crate) fn wrap_components(values: &mut [f64], angles: &[usize]) {
    for &index in angles {
        values[index] = wrap_angle(values[index]);
    }
}
