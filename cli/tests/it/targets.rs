//! Many targets, each fused on its own.

use millman_engine::center::{Loss, Moment};
use millman_estimation::{Action, Reading, Standing, chi_square_quantile};
use millman_link::Batch;
use millman_simulator::{Conditions, Sample, Score};
use proptest::prelude::*;

use crate::support::*;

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
fn an_idle_target_expires_and_starts_afresh_but_an_operators_isolation_holds() {
    let model = parse(&crowd(2, 1)).model;
    let mut bench = Bench::new(&model);
    let first = reports(&model, 0, [sighting("x", 1.0, 4.0)]);
    bench.send(0, batch(&first));
    bench.center.handle_action(NOW, "b", Action::Isolate).unwrap();
    let mut later = reports(&model, 0, [sighting("x", 20.0, 4.0), sighting("y", 20.0, 4.0)]);
    later.iter_mut().for_each(|report| report.sequence += 1);
    bench.send(0, batch(&later));

    let before = bench.answer_for("x", at(1.0)).unwrap().estimate;
    assert!(bench.answer_for("x", at(6.0)).is_ok());
    for (target, seconds) in [("x", 0.5), ("x", 6.1), ("y", 19.0), ("z", 20.0)] {
        assert!(bench.answer_for(target, at(seconds)).unwrap_err().is_absence(&ask("matrix")));
    }
    for target in ["x", "y"] {
        let again = bench.answer_for(target, at(20.0)).unwrap();
        assert_eq!(
            (&again.estimate.mean, again.fusion.health(1).standing),
            (&before.mean, Standing::Isolated)
        );
    }
}

#[test]
fn new_targets_past_the_limit_are_refused_and_counted_while_the_known_ones_carry_on() {
    let model = parse(&crowd(1, 1).replace("idle = 5", "limit = 2")).model;
    let mut bench = Bench::new(&model);
    let readings = (0..10)
        .flat_map(|second| ["x", "y", "z"].map(|target| sighting(target, second.into(), 1.0)));
    bench.send(0, batch(&reports(&model, 0, readings)));
    let node = bench.center.nodes().remove(0);
    assert_eq!(
        (node.reports, node.losses[&Loss::Surplus], node.losses.len(), node.rate),
        (20, 10, 1, 2.0)
    );
    assert!(
        bench.answer_for("y", at(9.0)).unwrap().age.is_zero()
            && bench.answer_for("z", at(9.0)).is_err()
    );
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
            latency: std::time::Duration::from_millis(80),
            duplication: 0.1,
            ..Conditions::default()
        };
        conditions.center.window = std::time::Duration::from_secs(15);
        let mut cluster = millman_simulator::Cluster::new(&scenario, at(0.0), conditions, seed);
        for instant in seen().collect::<Vec<_>>().chunk_by(|a, b| a.time == b.time) {
            let readings = instant.iter().flat_map(|sample| sample.readings.clone()).collect();
            cluster.absorb(&Sample { readings, ..instant[0].clone() });
        }
        assert!(cluster.finish(PATIENCE));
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

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Long steps let targets expire, and a late report may then join two lives into one.
    #[test]
    fn any_interleaving_gives_each_target_the_same_settled_estimates(
        logs in prop::array::uniform3(prop::collection::vec((prop_oneof![9 => 0..3_u32, 1 => 30..40_u32], 0..2_usize, -1.0..1.0_f64), 1..90)),
        turns in prop::collection::vec((0..3_usize, 1..20_usize), 0..40),
    ) {
        let model = parse(&crowd(3, 1)).model;
        let reports: Vec<_> = logs.iter().enumerate().map(|(sensor, log)| {
            let mut tenths = 0;
            reports(&model, sensor, log.iter().map(|&(step, target, value)| {
                tenths += step;
                sighting(["x", "y"][target], f64::from(tenths) / 10.0, value)
            }))
        }).collect();
        let (mut plain, mut shuffled, mut sent) = (Bench::new(&model), Bench::new(&model), [0; 3]);
        for (sensor, fresh) in turns {
            sent[sensor] = (sent[sensor] + fresh).min(reports[sensor].len());
            shuffled.send(sensor, batch(&reports[sensor][..sent[sensor]]));
            let reading = &reports[sensor][sent[sensor] - 1].report.reading;
            shuffled.answer_for(reading.target.as_str(), reading.time).unwrap();
        }
        for bench in [&mut plain, &mut shuffled] {
            (0..3).for_each(|sensor| bench.send(sensor, Batch { finished: true, ..batch(&reports[sensor]) }));
        }
        for Reading { target, time, .. } in reports.iter().flatten().map(|sent| &sent.report.reading) {
            let [a, b] = [&mut plain, &mut shuffled].map(|bench| bench.answer_for(target.as_str(), *time).unwrap().estimate);
            prop_assert_eq!(a, b);
        }
    }
}

/// Logs in which `b` gives ranges and sees only some targets, and `t1` is gone for a while.
fn patchy_logs() -> Sandbox {
    let sandbox = Sandbox::with(
        &crowd(2, 4)
            .replace("'b'\nmodel = 'position'", "'b'\nmodel = 'range'\nat = [-40, 30]")
            .replace("idle = 5", "idle = 1"),
    );
    sandbox.ok("simulate s.toml --duration 5 --out logs");
    for (log, dropped) in [("logs/a.csv", ",none,"), ("logs/b.csv", ",t2,")] {
        let is_kept = |line: &&str| {
            !(line.contains(dropped) || line.contains(",t1,") && line.starts_with(['1', '2']))
        };
        sandbox.write(
            log,
            sandbox
                .read(log)
                .lines()
                .filter(is_kept)
                .map(|line| format!("{line}\n"))
                .collect::<String>(),
        );
    }
    sandbox
}

