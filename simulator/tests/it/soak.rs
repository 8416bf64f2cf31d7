//! Seeded schedules of faults on the production state machines, in virtual time.

use std::{collections::BTreeSet, time::Duration};

use millman_engine::center::{Loss, Moment};
use millman_estimation::Matrix;
use millman_scenario::{FaultKind, Scenario};
use millman_simulator::{Bug, Cluster, Conditions, Score, Trace};
use millman_testing::{guarantees::*, *};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

const SECONDS: f64 = 30.0;

struct Schedule {
    scenario: Scenario,
    conditions: Conditions,
    /// Whether nothing in it allows a report to be dropped.
    lossless: bool,
}

fn schedule(random: &mut ChaCha8Rng) -> Schedule {
    let periods: Vec<f64> = (0..random.random_range(2..=4))
        .map(|_| *[0.1, 0.25, 0.3, 0.5, 1.0].choose(random).unwrap())
        .collect();
    let (mut text, lossless) = (line(&periods), random.random_bool(0.5));
    for _ in 0..random.random_range(1..=6) {
        let start = random.random_range(0.0..SECONDS - 1.0);
        let span = (start, start + random.random_range(0.01_f64..3.5).powi(2));
        let node = random.random_range(0..periods.len()).to_string();
        let anyone = if random.random_bool(0.4) { "center" } else { &node };
        text += &match random.random_range(0..if lossless { 5 } else { 7 }) {
            0 => fault(
                "delay",
                anyone,
                span,
                &format!(
                    "delay = {}\njitter = {}",
                    random.random_range(0.0..2.0),
                    random.random_range(0.0..1.0)
                ),
            ),
            1 => fault(
                "resets",
                anyone,
                span,
                &format!("period = {}", random.random_range(0.05..2.0)),
            ),
            2 => fault("partition", anyone, span, ""),
            3 | 4 => fault("crash", anyone, span, ""),
            5 => fault("crash", &node, span, "lose_disk = true"),
            // Only one clock is ever wrong, since a majority of wrong ones cannot be told from right.
            _ => fault(
                "clock",
                "0",
                span,
                &format!(
                    "offset = {}",
                    [86_400.0, 30.0, 0.5, -0.5, -5.0, -86_400.0].choose(random).unwrap()
                ),
            ),
        };
    }
    let mut conditions = Conditions {
        latency: Duration::from_millis(random.random_range(1..80)),
        duplication: 0.1,
        traced: true,
        ..Conditions::default()
    };
    (conditions.center.durable, conditions.node.durable) = (true, true);
    if !lossless {
        conditions.center.window = Duration::from_secs(*[4, 10, 600].choose(random).unwrap());
        conditions.node.outbox = *[20, 100_000].choose(random).unwrap();
    }
    Schedule { scenario: parse(&text), conditions, lossless }
}

#[derive(Default)]
struct Tally {
    faults: usize,
    acknowledged: usize,
    answers: u64,
    equal_to_offline: u64,
    score: Score,
}

fn run(seed: u64, bug: Option<Bug>) -> Result<Tally, String> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let Schedule { scenario, conditions, lossless } = schedule(&mut random);
    let samples: Vec<_> = samples(&scenario, SECONDS, seed).collect();
    let (mut cluster, mut auditor) = (
        Cluster::new(&scenario, at(0.0), Conditions { bug, ..conditions }, seed),
        Auditor::default(),
    );
    // A run goes on after a violation, so that each checker has its say.
    let mut verdicts = Vec::new();
    let mut look = |cluster: &mut Cluster, moment| match cluster
        .with_center(|center, now| center.answer(now, moment, &ask("matrix")))
    {
        Some(Ok(answer)) => {
            auditor.observe(answer.estimate.into(), answer.settled).map(|()| Some(answer.age))
        }
        Some(Err(error)) if moment == Moment::Now => {
            Err(format!("there is no present estimate: {error}"))
        }
        _ => Ok(None),
    };
    let has_clock_fault =
        scenario.faults.iter().any(|fault| matches!(fault.kind, FaultKind::Clock(_)));
    for (index, sample) in samples.iter().enumerate() {
        cluster.absorb(sample);
        let age =
            look(&mut cluster, Moment::Now).map_err(|why| verdicts.push(Err(why))).unwrap_or(None);
        let elapsed = sample.time.since(at(0.0));
        let is_sound = |sensor| {
            let mut own = scenario
                .faults
                .iter()
                .filter(|fault| fault.sensor.is_none_or(|subject| subject == sensor));
            own.all(|fault| !(fault.start..fault.end + Duration::from_secs(10)).contains(&elapsed))
        };
        if let Some(age) =
            age.filter(|_| sample.time > at(3.0) && (0..scenario.sources.len()).any(is_sound))
        {
            verdicts.push(Auditor::check_fresh(age.as_secs_f64(), 1.5));
        }
        let earlier = Moment::At(samples[random.random_range(0..=index)].time);
        verdicts
            .extend([Moment::Settled, earlier].map(|moment| look(&mut cluster, moment).map(drop)));
    }
    require(cluster.finish(Duration::from_secs(120)), || {
        "the nodes never handed over everything".into()
    })?;
    verdicts
        .extend(samples.iter().map(|sample| look(&mut cluster, Moment::At(sample.time)).map(drop)));

    let nodes = cluster.with_center(|center, _| center.nodes()).unwrap();
    let counted = |sensor: usize| {
        nodes[sensor]
            .losses
            .iter()
            .filter(|(loss, _)| !matches!(loss, Loss::Skipped | Loss::Dropped))
            .map(|(_, count)| count)
            .sum::<u64>()
    };
    verdicts.extend((0..nodes.len()).map(|sensor| {
        check_journal(cluster.trace(), sensor, nodes[sensor].reports, counted(sensor))
    }));
    if lossless {
        verdicts.push(check_counts(
            &samples,
            &nodes
                .iter()
                .map(|node| (node.reports, node.losses.values().sum()))
                .collect::<Vec<_>>(),
        ));
    }
    let comparable = lossless && !cluster.trace().anchored;
    if comparable {
        verdicts.push(auditor.check_offline(&scenario, &samples));
    }
    let mut violations: Vec<_> = verdicts.into_iter().filter_map(Result::err).collect();
    violations.dedup_by(|a, b| a[..9] == b[..9]);
    require(violations.is_empty(), || violations.join("; "))?;
    // A clock that is slightly wrong makes readings wrong, which the model does not cover.
    let score = if has_clock_fault { Score::default() } else { auditor.score(&scenario, &samples) };
    Ok(Tally {
        faults: scenario.faults.len(),
        acknowledged: cluster.trace().acknowledged.len(),
        answers: auditor.answers,
        equal_to_offline: comparable.into(),
        score,
    })
}

