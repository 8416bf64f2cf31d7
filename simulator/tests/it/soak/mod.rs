//! Seeded schedules of faults on the production state machines, in virtual time.

mod run;
mod schedule;
mod tracks;

use millman_estimation::Matrix;
use millman_simulator::{Bug, Score};
use millman_testing::{guarantees::*, *};
use rayon::prelude::*;

use self::{
    run::{Tally, run},
    schedule::Schedule,
};

#[test]
fn the_guarantees_hold() {
    let (first, count) = (setting("SEED", 0), setting("SCHEDULES", 500));
    let guarded = |seed| {
        let draw = match seed % 10 {
            8 => Schedule::with_modes,
            9 => Schedule::with_tracks,
            _ => Schedule::wide,
        };
        std::panic::catch_unwind(|| run(draw, seed, None)).unwrap_or(Err("it panicked".into()))
    };
    let outcome = |seed| match guarded(seed) {
        Ok(tally) => (tally, Vec::new()),
        Err(why) => {
            // A long soak can be stopped at the first.
            println!("seed {seed}: {why:.1000}");
            (Tally::default(), vec![format!("seed {seed}")])
        }
    };
    let (total, mut violations) = (first..first + count)
        .into_par_iter()
        .map(outcome)
        .reduce(Default::default, |a, b| (a.0.merge(b.0), [a.1, b.1].concat()));
    // One schedule that is replayed may have nothing to score.
    violations.extend(
        check_exact(&total.score, 20.0).err().filter(|_| count > 1 || total.score.count > 0),
    );
    for (heading, counts) in
        [("Schedules with", &total.traits), ("Schedules checked for", &total.checks)]
    {
        println!("{heading}:");
        counts.iter().for_each(|(name, count)| println!("{count:>9}  {name}"));
    }
    let [exact, nonlinear] =
        [&total.score, &total.nonlinear_score].map(|score| score.nees().unwrap_or(f64::NAN));
    println!(
        "{count} schedules, {} acknowledged reports, {} answers checked, NEES {exact:.4} where exact and {nonlinear:.4} where nonlinear, {} violations",
        total.acknowledged,
        total.answers,
        violations.len()
    );
    assert!(violations.is_empty(), "{:#?}", &violations[..violations.len().min(30)]);
}

#[test]
fn the_checkers_catch_planted_bugs() {
    for (bug, complaint) in [
        (Bug::EarlyAcknowledgement, "acknowledged reports"),
        (Bug::EarlyAcknowledgement, "but the center took"),
        (Bug::WaitingForAll, "though a node is sound"),
        (Bug::MissedMessages, "the replicas have taken different reports"),
        (Bug::RoundedReadings, "a centralized estimate"),
        (Bug::ShiftedReadings, "standard deviations from the truth"),
    ] {
        let is_caught = |&seed: &u64| {
            run(Schedule::wide, seed, Some(bug)).is_err_and(|why| why.contains(complaint))
        };
        println!(
            "{bug:?} is caught as “{complaint}” by seed {}",
            (0..1000).find(is_caught).expect(complaint)
        );
    }
}

#[test]
fn the_checker_of_tracks_catches_a_planted_bug() {
    let is_caught = |seed| {
        run(Schedule::with_tracks, seed, Some(Bug::RoundedReadings))
            .is_err_and(|why| why.contains("the tracks"))
    };
    assert!((0..20).any(is_caught));
}

/// Such a node comes back with a disk that is behind the center, as one from a backup is.
#[test]
fn a_node_that_sends_before_its_commit_still_has_each_reading_taken_once() {
    let outcomes =
        (0..300).into_par_iter().map(|seed| run(Schedule::plain, seed, Some(Bug::EarlySending)));
    let violations: Vec<_> = outcomes
        .filter_map(Result::err)
        .filter(|why| why.contains("but the center took"))
        .collect();
    assert_eq!(violations, [""; 0]);
}

#[test]
fn a_node_that_dies_before_its_first_commit_loses_nothing() {
    // The first dies as it writes, and the second while it waits for a center that is down.
    for seed in [3136, 2021] {
        assert_eq!(
            run(Schedule::plain, seed, None)
                .map(|tally| tally.checks["default rule equal to the offline run"]),
            Ok(1)
        );
    }
}

#[test]
fn a_node_that_starts_over_while_cut_off_does_not_repeat_its_last_report() {
    assert_eq!(run(Schedule::plain, 5469, None).map(drop), Ok(()));
}

#[test]
fn wild_readings_beside_a_nonlinear_sensor_still_leave_an_answer() {
    assert_eq!(run(Schedule::wide, 56_331, None).map(drop), Ok(()));
}

#[test]
fn wild_readings_leave_the_modes_a_covariance() {
    for seed in [13_128, 62_708] {
        assert_eq!(run(Schedule::with_modes, seed, None).map(drop), Ok(()));
    }
}

#[test]
fn a_restored_node_loses_nothing_to_a_center_whose_disk_is_full() {
    assert_eq!(run(Schedule::wide, 78_739, None).map(drop), Ok(()));
}

#[test]
fn a_seed_replays_its_run() {
    let [first, second] = [7, 7].map(|seed| {
        run(Schedule::wide, seed, None)
            .map(|tally| (tally.acknowledged, tally.answers, tally.score.rmse()))
    });
    assert_eq!(first, second);
}

#[test]
fn the_auditor_notices_a_settled_estimate_that_changes_and_one_that_is_not_finite() {
    let seen = |mean| Seen { time: at(1.0), mean: [mean].into(), covariance: Matrix::identity(1) };
    let mut auditor = Auditor::default();
    assert_eq!(
        (auditor.observe(seen(1.0), false), auditor.observe(seen(2.0), true)),
        (Ok(()), Ok(()))
    );
    for (mean, settled) in [(2.5, true), (2.0, false)] {
        assert_says(&auditor.observe(seen(mean), settled).unwrap_err(), "changed");
    }
    assert_says(&auditor.observe(seen(f64::NAN), false).unwrap_err(), "not finite");
}

#[test]
fn the_auditor_notices_estimates_of_other_readings_than_the_offline_runs() {
    let scenario = parse(&line(&[0.5, 1.0]));
    let (mut samples, mut auditor) =
        (samples(&scenario, 5.0, 1).collect::<Vec<_>>(), Auditor::default());
    for (_, mut answers) in play(&scenario, samples.iter().cloned(), &[ask("matrix")]) {
        auditor.observe(answers.remove(0).estimate.into(), true).unwrap();
    }
    assert_eq!(auditor.check_offline(&scenario, &samples), Ok(()));
    samples[3].readings[0].1.values[0] += 1e-9;
    assert_says(&auditor.check_offline(&scenario, &samples).unwrap_err(), "is not the offline");
}

#[test]
fn exactness_is_not_granted_on_no_data_or_on_too_small_a_covariance() {
    assert_says(&check_exact(&Score::default(), 1.0).unwrap_err(), "no settled estimate");
    let truth = parse(&line(&[0.1]));
    for (noise, is_exact) in [("1", true), ("0.1", false)] {
        let (filter, mut auditor) =
            (truth.with("sensor.1.noise", noise).unwrap(), Auditor::default());
        let samples: Vec<_> = samples(&truth, 500.0, 1).collect();
        for (_, mut answers) in play(&filter, samples.iter().cloned(), &[ask("matrix")]) {
            auditor.observe(answers.remove(0).estimate.into(), true).unwrap();
        }
        assert_eq!(check_exact(&auditor.score(&truth, &samples), 20.0).is_ok(), is_exact);
    }
}
