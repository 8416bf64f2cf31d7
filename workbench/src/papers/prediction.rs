use std::{hint::black_box, time::Instant};

use millman_engine::Engine;
use millman_estimation::{Predictor, Request, Rule};
use millman_scenario::Scenario;
use millman_simulator::{Origin, RunError, Samples};

use super::{
    Experiment, Findings, Paper, Runs,
    harness::{Curve, ask, excess, final_variances, scenario, variance},
};
use crate::figure::{Chart, Table, short};

pub const PAPER: Paper = Paper {
    name: "fusion-prediction",
    subject: "Fusion prediction",
    authors: "Song, Jeon and Shin, 2011",
    left_out: &[],
    experiments,
};

const LEAD: f64 = 0.2;
const SAME: &str = "Fusing the local predictions (FLP) and predicting the fused estimate (PFF) are equally accurate.";

fn experiments(_: Runs) -> Result<Findings, RunError> {
    let (three, tank) = (scenario("oscillator")?, scenario("water-tank")?);
    let two = three.without("sensor.fine")?;
    Ok(Findings {
        experiments: vec![
            oscillator(&two, &three)?,
            water_tank(&tank)?,
            timing(&[
                ("oscillator, 2 sensors", two),
                ("oscillator, 3 sensors", three),
                ("water tank", tank),
            ])?,
        ],
        figures: vec![
            final_variances("oscillator", 0.0)?,
            final_variances("oscillator", LEAD)?,
            final_variances("water-tank", LEAD)?,
        ],
    })
}

/// The centralized predictor, PFF and FLP.
fn predictors(lead: f64) -> [Request; 3] {
    let mut flp = ask(Rule::Matrix, lead);
    flp.predictor = Predictor::Flp;
    [ask(Rule::Centralized, lead), ask(Rule::Matrix, lead), flp]
}

fn variances(scenario: &Scenario, state: usize) -> Result<[Curve; 3], RunError> {
    let [centralized, pff, flp] =
        predictors(LEAD).map(|request| variance(scenario, &request, state));
    Ok([centralized?, pff?, flp?])
}

/// The largest relative difference between PFF and FLP.
fn disagreement([_, pff, flp]: &[Curve; 3]) -> f64 {
    pff.0.iter().zip(&flp.0).map(|(a, b)| (a.1 / b.1 - 1.0).abs()).fold(0.0, f64::max)
}

fn add(chart: Chart, [centralized, pff, flp]: &[Curve; 3], suffix: &str) -> Chart {
    chart
        .line(format!("centralized{suffix}"), centralized.points())
        .line(format!("PFF{suffix}"), pff.points())
        .dashed(format!("FLP{suffix}"), flp.points())
}

fn oscillator(two: &Scenario, three: &Scenario) -> Result<Experiment, RunError> {
    let ([few, many], velocity) =
        ([variances(two, 0)?, variances(three, 0)?], [variances(two, 1)?, variances(three, 1)?]);
    let gap =
        [&few, &many, &velocity[0], &velocity[1]].into_iter().map(disagreement).fold(0.0, f64::max);
    let chart = |title, [few, many]: [&[Curve; 3]; 2]| {
        add(
            add(Chart::new(title, "time / s", "error variance"), few, ", 2 sensors"),
            many,
            ", 3 sensors",
        )
    };
    let loss = |curves: &[Curve; 3]| excess(curves[1].last(), curves[0].last());
    Ok(Experiment::new("The damped oscillator", "Two or three sensors read the position. The variances are exact, for a lead of 0.2 s.")
        .compare(SAME, gap < 1e-6, format!("Their variances differ by at most {gap:.0e} of their size."))
        .compare(
            "Fusing three sensors beats the centralized predictor with two.",
            many[1].is_below(&few[0]),
            format!("At the end the position variances are {} and {}.", short(many[1].last()), short(few[0].last())),
        )
        .compare(
            "Fusion loses little against the centralized predictor.",
            loss(&few).max(loss(&many)) < 15.0,
            format!("At the end its position variance is {:.0}% larger with two sensors, and {:.0}% with three.", loss(&few), loss(&many)),
        )
        .chart(chart("Position", [&few, &many]))
        .chart(chart("Velocity", [&velocity[0], &velocity[1]])))
}

fn water_tank(tank: &Scenario) -> Result<Experiment, RunError> {
    let curves = variances(tank, 0)?;
    let ends = format!(
        "At the end the variances are {:.6} and {:.6}.",
        curves[0].last(),
        curves[1].last()
    );
    Ok(Experiment::new("The water tank", "Two sensors read the level of a mixing tank. The variances are exact, for a lead of 0.2 s.")
        .compare("The centralized predictor is the best.", curves[0].is_below(&curves[1]), ends)
        .compare(SAME, disagreement(&curves) < 1e-6, format!("Their variances differ by at most {:.0e} of their size.", disagreement(&curves)))
        .chart(add(Chart::new("Water level", "time / s", "error variance"), &curves, "")))
}

fn timing(cases: &[(&str, Scenario)]) -> Result<Experiment, RunError> {
    let mut table = Table::new([
        "model",
        "lead / s",
        "centralized / µs",
        "PFF / µs",
        "FLP / µs",
        "FLP over PFF",
    ]);
    let mut rows = Vec::new();
    for (name, scenario) in cases {
        // Only the fusion is timed, so it is taken out of the engine.
        let mut engine = Engine::from_model(&scenario.model);
        for sample in Samples::new(
            scenario,
            &Origin::Simulated { duration: scenario.simulation.duration },
            0,
        )? {
            engine.absorb_all(sample?.readings)?;
        }
        let fusion = engine.fusion(&Default::default())?;
        for lead in [0.1, 0.2, 0.3, 0.4, 0.5] {
            // The fastest of several batches is the one that was disturbed least.
            let microseconds = predictors(lead).map(|request| {
                let batch = |_| {
                    let begun = Instant::now();
                    (0..100).for_each(|_| {
                        drop(black_box(fusion.estimate(&scenario.model, fusion.time(), &request)))
                    });
                    begun.elapsed().as_secs_f64() * 1e4
                };
                (0..10).map(batch).fold(f64::INFINITY, f64::min)
            });
            let cells = microseconds
                .into_iter()
                .chain([microseconds[2] / microseconds[1]])
                .map(|value| format!("{value:.2}"));
            table.push([name.to_string(), lead.to_string()].into_iter().chain(cells));
            rows.push(microseconds);
        }
    }
    let ratio = |over: usize, under: usize| {
        rows.iter().map(|row| row[over] / row[under]).sum::<f64>() / rows.len() as f64
    };
    let experiment = Experiment::new("The time that each predictor takes", "One prediction from the end of each run, timed on this computer.")
        .compare(
            "FLP takes four to five times as long as PFF.",
            ratio(2, 1) > 3.0,
            format!(
                "FLP takes {:.1} times as long. The paper integrates every cross-covariance over the lead, whereas here one \
                 closed-form transition serves them all.",
                ratio(2, 1)
            ),
        )
        .compare(
            "PFF takes about as long as the centralized predictor.",
            ratio(1, 0) < 1.5,
            format!("PFF takes {:.1} times as long: with prediction so cheap, finding the weights is most of the work.", ratio(1, 0)),
        );
    Ok(Experiment { table: Some(table), ..experiment })
}
