//! All of a scene's tracks as one estimate, which the checkers of one target can audit.

use std::hash::{DefaultHasher, Hash, Hasher};

use millman_engine::center::{Answer, Center, Moment, Now};
use millman_estimation::{Estimate, Matrix, Request, Target, Time};
use millman_scenario::Scenario;
use millman_simulator::Sample;
use millman_testing::{guarantees::*, *};

/// The mean has each track's name as a number, its existence, its modes and its state.
fn stacked(time: Time, tracks: impl IntoIterator<Item = (Target, Estimate)>) -> Estimate {
    let (mut mean, mut variances) = (Vec::new(), vec![1.0]);
    for (name, estimate) in tracks {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        mean.extend(
            [f64::from(hasher.finish() as u32), estimate.existence.unwrap()]
                .iter()
                .chain(&estimate.modes)
                .chain(&*estimate.mean),
        );
        variances.extend(&*estimate.covariance.unwrap().diagonal());
    }
    Estimate::new(time, mean[..].into(), Some(Matrix::from_diagonal(&variances)))
}

pub fn answer(center: &mut Center, now: Now, moment: Moment, request: &Request) -> Option<Answer> {
    let mut job = center.ask(now, &Target::default(), moment).ok()?;
    let (time, fusion) = (job.times()[0], job.fusion().ok()?);
    let track = |name: Target| Some((name.clone(), job.answer_for(&name, request).ok()?.estimate));
    let tracks: Option<Vec<_>> =
        fusion.tracks(center.model(), time).into_iter().map(|own| own.name).map(track).collect();
    center.handle_answered(job);
    let (settled, age) = (time < center.settled_before(), time.since(fusion.time()));
    Some(Answer {
        estimate: stacked(time, tracks?),
        settled,
        age,
        stale: false,
        revision: 0,
        awaited: Vec::new(),
        fusion,
    })
}

/// "Same answer": the settled tracks and their names are the offline run's, to the last bit.
pub fn check_offline(
    scenario: &Scenario,
    samples: &[Sample],
    answers: &[Option<Answer>],
) -> Verdict {
    let mut engine = engine(scenario);
    samples.iter().zip(answers).try_for_each(|(sample, answer)| {
        engine.absorb_all(sample.readings.clone()).unwrap();
        let rows = engine.tracks_at(sample.time, &engine.request()).unwrap();
        let offline = stacked(sample.time, rows.into_iter().map(|row| (row.target, row.estimate)));
        let ours = answer.as_ref().filter(|answer| answer.settled).map(|answer| &answer.estimate);
        require(ours == Some(&offline), || {
            format!("the tracks {ours:?} are not the offline {offline:?}")
        })
    })
}
