//! An experiment's report, for someone who has not seen its plan.

use millman_simulator::{Origin, experiment::Experiment};
use millman_workbench::figure::Chart;

use super::results::{Results, Variant};
use crate::{
    Outcome,
    commands::run::GOSPA_NAMES,
    page::{Page, Strip},
};

const STANDINGS: [(&str, &str); 5] = [
    ("#b7dfcf", "healthy"),
    ("#e69f00", "suspect"),
    ("#d55e00", "isolated"),
    ("#6b7486", "silent"),
    ("#1d2430", "center down"),
];

const GLOSSARY: [(&str, &str); 7] = [
    (
        "Rule",
        "How the center combines the nodes. “matrix” fuses their estimates with optimal weights; “centralized” is one Kalman filter over all their readings.",
    ),
    (
        "RMSE",
        "The root mean square distance between the truth and the estimate that the center gave at that moment, over the whole run or only while a fault lasts.",
    ),
    ("Predicted RMSE", "The error that the center's own covariance claims."),
    (
        "NEES",
        "The squared error over the claimed variance, per state. It is 1 for an honest estimate, and larger for an overconfident one.",
    ),
    (
        "Detection delay",
        "The mean time from the start of a sensor's fault until the center isolates it, or sees that it is silent.",
    ),
    (
        "False isolations",
        "How often a sensor was isolated although its readings were sound, over all runs.",
    ),
    (
        "Recovery time",
        "The mean time from the end of a fault until its subject is healthy again and the estimate's error is within its 99% bound.",
    ),
];

const GOSPA: (&str, &str) = (
    "GOSPA",
    "The root mean square of the distance between the set of tracks and the set of true targets. Its square is the sum of those of \
     its parts: the errors of the tracks that have a target, the missed targets and the false tracks. The other errors are those of \
     the tracks that have a target. An identity switch is a target changing tracks, counted per run.",
);

pub fn build(results: &Results) -> Outcome<Page> {
    let first = &results.variants[0].experiment;
    let mut page = Page::new(&format!("Experiment: {}", first.scenario.name));
    page.paragraph(&first.scenario.description());
    page.heading("What was done");
    page.paragraph(&method(results, first));
    page.list(&faults(first));

    page.heading("Results");
    results.tables().iter().for_each(|table| page.table(table));
    page.list(
        &results
            .verdicts()
            .into_iter()
            .map(|(_, text)| format!("Threshold {text}."))
            .collect::<Vec<_>>(),
    );
    page.charts(sweep(results).as_slice())?;

    let name_value = |page: &mut Page, variant: &Variant| {
        if let Some((key, value)) = results.key.as_ref().zip(variant.value.as_ref()) {
            page.subheading(&format!("{key} = {value}"));
        }
    };
    page.charts(&results.variants.iter().filter_map(gospa).collect::<Vec<_>>())?;
    page.heading("Error over time");
    page.paragraph(
        "The line is the actual error. The band reaches up to the error that the center claims, so an honest estimate \
         runs along its upper edge. Grey marks the faults, and a gap means that the center gave no answer.",
    );
    for group in results.variants.chunk_by(|a, b| a.value == b.value) {
        name_value(&mut page, &group[0]);
        let charts = group.iter().flat_map(|variant| {
            (0..variant.summary.tracks.len())
                .map(move |track| errors(variant, track, group.len() > 1))
        });
        let charts: Vec<_> = charts.collect();
        let errors = charts.iter().flat_map(|chart| &chart.series[0].points);
        let reach = errors.map(|point| point.1).reduce(f64::max);
        page.charts(&charts.into_iter().map(|chart| Chart { reach, ..chart }).collect::<Vec<_>>())?;
    }

    page.heading("Health of the nodes");
    page.paragraph("What the center thought of each node. Where the runs differ, a colour's height is its share of them.");
    for group in results.variants.chunk_by(|a, b| a.value == b.value) {
        name_value(&mut page, &group[0]);
        health(&mut page, &group[0]);
    }
    page.heading("How to read this");
    page.glossary(&Vec::from_iter(
        first.scenario.model.tracking().map(|_| GOSPA).into_iter().chain(GLOSSARY),
    ));
    Ok(page)
}

fn method(results: &Results, experiment: &Experiment) -> String {
    let model = &experiment.scenario.model;

    format!(
        "{} of {} s with seed {}, on {} readings of {} sensors, {}. Errors are in {}. {}",
        if experiment.runs == 1 { "One run".into() } else { format!("{} runs", experiment.runs) },
        results.variants[0].summary.times.last().map_or(0.0, |time| time.as_secs_f64()),
        experiment.seed,
        if matches!(experiment.origin, Origin::Recorded(_)) { "recorded" } else { "simulated" },
        model.sensors().len(),
        if results.network {
            "with real processes on loopback"
        } else {
            "with the production nodes and center in virtual time"
        },
        experiment.scenario.names_of(experiment.states()),
        match (
            experiment.scenario.faults.len(),
            results
                .variants
                .iter()
                .any(|variant| variant.isolates() != results.variants[0].isolates())
        ) {
            (0, _) => "There were no faults.",
            (_, true) =>
                "The same runs were made with the isolation of faulty sensors on and off. The faults:",
            (_, false) => "The faults:",
        }
    )
}

