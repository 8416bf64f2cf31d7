//! Tracks from scans in clutter.

use std::time::Duration;

use millman_engine::{Engine, Row, Run};
use millman_estimation::{
    Caveat, Detection, Reading, Reason, Report, Request, Rule, Target, kernels::Scene, limits,
};
use millman_scenario::Scenario;
use millman_simulator::{
    Gospa, Origin, Sample, Samples, Score, TrackEstimate, TrackScorer, builtin,
};
use millman_testing::*;

use crate::stored::assert_storage_changes_no_bit;

fn scans(scenario: &Scenario, seconds: f64, seed: u64) -> Vec<(usize, Reading)> {
    samples(scenario, seconds, seed).flat_map(|sample| sample.readings).collect()
}

fn instants(
    scenario: &Scenario,
    seconds: f64,
    seed: u64,
) -> impl Iterator<Item = Vec<Sample>> + use<> {
    let origin = Origin::Simulated { duration: Some(Duration::from_secs_f64(seconds)) };
    Samples::with_faults(scenario, &origin, seed).unwrap().instants().map(Result::unwrap)
}

fn located(Row { target, estimate, .. }: Row) -> TrackEstimate {
    TrackEstimate { name: target, mean: estimate.mean, covariance: estimate.covariance }
}

/// From 10 s to 40 s of so many runs.
fn score(scenario: &Scenario, rule: &str, runs: u64) -> (Gospa, Score) {
    let (mut total, mut score) = (Gospa::default(), Score::default());
    for seed in 0..runs {
        let (mut engine, mut scorer) = (
            engine(scenario),
            TrackScorer::new(scenario, (0..scenario.model.declared()).collect()),
        );
        for instant in instants(scenario, 40.0, seed) {
            engine.absorb_all(instant[0].readings.clone()).unwrap();
            if instant[0].time >= at(10.0) {
                let rows = engine.tracks_at(instant[0].time, &ask(rule)).unwrap();
                let (gospa, errors) =
                    scorer.score(&instant, &Vec::from_iter(rows.into_iter().map(located)));
                total.merge(&gospa);
                errors.iter().for_each(|error| score.add(error));
            }
        }
    }
    (total, score)
}

/// The mean numbers of missed targets and of false tracks.
fn mistakes(gospa: &Gospa) -> [f64; 2] {
    [2, 3].map(|part| gospa.figures()[part].unwrap().powi(2) / 200.0)
}

fn fed(scenario: &Scenario, scans: impl IntoIterator<Item = (usize, Reading)>) -> Engine {
    let mut engine = Engine::new(scenario);
    engine.absorb_all(scans).unwrap();
    engine
}

fn scan(second: u32, points: &[[f64; 2]]) -> (usize, Reading) {
    (0, Reading::of_scan(at(second.into()), points.iter().map(|&point| Detection::new(point))))
}

#[test]
fn in_light_clutter_every_target_is_tracked_and_the_covariance_is_honest() {
    let offsets = clutter(2, 4) + "offset = { variance = 4, time_constant = 10 }";
    for (text, rule) in [
        (clutter(2, 4), "centralized"),
        (clutter(2, 4), "matrix"),
        (clutter(2, 4), "local:b"),
        (offsets, "matrix"),
    ] {
        let (gospa, score) = score(&parse(&text), rule, 25);
        assert!(mistakes(&gospa).iter().all(|count| *count < 0.05), "{rule}: {gospa:?}");
        assert_within(score.nees().unwrap(), 0.9, 1.15);
    }
}

