//! The inputs in `tests/field`, each of which once gave a wrong number with a small variance.

use std::{fs, path::Path};

use crate::support::*;

/// A copy of one folder, with its scenario as `s.toml`.
fn field(name: &str) -> Sandbox {
    let (sandbox, folder) =
        (Sandbox::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/field").join(name));
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap().replace("scenario", "s");
        sandbox.write(&name, fs::read(entry.path()).unwrap());
    }
    sandbox
}

/// Runs it offline and over gRPC, which must print the same.
#[track_caller]
fn run(sandbox: &Sandbox, flags: &str) -> Printed {
    let [offline, network] =
        ["", "--network"].map(|way| sandbox.ok(&format!("run s.toml --flags {flags} {way}")));
    assert_eq!(offline.out, network.out);
    offline
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert_within(value, expected - tolerance, expected + tolerance);
}

fn at_time(printed: &Printed, name: &str, time: f64) -> f64 {
    printed.column(name)[printed.column("time").iter().position(|&own| own == time).unwrap()]
}

#[test]
fn a_radar_is_followed_from_a_wide_prior_even_one_centred_on_it() {
    let sandbox = field("radar-wide-prior");
    for mean in ["", "--set=state.mean=[0,0,0,0]"] {
        for more in ["", "--set=sensor.radar.gate=0.9999", "--set=estimator.filter=unscented"] {
            let printed = run(&sandbox, &format!("{mean} {more}"));
            assert_near(printed.rmse("matrix"), 1.15, 0.01);
            assert!(!printed.err.contains("note:"), "{}", printed.err);
        }
        assert_within(
            sandbox.ok(&format!("run s.toml --smooth {mean}")).rmse("smoothed"),
            0.5,
            0.7,
        );
        sandbox.ok(&format!("tune s.toml --out tuned.toml --force {mean}"));
        let noise =
            parse(&sandbox.read("tuned.toml")).model.sensors()[0].noise.source().at(0.0).diagonal();
        assert_near(noise[0], 1.0, 0.2);
        assert_near(noise[1], 4e-6, 1e-6);
        assert_near(sandbox.ok("run tuned.toml").rmse("matrix"), 1.15, 0.02);
    }
}

#[test]
fn four_ranges_place_a_tag_outside_its_anchors_and_none_is_isolated() {
    let sandbox = field("uwb-start-outside");
    for more in
        ["", "--rule=centralized", "--set=state.mean=[0,0,0,0]", "--set=sensor.*.gate=0.9999"]
    {
        let printed = run(&sandbox, more);
        assert_near(printed.column("x")[0], -15.0, 0.15);
        assert_near(printed.column("y")[0], 3.0, 0.9);
        assert!(column(&printed.out, "flags").iter().all(String::is_empty), "{}", printed.err);
    }
}

#[test]
fn sigma_points_that_pass_half_a_turn_still_find_a_heading() {
    let sandbox = field("unscented-unknown-heading");
    // The points' own arithmetic must be right too, with nothing to fall back on.
    for more in ["", "--set=estimator.recovery=false"] {
        let printed = run(&sandbox, more);
        assert_near(printed.column("h")[0], 1.0, 0.01);
        assert_near(printed.column("h_var")[0].sqrt(), 0.01, 0.001);
    }
}

#[test]
fn a_bearing_cost_is_right_at_the_cut_in_radians_and_in_degrees() {
    let sandbox = field("bearing-cost");
    let (printed, local) = (run(&sandbox, ""), run(&sandbox, "--costs=local"));
    for (time, expected) in [(18.0, -3.131), (19.0, -3.138), (20.0, 3.134), (21.0, 3.125)] {
        for (name, unit) in [("bearing", 1.0), ("deg", 1_f64.to_degrees())] {
            assert_near(at_time(&printed, name, time) / unit, expected, 1e-3);
            assert_near(
                at_time(&printed, &format!("{name}_var"), time) / (unit * unit),
                1.1e-4,
                5e-6,
            );
            assert_near(at_time(&local, name, time) / unit, expected, 1e-3);
            assert_within(
                at_time(&local, &format!("{name}_var"), time) / (unit * unit),
                5e-5,
                5e-4,
            );
        }
    }
}

