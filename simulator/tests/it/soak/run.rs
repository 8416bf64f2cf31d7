//! Running one schedule, as a client that checks all that it is told.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use millman_engine::{
    Row,
    center::{Answer, Loss, Moment, NodeStatus},
};
use millman_estimation::{Health, Reading, Request, Rule, Target};
use millman_simulator::{Bug, Cluster, Conditions, HostFaultKind, Sample, Score};
use millman_testing::{guarantees::*, *};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    schedule::{SECONDS, Schedule},
    tracks,
};

/// How long after a fault its subject may take to be sound again.
const RECOVERY: Duration = Duration::from_secs(10);
/// Seconds: the longest period of a sensor, and what the links and disks add.
const FRESH: f64 = 1.5;
/// No honest estimate is so many standard deviations from the truth.
const ABSURD: f64 = 10.0;
/// With these, the readings are not what the model says.
const WRONG_READINGS: [&str; 2] = ["wrong values", "node's clock"];

/// What schedules add up to.
#[derive(Default)]
pub struct Tally {
    pub acknowledged: usize,
    pub answers: u64,
    /// How many had each feature and each fault.
    pub traits: BTreeMap<&'static str, u64>,
    /// How many went through each check that not all do.
    pub checks: BTreeMap<&'static str, u64>,
    /// Of those with a linear model and no gate, for which the covariance is exact.
    pub score: Score,
    pub nonlinear_score: Score,
}

impl Tally {
    pub fn merge(mut self, other: Self) -> Self {
        (self.acknowledged, self.answers) =
            (self.acknowledged + other.acknowledged, self.answers + other.answers);
        for (own, more) in [(&mut self.traits, other.traits), (&mut self.checks, other.checks)] {
            more.into_iter().for_each(|(name, count)| *own.entry(name).or_default() += count);
        }
        self.score.merge(&other.score);
        self.nonlinear_score.merge(&other.nonlinear_score);
        self
    }
}

struct Run {
    schedule: Schedule,
    samples: Vec<Sample>,
    cluster: Cluster,
    /// The default rule's.
    request: Request,
    auditors: BTreeMap<Target, Auditor>,
    /// How many of the center's restores from a backup the auditors know of.
    restores: usize,
    /// A run goes on after a violation, so that each checker has its say.
    violations: Vec<String>,
    tally: Tally,
}

pub fn run(
    draw: fn(&mut ChaCha8Rng) -> Schedule,
    seed: u64,
    bug: Option<Bug>,
) -> Result<Tally, String> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let schedule = draw(&mut random);
    if setting("SCHEDULES", 0) == 1 {
        println!("{}\n{:#?}", schedule.scenario.text, schedule.conditions);
    }
    let mut run = Run {
        // The true targets of a scene have no estimates under their names.
        samples: samples(&schedule.scenario, SECONDS, seed)
            .filter(|sample| sample.target.is_unnamed() || !schedule.has_any(&["tracks"]))
            .collect(),
        cluster: Cluster::new(
            &schedule.scenario,
            at(0.0),
            Conditions { bug, ..schedule.conditions.clone() },
            seed,
        ),
        request: Request::new(Rule::default_for(&schedule.scenario.model)),
        auditors: BTreeMap::new(),
        restores: 0,
        violations: Vec::new(),
        tally: Tally {
            traits: schedule.traits.iter().map(|name| (*name, 1)).collect(),
            ..Tally::default()
        },
        schedule,
    };
    run.play(&mut random);
    match run.cluster.finish(Duration::from_secs(120)) {
        true => run.review(),
        false => run.violations.push("the nodes never handed over everything".into()),
    }
    run.violations.dedup_by(|a, b| a[..9] == b[..9]);
    require(run.violations.is_empty(), || {
        format!("{:?}: {}", run.schedule.traits, run.violations.join("; "))
    })?;
    run.tally.acknowledged = run.cluster.trace().acknowledged.len();
    run.tally.answers = run.auditors.values().map(|auditor| auditor.answers).sum();
    Ok(run.tally)
}