#[test]
fn a_radar_at_the_origin_starts_tracks_of_nine_states_across_the_seam_of_its_bearings() {
    let text = "[state]\nnames = ['x', 'y', 'z', 'vx', 'vy', 'vz', 'ax', 'ay', 'az']\nmean = 0\n\
                covariance = [1e12, 1e12, 1e12, 100, 100, 4, 0.01, 0.01, 0.01]\ntime = 0\n\
                [dynamics]\nmodel = 'constant-acceleration'\nnoise = 1e-3\n[tracks]\nbirth_density = 1e-11\ncutoff = 100\n\
                [simulation]\ntargets = 4\nregion = [[-4000, -2000], [-50, 50], [300, 900]]\n\
                [[sensor]]\nname = 'radar'\nformulas = ['sqrt(x^2 + y^2 + z^2)', 'atan2(y, x)', 'atan2(z, hypot(x, y))']\n\
                columns = ['range', 'azimuth', 'elevation']\nangles = ['azimuth']\nnoise = [25, 1e-5, 1e-5]\nperiod = 1\n\
                detection_probability = 0.9\nclutter_density = 1e-3\nclutter_region = [[100, 5000], [-3.14, 3.14], [0, 0.6]]\n";
    let (gospa, score) = score(&parse(text), "centralized", 25);
    // Two misses in a row hide a track, which alone is 4 × 0.1² missed targets.
    let [missed, false_tracks] = mistakes(&gospa).map(|count| count * (20.0f64 / 100.0).powi(2));
    assert!(missed < 0.08 && false_tracks < 0.02, "{gospa:?}");
    assert_within(score.nees().unwrap(), 0.8, 1.25);
}

/// The second formulation is a scenario of one target, whose prior is the track's estimate when it was confirmed.
#[test]
fn given_the_assignment_a_track_is_a_plain_target_for_the_filter_and_the_smoother() {
    let scenario = parse(&clutter(2, 3));
    let (scans, model) = (scans(&scenario, 30.0, 1), &scenario.model);
    let (mut scene, mut first, mut own) =
        (Scene::new(model, at(0.0)), None, [Vec::new(), Vec::new()]);
    for (sensor, scan) in &scans {
        let association = scene.absorb(model, *sensor, scan);
        let taken = association
            .assigned
            .iter()
            .filter(|(name, _)| first.as_ref().is_some_and(|(first, _, _)| first == name));
        own[*sensor].extend(taken.map(|(_, index)| scan.of_detection(&scan.detections()[*index])));
        first = first.or(association
            .confirmed
            .into_iter()
            .next()
            .map(|(name, belief)| (name, belief, scan.time)));
    }
    let (name, belief, time) = first.unwrap();
    let rows = Vec::from_iter((0..4).map(|row| belief.covariance.row(row)));
    let prior = [
        ("state.mean", format!("{:?}", &belief.mean[..])),
        ("state.covariance", format!("{rows:?}")),
        ("state.time", time.to_string()),
        ("dynamics.noise", "0.01".into()),
    ];
    let plain = parse(&plane(2)).edited(prior.map(|(key, value)| (key, Some(value)))).unwrap();

    let both = |run: Run| {
        let (run, mut filtered, mut smoothed) =
            (run.every(Duration::from_secs(5)).unwrap(), Vec::new(), Vec::new());
        run.filter(&[ask("centralized")], &mut filtered).and(run.smooth(&mut smoothed)).unwrap();
        [filtered, smoothed].map(|rows| {
            rows.into_iter().find(|row| row.estimate.time == at(15.0)).unwrap().estimate
        })
    };
    let of_sensor = |sensor| {
        Some(Vec::from_iter(
            scans.iter().filter(|(own, _)| *own == sensor).map(|(_, scan)| scan.clone()),
        ))
    };
    let ours = both(Run::new(&scenario, [0, 1].map(of_sensor)).unwrap().only(vec![name]));
    for (ours, theirs) in ours.iter().zip(both(Run::new(&plain, own.map(Some)).unwrap())) {
        assert!(
            (ours.mean[0] - theirs.mean[0]).abs() < 1e-9
                && (variance(ours) - variance(&theirs)).abs() < 1e-9
        );
        assert!(ours.existence > Some(0.9));
    }
    assert!(variance(&ours[1]) < 0.5 * variance(&ours[0]));
}