fn faults(experiment: &Experiment) -> Vec<String> {
    let describe = |fault: &millman_scenario::Fault| {
        let subject = fault.sensor.map_or("the center".into(), |sensor| {
            format!("“{}”", experiment.scenario.model.sensors()[sensor].name)
        });
        format!(
            "From {} s to {} s, {subject} {}.",
            fault.start.as_secs_f64(),
            fault.end.as_secs_f64(),
            fault.kind
        )
    };
    experiment.scenario.faults.iter().map(describe).collect()
}

fn errors(variant: &Variant, track: usize, compared: bool) -> Chart {
    let (summary, rule) = (&variant.summary, &variant.summary.tracks[track].rule);
    let title = if compared {
        format!("{rule}, isolation {}", if variant.isolates() { "on" } else { "off" })
    } else {
        rule.to_string()
    };
    let times = || summary.times.iter().map(|time| time.as_secs_f64());
    let scores = || {
        times().zip(summary.tracks[track].scores.iter().map(|score| variant.of_first_group(score)))
    };
    let shaded = variant
        .experiment
        .scenario
        .faults
        .iter()
        .map(|fault| fault.start.as_secs_f64()..fault.end.as_secs_f64())
        .collect();
    Chart { shaded, ..Chart::new(title, "time / s", &variant.first_group_label()) }
        .line("actual", scores().map(|(time, score)| (time, score.rmse().unwrap_or(f64::NAN))))
        .band(
            "predicted",
            scores().map(|(time, score)| {
                score
                    .predicted_rmse()
                    .map_or((time, f64::NAN, f64::NAN), |claim| (time, 0.0, claim))
            }),
        )
}

/// The first rule's GOSPA and its parts over time, if the scenario has tracks.
fn gospa(Variant { value, summary, .. }: &Variant) -> Option<Chart> {
    let (track, case) = (
        summary.tracks.first().filter(|track| !track.gospa.is_empty())?,
        value.as_ref().map(|value| format!(", at {value}")),
    );
    let chart = Chart::new(
        format!("GOSPA of {}{}", track.rule, case.unwrap_or_default()),
        "time / s",
        "GOSPA",
    );
    Some(GOSPA_NAMES[..4].iter().enumerate().fold(chart, |chart, (part, (_, name))| {
        let points = summary.times.iter().zip(&track.gospa);
        chart.line(
            *name,
            points.map(|(time, own)| (time.as_secs_f64(), own.figures()[part].unwrap_or(f64::NAN))),
        )
    }))
}

/// RMSE against the swept setting, if its values are numbers.
fn sweep(results: &Results) -> Option<Chart> {
    let mut chart = Chart::new(
        "RMSE over the sweep",
        results.key.as_ref()?,
        &results.variants[0].first_group_label(),
    );
    for isolates in [true, false] {
        let variants: Vec<_> =
            results.variants.iter().filter(|variant| variant.isolates() == isolates).collect();
        for (index, track) in
            variants.first().iter().flat_map(|variant| variant.summary.tracks.iter().enumerate())
        {
            let point = |variant: &&Variant| {
                Some((
                    variant.value.as_ref()?.parse().ok()?,
                    variant.of_first_group(&variant.summary.score(index, |_| true)).rmse()?,
                ))
            };
            let name = format!("{}, isolation {}", track.rule, if isolates { "on" } else { "off" });
            chart = chart.line(name, variants.iter().map(point).collect::<Option<Vec<_>>>()?);
        }
    }
    Some(chart)
}

fn health(page: &mut Page, Variant { experiment, summary, .. }: &Variant) {
    let shares = |counts: &[u32; 4]| {
        let all = counts.iter().copied().chain([summary.runs - counts.iter().sum::<u32>()]);
        all.map(|count| f64::from(count) / f64::from(summary.runs)).collect()
    };
    let sensors = experiment.scenario.model.sensors().iter().zip(&summary.standings);
    let strips: Vec<_> = sensors
        .map(|(sensor, counts)| Strip {
            name: sensor.name.clone(),
            shares: counts.iter().map(shares).collect(),
        })
        .collect();
    page.timeline(
        &summary.times.iter().map(|time| time.as_secs_f64()).collect::<Vec<_>>(),
        &strips,
        &STANDINGS,
    );
}
