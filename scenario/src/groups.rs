//! Which states are alike, so that a score never adds metres to radians.

use millman_estimation::State;

/// Words that mark the axes of one quantity. Single letters other than x, y and z count only as suffixes.
const AXES: [&[&str]; 3] =
    [&["x", "y", "z"], &["east", "north", "up", "down"], &["e", "n", "u", "d"]];

/// The `stated` groups, and the other states grouped by their names: those that differ only in an axis,
/// such as `vx` and `vy`, are alike. Every state is in one group, and the groups are in the states' order.
pub(crate) fn like_states(state: &State, stated: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
    let stems: Vec<_> = state.names.iter().map(|name| stems(&name.to_lowercase())).collect();
    let are_alike = |a: usize, b: usize| {
        a == b
            || state.turn(a) == state.turn(b) && stems[a].iter().any(|stem| stems[b].contains(stem))
    };
    let all = 0..state.names.len();
    let named =
        all.clone().map(|first| all.clone().filter(|&other| are_alike(first, other)).collect());
    let (mut groups, mut is_taken) = (Vec::new(), vec![false; all.len()]);
    for mut group in stated.into_iter().chain(named) {
        group.retain(|&member: &usize| !std::mem::replace(&mut is_taken[member], true));
        group.sort_unstable();
        groups.extend(Some(group).filter(|group| !group.is_empty()));
    }
    groups.sort();
    groups
}

/// Each way to read a name as an axis of a quantity: the kind of axis, and the text before and after it.
fn stems(name: &str) -> Vec<(usize, String, String)> {
    let mut stems = Vec::new();
    for (kind, axis) in
        AXES.iter().enumerate().flat_map(|(kind, axes)| axes.iter().map(move |axis| (kind, axis)))
    {
        let is_suffix_only = kind == AXES.len() - 1;
        let before =
            name.strip_suffix(axis).filter(|before| !(is_suffix_only && before.is_empty()));
        stems.extend(before.map(|before| (kind, before.into(), String::new())));
        stems.extend(
            name.strip_prefix(axis)
                .filter(|_| !is_suffix_only)
                .map(|after| (kind, String::new(), after.into())),
        );
    }
    stems
}

#[cfg(test)]
mod tests {
    use millman_estimation::{Gaussian, Matrix, Vector};

    use super::*;

    fn grouped(names: &str, stated: Vec<Vec<usize>>) -> String {
        let prior = Gaussian { mean: Vector::default(), covariance: Matrix::default() };
        let state = State::new(names.split(' ').map(Into::into).collect(), prior);
        let spell = |group: Vec<usize>| {
            group.iter().map(|&i| state.names[i].as_str()).collect::<Vec<_>>().join(" ")
        };
        like_states(&state, stated).into_iter().map(spell).collect::<Vec<_>>().join(" | ")
    }

    #[test]
    fn states_that_differ_only_in_an_axis_are_alike() {
        assert_eq!(grouped("x vx y vy yaw u v", vec![]), "x y | vx vy | yaw | u | v");
        assert_eq!(
            grouped("east north ve vn bax bay bgx bgy scale gain", vec![]),
            "east north | ve vn | bax bay | bgx bgy | scale | gain"
        );
        assert_eq!(grouped("x_rate y_rate x1 x2", vec![]), "x_rate y_rate | x1 | x2");
        assert_eq!(grouped("a b x y", vec![vec![1, 0], vec![3]]), "a b | x | y");
    }
}
