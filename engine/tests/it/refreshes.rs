//! How long the center rests between the refreshes that update its nodes' standing.

use std::time::Duration;

use millman_engine::center::Now;
use millman_estimation::Reading;
use millman_testing::*;

/// Milliseconds from a refresh of so many reports to the next.
fn rest(count: u32, is_asked: bool) -> Option<u64> {
    let model = parse(&walk(1)).model;
    let all =
        reports(&model, 0, (0..=count).map(|k| Reading::new(at(f64::from(k) / 100.0), [1.0])));
    let (last, burst) = all.split_last()?;
    let after = |millis| Now { steady: NOW.steady + Duration::from_millis(millis), ..NOW };
    let mut bench = Bench::new(&model);
    bench.center.handle_batch(NOW, bench.sessions[0], batch(burst));
    while let Some(work) = bench.center.poll_work(after(1000)) {
        bench.center.handle_done(after(1000), work.run());
    }
    bench.send(0, batch(std::slice::from_ref(last)));
    if is_asked {
        bench.answer(last.report.reading.time, "matrix");
    }
    (0..1000).find(|millis| bench.center.has_work(after(1000 + millis)))
}

#[test]
fn refreshes_give_way_to_answers_only_while_reports_pour_in() {
    let rests = [(10, false), (10, true), (1024, false), (1024, true)];
    assert_eq!(
        rests.map(|(count, is_asked)| rest(count, is_asked)),
        [100, 100, 100, 500].map(Some)
    );
}
