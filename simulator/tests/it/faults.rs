//! Ways in which other estimators have failed their users, on whole systems in virtual time.

use std::f64::consts::PI;

use millman_engine::center::{Loss, Moment};
use millman_estimation::{Caveat, Outcome, Reading, Reason, Standing};
use millman_simulator::Conditions;
use millman_testing::*;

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
