//! Real recordings by other people, which are not in the repository. `docs/results.md` credits
//! them, and `MILLMAN_RECORDINGS` names their folder.

use std::path::PathBuf;

use crate::support::*;

fn recording(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("MILLMAN_RECORDINGS").expect("set MILLMAN_RECORDINGS"))
        .join(name)
}

fn run(name: &str, options: &str) -> Printed {
    let printed =
        Printed::of(Sandbox::new().command(&format!("run {options}")).arg(recording(name)));
    assert_eq!(printed.code, Some(0), "{}", printed.err);
    printed
}

#[test]
#[ignore = "it needs the recordings"]
fn fusion_is_within_its_limits_with_and_without_the_network() {
    for (name, limit) in [
        ("ferry/radar-lidar.toml", 1.83),
        ("ferry/all-sensors.toml", 3.55),
        ("uwb-tag/scenario.toml", 0.40),
    ] {
        let (offline, network) = (run(name, ""), run(name, "--network"));
        assert!(
            offline.rmse("matrix") <= limit
                && network.rmse("matrix") <= limit
                && offline.out == network.out,
            "{name}"
        );
        assert!(!offline.err.contains("isolated"));
    }
    let papers = run(
        "uwb-tag/scenario.toml",
        "--set estimator.guidance=false --set estimator.anchoring=false --set estimator.isolation=false",
    );
    assert!(papers.rmse("matrix") > 2.0, "the recording does not need guidance");
}

#[test]
#[ignore = "it needs the recordings"]
fn files_as_they_were_saved_give_the_same_answers() {
    assert_eq!(run("air/as-saved.toml", "").out, run("air/scenario.toml", "").out);
    // The other file's times are rounded, which merges a few instants.
    let [saved, clean] = ["uwb-tag/as-saved.toml", "uwb-tag/scenario.toml"]
        .map(|name| ["time", "x", "y"].map(|column| run(name, "").column(column)));
    for (row, at) in clean[0].iter().enumerate() {
        let same = saved[0].partition_point(|time| time - saved[0][0] < at + 5.1e-5) - 1;
        assert!(
            (saved[1][same] - clean[1][row]).hypot(saved[2][same] - clean[2][row]) < 0.02,
            "at {at}"
        );
    }
}

#[test]
#[ignore = "it needs the recordings"]
fn the_smoother_beats_the_filter() {
    assert!(
        run("uwb-tag/scenario.toml", "--smooth").rmse("smoothed")
            < 0.9 * run("uwb-tag/scenario.toml", "--rule centralized").rmse("centralized")
    );
}

#[test]
#[ignore = "it needs the recordings"]
fn a_bias_on_any_anchor_is_detected() {
    for anchor in ["anchor3", "anchor5", "anchor9", "anchor12"] {
        let sandbox = Sandbox::new();
        let plan =
            format!("--set=fault=[{{kind='bias',subject='{anchor}',size=3,start=60,end=90}}]");
        Printed::of(
            sandbox.command(&format!("experiment {plan}")).arg(recording("uwb-tag/scenario.toml")),
        );
        let summary = sandbox.read("experiment/summary.csv");
        let figures = |name| {
            column(&summary, name)
                .iter()
                .map(|cell| cell.parse().unwrap_or(f64::NAN))
                .collect::<Vec<f64>>()
        };
        assert_eq!(column(&summary, "isolation"), ["on", "on", "off", "off"]);
        assert!(
            figures("detection_delay")[0] < 5.0
                && figures("false_isolations")[0] == 0.0
                && figures("rmse")[0] < figures("rmse")[2].min(0.5)
        );
    }
}

#[test]
#[ignore = "it needs the recordings"]
fn init_tune_and_run_need_no_editing() {
    let sandbox = Sandbox::new();
    Printed::of(
        sandbox.command("init").args(["ferry/radar.csv", "ferry/lidar.csv"].map(recording)),
    );
    sandbox.ok("tune scenario.toml");
    let truth = format!("truth.log={}", recording("ferry/truth.csv").display());
    assert!(
        Printed::of(sandbox.command("run scenario.tuned.toml --set").arg(truth))
            .rmse("centralized")
            <= 2.1
    );
}

