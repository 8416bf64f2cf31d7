//! Nodes and centers have a quicker way to read and write batches than the generated one.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use millman_estimation::{Matrix, Reading};
use millman_link::{Batch, Uplink};
use millman_proto::{v1, wire};
use prost::Message;

use millman_testing::*;

#[test]
fn either_way_reads_what_the_other_writes() {
    // Reports with and without an update, a target's name, a missing value and variances take turns.
    let readings = (0..40).map(|index: u32| {
        let mut reading = Reading::new(at(index.into()), [f64::from(index % 5 == 4) * 1e6, 1.0]);
        reading.target = ["a", "long name"][index as usize % 2].parse().unwrap();
        reading.missing = 2 * u64::from(index.is_multiple_of(3));
        reading.variances = index.is_multiple_of(7).then(|| Box::new([2.0, 3.0].into()));
        reading.covariance =
            (index % 7 == 1).then(|| Matrix::from_rows(&[[2.0, 0.5], [0.5, 1.0]]).into());
        reading.with_known([index.into()])
    });
    let model = parse(&(plane(1) + "gate = 0.99\nknown = ['k']\n[targets]")).model;
    let sent = Batch {
        progress: Some(at(50.0)),
        wants_guidance: "a".parse().ok(),
        skipped: 3,
        ..batch(&reports(&model, 0, readings))
    };
    let decoded = Batch::try_from(&v1::Batch::from(&sent)).unwrap();
    assert!(
        decoded
            .reports
            .iter()
            .zip(&sent.reports)
            .all(|(ours, theirs)| ours.report == theirs.report)
    );
    assert!(sent.reports.iter().any(|sent| sent.report.update.is_none()));

    for uplink in
        [Uplink::Hello(hello(&model, 0, 7)), Uplink::Batch(sent), Uplink::Batch(Batch::default())]
    {
        let generated = v1::ReportRequest::from(&uplink);
        assert_eq!(
            v1::ReportRequest::decode(&wire::Request::from(&uplink).encode_to_vec()[..]).unwrap(),
            generated
        );
        let read = Uplink::try_from(wire::Request::decode(&generated.encode_to_vec()[..]).unwrap())
            .unwrap();
        assert_eq!(format!("{read:?}"), format!("{uplink:?}"));
    }
}
