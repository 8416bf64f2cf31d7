//! The engine as a program that embeds it would use it.

use std::time::Duration;

use millman_engine::{Engine, Error, Reading, Row, Run, Scenario, Target, Time};
use millman_testing::*;
use proptest::prelude::*;

/// Three gated sensors, one of them a range, so that every node depends on the others' readings.
fn guided(extra: &str) -> Scenario {
    let range = "[[sensor]]\nname = 'c'\nformulas = ['hypot(x + 40, y - 30)', 'vx']\nnoise = 1\n";
    parse(&(plane(2).replace("time = 0\n", "") + range + extra))
        .with("sensor.*.gate", "0.999")
        .unwrap()
}

/// A plausible reading for [`guided`] at so many tenths of a second.
fn reading(sensor: usize, tenths: u32, error: f64, target: &str) -> (usize, Reading) {
    let seconds = f64::from(tenths) / 10.0;
    let (x, y) = (3.0 * seconds + error, seconds - error);
    let mut reading = Reading::new(
        at(seconds),
        if sensor < 2 { [x, y] } else { [(x + 40.0).hypot(y - 30.0), 3.0] },
    );
    reading.target = target.parse().unwrap();
    (sensor, reading)
}

fn offline(scenario: &Scenario, readings: &[(usize, Reading)], rule: &str) -> Vec<Row> {
    let of = |sensor| {
        readings.iter().filter(move |(own, _)| *own == sensor).map(|(_, reading)| reading.clone())
    };
    let (sources, mut rows) =
        ((0..3).map(|sensor| Some(of(sensor).collect::<Vec<_>>())), Vec::new());
    Run::new(scenario, sources).unwrap().filter(&[ask(rule)], &mut rows).unwrap();
    rows
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Questions between the readings make the engine play what it has, and so go back for late ones.
    #[test]
    fn readings_in_any_order_give_the_rows_of_a_run(
        draws in prop::collection::vec((0..3_usize, 0..60_u32, -1.0..1.0_f64, any::<bool>()), 1..300),
        is_named in any::<bool>(),
    ) {
        let scenario = guided(if is_named { "[targets]\nidle = 2" } else { "" });
        let (mut engine, mut readings) = (Engine::new(&scenario), Vec::new());
        for (index, &(sensor, lateness, error, flip)) in (0..).zip(&draws) {
            let target = if is_named { ["x", "y"][usize::from(flip)] } else { "" };
            readings.push(reading(sensor, index + 60 - lateness, error, target));
            engine.absorb_all(readings.last().cloned()).unwrap();
            if index % 7 == 0 {
                engine.targets();
            }
        }
        let expected = offline(&scenario, &readings, "matrix");
        for target in ["", "x", "y"].map(|name| name.parse::<Target>().unwrap()) {
            let own: Vec<_> = expected.iter().filter(|row| row.target == target).cloned().collect();
            prop_assert_eq!(engine.history(&target, Time::MIN..=Time::MAX, &ask("matrix")).unwrap(), own);
        }
        for row in expected.iter().step_by(40) {
            prop_assert_eq!(&engine.estimate_at(&row.target, row.estimate.time, &ask("matrix")).unwrap(), row);
        }
    }
}

#[test]
fn a_reading_that_is_refused_names_its_fault_and_changes_nothing() {
    let mut engine = Engine::new(&parse(&walk(1))).with_window(Duration::from_secs(10));
    engine.absorb("a", Reading::new(at(100.0), [1.0])).unwrap();
    let before = engine.estimate(&ask("matrix")).unwrap();
    for (sensor, seconds, values, says) in [
        ("z", 101.0, &[1.0][..], "no sensor `z`"),
        (
            "a",
            101.0,
            &[1.0, 2.0],
            "sensor `a`: the reading at 101.0 cannot be used, because it has the wrong number",
        ),
        ("a", 101.0, &[f64::NAN], "not finite"),
        ("a", 89.0, &[1.0], "89.0 is before the history window, which starts at 90.0"),
    ] {
        assert_says(
            &engine.absorb(sensor, Reading::new(at(seconds), values)).unwrap_err().to_string(),
            says,
        );
    }
    assert!(matches!(
        engine.absorb_all([(7, Reading::new(at(101.0), [1.0]))]),
        Err(Error::UnknownSensor(_))
    ));
    assert!(matches!(
        engine.estimate_at(&Target::default(), at(89.0), &ask("matrix")),
        Err(Error::TooOld { .. })
    ));
    assert_eq!(engine.estimate(&ask("matrix")).unwrap(), before);
}

#[test]
fn before_any_reading_there_is_the_prior_or_else_no_estimate() {
    let prior = Engine::new(&parse(&walk(1))).estimate(&ask("matrix")).unwrap().estimate;
    assert_eq!((prior.time, prior.covariance.unwrap()[(0, 0)]), (at(0.0), 4.0));
    assert!(matches!(Engine::new(&guided("")).estimate(&ask("matrix")), Err(Error::NotStarted)));
}

#[test]
fn a_lying_sensor_is_isolated_and_an_operators_isolation_outlasts_a_late_reading() {
    let mut engine = Engine::new(&parse(&walk(5)));
    for second in 1..30 {
        let value =
            |sensor| if sensor == 4 && second > 10 { 50.0 } else { f64::from(second).sin() };
        engine
            .absorb_all(
                (0..5).map(|sensor| (sensor, Reading::new(at(second.into()), [value(sensor)]))),
            )
            .unwrap();
    }
    engine.isolate("a").unwrap();
    let isolated = |engine: &mut Engine| {
        engine.estimate(&ask("matrix")).unwrap().isolated().collect::<Vec<_>>()
    };
    assert_eq!(isolated(&mut engine), [0, 4]);
    engine.absorb("b", Reading::new(at(5.5), [0.0])).unwrap();
    assert_eq!(isolated(&mut engine), [0, 4]);
    engine.readmit("a").unwrap();
    assert_eq!(isolated(&mut engine), [4]);
}

#[test]
fn a_note_is_given_once_however_often_its_reading_is_played() {
    let mut engine = Engine::new(&parse(&plane(2)).with("sensor.b.model", "range").unwrap());
    engine.absorb("b", Reading::new(at(0.0), [1.0])).unwrap();
    assert_says(
        &engine.poll_note().unwrap().to_string(),
        "sensor `b`: the sensor's formula or noise is undefined",
    );
    for seconds in [9.0, 8.0, 7.0] {
        engine.absorb("a", Reading::new(at(seconds), [0.0, 0.0])).unwrap();
        assert_eq!(engine.poll_note(), None);
    }
    assert_eq!(engine.losses()[1]["undefined"], 1);
}
