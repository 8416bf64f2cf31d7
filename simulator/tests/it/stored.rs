//! Storing a fusion as a crash would, for the tests of each kind of model.

use millman_estimation::{Fusion, Model, Report, Request, Time};

/// Checks that a fusion which is stored and read back before each report ends as one that never is.
#[track_caller]
pub fn assert_storage_changes_no_bit(
    model: &Model,
    reports: impl Iterator<Item = (usize, Report)>,
    time: Time,
    request: &Request,
) {
    let (mut kept, mut stored) = (Fusion::new(model), Fusion::new(model));
    for (sensor, report) in reports {
        report.check(model, sensor).unwrap();
        stored = serde_json::from_str(&serde_json::to_string(&stored).unwrap()).unwrap();
        [&mut kept, &mut stored]
            .into_iter()
            .for_each(|fusion| fusion.absorb(model, sensor, &report));
    }
    assert_eq!(
        kept.estimate(model, time, request).unwrap(),
        stored.estimate(model, time, request).unwrap()
    );
    assert_eq!(kept.tallies(), stored.tallies());
}
