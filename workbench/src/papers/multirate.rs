use millman_estimation::Rule;
use millman_simulator::RunError;

use super::{
    Experiment, Findings, Paper, Runs,
    harness::{ask, excess, final_variances, scenario, track, variance},
};
use crate::figure::{Chart, short};

pub const PAPER: Paper = Paper {
    name: "multirate-multiplicative-noise",
    subject: "Sensors at different rates, with multiplicative noise",
    authors: "Peng and Sun, 2014",
    left_out: &[],
    experiments,
};

fn experiments(_: Runs) -> Result<Findings, RunError> {
    let scenario = scenario("power-supply")?;
    let mut experiment = Experiment::new(
        "The power supply",
        "Three sensors read a power supply every one, two and three steps. The variances are exact.",
    );
    let run = track(&scenario, &scenario, &ask(Rule::Matrix, 0.0), 0)?;
    let (mut beats_nodes, mut gains, mut losses) = (true, Vec::new(), Vec::new());
    for (state, name) in scenario.model.state().names.iter().enumerate() {
        let of = |rule| variance(&scenario, &ask(rule, 0.0), state);
        let (fused, centralized) = (of(Rule::Matrix)?, of(Rule::Centralized)?);
        let mut chart = Chart::new(format!("Variance of {name}"), "time / s", "error variance")
            .line("fused", fused.points())
            .dashed("centralized", centralized.points());
        let mut best = f64::INFINITY;
        for rule in Rule::locals(&scenario.model) {
            let local = of(rule.clone())?;
            (beats_nodes, best) = (beats_nodes && fused.is_below(&local), best.min(local.mean()));
            chart = chart.line(rule.to_string(), local.points());
        }
        gains.push(format!("{} against {}", short(fused.mean()), short(best)));
        losses.push(excess(fused.mean(), centralized.mean()));
        let tracking = Chart::new(format!("{name} in one run"), "time / s", name)
            .line(
                "fused",
                run.iter().map(|(_, estimate)| (estimate.time.seconds(), estimate.mean[state])),
            )
            .dashed(
                "truth",
                run.iter().map(|(truth, estimate)| (estimate.time.seconds(), truth[state])),
            );
        experiment = experiment.chart(tracking).chart(chart);
    }
    let worst = losses.into_iter().fold(0.0, f64::max);
    let experiment = experiment
        .compare(
            "Fusion beats every local estimator.",
            beats_nodes,
            format!("Its mean variances, against the best node's, are {}.", gains.join(", ")),
        )
        .compare(
            "Fusion loses little against the centralized filter.",
            worst < 15.0,
            format!("Its mean variance is at most {worst:.1}% larger."),
        );
    Ok(Findings {
        experiments: vec![experiment],
        figures: vec![final_variances("power-supply", 0.0)?],
    })
}
