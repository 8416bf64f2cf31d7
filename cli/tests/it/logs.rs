//! What the optional parts of a log do to a run.

use crate::support::*;

#[test]
fn a_partial_reading_updates_as_a_sensor_without_the_missing_part_would() {
    let sandbox = Sandbox::with(
        &(plane(1).replace("noise = 1\n", "noise = [[2, 1], [1, 3]]\n") + "log = 'a.csv'\n"),
    );
    sandbox.write("a.csv", "time,x,y\n1,4,\n2,NaN,3\n");
    let one = |state, noise| {
        format!(
            "[[sensor]]\nname = '{state}'\nmodel = 'position'\nstates = ['{state}']\nnoise = {noise}\nlog = 'a.csv'\ncolumns = ['{state}']\n"
        )
    };
    sandbox.write("two.toml", plane(0) + &one("x", 2) + &one("y", 3));
    assert_eq!(
        sandbox.ok("run s.toml --network --covariance").out,
        sandbox.ok("run two.toml --rule centralized --covariance").out
    );
}

#[test]
fn a_column_can_give_each_reading_its_noise() {
    let sandbox = Sandbox::with(&(walk(1) + "log = 'a.csv'\nnoise_columns = ['variance']\n"));
    sandbox.write("a.csv", "time,variance,x\n0,4,2\n0,0.5,6\n");
    for mode in ["--network", "--rule centralized"] {
        let printed = sandbox.ok(&format!("run s.toml {mode}"));
        assert!(
            (printed.column("x")[0] - 5.0).abs() < 1e-12
                && (printed.column("x_var")[0] - 0.4).abs() < 1e-12
        );
    }
}

#[test]
fn latitude_and_longitude_go_in_and_come_out() {
    let keys = "log = 'a.csv'\ncolumns = ['lon', 'lat']\nlatitude = 'lat'\nlongitude = 'lon'\n[frame]\nlatitude = 0\nlongitude = 10\neast = 'x'\nnorth = 'y'\n";
    let sandbox = Sandbox::with(&(plane(1).replace("noise = 1\n", "noise = 1e-12\n") + keys));
    sandbox.write("a.csv", "time,lat,lon\n1,0.001,10.002\n");
    let printed = sandbox.ok("run s.toml");
    // At the equator a degree is 111,319.5 m of longitude and 110,574.3 m of latitude.
    for (name, value, slack) in [
        ("x", 222.639, 1e-3),
        ("y", 110.574, 1e-3),
        ("latitude", 0.001, 1e-11),
        ("longitude", 10.002, 1e-11),
    ] {
        assert_within(printed.column(name)[0], value - slack, value + slack);
    }
    assert_says(
        &sandbox.refusal("run s.toml --set sensor.a.columns=['lat','lon']"),
        "swap the two",
    );
}

#[cfg(unix)]
#[test]
fn a_long_log_needs_no_room_for_a_temporary_file() {
    let sandbox = Sandbox::with(&(walk(1) + "log = 'a.csv'\n"));
    let rows = (1..=9000).map(|time| format!("{time},{}\n", f64::from(time).sin()));
    sandbox.write("a.csv", "time,x\n".to_owned() + &String::from_iter(rows));
    let expected = sandbox.ok("run s.toml").out;
    for hindrance in ["ulimit -f 200", "export TMPDIR=missing"] {
        let script = format!("{hindrance}; exec \"$0\" run s.toml");
        let mut command = std::process::Command::new("sh");
        let run = Printed::of(command.current_dir(sandbox.path("")).args(["-c", &script, MILLMAN]));
        assert!(run.code == Some(0) && run.out == expected, "{hindrance}: {}", run.err);
    }
}
