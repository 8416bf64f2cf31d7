//! The center's state is a function of the set of reports.

use millman_estimation::Reading;
use millman_link::Batch;
use proptest::prelude::*;

use millman_testing::*;

const RULES: [&str; 4] = ["matrix", "scalar", "centralized", "local:b"];

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Steps of zero give readings of one instant, and wild values set the fault detection off.
    #[test]
    fn any_interleaving_gives_the_same_settled_estimates(
        logs in prop::array::uniform3(prop::collection::vec((0..3_u32, prop_oneof![9 => -1.0..1.0_f64, 1 => 20.0..21.0]), 1..60)),
        turns in prop::collection::vec((0..3_usize, 0..3_usize, 1..9_usize), 0..60),
    ) {
        let model = parse(&plane(3)).model;
        let reports: Vec<_> = logs.iter().enumerate().map(|(sensor, log)| {
            let mut tenths = 0;
            reports(&model, sensor, log.iter().map(|&(step, value)| {
                tenths += step;
                Reading::new(at(f64::from(tenths) / 10.0), [value, -value])
            }))
        }).collect();
        let finish = |bench: &mut Bench| (0..3).for_each(|sensor| bench.send(sensor, Batch { finished: true, ..batch(&reports[sensor]) }));
        let mut plain = Bench::new(&model);
        finish(&mut plain);

        let (mut shuffled, mut sent, mut seen) = (Bench::new(&model), [0_usize; 3], Vec::new());
        for (sensor, repeated, fresh) in turns {
            let end = (sent[sensor] + fresh).min(reports[sensor].len());
            shuffled.send(sensor, batch(&reports[sensor][sent[sensor].saturating_sub(repeated)..end]));
            sent[sensor] = end;
            let time = reports[sensor][end - 1].report.reading.time;
            seen.extend([time, at(time.seconds() / 2.0)].map(|time| (time, shuffled.answer(time, "matrix"))));
        }
        finish(&mut shuffled);

        for (time, answer) in seen.into_iter().filter(|(_, answer)| answer.settled) {
            prop_assert_eq!(answer.estimate, plain.answer(time, "matrix").estimate);
        }
        for (time, rule) in reports.iter().flatten().map(|sent| sent.report.reading.time).zip(RULES.into_iter().cycle()) {
            let answer = shuffled.answer(time, rule);
            prop_assert!(answer.settled);
            prop_assert_eq!(answer.estimate, plain.answer(time, rule).estimate);
        }
    }
}