#[test]
fn degrees_are_named_until_they_are_declared() {
    let sandbox = field("degrees");
    let undeclared = run(&sandbox, "");
    assert_eq!(undeclared.flagged("not-radians").len(), 300);
    let checked = sandbox.ok("check s.toml");
    for text in [&undeclared.err, &checked.out] {
        assert_says(text, "likely in degrees");
    }

    let truth: Vec<f64> = column(&sandbox.read("true_direction.csv"), "deg")
        .iter()
        .map(|cell| cell.parse().unwrap())
        .collect();
    let rmse = |printed: Printed, name: &str, unit: f64| {
        let misses = printed
            .column(name)
            .into_iter()
            .zip(&truth)
            .map(|(own, truth)| (own * unit - truth + 180.0).rem_euclid(360.0) - 180.0);
        (misses.map(|miss| miss * miss).sum::<f64>() / truth.len() as f64).sqrt()
    };
    // The formula may give either unit, and the state may be in either.
    let declared = "--set=sensor.vane.units.direction_deg=degrees";
    let bare = "--set=sensor.vane.formulas=['d']";
    let in_degrees = "--set=state.degrees=['d'] --set=state.mean=-15 --set=state.covariance=3283 --set=dynamics.noise=0.2955";
    for (flags, unit) in [
        (declared.to_owned(), 1_f64.to_degrees()),
        (format!("{declared} {bare}"), 1_f64.to_degrees()),
        (format!("{in_degrees} {bare}"), 1.0),
    ] {
        assert_near(rmse(run(&sandbox, &flags), "d", unit), 1.5, 0.06);
    }
    assert_says(&sandbox.ok("init vane.csv --out new.toml").out, "an angle in degrees");
    sandbox.ok("tune new.toml --out tuned.toml");
    assert_within(rmse(sandbox.ok("run tuned.toml"), "direction_deg", 1.0), 1.0, 2.0);
}

#[test]
fn rows_in_a_burst_of_outliers_are_flagged_and_the_first_good_fix_ends_it() {
    let sandbox = field("outlier-burst");
    let clean: String = sandbox
        .read("gps.csv")
        .split_inclusive('\n')
        .filter(|line| {
            !line
                .split(',')
                .next()
                .unwrap()
                .parse()
                .is_ok_and(|time: u32| (200..220).contains(&time))
        })
        .collect();
    sandbox.write("clean.csv", clean);
    let (printed, clean) =
        (run(&sandbox, ""), sandbox.ok("run s.toml --set=sensor.gps.log=clean.csv"));
    assert_eq!(printed.flagged("outliers"), Vec::from_iter((200..220).map(f64::from)));
    let smoothed = ["gps", "clean"].map(|log| {
        sandbox.ok(&format!("run s.toml --smooth --every=1 --set=sensor.gps.log={log}.csv"))
    });
    for name in ["x", "y", "vx", "x_var"] {
        for time in [220.0, 221.0, 399.0] {
            assert_near(at_time(&printed, name, time), at_time(&clean, name, time), 1e-6);
        }
        assert_near(at_time(&smoothed[0], name, 219.0), at_time(&smoothed[1], name, 219.0), 1e-6);
    }
}

#[test]
fn a_receivers_zeros_and_declared_marks_are_missing_values() {
    let sandbox = field("null-island");
    let printed = run(&sandbox, "--every=1");
    assert!(printed.column("north").iter().all(|north| north.abs() < 100.0));
    assert!(at_time(&printed, "east_var", 115.0) > 10.0 * at_time(&printed, "east_var", 99.0));
    assert_says(&printed.err, "both 0");

    let marked = sandbox.read("gps.csv").replace(",0,0\n", ",-99.9,NOFIX\n");
    assert_ne!(marked, sandbox.read("gps.csv"));
    sandbox.write("gps.csv", marked);
    assert_eq!(
        run(&sandbox, "--every=1 --set=sensor.gps.missing=[-99.9,'nofix']").out,
        printed.out
    );
}

#[test]
fn a_clock_that_rolls_over_is_refused_until_it_is_declared() {
    let sandbox = field("clock-rollover");
    let values = column(&sandbox.read("a.csv"), "x");
    let cell = |key: &str, tick: u64| match key {
        "'week'" => ((604_740 + tick) % 604_800).to_string(),
        "'day'" => format!(
            "{:02}:{:02}:{:02}",
            [23, 0][tick as usize / 60],
            [59, 0][tick as usize / 60],
            tick % 60
        ),
        _ => ((u64::from(u32::MAX) - 59_500 + 1000 * tick) % (1 << 32)).to_string(),
    };
    for (key, more) in [
        ("'week'", ""),
        ("'day'", "--set=sensor.a.time_format=%T"),
        ("'2^32'", "--set=sensor.a.time_unit=ms"),
    ] {
        let rows =
            values.iter().zip(0..).map(|(value, tick)| format!("{},{value}\n", cell(key, tick)));
        sandbox.write("a.csv", "time,x\n".to_owned() + &rows.collect::<String>());
        let refusal = sandbox.refusal(&format!("run s.toml {more}"));
        assert_says(&refusal, "line 62");
        assert_says(&refusal, &format!("time_wrap = {}", key.replace('\'', "\"")));
        let printed = run(&sandbox, &format!("{more} --set=sensor.a.time_wrap={key}"));
        assert_near(*printed.column("x").last().unwrap(), 95.7, 0.05);
    }
}