#[test]
fn a_track_is_confirmed_hidden_shown_again_and_dropped() {
    let mut engine = Engine::new(&parse(&clutter(1, 1)));
    let mut shown = String::new();
    for (second, seen) in (1..).zip("xxxxxxxx---xx------xxxx".chars()) {
        engine
            .absorb_all([scan(second, &[[second.into(), 0.0]][..usize::from(seen == 'x')])])
            .unwrap();
        shown +=
            &engine.targets().first().map_or(".".into(), |name| name.as_str().replace("a-", ""));
        shown += " ";
    }
    assert_eq!(shown, ". . 1 1 1 1 1 1 1 . . 1 1 1 . . . . . . . 11 11 ");
}

#[test]
fn a_track_out_of_view_only_fades_and_bearings_keep_it_but_start_none() {
    let camera = "[[sensor]]\nname = 'b'\nmodel = 'bearing'\nat = [0, -100]\nnoise = 1e-4\ndetection_probability = 0.9\nclutter_density = 0.1\n";
    let scenario = parse(
        &(clutter(1, 1)
            + "known = ['reach']\nfield_of_view = { formula = 'hypot(x, y) - reach', max = 0 }\n"
            + camera),
    );
    // The view shrinks at 10 s, and leaves the target outside.
    let position = |second| {
        let (sensor, scan) = scan(second, &[[50.0, 0.0]][..usize::from(second <= 10)]);
        (sensor, scan.with_known([if second <= 10 { 100.0 } else { 0.0 }]))
    };
    let bearing = |second: u32| {
        (1, Reading::of_scan(at(second.into()), [Detection::new([100f64.atan2(50.0)])]))
    };
    let existence = |mut engine: Engine| {
        Vec::from_iter(
            engine
                .tracks_at(at(20.0), &ask("centralized"))
                .unwrap()
                .iter()
                .map(|row| row.estimate.existence.unwrap()),
        )
    };
    assert!((existence(fed(&scenario, (1..=20).map(position)))[0] - (-0.1f64).exp()).abs() < 1e-4);
    assert!(
        existence(fed(&scenario, (1..=20).flat_map(|second| [position(second), bearing(second)])))
            [0]
            > 0.999
    );
    assert_eq!(existence(fed(&scenario, (1..=20).map(bearing).chain([position(1)]))), [0.0; 0]);
}

#[test]
fn separation_and_the_region_keep_out_a_second_echo_and_a_buoy() {
    let scans = || {
        (1..=30)
            .map(|second| scan(second, &[[second.into(), 0.0], [second.into(), 8.0], [-90.0, 0.0]]))
    };
    let count = |scenario: &Scenario| fed(scenario, scans()).targets().len();
    let plain = parse(&clutter(1, 1));
    let apart = plain.with("tracks.separation", "10").unwrap();
    let moving =
        apart.with("tracks.confirm_within", "{ formula = 'hypot(vx, vy)', min = 0.3 }").unwrap();
    assert_eq!([count(&plain), count(&apart), count(&moving)], [3, 2, 1]);
}

#[test]
fn a_map_learns_a_patch_of_clutter_that_would_give_false_tracks() {
    let patch = parse(&clutter(1, 1))
        .edited([
            ("sensor.a.clutter_region", Some("[300, 330]")),
            ("sensor.a.clutter_density", Some("5e-3")),
        ])
        .unwrap();
    let false_rows = |filter: &Scenario| {
        let mut engine = fed(filter, scans(&patch, 100.0, 1));
        let rows =
            Vec::from_iter((40..=100).flat_map(|second| {
                engine.tracks_at(at(second.into()), &ask("centralized")).unwrap()
            }));
        assert!(rows.iter().filter(|row| row.estimate.mean[0] < 280.0).count() > 55);
        rows.iter().filter(|row| row.estimate.mean[0] > 280.0).count()
    };
    let plain = parse(&clutter(1, 1));
    let (without, with) = (
        false_rows(&plain),
        false_rows(&plain.with("sensor.a.clutter_map", "{ cell = 10 }").unwrap()),
    );
    assert!(without > 100 && with < 10, "{without} and {with}");
}

