//! A scenario in words: its model, what its sensors can see, and how its logs fit.

mod accuracy;
mod logs;
mod observability;
mod scans;
mod verdicts;

use millman_estimation::{ErrorKind, Mapping, Matrix, Model, Sensor, Vector};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

use crate::figure::{Table, short};

pub struct Diagnosis {
    pub parts: Vec<Part>,
}

pub struct Part {
    pub title: &'static str,
    pub table: Option<Table>,
    pub lines: Vec<String>,
}

pub fn diagnose(scenario: &Scenario, logs: &[Option<Log>]) -> Result<Diagnosis, RunError> {
    let model = &scenario.model;
    let mut lines: Vec<_> = model
        .sensors()
        .iter()
        .enumerate()
        .map(|(index, sensor)| describe_sensor(model, index, sensor))
        .collect();
    lines.push(format!(
        "Together they {}.",
        observability::describe(model, &(0..model.sensors().len()).collect::<Vec<_>>())
    ));
    let mut parts = vec![
        Part { title: "The model", table: None, lines: describe_model(scenario) },
        Part { title: "The sensors", table: None, lines },
    ];
    let has_logs = logs.iter().any(Option::is_some);
    parts.push(accuracy::expect(scenario, has_logs.then_some(logs))?);
    let review = if model.tracking().is_some() { scans::review } else { logs::review };
    parts.extend(has_logs.then(|| review(scenario, logs)).transpose()?);
    Ok(Diagnosis { parts })
}

fn describe_model(scenario: &Scenario) -> Vec<String> {
    let (model, state) = (&scenario.model, scenario.model.state());
    let prior = state.names.iter().enumerate().map(|(i, name)| {
        let wraps = if state.angles.contains(&i) { " (an angle)" } else { "" };
        format!(
            "{name}{wraps} = {} ± {}",
            short(state.prior.mean[i]),
            short(state.prior.covariance[(i, i)].sqrt())
        )
    });
    let when = match (model.targets(), scenario.start) {
        _ if model.tracking().is_some() => {
            "for each track where its first detection puts it, and otherwise".into()
        }
        (Some(_), _) => "for each target at its first reading".into(),
        (None, None) => "at the first reading".into(),
        (None, Some(time)) => format!("at time {time}"),
    };
    let dynamics = model.dynamics();
    let pace =
        dynamics.step.map_or("in continuous time".into(), |step| format!("in steps of {step} s"));
    let noise = dynamics.noise.covariance(0.0).map(|noise| noise.diagonal()).unwrap_or_default();
    let driven: Vec<_> = state
        .names
        .iter()
        .zip(noise.iter())
        .filter(|(_, variance)| **variance > 0.0)
        .map(|(name, _)| name.as_str())
        .collect();
    let mut lines = vec![
        format!("The state starts {when} as {}.", prior.collect::<Vec<_>>().join(", ")),
        format!("It moves {pace}, by dynamics that are {}.", kind(&dynamics.mapping)),
        match (&driven[..], model.shared_noises().len() + dynamics.matrix_noise.len()) {
            ([], 0) if dynamics.inputs.iter().any(|input| !input.noise.is_zero()) => "Only the noise of its inputs disturbs it.".into(),
([], 0) => "No process noise drives it, so the filters will trust the dynamics ever more, and the readings ever less.".into(),
            ([], _) => "Only random matrices or shared noises drive it.".into(),
            (names, _) => format!("Process noise drives {}.", names.join(", ")),
        },
    ];
    lines.extend((!model.modes().is_empty()).then(|| {
        let names = Vec::from_iter(model.modes().iter().map(|mode| mode.name.as_str()));
        format!(
            "It switches between the modes {}. The fit of any logs is judged by [dynamics] alone.",
            names.join(", ")
        )
    }));
    lines.extend(model.estimator().allowance.as_ref().map(|_| {
        "Every covariance that it publishes has an allowance for error that the sensors share."
            .into()
    }));
    lines.extend(model.estimator().contraction.map(|bound| format!("Its estimators assume only that the noises are bounded, and contract their errors by {bound}.")));
    lines.extend(
        scenario
            .costs
            .iter()
            .map(|cost| format!("The cost `{}` is estimated with it.", cost.name())),
    );
    lines
}

fn kind(mapping: &Mapping) -> String {
    format!(
        "{}{}",
        if mapping.is_linear() { "linear" } else { "nonlinear" },
        if mapping.is_constant() { "" } else { " and vary with time" }
    )
}

fn describe_sensor(model: &Model, index: usize, sensor: &Sensor) -> String {
    if let Some(input) = sensor.input().map(|input| &model.dynamics().inputs[input]) {
        let trust = if input.noise.is_zero() {
            "It is taken to be exact"
        } else {
            "Its noise adds to the process noise"
        };
        return format!(
            "`{}` is an input, which gives the formulas {}. {trust}.",
            input.name,
            input.values.join(", ")
        );
    }
    if sensor.outside {
        return format!(
            "`{}` is an outside tracker, whose estimates are joined by covariance intersection.",
            sensor.name
        );
    }
    let noise = sensor.noise.covariance(0.0).map_or(Matrix::default(), |noise| noise.into_owned());
    let deviations: Vector = noise.diagonal().iter().map(|variance| variance.sqrt()).collect();
    let noise =
        match deviations.iter().map(|&deviation| short(deviation)).collect::<Vec<_>>().join(", ") {
            _ if model.has_bounded_noise() => String::new(),
            _ if noise.is_zero() => " with no noise of its own".into(),
            listed => format!(" to ± {listed}"),
        };
    let traits = [
        (sensor.scale.is_some() || !sensor.matrix_noise.is_empty(), " Its gain is random."),
        (sensor.errors.contains_key(&ErrorKind::Offset), " It has an offset."),
        (sensor.errors.contains_key(&ErrorKind::Scale), " It has a scale error."),
        (sensor.errors.contains_key(&ErrorKind::Lag), " It lags."),
        (sensor.gate.is_some() && sensor.detector.is_none(), " It rejects outliers."),
        (model.starts_tracks(index), " Its scans start tracks."),
        (
            sensor.detector.is_some() && !model.starts_tracks(index),
            " Its scans help to follow tracks, but start none.",
        ),
        (model.is_guided(index), " Its node steers by the center's estimate."),
    ];
    format!(
        "`{}` reads {} {} value{}{noise}.{} Alone it would {}.",
        sensor.name,
        sensor.size(),
        if sensor.mapping.is_linear() { "linear" } else { "nonlinear" },
        if sensor.size() == 1 { "" } else { "s" },
        traits.iter().filter(|(holds, _)| *holds).map(|(_, text)| *text).collect::<String>(),
        observability::describe(model, &[index])
    )
}
