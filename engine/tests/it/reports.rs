//! What a center makes of reports that are bad, or that come twice.

use std::sync::Arc;

use millman_engine::center::{Outgoing, Refusal};
use millman_estimation::{Matrix, Reading};
use millman_testing::*;

#[test]
fn a_report_with_an_unset_or_zero_covariance_is_refused_and_harms_nobody() {
    let model = parse(&walk(2)).model;
    for (covariance, cause) in [(None, "unset"), (Some(Matrix::zeros(1, 1)), "all zero")] {
        let [mut bad, good] =
            [0, 1].map(|sensor| reports(&model, sensor, [Reading::new(at(1.0), [2.0])]));
        Arc::make_mut(&mut bad[0].report).covariance = covariance;
        let mut bench = Bench::new(&model);
        bench.send(0, batch(&bad));
        bench.send(1, batch(&good));
        let mut closed = std::iter::from_fn(|| bench.center.poll_outgoing())
            .filter(|(_, outgoing)| matches!(outgoing, Outgoing::Close(_)));
        assert!(
            matches!(closed.next(), Some((session, Outgoing::Close(Refusal::Malformed(why)))) if session.sensor() == 0 && why.contains(cause))
        );
        assert_eq!(closed.count(), 0);
        assert!((bench.answer(at(1.0), "matrix").estimate.mean[0] - 2.0 * 4.1 / 5.1).abs() < 1e-6);
    }
}

#[test]
fn a_report_counts_once_and_a_second_one_at_a_queried_time_counts_too() {
    let model = parse(&walk(1)).model;
    let (mut bench, sent) = (
        Bench::new(&model),
        reports(&model, 0, [1.0, 3.0].map(|value| Reading::new(at(10.0), [value]))),
    );
    (0..100).for_each(|_| bench.send(0, batch(&sent[..1])));
    let first = bench.answer(at(10.0), "matrix");
    bench.send(0, batch(&sent[1..]));
    let second = bench.answer(at(10.0), "matrix");
    assert!(
        (variance(&first.estimate) - 1.0 / 1.2).abs() < 1e-12
            && (variance(&second.estimate) - 1.0 / 2.2).abs() < 1e-12
    );
    assert!(!first.settled && second.revision > first.revision);
}
