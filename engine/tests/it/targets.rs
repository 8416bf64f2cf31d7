//! How a center's targets come and go.

use millman_engine::center::Loss;
use millman_estimation::{Action, Reading, Standing};
use millman_link::Batch;
use millman_testing::*;
use proptest::prelude::*;

#[test]
fn an_idle_target_expires_and_starts_afresh_but_an_operators_isolation_holds() {
    let model = parse(&crowd(2, 1)).model;
    let mut bench = Bench::new(&model);
    let first = reports(&model, 0, [sighting("x", 1.0, 4.0)]);
    bench.send(0, batch(&first));
    bench.center.handle_action(NOW, "b", Action::Isolate).unwrap();
    let mut later = reports(&model, 0, [sighting("x", 20.0, 4.0), sighting("y", 20.0, 4.0)]);
    later.iter_mut().for_each(|report| report.sequence += 1);
    bench.send(0, batch(&later));

    let before = bench.answer_for("x", at(1.0)).unwrap().estimate;
    assert!(bench.answer_for("x", at(6.0)).is_ok());
    for (target, seconds) in [("x", 0.5), ("x", 6.1), ("y", 19.0), ("z", 20.0)] {
        assert!(bench.answer_for(target, at(seconds)).unwrap_err().is_absence(&ask("matrix")));
    }
    for target in ["x", "y"] {
        let again = bench.answer_for(target, at(20.0)).unwrap();
        assert_eq!(
            (&again.estimate.mean, again.fusion.health(1).standing),
            (&before.mean, Standing::Isolated)
        );
    }
}

#[test]
fn new_targets_past_the_limit_are_refused_and_counted_while_the_known_ones_carry_on() {
    let model = parse(&crowd(1, 1).replace("idle = 5", "limit = 2")).model;
    let mut bench = Bench::new(&model);
    let readings = (0..10)
        .flat_map(|second| ["x", "y", "z"].map(|target| sighting(target, second.into(), 1.0)));
    bench.send(0, batch(&reports(&model, 0, readings)));
    let node = bench.center.nodes().remove(0);
    assert_eq!(
        (node.reports, node.losses[&Loss::Surplus], node.losses.len(), node.rate),
        (20, 10, 1, 2.0)
    );
    assert!(
        bench.answer_for("y", at(9.0)).unwrap().age.is_zero()
            && bench.answer_for("z", at(9.0)).is_err()
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Long steps let targets expire, and a late report may then join two lives into one.
    #[test]
    fn any_interleaving_gives_each_target_the_same_settled_estimates(
        logs in prop::array::uniform3(prop::collection::vec((prop_oneof![9 => 0..3_u32, 1 => 30..40_u32], 0..2_usize, -1.0..1.0_f64), 1..90)),
        turns in prop::collection::vec((0..3_usize, 1..20_usize), 0..40),
    ) {
        let model = parse(&crowd(3, 1)).model;
        let reports: Vec<_> = logs.iter().enumerate().map(|(sensor, log)| {
            let mut tenths = 0;
            reports(&model, sensor, log.iter().map(|&(step, target, value)| {
                tenths += step;
                sighting(["x", "y"][target], f64::from(tenths) / 10.0, value)
            }))
        }).collect();
        let (mut plain, mut shuffled, mut sent) = (Bench::new(&model), Bench::new(&model), [0; 3]);
        for (sensor, fresh) in turns {
            sent[sensor] = (sent[sensor] + fresh).min(reports[sensor].len());
            shuffled.send(sensor, batch(&reports[sensor][..sent[sensor]]));
            let reading = &reports[sensor][sent[sensor] - 1].report.reading;
            shuffled.answer_for(reading.target.as_str(), reading.time).unwrap();
        }
        for bench in [&mut plain, &mut shuffled] {
            (0..3).for_each(|sensor| bench.send(sensor, Batch { finished: true, ..batch(&reports[sensor]) }));
        }
        for Reading { target, time, .. } in reports.iter().flatten().map(|sent| &sent.report.reading) {
            let [a, b] = [&mut plain, &mut shuffled].map(|bench| bench.answer_for(target.as_str(), *time).unwrap().estimate);
            prop_assert_eq!(a, b);
        }
    }
}