impl Run {
    fn note(&mut self, verdict: Verdict) {
        self.violations.extend(verdict.err());
    }

    fn count(&mut self, check: &'static str) {
        self.tally.checks.insert(check, 1);
    }

    /// `None` if the center is down, or has no such estimate.
    fn ask(&mut self, target: &Target, moment: Moment, request: &Request) -> Option<Answer> {
        self.cluster.with_center(|center, now| match center.model().tracking() {
            Some(_) => tracks::answer(center, now, moment, request),
            None => center.answer_for(now, target, moment, request).ok(),
        })?
    }

    /// Asks, and has the answer audited.
    fn look(&mut self, target: &Target, moment: Moment) -> Option<Answer> {
        // A backup does not have what was settled after it was taken.
        for kept in &self.cluster.trace().restores[self.restores..] {
            self.auditors.values_mut().for_each(|auditor| drop(auditor.settled.split_off(kept)));
            self.restores += 1;
        }
        let answer = self.ask(target, moment, &self.request.clone())?;
        let auditor = self.auditors.entry(target.clone()).or_default();
        // One replica may be a moment behind another.
        let lags = self.schedule.conditions.replicas > 0
            && !answer.settled
            && auditor.settled.contains_key(&answer.estimate.time);
        if !lags {
            let verdict = auditor.observe(answer.estimate.clone().into(), answer.settled);
            self.note(verdict);
        }
        Some(answer)
    }

    fn play(&mut self, random: &mut ChaCha8Rng) {
        let (samples, mut played) = (std::mem::take(&mut self.samples), 0);
        for instant in samples.chunk_by(|a, b| a.time == b.time) {
            self.cluster.absorb_all(instant);
            played += instant.len();
            let earlier = &samples[random.random_range(0..played)];
            let age =
                self.look(&earlier.target, Moment::Now).map(|answer| answer.age.as_secs_f64());
            if self.has_sound_sensor(instant[0].time.since(at(0.0))) {
                self.count("answers of bounded age");
                let verdict = Auditor::check_fresh(age.unwrap_or(f64::INFINITY), FRESH);
                self.note(verdict.map_err(|why| format!("{why} at {}", instant[0].time)));
            }
            // These replay much of the history, and would take most of the time.
            if random.random_bool(0.1) {
                self.look(&earlier.target, Moment::Settled);
                self.look(&earlier.target, Moment::At(earlier.time));
            }
        }
        self.samples = samples;
    }

    /// Whether some sensor's reports have had a clear way to the center for a while.
    fn has_sound_sensor(&self, elapsed: Duration) -> bool {
        let Schedule { scenario, conditions, .. } = &self.schedule;
        let planned = scenario.faults.iter().map(|fault| (fault.sensor, fault.start..fault.end));
        // A shared journal's clock is also the one by which sessions end.
        let harms = |kind| !matches!(kind, HostFaultKind::Clock(_)) || conditions.replicas > 0;
        let of_hosts = conditions
            .host_faults
            .iter()
            .filter(|fault| harms(fault.kind))
            .map(|fault| (fault.sensor, fault.span.clone()));
        let is_recent =
            |(_, span): &(_, Range<Duration>)| (span.start..span.end + RECOVERY).contains(&elapsed);
        let struck: Vec<_> =
            planned.chain(of_hosts).filter(is_recent).map(|(subject, _)| subject).collect();
        let is_sound = |sensor: usize| {
            !struck.contains(&Some(sensor)) && scenario.model.sensors()[sensor].input().is_none()
        };
        // No estimate can be moved on by an absurd input, and the answer is then an error that says so.
        let has_wrong_input = scenario.faults.iter().any(|fault| {
            fault.kind.corrupts()
                && fault
                    .sensor
                    .is_some_and(|sensor| scenario.model.sensors()[sensor].input().is_some())
                && is_recent(&(None, fault.start..fault.end))
        });
        elapsed > Duration::from_secs(3)
            && !has_wrong_input
            && !struck.contains(&None)
            && (0..scenario.sources.len()).any(is_sound)
    }

