//! Output for other tools.

use serde_json::Value;

use crate::support::*;

#[test]
fn a_tum_trajectory_has_the_robots_position_and_heading() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate wheeled-robot --duration 10 --out logs");
    let (table, tum) = (
        sandbox.ok("run logs/scenario.toml --every 5"),
        sandbox.ok("run logs/scenario.toml --every 5 --format tum").out,
    );
    let last = Vec::from_iter(
        tum.lines().last().unwrap().split(' ').map(|cell| cell.parse::<f64>().unwrap()),
    );
    let [time, x, y, heading] =
        ["time", "x", "y", "heading"].map(|name| table.column(name).pop().unwrap());
    let expected = [time, x, y, 0.0, 0.0, 0.0, (0.5 * heading).sin(), (0.5 * heading).cos()];
    assert!(
        last.len() == 8
            && heading.abs() > 0.1
            && last.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-12),
        "{last:?}"
    );
    assert_says(&sandbox.refusal("run logs/scenario.toml --format gpx"), "needs a [frame]");
}

#[test]
fn maps_have_each_targets_places_and_gpx_reads_back() {
    let sandbox = Sandbox::with(
        &(crowd(1, 2) + "[frame]\nlatitude = 63.4\nlongitude = 10.4\neast = 'x'\nnorth = 'y'\n"),
    );
    sandbox.ok("simulate s.toml --duration 5 --out logs");
    let run = |options: &str| sandbox.ok(&format!("run logs/scenario.toml {options}"));
    let [latitudes, longitudes] =
        ["latitude", "longitude"].map(|name| run("--target t2").column(name));
    let map: Value = serde_json::from_str(&run("--format geojson").out).unwrap();
    let second = &map["features"][1];
    assert!(
        second["properties"]["name"] == "t2"
            && second["properties"]["times"][10] == "1970-01-01T00:00:01Z"
    );
    assert_eq!(
        second["geometry"]["coordinates"][50],
        serde_json::json!([longitudes[50], latitudes[50]])
    );

    sandbox.write("t2.gpx", run("--target t2 --format gpx").out);
    assert_says(&sandbox.ok("init t2.gpx --out back.toml").out, "GPX; 51 readings");
    let back = sandbox.ok("run back.toml --set sensor.1.noise=1e-8").column("latitude");
    assert!((back[50] - latitudes[50]).abs() < 1e-8);
    assert_says(&sandbox.refusal("run logs/scenario.toml --format tum"), "choose it with --target");
}

#[test]
fn mcap_reads_back_with_each_targets_covariance() {
    let sandbox = Sandbox::with(&crowd(1, 2));
    sandbox.ok("simulate s.toml --duration 5 --out logs");
    let mcap = sandbox.command("run logs/scenario.toml --format mcap").output().unwrap();
    sandbox.write("out.mcap", mcap.stdout);
    assert_says(&sandbox.ok("bag out.mcap").out, "/millman/t2/odometry");
    sandbox.write(
        "back.toml",
        "[state]\nnames = ['x', 'y']\nmean = 0\ncovariance = 1e12\n[dynamics]\nmodel = 'random-walk'\nnoise = 1e13\n\
         [[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 7\nlog = 'out.mcap'\ntopic = '/millman/t2/odometry'",
    );
    let (first, back) =
        (sandbox.ok("run logs/scenario.toml --target t2"), sandbox.ok("run back.toml"));
    for column in ["time", "x", "y_var"] {
        assert!((first.column(column)[50] - back.column(column)[49]).abs() < 1e-6, "{column}");
    }
    assert_says(&back.err, "message 1 is skipped: its `header.stamp` is not set");
}