#[test]
#[ignore = "it needs the recordings"]
fn robots_are_localised_honestly_with_and_without_the_network() {
    let sandbox = Sandbox::new();
    sandbox.write("ready.toml", ready_inertial_drive());
    let ready = sandbox.path("ready.toml").display().to_string();
    for (name, rule, limit) in [
        ("labyrinth/scenario.toml", "centralized", 0.083),
        ("labyrinth/one-radio.toml", "centralized", 0.083),
        ("labyrinth/scenario.toml", "matrix", 0.105),
        ("labyrinth/one-radio.toml", "matrix", 0.105),
        ("highway/outage.toml", "centralized", 0.8),
        ("drive/scenario.toml", "centralized", 1.9),
        (&ready, "centralized", 1.7),
    ] {
        let option = if rule == "matrix" { "--rule=matrix" } else { "" };
        let (offline, network) = (run(name, option), run(name, &format!("{option} --network")));
        assert!(
            offline.out == network.out && offline.err == network.err,
            "{name}: {}{}",
            offline.err,
            network.err
        );
        assert!(!offline.err.contains("isolated"), "{name}: {}", offline.err);
        let scores: Vec<_> = offline.err.lines().filter(|line| line.starts_with(rule)).collect();
        assert_eq!(scores.len(), 2);
        for score in scores {
            let figures: Vec<f64> =
                score.split_whitespace().skip(1).map(|cell| cell.parse().unwrap()).collect();
            assert!(figures[0] <= limit && (0.3..=2.0).contains(&figures[2]), "{name}: {score}");
        }
    }
}

/// The drive's scenario, with the ready model in place of its formulas.
fn ready_inertial_drive() -> String {
    let text = std::fs::read_to_string(recording("drive/scenario.toml")).unwrap();
    let (from, to) = (text.find("[dynamics]").unwrap(), text.find("[[sensor]]").unwrap());
    let dynamics = "[dynamics]\nmodel = 'inertial'\ngravity = 9.797\nnoise = [1e-6, 1e-6, 1e-6, 1e-9, 1e-9, 1e-9]\n";
    [&text[..from], dynamics, &text[to..]]
        .concat()
        .replace("log = \"", &format!("log = \"{}/", recording("drive").display()))
}

#[test]
#[ignore = "it needs the recordings"]
fn odometry_as_a_sensor_is_not_isolated_and_its_loss_is_named() {
    assert!(!run("labyrinth/odometry-as-sensor.toml", "").err.contains("isolated"));
    assert_says(&run("highway/outage-as-sensors.toml", "").err, "times the centralized filter's");
}

/// The RMSE and the NEES per state in a run's first score.
fn first_score(printed: &Printed) -> [f64; 2] {
    let line = printed
        .err
        .lines()
        .skip_while(|line| !line.starts_with("estimate "))
        .nth(1)
        .expect(&printed.err);
    [1, 3].map(|cell| line.split_whitespace().nth(cell).unwrap().parse().unwrap())
}

#[test]
#[ignore = "it needs the recordings"]
fn ten_boats_are_tracked_honestly_with_no_editing_and_no_truth() {
    let score = |(scene, boat)| {
        let (sandbox, file) =
            (Sandbox::new(), |name| recording(&format!("boats/{scene}-{boat}/{name}.csv")));
        Printed::of(sandbox.command("init").args(["radar", "lidar"].map(file)));
        sandbox.ok("tune scenario.toml");
        let truth = format!("truth.log={}", file("truth").display());
        let [rmse, nees] =
            first_score(&Printed::of(sandbox.command("run scenario.tuned.toml --set").arg(truth)));
        println!("{scene}-{boat}: RMSE {rmse} m, NEES {nees}");
        (rmse, nees)
    };
    let tracks = [2, 4, 6, 13, 16].into_iter().flat_map(|scene| [(scene, 1), (scene, 2)]);
    let (rmses, mut nees): (Vec<_>, Vec<_>) = tracks.map(score).unzip();
    nees.sort_by(f64::total_cmp);
    let (median, rmse) = (0.5 * (nees[4] + nees[5]), rmses.iter().product::<f64>().powf(0.1));
    println!("geometric mean RMSE {rmse:.2} m, median NEES {median:.2}");
    assert!(median <= 2.5 && nees[0] >= 0.25 && nees[9] <= 6.0 && rmse <= 3.7);
}