#[test]
fn a_close_pair_is_flagged_as_contested_and_a_distant_pair_is_not() {
    for (gap, is_contested) in [(0.5, true), (20.0, false)] {
        let scans = (1..=20).map(|second| scan(second, &[[0.0, 0.0], [0.0, gap]]));
        let rows =
            fed(&parse(&clutter(1, 1)), scans).tracks_at(at(20.0), &ask("centralized")).unwrap();
        assert!(
            rows.len() == 2
                && rows
                    .iter()
                    .all(|row| row.estimate.caveats.contains(&Caveat::Contested) == is_contested)
        );
    }
}

#[test]
fn a_sensor_that_floods_the_scene_is_named_and_the_tracks_carry_on() {
    for factor in [20, 2000] {
        let scenario = parse(
            &(clutter(2, 4) + &fault("clutter", "b", (10.0, 30.0), &format!("factor = {factor}"))),
        );
        let (gospa, _) = score(&scenario, "centralized", 2);
        assert!(mistakes(&gospa).iter().all(|count| *count < 0.2), "{factor}: {gospa:?}");
        let mut engine = fed(&scenario, scans(&scenario, 40.0, 1));
        assert_eq!(engine.targets().len(), 4);
        assert_says(&engine.poll_note().unwrap().to_string(), "sensor `b`: from 17.0 on it floods");
        let mut reason =
            |second| engine.tracks_at(at(second), &ask("centralized")).unwrap()[0].health[1].reason;
        assert_eq!([reason(25.0), reason(40.0)], [Some(Reason::Flooding), None]);
    }
}

#[test]
fn many_targets_that_appear_at_once_are_no_flood() {
    let scenario = parse(&clutter(1, 300))
        .edited([
            ("simulation.region", Some("[-1500, 1500]")),
            ("sensor.a.clutter_density", Some("1e-7")),
            ("tracks.birth_density", Some("1e-8")),
        ])
        .unwrap();
    let mut engine = fed(&scenario, scans(&scenario, 20.0, 1));
    assert!((290..=300).contains(&engine.targets().len()) && engine.poll_note().is_none());
}

#[test]
fn what_is_past_a_limit_is_refused_and_counted_and_the_known_tracks_carry_on() {
    let scenario = parse(&clutter(1, 1)).with("tracks.limit", "2").unwrap();
    let points =
        |second| [[0.0, 0.0], [50.0, 0.0], [100.0, 0.0]][..if second < 5 { 2 } else { 3 }].to_vec();
    let mut logged = Vec::from_iter((1..=20).map(|second| scan(second, &points(second)).1));
    logged[10] = scan(11, &vec![[0.0, 0.0]; limits::DETECTIONS + 1]).1;
    let mut engine = Engine::new(&scenario);
    for reading in logged.iter().chain(logged.last()) {
        let outcome = engine.absorb("a", reading.clone());
        assert_eq!(
            outcome.is_err_and(|why| why.to_string().contains("past the limit of 25000")),
            reading.time == at(11.0)
        );
    }
    engine
        .absorb("a", Reading::of_scan(at(20.001), vec![Detection::new([0.0, 0.0]); 2000]))
        .unwrap();
    assert_says(
        &engine.absorb("a", Reading::new(at(21.0), [0.0, 0.0])).unwrap_err().to_string(),
        "not a scan",
    );
    assert_eq!(engine.targets(), ["a-1", "a-2"].map(|name| name.parse::<Target>().unwrap()));
    let losses = engine.losses().remove(0);
    assert!(losses["surplus"] > 5 && losses["flood"] == 2, "{losses:?}");
}