#[test]
fn tuning_names_a_far_prior_and_does_not_blame_the_noises() {
    let sandbox = field("tune-far-prior");
    let printed = sandbox.ok("tune s.toml --out tuned.toml");
    assert_says(&(printed.out + &printed.err), "the prior of `x` is 497σ off");
    let model = parse(&sandbox.read("tuned.toml")).model;
    assert_near(model.dynamics().noise.source().at(0.0)[(0, 0)], 0.031, 0.001);
    assert_near(model.sensors()[0].noise.source().at(0.0)[(0, 0)], 3.9, 0.05);
    assert_eq!(run(&sandbox, "").flagged("lost")[0], 0.0);
}

#[test]
fn a_declared_bound_holds_and_gives_its_cost_a_value() {
    let (sandbox, bound) = (field("bounds"), "--set=state.bounds.level.min=0");
    let free = run(&sandbox, "");
    assert_eq!(free.column("level").iter().filter(|&&level| level < 0.0).count(), 38);
    let smoothed = sandbox.ok(&format!("run s.toml --smooth {bound}"));
    for printed in ["", "--costs=local", "--lead=5"]
        .map(|more| run(&sandbox, &format!("{bound} {more}")))
        .iter()
        .chain([&smoothed])
    {
        let (levels, outflows) = (printed.column("level"), printed.column("outflow"));
        assert!(
            levels
                .iter()
                .zip(outflows)
                .all(|(level, outflow)| *level >= 0.0 && (0.0..=level.sqrt()).contains(&outflow))
        );
    }
    assert_eq!(run(&sandbox, bound).column("level")[3..10], free.column("level")[3..10]);
}

#[test]
fn a_known_column_is_a_regressor() {
    let sandbox = field("known-column");
    sandbox.write("s.toml", sandbox.read("s.toml") + "known = ['u']\n");
    let printed = run(&sandbox, "");
    assert_near(*printed.column("gain").last().unwrap(), 2.0, 0.05);
    assert_near(*printed.column("offset").last().unwrap(), 1.0, 0.05);
}

#[test]
fn stable_dynamics_reach_their_stationary_answer_after_a_day() {
    let printed = run(&field("stable-long-gap"), "");
    assert_near(at_time(&printed, "a", 86_401.0), 0.2018, 1e-4);
    assert_near(at_time(&printed, "b_var", 86_401.0), 0.0835, 1e-4);
    assert!(printed.flagged("state-held").is_empty());
}

#[test]
fn velocities_against_true_north_are_turned_into_the_frame() {
    let (sandbox, truth) =
        (field("true-north"), "--set=truth={log='truth.csv',latitude='lat',longitude='lon'}");
    let undeclared = sandbox.ok(&format!("run s.toml {truth}"));
    assert_says(&undeclared.err, "`true_north`");
    assert!(undeclared.rmse("matrix") > 4.0);
    let turned = run(
        &sandbox,
        &format!(
            "{truth} --set=sensor.doppler.columns=['v_east','v_north'] --set=sensor.doppler.true_north=['v_east','v_north']"
        ),
    );
    // With the origin at the start, the two norths are one.
    let at_origin = sandbox.ok(&format!(
        "run s.toml {truth} --set=frame.latitude=62.945025 --set=frame.longitude=13.940663"
    ));
    assert_near(turned.rmse("matrix"), at_origin.rmse("matrix"), 0.01);
    assert!(column(&turned.out, "flags").iter().all(String::is_empty));
}

#[test]
fn a_prior_that_leaves_no_digits_is_named() {
    let sandbox = field("diffuse-prior");
    assert_eq!(run(&sandbox, "").flagged("digits-lost")[0], 1.0);
    let narrower = run(&sandbox, "--set=state.covariance=1e4");
    assert_near(narrower.column("v_var")[1], 2.33e-6, 1e-8);
    assert!(narrower.flagged("digits-lost").is_empty());
}
