//! Fitted values as a scenario's keys.

use millman_estimation::{Allowance, SlowError};
use toml_edit::Key;

/// To so many significant digits.
pub(super) fn number(value: f64, digits: usize) -> String {
    format!("{:?}", format!("{value:.*e}", digits - 1).parse().unwrap_or(value))
}

pub(super) fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(", "))
}

/// One number stands for several that are equal.
fn numbers(values: &[f64], digits: usize) -> String {
    match values.iter().all(|value| *value == values[0]) {
        true => number(values[0], digits),
        false => list(values.iter().map(|&value| number(value, digits))),
    }
}

pub(super) fn slow_error(error: &SlowError) -> String {
    // A mean may be far larger than its standard error.
    let mean = numbers(&error.mean, 6);
    if error.is_known() {
        return mean;
    }
    let parts = [
        error.mean.iter().any(|&own| own != 0.0).then(|| format!("mean = {mean}")),
        Some(format!("variance = {}", numbers(&error.variance, 4))),
        error.time_constant.map(|seconds| format!("time_constant = {}", number(seconds, 4))),
    ];
    format!("{{ {} }}", Vec::from_iter(parts.into_iter().flatten()).join(", "))
}

pub(super) fn allowance(allowance: &Allowance, states: &[String]) -> Vec<(String, String)> {
    let own = states.iter().zip(allowance.variance.iter()).filter(|(_, variance)| **variance > 0.0);
    let entries = Vec::from_iter(own.map(|(name, &variance)| {
        format!("{} = {}", Key::new(name).display_repr(), number(variance, 3))
    }));
    let factor = Some(number(allowance.factor, 3)).filter(|factor| factor != "1.0");
    let variance = (!entries.is_empty()).then(|| format!("{{ {} }}", entries.join(", ")));
    let keys = [("allowance.factor", factor), ("allowance.variance", variance)];
    keys.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect()
}
