//! Ways in which other estimators have failed their users.

use millman_estimation::Outcome;

use crate::support::*;

/// Runs a scenario whose last sensor has this log.
fn run(scenario: &str, log: &str) -> Printed {
    let sandbox = Sandbox::with(&format!("{scenario}log = 'a.csv'\n"));
    sandbox.write("a.csv", log);
    let [offline, network] = ["run s.toml", "run s.toml --network"].map(|line| sandbox.run(line));
    assert_eq!((offline.code, &offline.out), (network.code, &network.out), "{}", network.err);
    offline
}

#[test]
fn a_reading_that_is_not_a_number_is_skipped_with_its_line() {
    let clean = run(&walk(1), "time,x\n1,0.5\n3,0.7\n");
    for bad in ["nan", "inf", "-Infinity", "", "1e999", "oops"] {
        let printed = run(&walk(1), &format!("time,x\n1,0.5\n2,{bad}\n3,0.7\n"));
        assert_eq!(printed.out, clean.out);
        assert_says(&printed.err, "line 3 is skipped");
    }
}

#[test]
fn a_variance_meant_as_unknown_is_refused_or_carries_no_information() {
    for huge in ["1.8e308", "1.7e308", "inf"] {
        for text in [
            walk(1).replace("noise = 1\n", &format!("noise = {huge}\n")),
            walk(1).replace("= 4", &format!("= {huge}")),
        ] {
            let printed = run(&text, "time,x\n1,5\n");
            assert!(
                printed.code == Some(1) && printed.out.is_empty() && printed.err.contains("line"),
                "{}",
                printed.err
            );
        }
    }
    let vague = run(&walk(1).replace("noise = 1\n", "noise = 1e50\n"), "time,x\n1,5\n");
    assert!(vague.column("x")[0].abs() < 1e-40 && (vague.column("x_var")[0] - 4.1).abs() < 1e-12);
    let open = run(&walk(1).replace("= 4", "= 1e50"), "time,x\n1,5\n");
    assert_eq!((open.column("x"), open.column("x_var")), (vec![5.0], vec![1.0]));
}

#[test]
fn a_matrix_that_is_no_covariance_is_named_with_its_fault() {
    for (noise, cause) in [
        ("-1", "negative"),
        ("[[1, 0.5], [0, 1]]", "not symmetric"),
        ("[[1, 2], [2, 1]]", "semi-definite"),
        ("[1, 1, 1]", "is 3×3 (a flat list is a diagonal), but must be 2×2"),
    ] {
        let error = run(&plane(1).replace("noise = 1\n", &format!("noise = {noise}\n")), "").err;
        assert_says(&error, "line 12: `sensor.noise`");
        assert_says(&error, cause);
    }
}

#[test]
fn a_range_or_bearing_at_the_sensor_itself_is_skipped_and_counted() {
    for form in [
        "model = 'range'",
        "model = 'bearing'",
        "formulas = ['sqrt(x^2 + y^2)']",
        "formulas = ['log(x - 1)']",
    ] {
        let printed = run(&plane(1).replace("model = 'position'", form), "time,value\n0,1\n1,3\n");
        assert_eq!((printed.column("x")[0], printed.column("x_var")[0]), (0.0, 25.0));
        assert!(printed.column("x_var")[1] < 26.0);
        assert_says(
            &printed.err,
            "1 readings of sensor `a` were skipped because its formula was undefined",
        );
    }
}

#[test]
fn the_gate_rejects_ten_sigma_and_passes_the_share_that_it_is_set_to() {
    let gated = walk(1) + "gate = 0.9999\n";
    let printed = run(&gated, &format!("time,x\n0,{}\n", 10.0 * 5.0_f64.sqrt()));
    assert_eq!((printed.column("x"), printed.column("x_var")), (vec![0.0], vec![4.0]));

    let scenario = parse(&(plane(1) + "gate = 0.999\n"));
    let readings = samples(&scenario, 20_000.0, 1)
        .flat_map(|sample| sample.readings)
        .map(|(_, reading)| reading);
    let rejected = reports(&scenario.model, 0, readings)
        .iter()
        .filter(|sent| sent.report.outcome == Outcome::Rejected)
        .count();
    // 200 are expected of 200,000, with a standard deviation of 14.
    assert_within(rejected as f64, 150.0, 250.0);
}

#[test]
fn two_readings_of_one_time_are_both_applied_with_no_noise_between() {
    let printed = run(&walk(1), "time,x\n10,1\n10,3\n");
    let information = 1.0 / 5.0 + 2.0;
    assert_eq!(printed.column("time"), [10.0]);
    assert!(
        (printed.column("x")[0] - 4.0 / information).abs() < 1e-12
            && (printed.column("x_var")[0] * information - 1.0).abs() < 1e-12
    );
}

#[test]
fn readings_before_the_prior_are_skipped_and_rows_out_of_order_are_sorted() {
    let clean = run(&walk(1), "time,x\n1,0.5\n2,0.6\n3,0.7\n");
    for (log, note) in [
        ("time,x\n-1,9\n1,0.5\n2,0.6\n3,0.7\n", "1 readings from before `state.time`"),
        ("time,x\n1,0.5\n3,0.7\n2,0.6\n", "out of order from line 4"),
    ] {
        let printed = run(&walk(1), log);
        assert_eq!(printed.out, clean.out);
        assert_says(&printed.err, note);
    }
}

#[test]
fn a_prior_at_zero_with_unix_times_takes_bounded_work_and_names_the_cause() {
    for dynamics in [
        "kind = 'continuous'\nmatrix = 1",
        "kind = 'continuous'\nformulas = ['sin(t) - x^3']",
        "kind = 'discrete'\nstep = 1\nformulas = ['sin(x)']",
        "model = 'random-walk'",
    ] {
        let printed = run(
            &walk(1).replace("model = 'random-walk'", dynamics),
            "time,x\n1700000000,0.5\n1700000001,0.6\n",
        );
        assert_says(&printed.err, "remove `state.time`");
        assert!(printed.column("x").iter().all(|value| value.abs() < 2.0), "{}", printed.out);
    }
}