#[test]
fn wild_and_equal_detections_leave_every_number_finite() {
    let scenario = builtin::named("crossing")
        .unwrap()
        .with("sensor.radar.clutter_map", "{ cell = 1e-3 }")
        .unwrap();
    let wild = |(sensor, scan): (usize, Reading)| {
        let size = scenario.model.sensors()[sensor].size();
        let odd = [0.0, 1e50, -1e50, 1e-300]
            .into_iter()
            .chain([7.0; 70])
            .map(|value| Detection::new(&vec![value; size][..]));
        (sensor, Reading::of_scan(scan.time, scan.detections().iter().cloned().chain(odd)))
    };
    let mut engine = fed(&scenario, scans(&scenario, 15.0, 1).into_iter().map(wild));
    for request in every_request(&scenario) {
        let rows = engine.tracks_at(at(15.0), &request).unwrap();
        assert!(rows.len() >= 4 || matches!(request.rule, Rule::Local(_)));
        rows.iter().for_each(|row| assert_finite(&row.estimate));
    }
}

#[test]
fn late_scans_and_storage_change_no_bit_and_no_name() {
    let modes = "[[mode]]\nname = 'calm'\nduration = 30\n[[mode]]\nname = 'lively'\nduration = 5\nnoise = 1\n";
    let extras = "clutter_map = { cell = 30 }\noffset = { variance = 1 }\n";
    for scenario in [builtin::named("crossing").unwrap(), parse(&(clutter(2, 3) + extras + modes))]
    {
        let (scans, request) =
            (scans(&scenario, 15.0, 1), Request::new(Rule::default_for(&scenario.model)));
        let mut late = scans.clone();
        late.sort_by_key(|(sensor, _)| std::cmp::Reverse(*sensor));
        let mut engine = Engine::new(&scenario);
        for scan in late {
            engine.absorb_all([scan]).unwrap();
            engine.targets();
        }
        let rows = engine.tracks_at(at(15.0), &request).unwrap();
        assert_eq!(rows, fed(&scenario, scans.clone()).tracks_at(at(15.0), &request).unwrap());
        assert!(rows.len() >= 2);
        assert_eq!(rows[0].estimate.modes.len(), scenario.model.modes().len());
        let reports = scans.into_iter().map(|(sensor, scan)| (sensor, Report::relaying(scan)));
        assert_storage_changes_no_bit(&scenario.model, reports, at(15.0), &request);
    }
}

#[test]
fn the_simulator_makes_the_declared_births_deaths_misses_and_clutter() {
    let scenario = parse(&clutter(1, 10))
        .edited([("simulation.birth_rate", Some("1")), ("simulation.lifetime", Some("10"))])
        .unwrap();
    let counts = instants(&scenario, 1999.0, 1)
        .map(|instant| [instant.len() - 1, instant[0].readings[0].1.detections().len()]);
    let [targets, detections] =
        counts.fold([0.0; 2], |sums, own| [0, 1].map(|k| sums[k] + own[k] as f64 / 2000.0));
    assert_within(targets, 9.0, 11.0);
    assert_within(detections - 0.9 * targets, 7.75, 8.25);
}

#[test]
fn gospa_pairs_optimally_and_counts_a_switch_after_a_gap() {
    let scenario = parse(&clutter(1, 1));
    let truths = [("p", 0.0), ("q", 10.0), ("r", 500.0)].map(|(name, x)| Sample {
        time: at(0.0),
        target: name.parse().unwrap(),
        truth: Some([x, 0.0, 0.0, 0.0].into()),
        readings: Vec::new(),
    });
    let track = |&(name, x): &(&str, f64)| TrackEstimate {
        name: name.parse().unwrap(),
        mean: [x, 0.0, 9.0, 9.0].into(),
        covariance: None,
    };
    let mut scorer = TrackScorer::new(&scenario, vec![0, 1]);
    let mut score =
        |tracks: &[(&str, f64)]| scorer.score(&truths, &Vec::from_iter(tracks.iter().map(track))).0;
    // The closest pair, of 1 and q, is not in the best pairing.
    let squares = score(&[("1", 6.0), ("2", 18.0), ("3", -90.0)])
        .figures()
        .map(|figure| figure.unwrap().powi(2).round());
    assert_eq!(squares, [500.0, 100.0, 200.0, 200.0]);
    assert_eq!([score(&[]).switches, score(&[("2", 0.0), ("4", 500.0)]).switches], [0, 1]);
}

