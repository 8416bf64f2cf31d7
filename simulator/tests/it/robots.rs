//! The ready robots and their sensors.

use millman_estimation::{
    Context, Vector, chi_square_quantile,
    nalgebra::{UnitQuaternion, Vector3},
    wrap_angle,
};
use millman_scenario::Scenario;
use millman_simulator::{Score, builtin};
use millman_testing::*;

const INERTIAL: &str = "[state]
names = ['x', 'y', 'z', 'vx', 'vy', 'vz', 'roll', 'pitch', 'yaw', 'bax', 'bay', 'baz', 'bgx', 'bgy', 'bgz']
mean = [1, 2, 3, 4, -1, 0.5, 0.3, -0.4, 2, 0, 0, 0, 0, 0, 0]
covariance = [1, 1, 1, 0.1, 0.1, 0.1, 1e-3, 1e-3, 1e-3, 1e-3, 1e-3, 1e-3, 1e-5, 1e-5, 1e-5]
time = 0
[dynamics]
model = 'inertial'
noise = [1e-6, 1e-6, 1e-6, 1e-9, 1e-9, 1e-9]
[[input]]
name = 'imu'
columns = ['ax', 'ay', 'az', 'gx', 'gy', 'gz']
noise = [1e-3, 1e-3, 1e-3, 1e-6, 1e-6, 1e-6]
period = 0.02
";

/// Checks each rule's NEES over all states at some times, against the 99.9% bounds for so many runs.
fn assert_honest(scenario: &Scenario, rules: &[&str], runs: u64, times: &[f64]) {
    let states: Vec<_> = (0..scenario.model.declared()).collect();
    let mut scores = vec![Score::default(); rules.len() * times.len()];
    for seed in 0..runs {
        let (mut engine, mut scores) = (engine(scenario), scores.iter_mut());
        for sample in samples(scenario, times[times.len() - 1], seed) {
            engine.absorb_all(sample.readings.clone()).unwrap();
            for rule in rules.iter().filter(|_| times.iter().any(|&time| at(time) == sample.time)) {
                let row = engine.estimate(&ask(rule)).unwrap();
                assert!(row.health.iter().all(|health| health.isolations == 0));
                scores.next().unwrap().add(&miss(scenario, &states, &sample, &row));
            }
        }
    }
    let degrees = runs as usize * states.len();
    let [low, high] =
        [0.0005, 0.9995].map(|share| chi_square_quantile(share, degrees) / degrees as f64);
    for (index, score) in scores.iter().enumerate() {
        let nees = score.nees().unwrap();
        println!(
            "{} at {} s: NEES per state {nees:.3}, within {low:.3} to {high:.3}",
            rules[index % rules.len()],
            times[index / rules.len()]
        );
        assert_within(nees, low, high);
    }
}

#[test]
fn the_wheeled_robots_nees_is_within_its_bounds() {
    assert_honest(
        &builtin::named("wheeled-robot").unwrap(),
        &["matrix", "centralized"],
        300,
        &[2.0, 10.0, 20.3],
    );
}

#[test]
fn the_nees_of_an_inertial_body_that_loops_through_vertical_is_within_its_bounds() {
    // It flies loops of 20 m radius in 4π seconds, and so is vertical at π and at 3π seconds.
    let flight = "signal = ['9.80665 * sin(0.5 * t)', 0, '5 + 9.80665 * cos(0.5 * t)', 0, -0.5, 0]\n\
        [[sensor]]\nname = 'gnss'\nmodel = 'position-velocity'\nlever_arm = [0.5, 0, 0.3]\nnoise = [1, 1, 1, 0.04, 0.04, 0.04]\nperiod = 0.2\n";
    let scenario = parse(&(INERTIAL.to_owned() + flight))
        .with("state.mean", "[0, 0, 0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]")
        .unwrap();
    let pitch = scenario.formula("pitch").unwrap();
    let steepest = samples(&scenario, 4.0, 1)
        .map(|sample| pitch.value(&sample.truth.unwrap(), 0.0).abs())
        .fold(0.0, f64::max);
    assert!(steepest > 1.5, "{steepest}");
    assert_honest(&scenario, &["centralized"], 100, &[3.2, 6.0, 9.4, 13.0]);
}

#[test]
fn an_inertial_body_turns_and_falls_as_the_closed_form_says() {
    let scenario = parse(
        &(INERTIAL.to_owned()
            + "initial = [0, 0, 0, 0.2, -0.9, 0.4]\n[[sensor]]\nname = 's'\nmodel = 'position'\n"),
    );
    let mut engine = engine(&scenario);
    let estimate =
        engine.estimate_at(&Default::default(), at(3.0), &ask("centralized")).unwrap().estimate;
    let q = UnitQuaternion::from_euler_angles(0.3, -0.4, 2.0)
        * UnitQuaternion::from_scaled_axis(3.0 * Vector3::new(0.2, -0.9, 0.4));
    let expected =
        [13.0, -1.0, 4.5 - 4.5 * 9.80665, 4.0, -1.0, 0.5 - 3.0 * 9.80665, q.w, q.i, q.j, q.k];
    assert!(
        estimate.mean.iter().zip(expected).all(|(ours, theirs)| (ours - theirs).abs() < 1e-6),
        "{:?}",
        estimate.mean
    );
}

