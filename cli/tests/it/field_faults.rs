//! Ways in which other estimators have failed their users.

use std::{f64::consts::PI, sync::Arc};

use millman_engine::center::{Loss, Moment, Outgoing, Refusal};
use millman_estimation::{Caveat, Matrix, Outcome, Reading, Reason, Standing};
use millman_simulator::Conditions;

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
fn a_report_with_an_unset_or_zero_covariance_is_refused_and_harms_nobody() {
    let model = parse(&walk(2)).model;
    for (covariance, cause) in [(None, "unset"), (Some(Matrix::zeros(1, 1)), "all zero")] {
        let [mut bad, good] =
            [0, 1].map(|sensor| reports(&model, sensor, [Reading::new(at(1.0), [2.0])]));
        Arc::make_mut(&mut bad[0].report).covariance = covariance;
        let mut bench = Bench::new(&model);
        bench.send(0, batch(&bad));
        bench.send(1, batch(&good));
        let mut closed = std::iter::from_fn(|| bench.center.poll_outgoing())
            .filter(|(_, outgoing)| matches!(outgoing, Outgoing::Close(_)));
        assert!(
            matches!(closed.next(), Some((session, Outgoing::Close(Refusal::Malformed(why)))) if session.sensor() == 0 && why.contains(cause))
        );
        assert_eq!(closed.count(), 0);
        assert!((bench.answer(at(1.0), "matrix").estimate.mean[0] - 2.0 * 4.1 / 5.1).abs() < 1e-6);
    }
}