    /// Checks the center once it has everything.
    fn review(&mut self) {
        let ledgers: BTreeSet<_> =
            self.cluster.ledgers().iter().map(|ledger| format!("{ledger:?}")).collect();
        self.note(require(ledgers.len() <= 1, || {
            "the replicas have taken different reports".into()
        }));
        let samples = std::mem::take(&mut self.samples);
        let answers: Vec<_> = samples
            .iter()
            .map(|sample| self.look(&sample.target, Moment::At(sample.time)))
            .collect();
        let nodes = self.cluster.with_center(|center, _| center.nodes()).unwrap();
        (0..nodes.len()).for_each(|sensor| self.note(self.check_journal(sensor, &nodes[sensor])));
        if self.schedule.lossless {
            self.count("every reading taken once");
            let lost = |node: &NodeStatus| {
                count_losses(node, |loss| {
                    !matches!(loss, Loss::Outlier | Loss::Undefined | Loss::Surplus)
                })
            };
            self.note(check_counts(
                &samples,
                &Vec::from_iter(nodes.iter().map(|node| (node.reports, lost(node)))),
            ));
            if self.schedule.has_any(&["tracks"]) {
                self.count("tracks and their names equal to the offline run");
                self.note(tracks::check_offline(&self.schedule.scenario, &samples, &answers));
            } else {
                self.compare_with_offline(&samples, &answers);
            }
        }
        if !self.schedule.has_any(&WRONG_READINGS)
            && !self.schedule.has_any(&["bounded estimators", "tracks"])
        {
            self.score(&samples, &answers);
        }
    }

    /// "Nothing lost": an acknowledged report is in the journal once, or was counted as refused.
    fn check_journal(&self, sensor: usize, node: &NodeStatus) -> Verdict {
        let of = |list: &[(usize, Reading)]| {
            let own = list.iter().filter(|(own, _)| *own == sensor);
            own.map(|(_, reading)| {
                (
                    reading.target.clone(),
                    reading.time,
                    reading
                        .detections()
                        .first()
                        .map_or(&reading.values, |own| &own.values)
                        .first()
                        .map(|value| value.to_bits()),
                )
            })
            .collect::<Vec<_>>()
        };
        let (journaled, acknowledged) = (
            of(&self.cluster.trace().journaled),
            BTreeSet::from_iter(of(&self.cluster.trace().acknowledged)),
        );
        // After the center is restored, a restored node may send again what that center has counted as dropped.
        let is_restored = !self.cluster.trace().restores.is_empty();
        let refused = count_losses(node, |loss| match loss {
            Loss::Skipped | Loss::Outlier | Loss::Undefined | Loss::Surplus => false,
            Loss::Dropped => is_restored,
            _ => true,
        });
        let missing = if self.schedule.conditions.replicas > 0 {
            // A shared journal holds what was said, and only the replicas know what was taken.
            (acknowledged.len() as u64).saturating_sub(node.reports)
        } else {
            let journal = BTreeSet::from_iter(journaled.iter().cloned());
            require(
                journal.len() == journaled.len() && journal.len() as u64 == node.reports,
                || format!("a report of sensor {sensor} counts twice or not at all"),
            )?;
            acknowledged.difference(&journal).count() as u64
        };
        require(missing <= refused, || {
            format!(
                "{missing} acknowledged reports of sensor {sensor} are lost, and only {refused} were refused"
            )
        })
    }

