//! Many targets, each fused on its own.

use std::time::Duration;

use millman_engine::center::Moment;
use millman_estimation::{Reading, chi_square_quantile};
use millman_simulator::{Conditions, Sample, Score};
use millman_testing::*;

#[test]
fn a_target_is_fused_as_a_scenario_of_its_own_with_the_sensors_that_see_it() {
    let requests = ["matrix", "scalar", "least-squares", "centralized", "intersection"].map(ask);
    let many = parse(&crowd(3, 3));
    // The second target appears at 2 s, and `b` never sees it.
    let seen = samples(&many, 8.0, 1).filter_map(|mut sample| {
        let is_second = sample.target.as_str() == "t2";
        sample.readings.retain(|(sensor, _)| !is_second || *sensor != 1);
        (!is_second || sample.time >= at(2.0)).then_some(sample)
    });
    let (second, together): (Vec<_>, Vec<_>) =
        play(&many, seen, &requests).filter(|(sample, _)| sample.target.as_str() == "t2").unzip();

    let own = parse(&plane(2).replace("time = 0", "time = 2"));
    let unnamed = second.into_iter().map(|sample| {
        let readings = sample
            .readings
            .into_iter()
            .map(|(sensor, reading)| (sensor / 2, Reading::new(reading.time, reading.values)));
        Sample { readings: readings.collect(), target: Default::default(), ..sample }
    });
    let alone: Vec<_> = play(&own, unnamed, &requests).map(|(_, answers)| answers).collect();
    assert_eq!((alone.len(), together[9][0].estimate.weights[1]), (61, 0.0));
    for (alone, together) in alone.iter().flatten().zip(together.iter().flatten()) {
        let [a, b] = [alone, together].map(|answer| answer.estimate.covariance.clone().unwrap());
        assert!(
            (&alone.estimate.mean - &together.estimate.mean).iter().all(|gap| gap.abs() < 1e-6)
                && (a - &b).largest() < 1e-6
        );
    }
}

#[test]
fn the_covariance_is_exact_just_after_a_sensor_first_sees_a_target() {
    let (scenario, requests, mut scores) = (
        parse(&crowd(3, 2000)),
        [ask("matrix"), ask("scalar")],
        [Score::default(), Score::default()],
    );
    // `a` hands over to `b`, and `c` joins last.
    let seen = samples(&scenario, 1.3, 1).map(|mut sample| {
        sample.readings.retain(|(sensor, _)| {
            [(0.0, 1.0), (0.8, 9.0), (1.3, 9.0)]
                .map(|(from, to)| (at(from)..at(to)).contains(&sample.time))[*sensor]
        });
        sample
    });
    for (sample, answers) in
        play(&scenario, seen, &requests).filter(|(sample, _)| sample.time == at(1.3))
    {
        scores.iter_mut().zip(&answers).for_each(|(score, answer)| {
            score.add(&miss(&scenario, &[0, 1, 2, 3], &sample, answer))
        });
    }
    let [low, high] = [0.0005, 0.9995].map(|share| chi_square_quantile(share, 8000) / 8000.0);
    scores.iter().for_each(|score| assert_within(score.nees().unwrap(), low, high));
}

#[test]
fn a_sensor_that_first_sees_a_target_after_days_spoils_nothing() {
    let scenario = parse(
        &crowd(2, 1).replace("idle = 5", "idle = 100").replace("period = 0.1", "period = 50"),
    );
    let late = samples(&scenario, 3e5, 1).map(|mut sample| {
        sample.readings.truncate(if sample.time < at(2.9e5) { 1 } else { 2 });
        sample
    });
    let (requests, mut score) = ([ask("matrix")], Score::default());
    let joined: Vec<_> =
        play(&scenario, late, &requests).filter(|(sample, _)| sample.time >= at(2.9e5)).collect();
    joined
        .iter()
        .for_each(|(sample, answers)| score.add(&miss(&scenario, &[0, 1], sample, &answers[0])));
    assert_within(score.nees().unwrap(), 0.7, 1.3);
    assert_within(variance(&joined[200].1[0].estimate), 0.49, 0.51);
}

#[test]
fn a_sensor_that_lies_about_one_target_is_isolated_for_that_one_alone() {
    let (scenario, requests) = (parse(&crowd(4, 2)), [ask("matrix")]);
    let lied = samples(&scenario, 20.0, 1).map(|mut sample| {
        sample.readings[3].1.values[0] +=
            30.0 * f64::from(sample.target.as_str() == "t1" && sample.time > at(10.0));
        sample
    });
    let last = play(&scenario, lied, &requests).filter(|(sample, _)| sample.time == at(20.0));
    assert_eq!(
        last.map(|(_, answers)| answers[0].health[3].is_isolated()).collect::<Vec<_>>(),
        [true, false]
    );
}

#[test]
fn crashes_and_partitions_change_no_settled_estimate_of_any_target() {
    let faults = [
        fault("crash", "center", (9.0, 11.0), ""),
        fault("crash", "a", (14.0, 15.0), ""),
        fault("partition", "b", (17.0, 23.0), ""),
        fault("crash", "center", (31.0, 32.0), ""),
    ];
    let scenario = parse(&(crowd(3, 6) + &faults.concat()));
    // Targets come, go and come back, and each sensor misses some.
    let seen = || {
        samples(&scenario, 40.0, 1).filter_map(|mut sample| {
            let number = usize::from(sample.target.as_str().as_bytes()[1] - b'0');
            sample.readings.retain(|(sensor, _)| !(sensor + number).is_multiple_of(4));
            (sample.time.seconds() as usize / 7 % 3 != number % 3).then_some(sample)
        })
    };
    for seed in 0..5 {
        let mut conditions = Conditions {
            latency: Duration::from_millis(80),
            duplication: 0.1,
            ..Conditions::default()
        };
        conditions.center.window = Duration::from_secs(15);
        let mut cluster = millman_simulator::Cluster::new(&scenario, at(0.0), conditions, seed);
        for instant in seen().collect::<Vec<_>>().chunk_by(|a, b| a.time == b.time) {
            let readings = instant.iter().flat_map(|sample| sample.readings.clone()).collect();
            cluster.absorb(&Sample { readings, ..instant[0].clone() });
        }
        assert!(cluster.finish(Duration::from_secs(90)));
        let requests = [ask("matrix")];
        for (sample, offline) in
            play(&scenario, seen(), &requests).filter(|(sample, _)| sample.time > at(25.0))
        {
            let live = cluster.with_center(|center, now| {
                center.answer_for(now, &sample.target, Moment::At(sample.time), &requests[0])
            });
            let live = live.unwrap().unwrap();
            assert!(
                live.settled && live.estimate == offline[0].estimate,
                "seed {seed}, {} at {}",
                sample.target,
                sample.time
            );
        }
    }
}

#[test]
fn a_sensor_with_a_random_gain_that_sees_a_target_late_is_not_suspect() {
    let scenario =
        parse(&crowd(2, 1).replace("name = 'b'", "name = 'b'\nscale = { uniform = [0.8, 1.2] }"));
    let late = samples(&scenario, 70.0, 1).map(|mut sample| {
        sample.readings.retain(|(sensor, reading)| *sensor == 0 || reading.time >= at(60.0));
        sample
    });
    for (sample, rows) in play(&scenario, late, &[ask("matrix")]) {
        assert_ne!(
            rows[0].health[1].reason,
            Some(millman_estimation::Reason::WrongUpdates),
            "{}",
            sample.time
        );
    }
}