#[test]
fn angles_wrap_in_residuals_gates_and_fusion() {
    let compass = parse(&walk(2))
        .with("state.angles", "['x']")
        .unwrap()
        .with("sensor.*.noise", "1e-3")
        .unwrap();
    let near = compass
        .edited([
            ("state.mean", Some("[3.13]")),
            ("state.covariance", Some("1e-3")),
            ("sensor.*.gate", Some("0.9999")),
        ])
        .unwrap();
    let report = reports(&near.model, 0, [Reading::new(at(0.0), [-3.13])]).remove(0).report;
    assert_eq!(report.outcome, Outcome::Applied);
    assert!((report.update.as_ref().unwrap().observation.residual[0] - 0.023185).abs() < 1e-6);

    let rules =
        ["matrix", "diagonal", "scalar", "least-squares", "centralized", "intersection"].map(ask);
    for scenario in [near, compass] {
        let (_, answers) =
            play(&scenario, [instant(0.0, &[(0, 3.13), (1, -3.13)])].into_iter(), &rules)
                .next()
                .unwrap();
        answers
            .iter()
            .for_each(|answer| assert_within(answer.estimate.mean[0].abs(), PI - 0.012, PI));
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
fn a_report_counts_once_and_a_second_one_at_a_queried_time_counts_too() {
    let model = parse(&walk(1)).model;
    let (mut bench, sent) = (
        Bench::new(&model),
        reports(&model, 0, [1.0, 3.0].map(|value| Reading::new(at(10.0), [value]))),
    );
    (0..100).for_each(|_| bench.send(0, batch(&sent[..1])));
    let first = bench.answer(at(10.0), "matrix");
    bench.send(0, batch(&sent[1..]));
    let second = bench.answer(at(10.0), "matrix");
    assert!(
        (variance(&first.estimate) - 1.0 / 1.2).abs() < 1e-12
            && (variance(&second.estimate) - 1.0 / 2.2).abs() < 1e-12
    );
    assert!(!first.settled && second.revision > first.revision);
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

#[test]
fn a_wrong_clock_is_named_and_contained_and_recovers() {
    for (sensors, offset, words) in [
        (3, 86_400, "runs ahead"),
        (2, 86_400, "runs ahead"),
        (3, 200, "runs ahead"),
        (3, -50, "clock is behind"),
    ] {
        let mut live = Live::new(
            &(walk(sensors) + &fault("clock", "a", (60.0, 100.0), &format!("offset = {offset}"))),
            Conditions::default(),
        );
        let truth = live.run_to(99.0);
        assert_says(&live.node(0).silent.unwrap().0, words);
        assert_says(&live.log(), "node `a` is silent");
        let during = live.answer(Moment::Now);
        assert!(
            during.estimate.time == at(99.0)
                && (during.estimate.mean[0] - truth).abs() < 1.5
                && variance(&during.estimate) < 0.11
        );
        assert!(live.node(0).backlog < 5 && live.node(1).losses.is_empty());

        live.run_to(110.0);
        assert!(live.node(0).silent.is_none() && live.node(0).last_report == Some(at(110.0)));
        let after = live.answer(Moment::Settled);
        assert!(
            after.estimate.time > at(109.0)
                && variance(&after.estimate)
                    < 1.05 * variance(&live.answer(Moment::At(at(59.0))).estimate)
        );
    }
}

#[test]
fn when_all_nodes_stop_the_estimate_is_stale_and_its_covariance_grows() {
    let mut live = Live::new(
        &(plane(2) + &fault("partition", "center", (10.05, 99.0), "")),
        Conditions::default(),
    );
    let [fresh, old, older] = [10.0, 20.0, 30.0].map(|seconds| {
        live.run_to(seconds);
        live.answer(Moment::Now)
    });
    assert!(
        !fresh.stale && old.stale && older.age.as_secs_f64() == 20.0 && older.awaited == [0, 1]
    );
    assert!(
        10.0 * variance(&fresh.estimate) < variance(&old.estimate)
            && variance(&old.estimate) < variance(&older.estimate)
    );
}

#[test]
fn after_a_true_jump_gated_filters_recover_and_say_so() {
    for (sensors, noise) in [(1, "0.1"), (3, "0.1"), (3, "0")] {
        let scenario = parse(&walk(sensors))
            .edited([("sensor.*.gate", Some("0.9999")), ("dynamics.noise", Some(noise))])
            .unwrap();
        let mut cluster = millman_simulator::Cluster::new(
            &scenario,
            at(0.0),
            Conditions { traced: true, ..Conditions::default() },
            1,
        );
        for mut sample in samples(&scenario, 20.0, 1) {
            let jump = 50.0 * f64::from(sample.time > at(10.0));
            sample.readings.iter_mut().for_each(|(_, reading)| reading.values[0] += jump);
            cluster.absorb(&sample);
            for rule in ["matrix", "centralized"].into_iter().filter(|_| sample.time > at(14.0)) {
                let answer = cluster
                    .with_center(|center, now| center.answer(now, Moment::Now, &ask(rule)))
                    .unwrap()
                    .unwrap();
                assert!(
                    (answer.estimate.mean[0] - jump - sample.truth.as_ref().unwrap()[0]).abs()
                        < 2.0,
                    "{sensors} {noise} {rule} at {}: {answer:?}",
                    sample.time
                );
                assert!((0..sensors).all(|sensor| answer.fusion.health(sensor).isolations == 0));
            }
        }
        assert_says(&cluster.trace().log.join("\n"), "the state must have jumped");
    }
}

#[test]
fn one_frozen_sensor_of_three_is_named_isolated_and_readmitted() {
    let mut live =
        Live::new(&(plane(3) + &fault("frozen", "b", (10.0, 20.0), "")), Conditions::default());
    live.run_to(15.0);
    let health = live.node(1).health.unwrap();
    assert_eq!((health.standing, health.reason), (Standing::Isolated, Some(Reason::Frozen)));
    live.run_to(25.0);
    assert_eq!(live.node(1).health.unwrap().reason, Some(Reason::AgreesAgain));
    assert_says(&live.log(), "node `b` is isolated");
}

#[test]
fn two_sensors_that_conflict_are_flagged_and_neither_is_blamed() {
    let scenario = parse(&walk(2)).with("sensor.*.noise", "0.01").unwrap();
    for (_, answers) in play(
        &scenario,
        (1..50).map(|step| instant(step.into(), &[(0, 0.0), (1, 10.0)])),
        &[ask("matrix"), ask("centralized")],
    ) {
        for answer in answers {
            assert!(
                answer.estimate.caveats.iter().any(|caveat| matches!(caveat, Caveat::Conflict(_)))
            );
            assert!((0..2).all(|sensor| answer.health[sensor].standing == Standing::Healthy));
        }
    }
}

#[test]
fn a_node_that_is_cut_off_beyond_the_window_or_loses_its_disk_rejoins_by_anchoring() {
    let mut conditions = Conditions::default();
    conditions.center.window = std::time::Duration::from_secs(10);
    let cut = fault("partition", "a", (10.0, 40.0), "");
    for (plan, loss) in [
        (cut.clone(), Some(Loss::Late)),
        (cut + &fault("crash", "a", (20.0, 30.0), "lose_disk = true"), None),
    ] {
        let mut live = Live::new(&(plane(2) + &plan), conditions.clone());
        live.run_to(9.0);
        let before = variance(&live.answer(Moment::Now).estimate);
        let truth = live.run_to(50.0);
        let (after, node) = (live.answer(Moment::Now), live.node(0));
        assert_says(&live.log(), "a: anchored");
        assert!(
            (variance(&after.estimate) / before - 1.0).abs() < 0.01
                && (after.estimate.mean[0] - truth).abs() < 4.0 * before.sqrt()
        );
        assert!(
            loss.is_none_or(
                |loss| node.losses[&loss] > 190 && node.reports + node.losses[&loss] == 500
            ),
            "{node:?}"
        );
    }
}

#[test]
fn a_full_outbox_drops_its_oldest_reports_and_they_are_counted() {
    let mut conditions = Conditions::default();
    conditions.node.outbox = 50;
    let mut live = Live::new(&(walk(2) + &fault("partition", "a", (10.0, 30.0), "")), conditions);
    live.run_to(40.0);
    let node = live.node(0);
    assert!(
        node.losses[&Loss::Dropped] > 140 && node.reports + node.losses[&Loss::Dropped] == 400,
        "{node:?}"
    );
    assert_says(&live.log(), "the outbox is full");
}
