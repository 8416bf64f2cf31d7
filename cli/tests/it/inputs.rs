//! Inputs and known columns, through the commands.

use crate::support::*;

#[test]
fn a_simulated_robot_gives_the_same_rows_and_notes_over_the_network() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate wheeled-robot --duration 20 --out logs --set sensor.radio.gate=0.9");
    let [offline, network] = ["", "--network"]
        .map(|way| sandbox.ok(&format!("run logs/scenario.toml --rule matrix --flags {way}")));
    assert_eq!((&offline.out, &offline.err), (&network.out, &network.err));
    for phrase in [
        "readings of sensor `radio` were rejected",
        "truth for x, y, over 401 rows",
        "truth for heading, at its own 401 times",
    ] {
        assert_says(&offline.err, phrase);
    }
    assert!(offline.rmse("matrix") < offline.rmse("local:ceiling-camera"));
    assert!(
        sandbox.ok("run logs/scenario.toml --smooth").rmse("smoothed") < offline.rmse("matrix")
    );
}

#[test]
fn a_gate_that_gives_way_at_the_center_is_named_once_with_its_time() {
    let text = "[state]\nnames = ['x']\nmean = 0\ncovariance = 1\n[dynamics]\nkind = 'continuous'\nformulas = ['v']\n\
        [[input]]\nname = 'wheel'\ncolumns = ['v']\nlog = 'v.csv'\n[[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 1\ngate = 0.999\nlog = 'x.csv'\n";
    let sandbox = Sandbox::with(text);
    let log = |name, value: fn(u32) -> u32| {
        (0..60).fold(format!("time,{name}\n"), |log, time| format!("{log}{time},{}\n", value(time)))
    };
    sandbox.write("v.csv", log("v", |_| 1));
    sandbox.write("x.csv", log("x", |time| time + 100 * u32::from(time >= 10)));
    for way in ["", "--network"] {
        let err = sandbox.ok(&format!("run s.toml {way}")).err;
        assert_eq!(err.matches("must have jumped").count(), 1, "{err}");
        assert_says(&err, "following them from 29.0");
    }
}

#[test]
fn tune_finds_an_inputs_noise_and_check_describes_it() {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", "[state]\nnames = ['x']\nmean = 0\ncovariance = 1\n[dynamics]\nkind = 'continuous'\nformulas = ['v']\n\
        [[input]]\nname = 'wheel'\ncolumns = ['v']\nnoise = 0.5\nsignal = '3 * sin(t)'\n[[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 0.1\nperiod = 0.2\n");
    sandbox.ok("simulate s.toml --duration 300 --out logs");
    let tuned =
        sandbox.ok("tune logs/scenario.toml --set input.wheel.noise=0.001 --out tuned.toml").out;
    let line = tuned.lines().find(|line| line.starts_with("input.wheel.noise")).unwrap();
    assert_within(line.split_whitespace().last().unwrap().parse().unwrap(), 0.4, 0.6);
    let checked = sandbox.ok("check tuned.toml").out;
    assert_says(&checked, "`wheel` is an input");
    assert_says(&checked, "`a` fits its declared noise");
}

#[test]
fn an_outage_counts_at_the_truths_times() {
    let sandbox = Sandbox::with(&(walk(1) + "log = 'a.csv'\n[truth]\nlog = 'truth.csv'\n"));
    sandbox.write("a.csv", "time,x\n0,0\n10,0\n");
    sandbox.write("truth.csv", "time,x\n0,0\n5,6\n10,0\n");
    for way in ["", "--network"] {
        let err = sandbox.ok(&format!("run s.toml {way}")).err;
        let rmse = |part: &str| {
            part.lines()
                .find(|line| line.starts_with("matrix"))
                .unwrap()
                .split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<f64>()
                .unwrap()
        };
        let (rows, truth) = err.split_once("at its own 3 times").expect(&err);
        assert_eq!(rmse(rows), 0.0);
        assert_within(rmse(truth), 3.45, 3.47);
    }
}

#[test]
fn run_and_check_say_when_the_rule_is_far_worse_than_the_centralized_filter() {
    let text = "[state]\nnames = ['x', 'v']\nmean = 0\ncovariance = 1\n[dynamics]\nmodel = 'constant-velocity'\nnoise = 4\n\
        [[sensor]]\nname = 'fix'\nformulas = ['x']\nnoise = 0.01\nperiod = 5\n[[sensor]]\nname = 'wheel'\nformulas = ['v']\nnoise = 0.25\n";
    let sandbox = Sandbox::with(text);
    sandbox.ok("simulate s.toml --duration 200 --out logs");
    for (setting, is_warned) in [("", true), ("--set estimator.rule=centralized", false)] {
        let (run, check) = (
            sandbox.ok(&format!("run logs/scenario.toml {setting}")),
            sandbox.ok(&format!("check logs/scenario.toml {setting}")),
        );
        for text in [run.err, check.out] {
            assert_eq!(
                text.contains("the rule `matrix` predicts an error in x of"),
                is_warned,
                "{text}"
            );
        }
    }
}

#[test]
fn a_center_with_inputs_carries_on_from_its_data_after_a_kill() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate wheeled-robot --duration 30 --out logs");
    let center = sandbox.listen("center logs/scenario.toml --data data");
    let sensors = ["odometry", "radio", "camera", "ceiling-camera"]
        .map(|name| (name, center.address.as_str()));
    sandbox.replay("logs/scenario.toml", &sensors);
    drop(center);

    // A short window leaves most of the past in a stored fusion, and the rest in stored reports.
    let line = "center logs/scenario.toml --data data --window 5";
    let center = sandbox.listen(line);
    eventually(|| {
        sandbox
            .run(&format!("query --from 10 {}", center.flag()))
            .err
            .contains("before the center's history")
            .then_some(())
    });
    drop(center);

    let center = sandbox.listen(line);
    for rule in ["matrix", "centralized"] {
        let offline = sandbox.ok(&format!("run logs/scenario.toml --rule {rule}")).column("x");
        let history = sandbox.history(&center, &format!("--from 29 --rule {rule}"));
        let live: Vec<_> = history.iter().map(|[_, mean, _]| mean[0].as_f64().unwrap()).collect();
        assert_eq!(live, offline[offline.len() - 21..]);
    }
}
