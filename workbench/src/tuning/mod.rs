//! Fitting a scenario's noises, offsets and lags to its logs, by maximum likelihood.

mod allowance;
mod calibration;
mod descent;
mod findings;
mod hypothesis;
mod keys;
mod minimise;
mod noises;
mod prospect;
mod quantities;
mod scans;
mod selection;
mod truth;

use millman_estimation::{
    ErrorKind, Innovation, Model, Reading,
    kernels::{NominalTrajectory, innovations_along},
};
use millman_scenario::{Log, Scenario};
use millman_simulator::RunError;

pub use self::findings::Difference;
use self::{
    calibration::Widening,
    hypothesis::{CONTAMINATION, Hypothesis, Parameter, Problem},
    noises::{NoiseKey, Owner, noise_keys},
    quantities::{Channel, channels},
};
pub(crate) use self::{findings::column, prospect::prospect};
use crate::{
    failure,
    figure::{Table, short},
    identity::mixed_targets,
    innovations::Innovations,
    prior::FarPrior,
    recording::Recording,
    series::Series,
};

/// Is called for each pass over the logs, with what is being fitted.
type Progress<'a> = &'a (dyn Fn(&str) + Sync);

/// What is fitted.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// The white noises, however large they come out.
    Noises,
    /// Those, and the errors in which the sensors differ.
    Differences,
    /// Those, the errors against the scenario's truth, and the covariance.
    Truth,
}

pub struct Tuned {
    pub scenario: Scenario,
    /// Each key before and after.
    pub changes: Table,
    pub differences: Vec<Difference>,
    pub notes: Vec<String>,
}

/// What a [`Problem`] borrows, beside its recording.
struct Inputs {
    series: Vec<Series>,
    noises: Vec<NoiseKey>,
    channels: Vec<Channel>,
}

impl Inputs {
    fn of(
        scenario: &Scenario,
        recording: &Recording,
        truth: Option<usize>,
        notes: &mut Vec<String>,
    ) -> Result<Self, RunError> {
        let (series, readings) = (Series::all(recording), &recording.readings);
        let mut noises = noise_keys(scenario, readings, &series, notes);
        noises.extend(truth.map(|sensor| truth::noise(sensor, &series[sensor])));
        let (count, channels) = (
            noises.iter().map(NoiseKey::parameters).sum::<usize>(),
            channels(&recording.model, &scenario.groups, &series),
        );
        if count == 0 || readings.len() < 5 * count {
            return Err(failure(format!(
                "there is too little to fit: {count} noises and {} readings. {}",
                readings.len(),
                notes.join(". ")
            )));
        }
        Ok(Self { series, noises, channels })
    }

    fn problem<'a>(
        &'a self,
        recording: &'a Recording,
        truth: Option<usize>,
        nominal: &'a NominalTrajectory,
        progress: Progress<'a>,
    ) -> Problem<'a> {
        let Self { series, noises, channels } = self;
        Problem {
            recording,
            series,
            noises,
            channels,
            truth,
            contamination: CONTAMINATION,
            nominal,
            progress,
            stage: "noises",
        }
    }
}

impl Problem<'_> {
    /// The best white noises, and the nominal trajectory that their cost is under.
    fn fit_noises(&self) -> (Hypothesis, NominalTrajectory) {
        let each = self.noises.iter().enumerate().flat_map(|(index, key)| {
            (0..key.parameters()).map(move |entry| Parameter::Noise(index, entry))
        });
        let declared = Hypothesis::default().with(each);
        // Outliers inflate a plain fit, which is then a start from which no good reading is doubted.
        let nominal = &self.nominal_under(&declared);
        let plain = Problem { contamination: 0.0, nominal, ..*self }.fit_roughly(&declared);
        let nominal = self.nominal_under(&plain);
        let robust = Problem { nominal: &nominal, ..*self }.fit_roughly(&plain);
        // Under inflated noises a filter may be too vague to linearise at where it no longer is.
        let none = NominalTrajectory::default();
        let is_needless = Problem { nominal: &none, ..*self }.cost(&robust) < robust.cost;
        let nominal = if is_needless { none } else { nominal };
        (Problem { nominal: &nominal, ..*self }.fit(robust, false), nominal)
    }
}