#[test]
fn a_yaw_near_pi_is_printed_with_its_true_variance() {
    let scenario = parse(&(INERTIAL.to_owned() + "[[sensor]]\nname = 's'\nmodel = 'position'\n"));
    let scenario =
        scenario.with("state.mean", "[0, 0, 0, 0, 0, 0, 0, 0, 3.13, 0, 0, 0, 0, 0, 0]").unwrap();
    let yaw = scenario.costs[2].under(&scenario.model.prior(), 0.0).unwrap();
    assert_eq!(scenario.costs[2].name(), "yaw");
    assert_within(yaw.mean, 3.129, 3.131);
    assert_within(yaw.variance.unwrap(), 0.99e-3, 1.01e-3);
}

#[test]
fn mounted_sensors_read_what_rigid_body_geometry_says() {
    let (arm, rate, landmark) =
        (Vector3::new(0.7, -0.2, 1.1), Vector3::new(0.2, -0.3, 0.5), Vector3::new(9.0, -4.0, 6.0));
    let (body, mounting) = (
        UnitQuaternion::from_euler_angles(0.3, -0.4, 2.0),
        UnitQuaternion::from_euler_angles(0.1, 0.2, -0.6),
    );
    // The velocity is the place's derivative, taken numerically.
    let place = |t: f64| {
        Vector3::new(1.0, 2.0, 3.0)
            + Vector3::new(4.0, -1.0, 0.5) * t
            + body * UnitQuaternion::from_scaled_axis(rate * t) * arm
    };
    let (velocity, own) = ((place(1e-5) - place(-1e-5)) / 2e-5, body * mounting);
    let (seen, (roll, pitch, yaw)) = (own.inverse() * (landmark - place(0.0)), own.euler_angles());
    let (lever, turned, at) =
        ("lever_arm = [0.7, -0.2, 1.1]\n", "mounting = [0.1, 0.2, -0.6]\n", "at = [9, -4, 6]\n");
    let cases: [(&str, &[&str], Vec<f64>); 7] = [
        ("position-velocity", &[lever], [place(0.0).as_slice(), velocity.as_slice()].concat()),
        ("heading", &[turned], vec![yaw]),
        ("attitude", &[turned], vec![roll, pitch, yaw]),
        ("body-speed", &[lever, turned], vec![(own.inverse() * velocity).x]),
        ("body-velocity", &[lever, turned], (own.inverse() * velocity).as_slice().into()),
        ("range", &[lever, at], vec![seen.norm()]),
        ("landmark", &[lever, turned, at], vec![seen.norm(), seen.y.atan2(seen.x)]),
    ];
    let euler = "kind = 'continuous'\npose = ['x', 'y', 'z', 'roll', 'pitch', 'yaw']\nformulas = ['vx', 'vy', 'vz', 'ax', 'ay', 'az', \
        'gx + (gy * sin(roll) + gz * cos(roll)) * tan(pitch)', 'gy * cos(roll) - gz * sin(roll)', \
        '(gy * sin(roll) + gz * cos(roll)) / cos(pitch)', 0, 0, 0, 0, 0, 0]\n#";
    for head in [INERTIAL.to_owned(), INERTIAL.replace("model = 'inertial'\n", euler)] {
        for (model, keys, expected) in &cases {
            let scenario = parse(&format!(
                "{head}[[sensor]]\nname = 's'\nmodel = '{model}'\n{}",
                keys.concat()
            ));
            let (state, given) =
                (scenario.model.prior().mean, [0.0, 0.0, 0.0, rate.x, rate.y, rate.z]);
            let read = scenario.model.sensors()[0]
                .mapping
                .evaluate(Context::new(&state, 0.0).with_given(&given));
            assert!(
                (&read - &Vector::from(&expected[..])).iter().all(|gap| gap.abs() < 1e-8),
                "{model}: {read:?} is not {expected:?}"
            );
        }
    }
}

#[test]
fn wheeled_vehicles_drive_the_circles_that_their_geometry_gives() {
    let cases = [
        ("model = 'differential-drive'", [2.0, 0.5]),
        ("model = 'differential-drive'\ntrack_width = 0.4", [1.9, 2.1]),
        ("model = 'differential-drive'\ninputs = ['2 * b', 'a - 1']", [1.5, 1.0]),
        ("model = 'bicycle'\nwheelbase = 3", [2.0, 0.75_f64.atan()]),
    ];
    for (dynamics, values) in cases {
        let scenario = parse(&format!(
            "[state]\nnames = ['x', 'y', 'heading']\nmean = 0\ncovariance = 1e-4\n[dynamics]\n{dynamics}\n\
            [[input]]\nname = 'wheels'\ncolumns = ['a', 'b']\ninitial = {values:?}\n[[sensor]]\nname = 's'\nmodel = 'heading'\n"
        ));
        let mean = engine(&scenario)
            .estimate_at(&Default::default(), at(8.0), &ask("centralized"))
            .unwrap()
            .estimate
            .mean;
        let expected = [4.0 * 4_f64.sin(), 4.0 * (1.0 - 4_f64.cos()), wrap_angle(4.0)];
        assert!(
            mean.iter().zip(expected).all(|(ours, theirs)| (ours - theirs).abs() < 1e-6),
            "{dynamics}: {mean:?}"
        );
    }
}