    /// "Same answer". The default rule's estimates are the offline run's unless timing had a say in a node's
    /// updates. The centralized ones always are, for as long as the two runs isolate alike.
    fn compare_with_offline(&mut self, samples: &[Sample], answers: &[Option<Answer>]) {
        let (scenario, schedule) = (self.schedule.scenario.clone(), &self.schedule);
        let model = &scenario.model;
        let may_anchor = self.cluster.trace().anchored
            || schedule.conditions.replicas > 0 && schedule.has_any(&["wrong values"]);
        let is_guided = (0..model.sensors().len()).any(|sensor| model.is_guided(sensor));
        let is_repeatable = model.has_inputs()
            || !(may_anchor || is_guided || schedule.has_any(&["wrong updates"]));
        let requests = [self.request.clone(), ask("centralized")];
        let requests = &requests[..if model.has_bounded_noise() { 1 } else { 2 }];
        let mut parted = BTreeSet::new();
        for ((sample, rows), answer) in
            play(&scenario, samples.iter().cloned(), requests).zip(answers)
        {
            let equals = |answer: Option<&Answer>, row: &Row, what: &str| {
                let ours = answer
                    .filter(|answer| answer.settled)
                    .map(|answer| Seen::from(answer.estimate.clone()));
                let offline = Seen::from(row.estimate.clone());
                require(ours.as_ref() == Some(&offline), || {
                    format!("{what} {ours:?} is not the offline {offline:?}")
                })
            };
            if is_repeatable {
                self.count("default rule equal to the offline run");
                self.note(equals(answer.as_ref(), &rows[0], "the estimate"));
            }
            let Some(row) = rows.get(1).filter(|_| !parted.contains(&sample.target)) else {
                continue;
            };
            let answer = self.ask(&sample.target, Moment::At(sample.time), &requests[1]);
            let isolation =
                |health: &Health| (health.is_isolated(), health.isolations, health.retracted_from);
            let differs = |answer: &Answer| {
                (0..row.health.len()).any(|sensor| {
                    isolation(&answer.fusion.health(sensor)) != isolation(&row.health[sensor])
                })
            };
            if answer.as_ref().is_some_and(differs) {
                self.count("centralized compared only until the isolations differ");
                parted.insert(sample.target);
                continue;
            }
            self.count("centralized equal to the offline run");
            if row.isolated().next().is_some() {
                self.count("centralized equal during an isolation");
            }
            self.note(equals(answer.as_ref(), row, "a centralized estimate"));
        }
    }

    /// "Exact" and "Contained": with honest readings, no settled estimate is far off without a caveat.
    fn score(&mut self, samples: &[Sample], answers: &[Option<Answer>]) {
        let (model, mut score) = (self.schedule.scenario.model.clone(), Score::default());
        let states = Vec::from_iter(0..model.declared());
        self.count("no estimate far from the truth");
        for (sample, estimate) in samples
            .iter()
            .zip(answers)
            .filter_map(|(sample, answer)| Some((sample, &answer.as_ref()?.estimate)))
        {
            let error = millman_simulator::EstimateError::new(
                &model,
                &states,
                &estimate.mean,
                estimate.covariance.as_ref(),
                sample.truth.as_ref().unwrap(),
            );
            let distance = error.nees.map_or(0.0, |(nees, _)| nees.sqrt());
            self.note(require(distance < ABSURD || !estimate.caveats.is_empty(), || {
                format!(
                    "an estimate is {distance:.1} standard deviations from the truth at {}",
                    sample.time
                )
            }));
            score.add(&error);
        }
        if self.schedule.has_any(&["nonlinear"]) {
            self.tally.nonlinear_score = score;
        } else if !self.schedule.has_any(&["gates", "outside trackers"]) {
            self.count("covariance exact");
            self.tally.score = score;
        }
    }
}

fn count_losses(node: &NodeStatus, counts: impl Fn(Loss) -> bool) -> u64 {
    node.losses.iter().filter(|(loss, _)| counts(**loss)).map(|(_, count)| count).sum()
}