#[test]
fn run_prints_the_same_rows_over_the_network() {
    let sandbox = patchy_logs();
    for (options, rows) in [
        ("", 4 * 51 - 20),
        ("--every 0.5 --rule scalar", 4 * 11 - 2),
        ("--rule local:b --target t2 --target t3 --lead 1", 51),
    ] {
        let [offline, network] = ["", "--network"]
            .map(|way| sandbox.run(&format!("run logs/scenario.toml {options} {way}")));
        assert!(offline.out.starts_with("time,target,x,x_var"), "{}", offline.err);
        assert_eq!(
            (offline.out.lines().count() - 1, &offline.out, offline.code),
            (rows, &network.out, network.code),
            "{options}"
        );
        assert_eq!(offline.err.lines().last(), network.err.lines().last());
    }
}

#[test]
fn run_scores_chooses_and_smooths_each_target() {
    let sandbox = patchy_logs();
    let run = |options: &str| sandbox.ok(&format!("run logs/scenario.toml {options}"));
    let (all, smoothed) = (run("--rule centralized"), run("--smooth"));
    assert!(
        smoothed.rmse("smoothed") < 0.8 * all.rmse("centralized")
            && all.rmse("centralized") < all.rmse("local:a")
    );
    let of_first = |table: &str| {
        table.lines().filter(|line| line.contains(",t1,")).map(str::to_owned).collect::<Vec<_>>()
    };
    assert_eq!(
        of_first(&run("--rule centralized --target t1 --report r.html").out),
        of_first(&all.out)
    );
    // Nothing after a target has expired smooths what came before.
    assert_eq!(of_first(&smoothed.out)[9], of_first(&all.out)[9]);
    assert_says(
        &sandbox.ok("check logs/scenario.toml").out,
        "for each target at its first reading",
    );
    assert_says(
        &sandbox.run("run logs/scenario.toml --target t9").err,
        "no estimate of target `t9`",
    );
    assert_says(
        &sandbox.refusal("run logs/scenario.toml --report r.html"),
        "choose it with --target",
    );
    assert_says(&sandbox.refusal("experiment s.toml"), "works on one target");
}

#[test]
fn a_log_names_its_targets_wherever_the_column_is() {
    let sandbox = Sandbox::with(&(walk(1) + "log = 'a.csv'\n[targets]\n"));
    for (log, options) in [
        ("time,target,x\n1,007,2\n1,=A1,3\n2,,4\n", ""),
        ("Tag;t;x\n007;1;2,0\n\"=A1\";1;3\n", "--set sensor.a.target_column=tag"),
        ("1,007,2\n1,=A1,3\n", ""),
        (
            "{\"time\": 1, \"x\": 2, \"target\": \"007\"}\n{\"time\": 1, \"x\": 3, \"target\": \"=A1\"}\n",
            "",
        ),
    ] {
        sandbox.write("a.csv", log);
        let printed = sandbox.ok(&format!("run s.toml {options}"));
        assert_eq!(
            (column(&printed.out, "target"), printed.column("x")),
            (vec!["007".into(), "'=A1".into()], vec![1.6, 3.0 * 0.8]),
            "{log}"
        );
    }
    for delimiter in ["\t", ";", ","] {
        sandbox.write("a.csv", "time,target,x\n1,van 7,2\n2,van 8,3\n".replace(',', delimiter));
        assert_eq!(column(&sandbox.ok("run s.toml").out, "target"), ["van 7", "van 8"]);
    }
    sandbox.write("a.csv", "time,tag,x\n1,a,2\n");
    assert_says(&sandbox.refusal("run s.toml"), "no column `target`, which `target_column` names");
    sandbox.write("a.csv", format!("time,target,x\n1,{},2\n", "n".repeat(129)));
    assert_says(&sandbox.refusal("run s.toml"), "at most 128 bytes");
}

#[test]
fn a_live_center_lists_and_answers_for_its_targets() {
    let sandbox = Sandbox::with(&(walk(1).replace("time = 0\n", "") + "[targets]\n"));
    let center = sandbox.listen("center s.toml");
    let mut watch = sandbox.start(&format!("watch --target van --json {}", center.flag()));
    // Without times, the readings are stamped as they come.
    sandbox.feed(&center, "--sensor a", "bus,5\nvan,10\nbike,0\n");
    assert_says(&watch.line_with("van"), "\"mean\":[8.0]");
    let listed = sandbox.ok(&format!("targets b {}", center.flag())).out;
    assert!(
        listed.contains("bike") && listed.contains("bus") && !listed.contains("van"),
        "{listed}"
    );
    assert_eq!(sandbox.json(&format!("query --target bus {}", center.flag()))[0]["mean"][0], 4.0);
    assert_says(&sandbox.refusal(&format!("query {}", center.flag())), "many targets, so name one");
    assert_says(
        &sandbox.refusal(&format!("query --target car {}", center.flag())),
        "no target `car`",
    );
}
