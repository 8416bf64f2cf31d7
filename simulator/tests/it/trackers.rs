//! Outside trackers, whose errors are correlated with ours in ways that nobody knows.

use millman_estimation::{
    Cholesky, Fusion, Gaussian, LocalFilter, Reading, Report, chi_square_quantile,
};
use millman_simulator::{EstimateError, Score};
use millman_testing::*;

/// What fusing two estimates as if they were independent would give.
fn naive(a: &Gaussian, b: &Gaussian) -> Gaussian {
    let [ya, yb] = [a, b].map(|belief| Cholesky::semidefinite(&belief.covariance).inverse());
    let covariance = Cholesky::semidefinite(&(ya.clone() + &yb)).inverse();
    Gaussian { mean: &covariance * &(&ya * &a.mean + &(&yb * &b.mean)), covariance }
}

/// The tracker filters the very readings of our sensor `a`, and those of one that we lack. We see
/// well across and it sees well along. It reports twice a second.
#[test]
fn nees_stays_within_its_bound_with_a_tracker_that_shares_our_readings() {
    const RUNS: usize = 1000;
    let edits = [("sensor.b.noise", Some("[0.1, 25]")), ("sensor.c.noise", Some("[25, 0.1]"))];
    let world = parse(&plane(3)).edited(edits).unwrap();
    let (ours, theirs) = (
        parse(&(world.without("sensor.c").unwrap().text + TRACKER)).model,
        world.without("sensor.b").unwrap().model,
    );
    let rules = ["matrix", "diagonal", "scalar", "least-squares", "centralized", "intersection"];
    let (mut joined, mut alone, mut trusting) = (
        vec![[Score::default(), Score::default()]; rules.len()],
        Score::default(),
        Score::default(),
    );

    for seed in 0..RUNS as u64 {
        let mut filters = [(&ours, 0), (&ours, 1), (&theirs, 0), (&theirs, 1)]
            .map(|(model, sensor)| LocalFilter::new(model, sensor));
        let (mut fusion, mut unaided, mut tracker) =
            (Fusion::new(&ours), Fusion::new(&ours), Fusion::new(&theirs));
        for (index, sample) in (1..).zip(samples(&world, 3.4, seed)) {
            for (filter, (model, sensor, read)) in filters.iter_mut().zip([
                (&ours, 0, 0),
                (&ours, 1, 1),
                (&theirs, 0, 0),
                (&theirs, 1, 2),
            ]) {
                let report = filter.absorb(model, sample.readings[read].1.clone(), None).unwrap();
                let fusions = if std::ptr::eq(model, &ours) {
                    vec![&mut fusion, &mut unaided]
                } else {
                    vec![&mut tracker]
                };
                fusions.into_iter().for_each(|fusion| fusion.absorb(model, sensor, &report));
            }
            let track = tracker.guidance().unwrap();
            if index % 5 == 0 {
                fusion.absorb(
                    &ours,
                    2,
                    &Report::of_track(
                        Reading::new(sample.time, track.mean.clone()),
                        track.covariance.clone(),
                    ),
                );
            }
            let miss = |mean, covariance| {
                EstimateError::new(
                    &ours,
                    &[0, 1, 2, 3],
                    mean,
                    covariance,
                    sample.truth.as_ref().unwrap(),
                )
            };
            // Just after a track, and just before the next.
            let Some(phase) = [30, 34].iter().position(|&wanted| wanted == index) else { continue };
            let estimates =
                rules.map(|rule| fusion.estimate(&ours, sample.time, &ask(rule)).unwrap());
            let (own, careless) = (
                unaided.estimate(&ours, sample.time, &ask("matrix")).unwrap(),
                naive(unaided.guidance().unwrap(), track),
            );
            for (scores, estimate) in joined.iter_mut().zip(&estimates) {
                assert!(estimate.caveats.is_empty());
                scores[phase].add(&miss(&estimate.mean, estimate.covariance.as_ref()));
            }
            if phase == 0 {
                alone.add(&miss(&own.mean, own.covariance.as_ref()));
                trusting.add(&miss(&careless.mean, Some(&careless.covariance)));
            }
        }
    }
    let bound = chi_square_quantile(0.999, 4 * RUNS) / (4 * RUNS) as f64;
    for (rule, scores) in rules.iter().zip(&joined) {
        println!(
            "{rule}: NEES {:?}, RMSE {:?}",
            scores.each_ref().map(Score::nees),
            scores[0].rmse()
        );
        scores.iter().for_each(|score| assert_within(score.nees().unwrap(), 0.4, bound));
    }
    println!(
        "bound {bound}; alone, RMSE {:?}; as if independent, NEES {:?}",
        alone.rmse(),
        trusting.nees()
    );
    assert!(trusting.nees().unwrap() > 1.2 * bound && joined[0][0].rmse() < alone.rmse());
}

/// Two sensors cannot outvote each other, so both lies reach the filters, whose variances pass 10²⁰ and lose all their digits.
#[test]
fn when_all_our_sensors_lie_grossly_there_is_still_an_estimate_and_it_never_claims_to_be_exact() {
    let scenario = parse(&(plane(0) + "
        [[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 4\nperiod = 0.2
        [[sensor]]\nname = 'b'\nmodel = 'range'\nat = [-300, 40]\nnoise = 1\nfilter = 'extended'\nperiod = 0.2
        [[sensor]]\nname = 'c'\nmodel = 'tracker'\nnoise = 4\nperiod = 1
        [[fault]]\nkind = 'bias'\nsubject = 'a'\nstart = 9\nend = 21\nsize = 1e2
        [[fault]]\nkind = 'outliers'\nsubject = 'b'\nstart = 9.6\nend = 17\nsize = 1e12\nprobability = 0.2"));
    let requests = ["matrix", "centralized"].map(ask);
    for seed in 0..20 {
        for (sample, rows) in play(&scenario, samples(&scenario, 30.0, seed), &requests) {
            for row in rows {
                let variances = row.estimate.covariance.unwrap().diagonal();
                assert!(variances.iter().all(|&own| own > 0.0), "seed {seed} at {}", sample.time);
            }
        }
    }
}
