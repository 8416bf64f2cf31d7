//! `millman experiment`.

use serde_json::Value;

use crate::support::*;

fn results(sandbox: &Sandbox) -> Vec<Value> {
    serde_json::from_str::<Value>(&sandbox.read("experiment/results.json")).unwrap()["results"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn the_built_in_experiments_meet_their_thresholds_and_write_whole_reports() {
    for name in ["lying-sensor", "partition", "center-crash", "faulty-fourth-sensor"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("experiment {name} --runs 10"));
        let page = sandbox.read("experiment/report.html");
        ["<svg", "Health of the nodes", "detection delay", "From "]
            .iter()
            .for_each(|phrase| assert_says(&page, phrase));
        assert!(!page.contains("src=") && !page.contains("href=") && !page.contains("NaN"));
        assert_eq!(
            column(&sandbox.read("experiment/summary.csv"), "rmse").len(),
            results(&sandbox).len()
        );
    }
}

#[test]
fn a_seed_gives_the_same_result_on_any_number_of_cores() {
    let files = [("1", 5), ("7", 5), ("7", 6)].map(|(threads, seed)| {
        let sandbox = Sandbox::new();
        Printed::of(
            sandbox
                .command(&format!("experiment faulty-fourth-sensor --runs 70 --seed {seed}"))
                .env("RAYON_NUM_THREADS", threads),
        );
        sandbox.read("experiment/errors.csv")
    });
    assert!(files[0] == files[1] && files[1] != files[2]);
}

#[test]
fn a_sweep_varies_a_setting_and_a_missed_threshold_sets_the_exit_code() {
    let sandbox =
        Sandbox::with(&(walk(2) + "[simulation]\nduration = 30\n[experiment]\nmax_rmse = 0.5\n"));
    let printed = sandbox
        .run("experiment s.toml --runs 10 --rule centralized --sweep sensor.*.noise=0.25,100");
    assert_eq!(printed.code, Some(3));
    assert_says(&printed.out, "met: for centralized with sensor.*.noise = 0.25");
    assert_says(&printed.out, "MISSED: for centralized with sensor.*.noise = 100");
    // The steady variance of a random walk is (√(q² + 4qR) − q)/2, here with q = 0.01 and R = 0.125.
    assert_within(
        results(&sandbox)[0]["rmse"].as_f64().unwrap().powi(2),
        0.9 * 0.0307,
        1.1 * 0.0307,
    );
    assert_says(
        &sandbox.refusal("experiment s.toml --sweep sensor.c.noise=1,2"),
        "there is no `c`",
    );
    assert_says(&sandbox.refusal("experiment s.toml --sweep dynamics.noise=1,-2"), "negative");
}

#[test]
fn each_sensor_fault_does_to_the_readings_what_it_says() {
    let read = |plan: &str| {
        let scenario = parse(&(walk(1) + plan));
        samples(&scenario, 300.0, 1)
            .map(|mut sample| {
                sample
                    .readings
                    .pop()
                    .map(|(_, reading)| (reading.time.seconds(), reading.values[0]))
            })
            .collect::<Vec<_>>()
    };
    let clean: Vec<_> = read("").into_iter().flatten().collect();
    let changes = |kind, details| {
        let faulty = read(&fault(kind, "a", (100.0, 200.0), details));
        assert!(
            (0..999).chain(1999..3000).all(|index| faulty[index] == Some(clean[index])),
            "{kind} leaks"
        );
        faulty[999..1999]
            .iter()
            .zip(&clean[999..])
            .filter_map(|(faulty, clean)| Some((*clean, (*faulty)?)))
            .collect::<Vec<_>>()
    };
    type Expected<'a> = &'a dyn Fn(f64, f64) -> (f64, f64);
    let exact: [(&str, &str, Expected); 5] = [
        ("bias", "size = 't/10'", &|t, y| (t, y + t / 10.0)),
        ("drift", "rate = 2", &|t, y| (t, y + 2.0 * (t - 100.0))),
        ("frozen", "", &|t, _| (t, clean[998].1)),
        ("gain", "factor = 0.5", &|t, y| (t, 0.5 * y)),
        ("clock", "offset = -3", &|t, y| (t - 3.0, y)),
    ];
    for (kind, details, expected) in exact {
        let is_right = |&((t, y), faulty): &((f64, f64), (f64, f64))| {
            (expected(t, y).0 - faulty.0).hypot(expected(t, y).1 - faulty.1) < 1e-9
        };
        assert_eq!(
            changes(kind, details).iter().filter(|pair| is_right(pair)).count(),
            1000,
            "{kind}"
        );
    }
    let power = |kind, details| {
        changes(kind, details)
            .iter()
            .map(|(clean, faulty)| (faulty.1 - clean.1).powi(2))
            .sum::<f64>()
            / 1000.0
    };
    assert_within(power("noise", "variance = 9"), 8.0, 10.0);
    assert_within(power("outliers", "probability = 0.25\nsize = 10"), 20.0, 30.0);
    assert!(changes("silence", "").is_empty());
}

#[test]
fn the_same_plan_hits_real_processes() {
    let plan = fault("bias", "b", (2.0, 6.0), "size = 20")
        + &fault("crash", "center", (7.0, 9.0), "")
        + &fault("delay", "a", (1.0, 3.0), "delay = 0.2");
    let sandbox = Sandbox::with(&(walk(3) + &plan + "[simulation]\nduration = 12\n"));
    sandbox.ok("experiment s.toml --network --speed 3 --rule matrix");
    // How soon things happen depends on the machine. That the center was down does not.
    let results = results(&sandbox);
    assert!(results.iter().all(|row| row["reports"] == 360.0
        && row["false_isolations"] == 0.0
        && row["rmse"].is_number()));
    assert!(results.iter().any(|row| row["unanswered"].as_f64() > Some(0.0)));
}

#[test]
fn many_targets_are_scored_together_in_virtual_time_and_on_real_processes() {
    let plan = crowd(3, 4) + "duration = 12\n" + &fault("bias", "c", (3.0, 7.0), "size = 30");
    let sandbox = Sandbox::with(&plan);
    for (way, runs) in [("--runs 5", 5), ("--network --speed 2", 1)] {
        sandbox.ok(&format!("experiment s.toml {way}"));
        let summary = sandbox.read("experiment/summary.csv");
        let figure = |name, row: usize| column(&summary, name)[row].parse::<f64>().unwrap();
        // The first rows have isolation, and the later ones do not.
        assert!(figure("rmse", 0) < 0.3 * figure("rmse", 2), "{summary}");
        assert_eq!(figure("false_isolations", 0), 0.0);
        assert_within(figure("detection_delay", 0), 0.0, if runs > 1 { 0.5 } else { 4.0 });
    }
}
