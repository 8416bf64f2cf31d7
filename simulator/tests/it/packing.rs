//! The center packs its older reports, and no answer may show it.

use millman_estimation::{
    LocalFilter, Matrix, Reading, Report,
    kernels::{pack, unpack},
};
use millman_link::Batch;
use millman_scenario::Scenario;
use millman_simulator::builtin;

use millman_testing::*;

/// Bytes per report, once all of the first sensor's have come back the same.
fn round_trip(scenario: &Scenario, alter: impl Fn(usize, &mut Reading)) -> f64 {
    let (model, mut filter) = (&scenario.model, LocalFilter::new(&scenario.model, 0));
    let readings = samples(scenario, 40.0, 1)
        .flat_map(|sample| sample.readings)
        .filter(|(sensor, _)| *sensor == 0);
    let report = |(index, (_, mut reading))| {
        alter(index, &mut reading);
        filter.absorb(model, reading, None).ok()
    };
    let reports: Vec<Report> = readings.enumerate().filter_map(report).collect();
    let previous = |index: usize| index.checked_sub(1).map(|before| &reports[before]);
    let mut bytes = Vec::new();
    reports
        .iter()
        .enumerate()
        .for_each(|(index, report)| pack(model, 0, previous(index), report, &mut bytes));
    let mut rest = &bytes[..];
    for (index, report) in reports.iter().enumerate() {
        assert_eq!(&unpack(model, 0, previous(index), &mut rest), report, "{}", scenario.name);
    }
    assert!(rest.is_empty() && reports.len() > 10);
    bytes.len() as f64 / reports.len() as f64
}

#[test]
fn every_kind_of_report_comes_back_whole() {
    let scenarios = builtin::SCENARIOS.iter().map(|(name, _)| builtin::named(name).unwrap());
    for scenario in scenarios.filter(|scenario| scenario.model.targets().is_none()) {
        round_trip(&scenario, |_, _| {});
    }
    round_trip(&parse(&(plane(1) + "gate = 0.99")), |index, reading| match index % 7 {
        1 => reading.missing = 2,
        2 => reading.variances = Some(Box::new([0.3, 7.0].into())),
        3 => reading.values[0] = 1e6,
        4 => reading.covariance = Some(Matrix::from_rows(&[[2.0, 0.5], [0.5, 1.0]]).into()),
        _ => {}
    });
}

#[test]
fn scans_come_back_whole_with_their_own_noises_and_when_empty() {
    round_trip(&parse(&clutter(1, 2)), |index, reading| {
        let mut detections = reading.detections()[..index % 3].to_vec();
        detections
            .iter_mut()
            .skip(1)
            .for_each(|own| own.covariance = Some(Matrix::identity(2).into()));
        *reading = Reading::of_scan(reading.time, detections);
    });
}

#[test]
fn a_linear_nodes_report_takes_little_more_than_its_reading() {
    assert_within(round_trip(&parse(&plane(1)), |_, _| {}), 16.0, 25.0);
}

#[test]
fn a_late_node_is_fused_with_packed_reports_as_if_it_had_been_on_time() {
    let scenario = parse(&plane(2));
    let (all, request): (Vec<_>, _) = (samples(&scenario, 900.0, 1).collect(), [ask("matrix")]);
    let mut bench = Bench::with_window(&scenario.model, 2000);
    for sensor in [1, 0] {
        let own = reports(
            &scenario.model,
            sensor,
            all.iter().map(|sample| sample.readings[sensor].1.clone()),
        );
        own.chunks(500).for_each(|chunk| bench.send(sensor, batch(chunk)));
        bench.send(sensor, Batch { finished: true, ..Batch::default() });
    }
    for (sample, answers) in play(&scenario, all.into_iter(), &request).step_by(211) {
        assert_eq!(bench.answer(sample.time, "matrix").estimate, answers[0].estimate);
    }
}

#[test]
fn stepping_through_the_past_replays_each_report_once() {
    let scenario = parse(&plane(1));
    let all: Vec<_> = samples(&scenario, 300.0, 1).collect();
    let mut bench = Bench::new(&scenario.model);
    let own = reports(&scenario.model, 0, all.iter().map(|sample| sample.readings[0].1.clone()));
    own.chunks(500).for_each(|chunk| bench.send(0, batch(chunk)));
    bench.answer(at(300.0), "matrix");
    let (before, request) = (bench.center.load().replayed, [ask("matrix")]);
    for (sample, answers) in play(&scenario, all.into_iter(), &request).step_by(3) {
        assert_eq!(bench.answer(sample.time, "matrix").estimate, answers[0].estimate);
    }
    assert!(bench.center.load().replayed - before <= 3000);
}