#[test]
#[ignore = "it needs the recordings"]
fn the_tag_tuned_to_half_its_truth_is_better_and_honest_on_the_other_half() {
    let (sandbox, truth) =
        (Sandbox::new(), std::fs::read_to_string(recording("uwb-tag/truth.csv")).unwrap());
    let lines = Vec::from_iter(truth.split_inclusive('\n'));
    sandbox.write("first.csv", lines[..lines.len() / 2].concat());
    sandbox.write("second.csv", [&lines[..1], &lines[lines.len() / 2..]].concat().concat());
    let tuned = Printed::of(
        sandbox
            .command("tune --truth first.csv --out tuned.toml")
            .arg(recording("uwb-tag/scenario.toml")),
    );
    let truth = format!("truth.log={}", sandbox.path("second.csv").display());
    let [before, after] =
        [recording("uwb-tag/scenario.toml"), sandbox.path("tuned.toml")].map(|scenario| {
            first_score(&Printed::of(sandbox.command("run --set").arg(&truth).arg(scenario)))
        });
    println!("{}RMSE and NEES go from {before:?} to {after:?}", tuned.out);
    assert!(after[0] < before[0]);
    assert_within(after[1], 0.5, 2.0);
}

#[test]
#[ignore = "it needs the recordings"]
fn one_scenario_tracks_the_boats_of_five_scenes_with_and_without_the_network() {
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/clutter/scenario.toml");
    let gospa = |scene: u32| {
        let logs = [("sensor.radar", "radar"), ("sensor.lidar", "lidar"), ("truth", "truth")].map(
            |(key, file)| {
                format!(
                    "--set={key}.log={}",
                    recording(&format!("clutter/scene{scene}/{file}.csv")).display()
                )
            },
        );
        let [offline, network] = ["", "--network"].map(|way| {
            Printed::of(
                Sandbox::new().command(&format!("run --every 1 {way}")).arg(scenario).args(&logs),
            )
        });
        assert!(
            offline.code == Some(0) && offline.out == network.out,
            "{}{}",
            offline.err,
            network.err
        );
        // The first figure of the first score.
        offline.rmse("centralized")
    };
    assert_within([2, 4, 6, 13, 16].map(gospa).iter().sum::<f64>() / 5.0, 0.0, 12.0);
}

#[test]
#[ignore = "it needs the recordings"]
fn receivers_logs_run_with_no_editing_and_their_fixes_are_gpsds() {
    use millman_scenario::{Columns, Log, LogSpec, parse_time};
    let files = ["gpsd", "gpxpy"]
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(recording("formats").join(folder)).unwrap());
    let logs = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|own| own == "log" || own == "gpx"));
    let (mut count, mut compared) = (0, 0);
    for path in logs {
        let sandbox = Sandbox::new();
        assert_eq!(Printed::of(sandbox.command("init").arg(&path)).code, Some(0), "{path:?}");
        assert!(sandbox.ok("run scenario.toml").column("latitude").len() >= 20, "{path:?}");
        count += 1;

        let Ok(decoded) = std::fs::read_to_string(path.with_extension("log.chk")) else { continue };
        let log = Log::open(&LogSpec::new(
            &path,
            Columns::Named(["latitude", "longitude", "altitude"].map(String::from).into()),
        ))
        .unwrap();
        let ours = Vec::from_iter(log.readings().unwrap().map(|row| row.unwrap().1));
        let fixes = decoded
            .lines()
            .filter(|line| line.contains("\"TPV\""))
            .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let fixes = Vec::from_iter(
            fixes
                .filter(|fix| fix["lat"].is_number())
                .filter_map(|fix| Some((parse_time(fix["time"].as_str()?).unwrap(), fix))),
        );
        for (time, _) in &fixes {
            // gpsd repeats a fix as more of its sentences come.
            let reading = ours
                .iter()
                .find(|own| own.time == *time)
                .unwrap_or_else(|| panic!("{path:?} has no fix at {time}"));
            let agrees = |key: &str, k: usize| {
                let mut theirs = fixes
                    .iter()
                    .filter(|(own, _)| own == time)
                    .filter_map(|(_, fix)| fix[key].as_f64())
                    .peekable();
                // gpsd has no altitude where it reports a fix before that second's GGA.
                let is_absent = key == "altMSL" && theirs.peek().is_none();
                is_absent
                    || !reading.has(k)
                    || theirs.any(|value| (value - reading.values[k]).abs() < 1e-9)
            };
            assert!(
                agrees("lat", 0) && agrees("lon", 1) && agrees("altMSL", 2),
                "{path:?} at {time}: {reading:?}"
            );
            compared += 1;
        }
    }
    assert!(count == 8 && compared > 300, "{count} files, {compared} fixes");
}
