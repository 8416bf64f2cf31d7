//! A run in this process.

use millman_estimation::{Smoother, Time};
use millman_simulator::{Origin, Playback, Sample, Samples};

use super::{Job, Row, Sink};
use crate::Outcome;

/// What happens next in a run.
enum Step {
    Readings(Sample),
    Row(Time),
}

/// Calls `visit` with the readings, and with each row's time after all the readings up to it.
fn walk(job: &Job, mut visit: impl FnMut(Step) -> Outcome) -> Outcome {
    let mut scenario = job.scenario.clone();
    // The scoreboard reads the truth, at the rows' own times.
    scenario.truth = None;
    let (mut due, last) = job.span.unwrap_or_default();
    for sample in Samples::new(&scenario, &Origin::Recorded(job.logs.clone()), 0)? {
        let sample = sample?;
        let time = sample.time;
        while let Some(step) = job.every.filter(|_| due < time) {
            visit(Step::Row(due))?;
            due = due + step;
        }
        visit(Step::Readings(sample))?;
        if job.every.is_none() || time == last && due == last {
            visit(Step::Row(time))?;
        }
    }
    Ok(())
}

pub(super) fn filter(job: &Job, sink: &mut Sink) -> Outcome {
    let sensors = job.scenario.model.sensors();
    let mut playback = Playback::new(&job.scenario.model, job.start);
    walk(job, |step| {
        match step {
            Step::Readings(sample) => playback.absorb(sample.time, sample.readings),
            Step::Row(time) => {
                for (index, request) in job.requests.iter().enumerate() {
                    match playback.answer_at(time, request) {
                        Ok(answer) => sink.push(index, &Row::of_answer(answer, sensors.len()))?,
                        Err(error) if index == 0 => {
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
    let (mut smoother, mut times) = (Smoother::new(&model), Vec::new());
    walk(job, |step| {
        match step {
            Step::Readings(sample) => sample
                .readings
                .iter()
                .try_for_each(|(sensor, reading)| smoother.absorb(*sensor, reading))?,
            Step::Row(time) => {
                smoother.advance(time);
                times.push(time);
            }
        }
        Ok(())
    })?;
    for (time, belief) in
        smoother.finish().into_iter().filter(|(time, _)| times.binary_search(time).is_ok())
    {
        let costs = job
            .scenario
            .costs
            .iter()
            .map(|cost| cost.under(&belief, model.elapsed(time)))
            .collect();
        sink.push(
            0,
            &Row {
                time,
                mean: belief.mean,
                covariance: Some(belief.covariance),
                costs,
                caveats: Vec::new(),
                isolated: Vec::new(),
            },
        )?;
    }
    Ok(())
}