/// Fits what the scope names, and keeps the rest of the scenario as it is written.
pub fn tune(
    scenario: &Scenario,
    logs: &[Option<Log>],
    scope: Scope,
    progress: Progress,
) -> Result<Tuned, RunError> {
    if scenario.model.has_bounded_noise() {
        return Err(failure("bounded estimators have no noise variances to fit"));
    }
    if scenario.model.tracking().is_some() {
        return scans::tune(scenario, logs, scope, progress);
    }
    if !scenario.model.modes().is_empty() {
        return Err(failure(
            "the fit is of one kind of motion, and the scenario has modes: tune it without its [[mode]] tables, and put them back",
        ));
    }
    if let Some(why) =
        mixed_targets(scenario, logs).into_iter().next().filter(|_| scope != Scope::Noises)
    {
        return Err(failure(format!("{why}. To fit its noises as it is, pass --noises-only")));
    }
    let scenario =
        &if scope == Scope::Truth { without_guesses(scenario)? } else { scenario.clone() };
    fit_recording(scenario, Recording::of(scenario, logs)?, scope, progress)
}

/// The recording's model has the scenario's noises and sensors.
fn fit_recording(
    scenario: &Scenario,
    mut recording: Recording,
    scope: Scope,
    progress: Progress,
) -> Result<Tuned, RunError> {
    let truth = (scope == Scope::Truth)
        .then(|| truth::append(&mut recording, &truth::open(scenario)?))
        .transpose()?;
    let mut notes = recording.doubts_about_units();
    let inputs = Inputs::of(scenario, &recording, truth, &mut notes)?;
    let (covered, (white, nominal)) = with_fitting_prior(
        &inputs.problem(&recording, truth, &NominalTrajectory::default(), progress),
        &mut notes,
    );
    let problem = inputs.problem(covered.as_ref().unwrap_or(&recording), truth, &nominal, progress);
    let cleaned = problem.without_outliers(&white);
    let problem = problem.on(&cleaned);
    let choice = match scope {
        Scope::Noises => white.into(),
        _ => problem.choose(white),
    };
    let (model, readings) = problem
        .realise(&choice.hypothesis)
        .ok_or_else(|| failure("no noises make a usable model of these logs"))?;
    if let Some(why) = absurdities(&model, &readings, &inputs.series).into_iter().next() {
        let why = format!(
            "{why}, so no noise explains it: see whether the sensors read the same thing, in the same unit and frame and by the same clock"
        );
        if scope != Scope::Noises {
            return Err(failure(format!(
                "{why}. To fit the noises all the same, pass --noises-only"
            )));
        }
        notes.push(why);
    }
    let is_white = !choice.hypothesis.has_errors();
    let contamination = if is_white { CONTAMINATION } else { problem.contamination };
    notes.extend(outliers(
        &model,
        innovations_along(&model, &readings, contamination, &nominal).flatten(),
    ));

    let changes = |widening| changes(scenario, &inputs.noises, &model, widening);
    let (mut changes, allowance) = if scope == Scope::Truth {
        let (widening, errors) =
            calibration::widen(&|widening| edited(scenario, &changes(widening)), progress)?;
        let widened = ["process noise", "white noises"]
            .into_iter()
            .zip(widening)
            .filter(|(_, factor)| *factor > 1.0);
        notes.extend(widened.map(|(noise, factor)| format!("{factor} times the likeliest {noise} gives smaller errors against the truth, and is used")));
        notes.extend(errors.nees().map(|nees| {
            format!(
                "without the allowance, the NEES per state against the truth is {}",
                short(nees)
            )
        }));
        (changes(widening), errors.nees().map(|_| errors.allowance()))
    } else {
        (
            changes([1.0; 2]),
            problem
                .allowance(&choice, &model, &readings)
                .filter(|_| model.estimator().allowance.is_none()),
        )
    };
    for (key, value) in allowance.iter().flat_map(|own| keys::allowance(own, &model.state().names))
    {
        changes.push([key, "-".into(), value]);
    }
    if scope == Scope::Differences {
        notes.push(limit(scenario, &inputs.channels));
        let skips_lags = model.dynamics().step.is_some() && !inputs.channels.is_empty();
        notes.extend(skips_lags.then(|| "no lags are tried under discrete dynamics, and one may pass for an offset: declare any `lag` that you know".into()));
    }
    let differences = problem.differences(scenario, &choice, &model, &readings);
    Ok(Tuned { scenario: edited(scenario, &changes)?, changes, differences, notes })
}