/// "Nothing lost": an acknowledged report is in the journal once, or was counted as refused.
fn check_journal(trace: &Trace, sensor: usize, taken: u64, counted: u64) -> Verdict {
    let of = |list: &[(usize, millman_estimation::Reading)]| {
        list.iter()
            .filter(|(own, _)| *own == sensor)
            .map(|(_, reading)| (reading.time, reading.values[0].to_bits()))
            .collect::<Vec<_>>()
    };
    let journal: BTreeSet<_> = of(&trace.journaled).into_iter().collect();
    require(journal.len() == of(&trace.journaled).len() && journal.len() as u64 == taken, || {
        format!("a report of sensor {sensor} counts twice or not at all")
    })?;
    let missing =
        of(&trace.acknowledged).iter().filter(|reading| !journal.contains(reading)).count() as u64;
    require(missing <= counted, || {
        format!(
            "{missing} acknowledged reports of sensor {sensor} are lost, and only {counted} were refused"
        )
    })
}

#[test]
fn the_guarantees_hold() {
    let (first, count) = (setting("SEED", 0), setting("SCHEDULES", 500));
    let outcomes: Vec<_> = (first..first + count)
        .into_par_iter()
        .map(|seed| run(seed, None).map_err(|why| format!("seed {seed}: {why}")))
        .collect();
    let mut total = Tally::default();
    for tally in outcomes.iter().flatten() {
        (total.faults, total.acknowledged) =
            (total.faults + tally.faults, total.acknowledged + tally.acknowledged);
        (total.answers, total.equal_to_offline) =
            (total.answers + tally.answers, total.equal_to_offline + tally.equal_to_offline);
        total.score.merge(&tally.score);
    }
    let violations: Vec<_> = outcomes
        .into_iter()
        .filter_map(Result::err)
        // One schedule that is replayed may have a wrong clock, and so nothing to score.
        .chain(check_exact(&total.score, 20.0).err().filter(|_| count > 1 || total.score.count > 0))
        .collect();
    let Tally { faults, acknowledged, answers, equal_to_offline, score } = total;
    println!(
        "{count} schedules, {faults} faults, {acknowledged} acknowledged reports, {answers} answers checked, \
         {equal_to_offline} runs equal to the offline run, NEES {:.4}, {} violations",
        score.nees().unwrap_or(f64::NAN),
        violations.len()
    );
    assert!(violations.is_empty(), "{:#?}", &violations[..violations.len().min(12)]);
}

#[test]
fn the_checkers_catch_planted_bugs() {
    for (bug, complaint) in [
        (Bug::EarlyAcknowledgement, "acknowledged reports"),
        (Bug::EarlyAcknowledgement, "but the center took"),
        (Bug::EarlySending, "but the center took"),
    ] {
        let caught = (0..300).find_map(|seed| {
            run(seed, Some(bug)).err().filter(|why| why.contains(complaint)).map(|_| seed)
        });
        println!("{bug:?} is caught as “{complaint}” by seed {}", caught.expect(complaint));
    }
}

#[test]
fn a_node_that_dies_before_its_first_commit_loses_nothing() {
    // The first dies as it writes, and the second while it waits for a center that is down.
    for seed in [3136, 2021] {
        assert_eq!(run(seed, None).map(|tally| tally.equal_to_offline), Ok(1));
    }
}

#[test]
fn a_node_that_starts_over_while_cut_off_does_not_repeat_its_last_report() {
    assert_eq!(run(5469, None).map(drop), Ok(()));
}

#[test]
fn a_seed_replays_its_run() {
    let [first, second] = [7, 7].map(|seed| {
        run(seed, None).map(|tally| (tally.acknowledged, tally.answers, tally.score.rmse()))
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
