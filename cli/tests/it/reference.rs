//! Answers worked out another way: by orthogonal projection in 200-bit arithmetic for linear
//! models, and by a general semidefinite solver for bounded noises.

use std::{fs, path::Path};

use millman_estimation::Time;

use crate::support::*;

/// A value may be off by the tolerance times its standard deviation, and a variance by that
/// share of itself.
fn compare(ours: &str, expected: &str, tolerance: f64) {
    let times = |table| {
        column(table, "time").iter().map(|time| time.parse().unwrap()).collect::<Vec<Time>>()
    };
    assert_eq!(times(ours), times(expected));
    let names: Vec<_> = expected.lines().next().unwrap().split(',').skip(1).collect();
    let numbers = |table, name: &str| {
        column(table, name).iter().map(|cell| cell.parse().unwrap()).collect::<Vec<f64>>()
    };
    for name in &names {
        let variance = format!("{name}_var");
        let variances = names.contains(&variance.as_str()).then(|| numbers(expected, &variance));
        for (row, (got, want)) in
            numbers(ours, name).into_iter().zip(numbers(expected, name)).enumerate()
        {
            let scale = if name.ends_with("_var") {
                want
            } else {
                variances.as_ref().map_or(1.0, |all| all[row].sqrt())
            };
            assert!(
                (got - want).abs() <= tolerance * scale + 1e-13 * want.abs(),
                "{name} in row {row}: {got}, not {want}"
            );
        }
    }
}

fn check(case: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/reference").join(case);
    let checks: toml::Table =
        fs::read_to_string(folder.join("checks.toml")).unwrap().parse().unwrap();
    for check in checks["check"].as_array().unwrap() {
        let [arguments, expected] = ["args", "expected"].map(|key| check[key].as_str().unwrap());
        let [offline, network] = ["", "--network"].map(|mode| {
            Printed::of(
                Sandbox::new()
                    .command(&format!("run {arguments} {mode}"))
                    .arg(folder.join("scenario.toml")),
            )
        });
        println!("{arguments}: {}{}", offline.err, network.err);
        let expected = fs::read_to_string(folder.join("expected").join(expected)).unwrap();
        compare(&offline.out, &expected, check["tolerance"].as_float().unwrap());
        assert_eq!(network.out, offline.out);
    }
}

macro_rules! cases {
    ($($case:ident),*) => {$(
        #[test]
        fn $case() {
            check(&stringify!($case).replace('_', "-"));
        }
    )*};
}

cases!(
    bounded_robot,
    bounded_tracking,
    constant_power,
    correlated_noise,
    irregular_times,
    kalman_robot,
    oil_spill,
    oscillator,
    power_supply,
    signal_power,
    time_varying,
    water_tank
);
