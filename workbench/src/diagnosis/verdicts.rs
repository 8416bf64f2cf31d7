//! Whether each sensor fits the scenario, in words, and what to do if one does not.

use millman_scenario::{Log, Scenario};

use crate::{
    figure::short,
    identity::mixed_targets,
    innovations::{Innovations, Symptom},
    recording::Recording,
    series::Series,
    tuning::{column, prospect},
};

pub(super) fn verdicts(
    scenario: &Scenario,
    logs: &[Option<Log>],
    recording: &Recording,
    innovations: &[Innovations],
) -> Vec<String> {
    let mixed = mixed_targets(scenario, logs);
    if !mixed.is_empty() {
        return mixed.into_iter().map(|why| format!("The scenario does not fit: {why}.")).collect();
    }
    let (mut lines, mut has_misfit, mut is_absurd) = (Vec::new(), false, false);
    let each = recording.model.sensors().iter().zip(innovations).zip(Series::all(recording));
    for (index, ((sensor, own), series)) in
        each.enumerate().filter(|(_, ((_, own), _))| own.scatter().is_some())
    {
        let (name, symptoms) = (&sensor.name, own.symptoms());

        let absurdity = own.absurdity(name, &series);
        (has_misfit, is_absurd) = (
            has_misfit || absurdity.is_some() || !symptoms.is_empty(),
            is_absurd || absurdity.is_some(),
        );
        let words =
            Vec::from_iter(symptoms.iter().map(|symptom| describe(scenario, index, symptom)));
        match &absurdity {
            _ if !words.is_empty() => {
                lines.push(format!("`{name}` does not fit: {}.", words.join("; ")))
            }
            Some(_) => {}
            None if own.outliers > 0 && sensor.gate.is_none() => {
                lines.push(format!(
                    "`{name}` fits its declared noise, but has outliers: give it `gate = 0.9999`."
                ));
            }
            None => lines.push(format!("`{name}` fits its declared noise.")),
        }

        lines
            .extend(absurdity.map(|why| {
                format!("{why}: only a noise that is absurdly large could cover that.")
            }));
    }
    if has_misfit {
        lines.extend(advice(scenario, recording, is_absurd));
    }
    lines
}

fn describe(scenario: &Scenario, sensor: usize, symptom: &Symptom) -> String {
    match *symptom {
        Symptom::Scatter(ratio) if ratio > 1.0 => format!(
            "it scatters {} times as much as declared, so estimates are overconfident",
            short(ratio)
        ),
        Symptom::Scatter(ratio) => format!(
            "it scatters only {} as much as declared, so estimates are needlessly vague",
            short(ratio)
        ),
        Symptom::Bias(component, miss) => {
            let way = if miss < 0.0 { "below" } else { "above" };
            format!(
                "it is steadily {} {way} the estimate{}",
                short(miss.abs()),
                column(scenario, sensor, component)
            )
        }
        Symptom::Correlation(component, correlation) => {
            format!(
                "its misses{} are correlated by {correlation:.2} from one reading to the next",
                column(scenario, sensor, component)
            )
        }
    }
}

/// It names `tune` only if a trial of that does help.
fn advice(scenario: &Scenario, recording: &Recording, is_absurd: bool) -> Vec<String> {
    match prospect(scenario, recording) {
        Some(findings) => {
            let findings = findings.into_iter().map(|words| format!("A trial fit finds that {words}."));
            findings.chain(["Try `millman tune`: in a trial, it explains the logs better.".into()]).collect()
        }
        None if is_absurd => vec!["Tuning cannot mend this. See whether the sensors read the same thing, in the same unit and frame and by the same clock.".into()],
None if recording.readings.iter().any(|(_, reading)| reading.has_own_noise()) => vec![
"Tuning cannot mend this: it does not scale the noises that readings bring with them. If those are too small, state an [allowance].".into(),
],
        None => vec![
            "Tuning cannot mend this. Either the dynamics are too simple, or a sensor has an error that no other can show: \
             declare its `offset` from its data sheet, or state an [allowance]."
                .into(),
        ],
    }
}