#[test]
fn two_ranges_start_a_track_only_where_the_view_rules_out_the_mirror_image() {
    let scenario = parse(
        &clutter(1, 1)
            .replace("model = 'position'", "formulas = ['hypot(x - 50, y)', 'hypot(x + 50, y)']"),
    );
    let scans = || (1..=10).map(|second| scan(second, &[[50f64.hypot(80.0); 2]]));
    let mut engine = fed(&scenario, scans());
    assert!(engine.targets().is_empty() && engine.losses()[0]["undefined"] == 10);
    for (limit, y) in [("max", -80.0), ("min", 80.0)] {
        let sided = scenario
            .with("sensor.a.field_of_view", &format!("{{ formula = 'y', {limit} = 0 }}"))
            .unwrap();
        let rows = fed(&sided, scans()).tracks_at(at(10.0), &ask("centralized")).unwrap();
        assert!((rows[0].estimate.mean[1] - y).abs() < 0.01);
    }
}

#[test]
fn one_vague_detection_hides_no_other_and_a_crowd_in_the_gate_is_a_caveat() {
    let scenario = parse(&clutter(1, 1));
    let last = |spacing: f64| {
        let scans = (1..=20).map(|second| {
            let grid = (0..400).map(|k| {
                Detection::new([
                    f64::from(second) + spacing * f64::from(k % 20),
                    spacing * f64::from(k / 20),
                ])
            });
            let mut vague = Detection::new([7e3, 0.0]);
            vague.covariance = Some(millman_estimation::Matrix::identity(2).scaled(1e8).into());
            (
                0,
                Reading::of_scan(
                    at(second.into()),
                    grid.take(if second > 10 { 400 } else { 1 }).chain([vague]),
                ),
            )
        });
        fed(&scenario, scans)
            .estimate_at(&"a-1".parse().unwrap(), at(20.0), &ask("centralized"))
            .unwrap()
            .estimate
    };
    let (sparse, crowded) = (last(100.0), last(0.01));
    assert!(variance(&sparse) < 1.0 && sparse.caveats.is_empty(), "{sparse:?}");
    assert!(variance(&crowded) > 1.0 && crowded.caveats == [Caveat::Contested], "{crowded:?}");
}

#[test]
fn a_detection_outside_a_tight_gate_does_not_end_the_track_of_a_sure_sensor() {
    let settings = [
        ("sensor.a.detection_probability", Some("1")),
        ("sensor.a.gate", Some("0.99")),
        ("sensor.a.clutter_region", Some("[0, 0]")),
    ];
    let scenario = parse(&clutter(1, 1)).edited(settings).unwrap();
    assert_eq!(fed(&scenario, scans(&scenario, 500.0, 1)).targets()[0].as_str(), "a-1");
}

#[test]
fn the_smoother_passes_over_the_scans_that_the_filter_refuses() {
    let burst = Reading::of_scan(
        at(1.001),
        (0..500).map(|k| Detection::new([1e3 + 50.0 * f64::from(k), 0.0])),
    );
    let scans = [scan(1, &[]).1, burst]
        .into_iter()
        .chain((2..=9).map(|second| scan(second, &[[0.0, 0.0]]).1));
    let (run, mut filtered, mut smoothed) = (
        Run::new(&parse(&clutter(1, 1)), [Some(Vec::from_iter(scans))]).unwrap(),
        Vec::new(),
        Vec::new(),
    );
    run.filter(&[ask("centralized")], &mut filtered).and(run.smooth(&mut smoothed)).unwrap();
    assert_eq!([filtered[0].target.as_str(), smoothed[0].target.as_str()], ["a-1"; 2]);
}

#[test]
fn a_drivers_detection_with_a_missing_value_is_left_out_alone() {
    let scenario = parse(&(clutter(1, 1) + "missing = -999"));
    let (_, mut reading) = scan(1, &[[1.0, f64::NAN], [2.0, 3.0], [-999.0, 4.0]]);
    scenario.sources[0].log.mark_missing(&mut reading);
    assert_eq!(reading, scan(1, &[[2.0, 3.0]]).1);
}
