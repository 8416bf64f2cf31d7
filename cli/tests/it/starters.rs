//! Files as people have them, from `init` through `tune` and `check` to an answer, with no editing.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

/// Nearly normal draws with a variance of 1.
fn noise(seed: u64) -> impl FnMut() -> f64 {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    move || (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0
}

/// What `init`, `tune` and `check` print, and the run.
fn workflow(sandbox: &Sandbox, logs: &str) -> ([String; 3], Printed) {
    let lines = [&format!("init {logs}"), "tune scenario.toml", "check scenario.tuned.toml"];
    let words = lines.map(|line| sandbox.ok(line).out);
    println!("{}", words.concat());
    assert!(!words[2].contains("millman tune"), "{}", words[2]);
    let run = sandbox.ok("run scenario.tuned.toml --flags");
    assert!(
        column(&run.out, "flags").iter().filter(|flags| !flags.is_empty()).count() < 3,
        "{}",
        run.err
    );
    (words, run)
}

/// The RMSE and the NEES of one state, given its truth at each row.
fn score(run: &Printed, state: &str, truth: impl Fn(usize, f64) -> f64) -> (f64, f64) {
    let [times, means, variances] =
        ["time", state, &format!("{state}_var")].map(|name| run.column(name));
    let squares = (0..times.len()).map(|row| (means[row] - truth(row, times[row])).powi(2));
    let mean = |sum: f64| sum / times.len() as f64;
    (
        mean(squares.clone().sum()).sqrt(),
        mean(squares.zip(variances).map(|(square, variance)| square / variance).sum()),
    )
}

fn room(seconds: f64) -> f64 {
    21.0 + 1.5 * (seconds / 900.0).sin() + 0.3 * (seconds / 170.0).cos()
}

/// Each with its offset, its noise and the step that it rounds to.
const THERMOMETERS: [(&str, f64, f64, f64); 3] =
    [("dht22", 0.6, 0.08, 0.1), ("ds18b20", 0.0, 0.02, 0.0625), ("bme280", -0.4, 0.02, 0.01)];

/// Each one's readings, ten seconds apart.
fn temperatures() -> [Vec<String>; 3] {
    let mut noise = noise(1);
    THERMOMETERS.map(|(_, offset, deviation, step)| {
        let read = |tick: i32| {
            ((room(10.0 * f64::from(tick)) + offset + deviation * noise()) / step).round() * step
        };
        (0..400).map(read).map(|value| format!("{value:.4}")).collect()
    })
}

fn thermometer_logs() -> Sandbox {
    let sandbox = Sandbox::new();
    for (((name, ..), values), column) in
        THERMOMETERS.iter().zip(temperatures()).zip(["temperature", "temp_c", "temperature"])
    {
        let rows = values
            .iter()
            .enumerate()
            .map(|(tick, value)| format!("{},{value},{}\n", 10 * tick, 100 - tick / 50));
        sandbox.write(
            &format!("{name}.csv"),
            format!("time,{column},battery\n{}", String::from_iter(rows)),
        );
    }
    sandbox
}

#[test]
fn three_thermometers_that_differ_give_an_honest_temperature() {
    let (apart, together, values) = (thermometer_logs(), Sandbox::new(), temperatures());
    let rows = (0..400).map(|tick| {
        format!("{},{},{},{}\n", 10 * tick, values[0][tick], values[1][tick], values[2][tick])
    });
    together.write("all.csv", "time,dht22,ds18b20,bme280\n".to_owned() + &String::from_iter(rows));
    for (sandbox, logs, state) in
        [(apart, "dht22.csv ds18b20.csv bme280.csv", "temperature"), (together, "all.csv", "value")]
    {
        let ([_, tuned, _], run) = workflow(&sandbox, logs);
        let finding = tuned.lines().find(|line| line.starts_with("`dht22` reads")).expect(&tuned);
        assert!(finding.ends_with("higher than the others"), "{finding}");
        assert_within(finding.split(' ').nth(2).unwrap().parse().unwrap(), 0.78, 0.82);
        let (rmse, nees) = score(&run, state, |_, time| room(time));
        // Nothing tells which of the three is right, so the answer is about as vague as they differ.
        assert!(rmse < 0.1 && nees < 1.0, "{rmse} and {nees}");
        assert_within(run.column(&format!("{state}_var"))[200].sqrt(), 0.25, 0.8);
    }
}

#[test]
fn check_names_a_steady_disagreement_and_noises_that_only_cover_it_up() {
    let sandbox = thermometer_logs();
    sandbox.ok("init dht22.csv ds18b20.csv bme280.csv");
    let printed = sandbox.ok("tune scenario.toml --noises-only");
    assert_says(&printed.err, "fitting noises");
    assert_says(&printed.out, "so no noise explains it");
    let words = sandbox.ok("check scenario.tuned.toml").out;
    for phrase in [
        "`dht22` does not fit",
        "above the estimate",
        "absurdly large",
        "`dht22` reads 0.",
        "Try `millman tune`",
    ] {
        assert_says(&words, phrase);
    }
}

#[test]
fn check_finds_a_lag_and_does_not_advise_tuning_where_that_cannot_help() {
    let sandbox = Sandbox::with(&plane(2));
    sandbox.ok("simulate s.toml --set sensor.b.lag=1.2 --duration 100 --out logs");
    let words = sandbox.ok("check logs/scenario.toml --set sensor.b.lag=0").out;
    assert!(
        words.contains("`b` is 1.")
            && words.contains(" s behind `a`")
            && words.contains("Try `millman tune`"),
        "{words}"
    );

    // With no second sensor, an error that wanders is seen, but cannot be told from the motion.
    let sandbox = Sandbox::with(&plane(1));
    sandbox.ok("simulate s.toml --set sensor.a.offset={variance=9,time_constant=0.5} --set dynamics.noise=0 --duration 100 --out logs");
    sandbox.ok("tune logs/scenario.toml --set sensor.a.offset=0 --out tuned.toml");
    let words = sandbox.ok("check tuned.toml").out;
    assert!(
        words.contains("are correlated by")
            && words.contains("Tuning cannot mend")
            && !words.contains("millman tune"),
        "{words}"
    );
}

#[test]
fn tune_refuses_sensors_that_read_different_things() {
    let (sandbox, mut noise) = (Sandbox::with(&walk(2)), noise(2));
    for (name, period) in [("a", 7.0), ("b", 3.0)] {
        let rows = (1..500).map(|tick| {
            format!(
                "{},{}\n",
                f64::from(tick) / 10.0,
                50.0 * (f64::from(tick) / 10.0 / period).sin() + 0.01 * noise()
            )
        });
        sandbox.write(name, String::from_iter(rows));
    }
    let logs = "--set sensor.a.log=a --set sensor.b.log=b --set sensor.*.offset.variance=1e-6";
    assert_says(
        &sandbox.refusal(&format!("tune s.toml {logs} --out tuned.toml")),
        "read the same thing",
    );
    assert!(!sandbox.path("tuned.toml").exists());
}

#[test]
fn two_phones_give_one_track_by_their_own_accuracies() {
    let (sandbox, mut noise) = (Sandbox::new(), noise(3));
    let place = |time: f64| (60.0 * (time / 50.0).sin(), 1.2 * time);
    // Metres in a degree of latitude and of longitude here.
    let (origin, degree) = ((59.33, 18.07), (111_401.0, 56_924.0));
    for (name, header, phase) in [
        ("pixel", "time,lat,lon,elevation,accuracy,bearing,speed,satellites,provider", 0.0),
        (
            "iphone",
            "timestamp,latitude,longitude,elevation,horizontalAccuracy,course,speed,numSats,fix",
            0.4,
        ),
    ] {
        let (mut text, mut drift) = (format!("{header}\n"), [0.0; 2]);
        for tick in 0..400 {
            let (time, accuracy) =
                (f64::from(tick) + phase, if tick % 100 < 80 { 2.0 } else { 12.0 });
            drift = drift.map(|own| 0.95 * own + 0.8 * noise());
            let (east, north) = (
                place(time).0 + drift[0] + accuracy * noise(),
                place(time).1 + drift[1] + accuracy * noise(),
            );
            let (latitude, longitude) = (origin.0 + north / degree.0, origin.1 + east / degree.1);
            text += &format!(
                "{time},{latitude:.8},{longitude:.8},{:.1},{accuracy},{:.0},{:.2},{},gps\n",
                30.0 + 3.0 * noise(),
                45.0 + 9.0 * noise(),
                1.5 + 0.1 * noise(),
                9 + tick % 3
            );
        }
        sandbox.write(&format!("{name}.csv"), text);
    }
    let ([started, tuned, _], run) = workflow(&sandbox, "pixel.csv iphone.csv");
    assert!(!tuned.contains("behind"), "{tuned}");
    ["`satellites` is left out", "`numSats` is left out", "`lat` ± `accuracy`"]
        .iter()
        .for_each(|phrase| assert_says(&started, phrase));
    assert_eq!(
        parse(&sandbox.read("scenario.toml")).model.state().names[..3],
        ["north", "east", "elevation"]
    );
    let (latitudes, norths) = (run.column("latitude"), run.column("north"));
    let (rmse, nees) = score(&run, "north", |row, time| {
        place(time).1 + norths[row] - (latitudes[row] - origin.0) * degree.0
    });
    assert!(rmse < 2.5, "{rmse}");
    assert_within(nees, 0.4, 2.0);
}

#[test]
fn eight_forklifts_in_one_log_are_eight_targets() {
    let place = |truck: f64, time: f64| {
        (12.0 * truck + 8.0 * (time / 9.0 + truck).sin(), 40.0 * (time / 40.0 + 2.0 * truck).cos())
    };
    for (header, name) in [("forklift", "FL-"), ("id", ""), ("kst", "")] {
        let (sandbox, mut noise, mut text) =
            (Sandbox::new(), noise(4), format!("time,{header},x,y,battery\n"));
        for (time, truck) in (0..120).flat_map(|time| (1..=8).map(move |truck| (time, truck))) {
            let time =
                f64::from(time) + if header == "kst" { 0.125 * f64::from(truck) } else { 0.0 };
            let (x, y) = place(truck.into(), time);
            text += &format!(
                "{time},{name}{truck},{:.2},{:.2},{}\n",
                x + 0.3 * noise(),
                y + 0.3 * noise(),
                90 - truck
            );
        }
        sandbox.write("trucks.csv", text);
        let ([started, ..], run) = workflow(&sandbox, "trucks.csv");
        assert_says(&started, &format!("several targets, named in `{header}`"));
        let trucks = column(&run.out, "target");
        let (rmse, nees) = score(&run, "x", |row, time| {
            place(trucks[row].trim_start_matches(name).parse().unwrap(), time).0
        });
        assert!(rmse < 0.3 && trucks.len() == 960, "{rmse}");
        assert_within(nees, 0.7, 1.4);

        sandbox.write("s.toml", plane(1) + "log = 'trucks.csv'\ncolumns = ['x', 'y']\n");
        assert_says(&sandbox.ok("check s.toml").out, "fused as if they were one");
        assert_says(&sandbox.refusal("tune s.toml"), "[targets]");
    }
}

#[test]
fn check_blames_gross_outliers_on_the_missing_gate() {
    let sandbox = Sandbox::with(
        &(walk(2) + &fault("outliers", "a", (1.0, 100.0), "probability = 0.03\nsize = 500")),
    );
    sandbox.ok("simulate s.toml --duration 100 --out logs");
    let words = sandbox.ok("check logs/scenario.toml").out;
    assert!(
        words.contains("`a` fits its declared noise, but has outliers")
            && !words.contains("does not fit"),
        "{words}"
    );
}

#[test]
fn a_truth_replaces_what_an_earlier_tuning_guessed_and_stays_out_of_the_scenario() {
    let sandbox = Sandbox::with(&walk(2));
    sandbox.ok("simulate s.toml --set sensor.b.offset=2 --duration 30 --out logs");
    sandbox.write(
        "own.toml",
        parse(&walk(2))
            .edited([("sensor.a.log", Some("logs/a.csv")), ("sensor.b.log", Some("logs/b.csv"))])
            .unwrap()
            .text,
    );
    sandbox.ok("tune own.toml --out once.toml");
    sandbox.ok("tune once.toml --truth logs/truth.csv --out twice.toml");
    let [once, twice] = ["once.toml", "twice.toml"].map(|name| parse(&sandbox.read(name)));
    assert!(
        once.model.error_states().len() == 2
            && twice.model.error_states().is_empty()
            && twice.truth.is_none()
    );
    assert_within(twice.model.sensors()[1].errors.values().next().unwrap().mean[0], 1.8, 2.2);
}
