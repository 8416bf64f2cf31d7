//! A run in this process.

use std::collections::BTreeMap;

use millman_estimation::{Smoother, Target, Time};
use millman_simulator::{Origin, Playback, Sample, Samples};

use super::{Job, Row, Sink};
use crate::Outcome;

/// What happens next in a run.
enum Step {
    /// And whether their target appears with them.
    Readings(Sample, bool),
    Row(Target, Time),
}

/// Calls `visit` with the readings, and with each row's time after all the readings up to it.
fn walk(job: &Job, mut visit: impl FnMut(Step) -> Outcome) -> Outcome {
    let mut scenario = job.scenario.clone();
    // The scoreboard reads the truth, at the rows' own times.
    scenario.truth = None;
    let (mut due, last) = job.span.unwrap_or_default();
    let has_expired = |seen, time| {
        job.scenario.model.targets().is_some_and(|targets| targets.has_expired(seen, time))
    };
    // Each target's last time.
    let mut seen = BTreeMap::<Target, Time>::new();

    let samples = Samples::new(&scenario, &Origin::Recorded(job.logs.clone()), 0)?;
    for sample in samples.map(Some).chain([None]) {
        let sample = sample.transpose()?;
        while let Some(step) =
            job.every.filter(|_| sample.as_ref().map_or(due <= last, |sample| due < sample.time))
        {
            seen.retain(|_, seen| !has_expired(*seen, due));
            seen.keys().try_for_each(|target| visit(Step::Row(target.clone(), due)))?;
            due = due + step;
        }
        let Some(sample) = sample.filter(|sample| job.wants(&sample.target)) else { continue };
        let (target, time) = (sample.target.clone(), sample.time);
        let appears = seen.insert(target.clone(), time).is_none_or(|seen| has_expired(seen, time));
        visit(Step::Readings(sample, appears))?;
        if job.every.is_none() {
            visit(Step::Row(target, time))?;
        }
    }
    Ok(())
}

pub(super) fn filter(job: &Job, sink: &mut Sink) -> Outcome {
    let sensors = job.scenario.model.sensors();
    let mut playback = Playback::new(&job.scenario.model, job.start);
    walk(job, |step| {
        match step {
            Step::Readings(sample, _) => playback.absorb(sample.time, sample.readings),
            Step::Row(target, time) => {
                for (index, request) in job.requests.iter().enumerate() {
                    match playback.answer_at(&target, time, request) {
                        Ok(answer) => sink
                            .push(index, &Row::of_answer(target.clone(), answer, sensors.len()))?,
                        Err(error) if index == 0 && !error.is_absence(request) => {
                            return Err(format!("there is no estimate for {time}: {error}").into());
                        }
                        Err(_) => {}
                    }
                }
            }
        }
        while let Some((sensor, notice)) = playback.poll_notice() {
            if !notice.is_routine() {
                sink.remarks.note(format!("sensor `{}`: {notice}", sensors[sensor].name));
            }
        }
        Ok(())
    })?;
    for node in playback.center().nodes() {
        sink.remarks
            .losses(&node.name, node.losses.iter().map(|(loss, &count)| (loss.name(), count)));
    }
    Ok(())
}

pub(super) fn smooth(job: &Job, sink: &mut Sink) -> Outcome {
    let model = job.scenario.model.starting_at(job.start);
    // Each time that a target has appeared: its smoother, and the times of its rows.
    let mut lives = BTreeMap::<Target, Vec<(Smoother, Vec<Time>)>>::new();
    walk(job, |step| {
        match step {
            Step::Readings(Sample { time, target, readings, .. }, appears) => {
                let start = if target.is_unnamed() { job.start } else { time };
                let lives = lives.entry(target).or_default();
                lives.extend(appears.then(|| (Smoother::starting_at(&model, start), Vec::new())));
                if let Some((smoother, _)) = lives.last_mut() {
                    readings
                        .iter()
                        .try_for_each(|(sensor, reading)| smoother.absorb(*sensor, reading))?;
                }
            }
            Step::Row(target, time) => {
                if let Some((smoother, times)) =
                    lives.get_mut(&target).and_then(|lives| lives.last_mut())
                {
                    smoother.advance(time);
                    times.push(time);
                }
            }
        }
        Ok(())
    })?;

    let mut beliefs = Vec::new();
    for (target, (smoother, times)) in
        lives.into_iter().flat_map(|(target, lives)| std::iter::repeat(target).zip(lives))
    {
        let wanted =
            smoother.finish().into_iter().filter(|(time, _)| times.binary_search(time).is_ok());
        beliefs.extend(wanted.map(|(time, belief)| (time, target.clone(), belief)));
    }
    beliefs.sort_by_key(|(time, ..)| *time);
    for (time, target, belief) in beliefs {
        let costs = job
            .scenario
            .costs
            .iter()
            .map(|cost| cost.under(&belief, model.elapsed(time)))
            .collect();
        let (mean, covariance) = (belief.mean, Some(belief.covariance));
        sink.push(
            0,
            &Row {
                time,
                target,
                mean,
                covariance,
                costs,
                caveats: Vec::new(),
                isolated: Vec::new(),
            },
        )?;
    }
    Ok(())
}
