//! A run's shortcuts, each beside the long way.

use std::{num::NonZero, time::Duration};

use millman_engine::{
    Error, Note, Probe, Reading, Row, Run, Scenario, Sink,
    scenario::{InMemory, Numbers},
};
use millman_testing::*;

/// Everything that a run gives.
#[derive(Default)]
struct Kept {
    rows: Vec<Row>,
    probes: Vec<Row>,
    notes: Vec<String>,
}

impl Sink for Kept {
    type Error = Error;

    fn row(&mut self, _: usize, row: Row) -> Result<(), Error> {
        self.rows.push(row);
        Ok(())
    }

    fn probe(&mut self, _: usize, row: Row) -> Result<(), Error> {
        self.probes.push(row);
        Ok(())
    }

    fn note(&mut self, note: Note) {
        self.notes.push(note.to_string());
    }
}

/// Readings of [`plane`] ten times a second. Every 37th is wild, and the target jumps half way.
fn readings(sensor: usize, count: u32, targets: &[&str]) -> Vec<Reading> {
    let reading = |tenths: u32, (place, target): (u32, &&str)| {
        let (seconds, error) =
            (f64::from(tenths) / 10.0, f64::from(tenths * (7 + sensor as u32) + place).sin());
        let wild = if tenths % 37 == 36 { 40.0 } else { 0.0 };
        let jump = if tenths > count / 2 { 300.0 } else { 0.0 };
        let mut own =
            Reading::new(at(seconds), [3.0 * seconds + error + wild, seconds - error + jump]);
        own.target = target.parse().unwrap();
        own
    };
    (0..count).flat_map(|tenths| (0..).zip(targets).map(move |own| reading(tenths, own))).collect()
}

fn run(scenario: &Scenario, count: u32, targets: &[&str]) -> Run {
    let sensors = 0..scenario.model.sensors().len();
    Run::new(scenario, sensors.map(|sensor| Some(readings(sensor, count, targets)))).unwrap()
}

#[test]
fn threads_change_no_row_and_no_note() {
    let scenario = parse(&crowd(2, 1)).with("sensor.*.gate", "0.999").unwrap();
    let [one, three] = [1, 3].map(|threads| {
        let (run, mut kept) = (run(&scenario, 600, &["p", "q", "r", "s", "t"]), Kept::default());
        let requests = [ask("matrix"), ask("local:a")];
        run.on_threads(NonZero::new(threads).unwrap()).filter(&requests, &mut kept).unwrap();
        kept.notes.sort();
        kept
    });
    assert_eq!(one.rows.len(), 2 * 5 * 600);
    assert!(one.rows == three.rows);
    assert_eq!(one.notes, three.notes);
}

#[test]
fn leaving_out_the_local_filters_changes_no_row() {
    let gated = |sensors| parse(&plane(sensors)).with("sensor.*.gate", "0.999").unwrap();
    for (scenario, rule) in [
        (parse(&plane(1)), "matrix"),
        (parse(&plane(1)), "centralized"),
        (gated(1), "centralized"),
        (gated(1), "matrix"),
        (parse(&(plane(3) + "[estimator]\nisolation = false")), "centralized"),
    ] {
        let (run, mut short, mut long) = (run(&scenario, 400, &[""]), Vec::new(), Vec::new());
        run.filter_and_compare(&[ask(rule)], [], &mut short).unwrap();
        run.filter_and_probe(&[ask(rule)], [], &mut long).unwrap();
        assert_eq!(long.len(), 400);
        assert!(short == long, "{rule}, of {} sensors", scenario.model.sensors().len());
    }
}

/// The first sensor's [`readings`] as a table in memory, in which every 50th time comes twice.
fn run_of_table(scenario: &Scenario) -> Run {
    let own = readings(0, 400, &[""]);
    let time = |row: usize| own[row - usize::from(row % 50 == 49)].time.seconds_since(at(0.0));
    let values = |component: usize| Vec::from_iter(own.iter().map(|own| own.values[component]));
    let columns = vec![Vec::from_iter((0..own.len()).map(time)), values(0), values(1)];
    let numbers = Numbers::new("time,x,y".into(), columns).unwrap();
    let logs = scenario.logs_or(|sensor| (sensor == 0).then(|| InMemory::Numbers(numbers.clone())));
    Run::new(scenario, logs.unwrap()).unwrap()
}

#[test]
fn filtering_an_only_source_in_place_changes_no_row_probe_or_note() {
    let with = |key, value| parse(&plane(1)).with(key, value).unwrap();
    let turning =
        "state = { names = ['x', 'heading'], angles = ['heading'], mean = 0, covariance = 1e4 }
        dynamics = { kind = 'continuous', formulas = ['3 + cos(heading)', '1'], noise = 0.1 }
        sensor = [{ name = 'a', formulas = ['x', 'heading'], noise = 1 }]";
    let scenarios = [
        parse(&plane(1)),
        with("sensor.*.gate", "0.999"),
        with("sensor.*.lag", "0.03"),
        with("state.time", "7"),
        parse(&(plane(1) + "[[cost]]\nname = 'speed'\nformula = 'hypot(vx, vy)'")),
        parse(&(plane(2) + "[estimator]\nisolation = false")),
        parse(turning),
    ];
    let probes = || {
        let probe = |seconds| Probe { time: at(seconds), target: None, request: None, tag: 0 };
        [8.0, 8.05, 9.8, 20.1, 20.1, 33.333].map(probe)
    };
    for (case, scenario) in scenarios.iter().enumerate() {
        let mut request = ask("centralized");
        request.costs = scenario.costs.clone();
        for every in [None, Some(100), Some(750)] {
            let mut run = run_of_table(scenario);
            if let Some(millis) = every {
                run = run.every(Duration::from_millis(millis)).unwrap();
            }
            let (mut short, mut long, requests) =
                (Kept::default(), Kept::default(), [request.clone()]);
            run.filter_and_compare(&requests, probes(), &mut short).unwrap();
            run.filter_and_probe(&requests, probes(), &mut long).unwrap();
            assert!(long.rows.len() > 40 && long.probes.len() == 6, "case {case}");
            assert!(long.rows.iter().any(|row| !row.estimate.caveats.is_empty()), "case {case}");
            assert!(
                short.rows == long.rows && short.probes == long.probes,
                "case {case}, every {every:?}"
            );
            assert_eq!(short.notes, long.notes, "case {case}");
        }
    }
}

#[test]
fn every_rule_gives_a_lone_sensors_own_estimate() {
    let (run, mut own) = (run(&parse(&plane(1)), 100, &[""]), Vec::new());
    run.filter(&[ask("local:a")], &mut own).unwrap();
    for rule in ["matrix", "diagonal", "scalar", "intersection"] {
        let mut rows = Vec::new();
        run.filter_and_compare(&[ask(rule)], [], &mut rows).unwrap();
        assert_eq!(rows.len(), own.len());
        for (row, own) in rows.iter().zip(&own) {
            let miss =
                (&row.estimate.mean - &own.estimate.mean).iter().map(|x| x.abs()).sum::<f64>();
            assert!(miss < 1e-9, "{rule} is off by {miss} at {}", row.estimate.time);
            assert_within(
                variance(&row.estimate) / variance(&own.estimate),
                1.0 - 1e-9,
                1.0 + 1e-9,
            );
        }
    }
}
