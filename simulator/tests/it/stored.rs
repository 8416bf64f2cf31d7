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
    let tracks = kept.tracks(model, time);
    assert!(
        tracks == stored.tracks(model, time) && tracks.is_empty() == model.tracking().is_none()
    );
    for name in tracks
        .into_iter()
        .map(|track| track.name)
        .chain(model.tracking().is_none().then(Default::default))
    {
        let [kept, stored] =
            [&kept, &stored].map(|fusion| fusion.estimate_of(model, &name, time, request).unwrap());
        assert_eq!(kept, stored);
    }
    assert_eq!(kept.tallies(), stored.tallies());
}
