//! Many targets in logs, in `run` and on a live center.

use crate::support::*;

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
