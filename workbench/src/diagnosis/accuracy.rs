//! The accuracy to expect of each rule.

use std::time::Duration;

use millman_engine::Engine;
use millman_estimation::{Request, Rule};
use millman_scenario::{Log, Scenario};
use millman_simulator::{Origin, RunError, Samples};

use super::Part;
use crate::{
    Shortfall,
    figure::{Table, short},
};

/// Instants that are filtered at most, and how many of the later half are looked at.
const INSTANTS: (usize, usize) = (20_000, 100);
const NODES_SHOWN: usize = 16;

pub(super) fn expect(scenario: &Scenario, logs: Option<&[Option<Log>]>) -> Result<Part, RunError> {
    let model = &scenario.model;
    let part = |table, line: &str| Part {
        title: "The accuracy to expect",
        table,
        lines: vec![line.into()],
    };
    if model.has_bounded_noise() {
        return Ok(part(
            None,
            "Bounded estimators claim no accuracy. `millman experiment` measures it.",
        ));
    }
    if model.tracking().is_some() {
        return Ok(part(
            None,
            "That of tracks depends on the clutter and on the other targets. `millman experiment` measures it.",
        ));
    }
    let steps = model.dynamics().step.map_or(60.0, |step| (200.0 * step).min(1e9));
    let duration = scenario.simulation.duration.or(Some(Duration::from_secs_f64(steps)));
    let origin =
        logs.map_or(Origin::Simulated { duration }, |logs| Origin::Recorded(logs.to_vec()));
    let samples = match Samples::new(scenario, &origin, 0) {
        Err(why)
            if logs.is_none() && model.sensors().iter().any(|sensor| !sensor.known.is_empty()) =>
        {
            return Ok(part(None, &format!("It cannot be told without logs: {why}.")));
        }
        samples => samples?,
    };
    let mut engine =
        Engine::from_model(&model.starting_at(samples.start)).with_window(Duration::ZERO);
    // Of many targets, the first stands for all.
    let mut first = None;
    let samples = samples.filter(|sample| {
        sample
            .as_ref()
            .map_or(true, |sample| *first.get_or_insert(sample.target.clone()) == sample.target)
    });
    let samples: Vec<_> = samples.take(INSTANTS.0).collect::<Result<_, _>>()?;
    let rules =
        Rule::fusing(model).into_iter().chain(Rule::locals(model).into_iter().take(NODES_SHOWN));
    let chosen = Rule::default_for(model);
    let mut shortfall = Shortfall::new(scenario);
    let mut tracks: Vec<_> = rules.map(|rule| (Request::new(rule), Vec::new())).collect();
    let (count, looks) =
        (samples.len(), (INSTANTS.1 * 16 / model.sensors().len().pow(2)).clamp(3, INSTANTS.1));
    for (index, sample) in samples.into_iter().enumerate() {
        engine.absorb_all(sample.readings).ok();
        if index >= count / 2 && (count - 1 - index) % count.div_ceil(2 * looks) == 0 {
            let mut variances = |request: &Request| {
                Some(
                    engine
                        .estimate_at(&sample.target, sample.time, request)
                        .ok()?
                        .estimate
                        .covariance?
                        .diagonal(),
                )
            };
            tracks.iter_mut().for_each(|(request, all)| all.extend(variances(request)));
            if let [Some(own), Some(best)] =
                [chosen.clone(), Rule::Centralized].map(|rule| variances(&Request::new(rule)))
            {
                shortfall.add(&own, &best);
            }
        }
    }
    let mut table = Table::new(["rule".to_owned()].into_iter().chain(model.state().names.clone()));
    for (request, variances) in tracks {
        let deviation = |state| {
            (variances.iter().map(|all| all[state]).sum::<f64>() / variances.len() as f64).sqrt()
        };
        table.push(
            [request.rule.to_string()].into_iter().chain(
                (0..model.declared())
                    .map(|state| short(Some(deviation(state)).filter(|value| value.is_finite()))),
            ),
        );
    }
    let source = if logs.is_some() { "the logs" } else { "a simulated run" };
    let mut part = part(
        Some(table),
        &format!(
            "These are standard deviations just after a reading, over the later half of {source}. They hold if the declared noises do."
        ),
    );
    part.lines.extend(shortfall.warning(&chosen).map(|warning| format!("Note that {warning}.")));
    Ok(part)
}