/// The best white noises, and the recording with a wider prior if its own is far off.
///
/// A far prior would be blamed on the noises. Noises that are far too small make any prior look far.
fn with_fitting_prior(
    problem: &Problem,
    notes: &mut Vec<String>,
) -> (Option<Recording>, (Hypothesis, NominalTrajectory)) {
    let Recording { model, readings, .. } = problem.recording;
    if let Some(wider) = FarPrior::find(model, readings).and_then(|far| far.covered(model)) {
        let covered = Recording { model: wider, ..problem.recording.clone() };
        let white = Problem { recording: &covered, ..*problem }.fit_noises();
        if let Some(far) =
            problem.realise(&white.0).and_then(|(tuned, _)| FarPrior::find(&tuned, readings))
        {
            notes.extend(far.notes(model));
            return (Some(covered), white);
        }
    }
    (None, problem.fit_noises())
}

/// The scenario without its allowance and its offsets that have a variance, which a truth can do better.
fn without_guesses(scenario: &Scenario) -> Result<Scenario, RunError> {
    let offsets = scenario.model.error_states().iter().filter(|own| own.kind == ErrorKind::Offset);
    let keys = offsets
        .map(|own| format!("{}.offset", scenario.key_of(own.sensor)))
        .chain(["allowance".into()]);
    Ok(scenario.edited(keys.map(|key| (key, None::<&str>)))?)
}

fn edited(scenario: &Scenario, changes: &Table) -> Result<Scenario, RunError> {
    Ok(scenario.edited(changes.rows.iter().map(|row| (&row[0], Some(&row[2]))))?)
}

/// The keys that differ between the scenario and the fitted model.
fn changes(scenario: &Scenario, noises: &[NoiseKey], model: &Model, widening: Widening) -> Table {
    let mut changes = Table::new(["key", "before", "after"]);
    for noise in noises.iter().filter(|noise| !noise.key.is_empty()) {
        changes.push([
            noise.key.clone(),
            noise.text(&noise.source),
            noise.text(
                &noise
                    .value_in(model)
                    .scaled(widening[usize::from(matches!(noise.owner, Owner::Sensor(_)))]),
            ),
        ]);
    }
    for (index, (before, after)) in scenario.model.sensors().iter().zip(model.sensors()).enumerate()
    {
        for (kind, error) in
            after.errors.iter().filter(|(kind, error)| before.errors.get(kind) != Some(error))
        {
            let was = before.errors.get(kind).map_or("-".into(), keys::slow_error);
            changes.push([
                format!("{}.{}", scenario.key_of(index), kind.key()),
                was,
                keys::slow_error(error),
            ]);
        }
    }
    changes
}

/// What a fit without a truth cannot see.
fn limit(scenario: &Scenario, channels: &[Channel]) -> String {
    let unseen = match channels.is_empty() {
        true => "no two sensors read the same thing, so no offset can show",
        false => "an error that all the sensors share cannot show",
    };
    let truth = if scenario.truth.is_some() {
        "pass --truth to fit it to the scenario's truth"
    } else {
        "fit it with --truth FILE"
    };
    format!("{unseen}: state it in [allowance], or {truth}")
}

fn absurdities(model: &Model, readings: &[(usize, Reading)], series: &[Series]) -> Vec<String> {
    let each = Innovations::all(model, readings, CONTAMINATION)
        .into_iter()
        .zip(model.sensors())
        .zip(series);
    each.filter_map(|((own, sensor), series)| {
        own.absurdity(sensor.name.trim_start_matches('\0'), series)
    })
    .collect()
}

fn outliers(model: &Model, innovations: impl Iterator<Item = Innovation>) -> Vec<String> {
    let mut counts = vec![(0_u32, 0_u32); model.sensors().len()];
    for innovation in innovations {
        let (outliers, all) = &mut counts[innovation.sensor];
        (*outliers, *all) = (*outliers + u32::from(innovation.outlier > 0.99), *all + 1);
    }
    let ungated = model.sensors().iter().zip(counts).filter(|(sensor, (outliers, _))| {
        *outliers > 0 && sensor.gate.is_none() && !sensor.name.starts_with('\0')
    });
    let advise = |(sensor, (outliers, all)): (&millman_estimation::Sensor, (u32, u32))| {
        format!(
            "{outliers} readings of `{}` ({}%) look like outliers and were discounted: give it `gate = 0.9999` to have `run` reject them too",
            sensor.name,
            short(100.0 * f64::from(outliers) / f64::from(all))
        )
    };
    ungated.map(advise).collect()
}
