use millman_estimation::Rule;
use millman_scenario::Scenario;
use millman_simulator::RunError;

use super::{
    Experiment, Findings, Paper, Runs,
    harness::{Curve, ask, distance, excess, final_variances, monte_carlo, scenario, variance},
};
use crate::figure::{Chart, short};

pub const PAPER: Paper = Paper {
    name: "random-matrices-correlated-noise",
    subject: "Random matrices and correlated noises",
    authors: "Caballero-Águila, García-Garrido and Linares-Pérez, 2015",
    left_out: &[
        "The filter of the paper's reference 5, for missing measurements and noises that are correlated within one step.",
        "The filter of its reference 13, for gain degradation with independent noises.",
    ],
    experiments,
};

/// The paper's two filters.
const RULES: [(&str, Rule); 2] =
    [("centralized", Rule::Centralized), ("distributed", Rule::LeastSquares)];

fn experiments(runs: Runs) -> Result<Findings, RunError> {
    let system = scenario("correlated-noise")?;
    let experiments = vec![
        variances(&system)?,
        faulty_sensor(runs.or(1000))?,
        sweep(&system)?,
        plain_kalman(&system, runs.or(1000))?,
    ];
    Ok(Findings { experiments, figures: vec![final_variances("correlated-noise", 0.0)?] })
}

fn variances(system: &Scenario) -> Result<Experiment, RunError> {
    let of = |rule| variance(system, &ask(rule, 0.0), 0);
    let (centralized, distributed) = (of(Rule::Centralized)?, of(Rule::LeastSquares)?);
    let mut chart = Chart::new("Error variances", "step", "error variance")
        .line("centralized", centralized.points())
        .line("distributed", distributed.points());
    let (mut beats_nodes, mut best) = (true, f64::INFINITY);
    for rule in Rule::locals(&system.model) {
        let local = of(rule.clone())?;
        (beats_nodes, best) = (beats_nodes && distributed.is_below(&local), best.min(local.last()));
        chart = chart.dashed(rule.to_string(), local.points());
    }
    let loss = excess(distributed.last(), centralized.last());
    let setting = "Four sensors with random gains read one state, and one noise source drives them all. The paper gives no prior; \
        ours is N(0, 1). Its distributed filter is our rule least-squares.";
    Ok(Experiment::new("Local, distributed and centralized filters", setting)
        .compare(
            "The distributed filter beats every local one.",
            beats_nodes,
            format!(
                "At step 100 its variance is {:.6}, and the best node's {best:.6}.",
                distributed.last()
            ),
        )
        .compare(
            "It is only slightly worse than the centralized filter.",
            (0.0..10.0).contains(&loss),
            format!("Its variance is {loss:.1}% larger."),
        )
        .chart(chart))
}

/// Monte Carlo errors of the paper's two filters.
fn errors(world: &Scenario, filter: &Scenario, runs: u32) -> Result<[Curve; 2], RunError> {
    let [centralized, distributed] =
        RULES.map(|(_, rule)| monte_carlo(world, filter, &ask(rule, 0.0), runs, distance(1)));
    Ok([centralized?, distributed?])
}

fn faulty_sensor(runs: u32) -> Result<Experiment, RunError> {
    let faulty = scenario("faulty-fourth-sensor")?;
    let (plain, guarded) = (
        errors(&faulty, &faulty, runs)?,
        errors(&faulty, &faulty.with("estimator.isolation", "true")?, runs)?,
    );
    let during = |curve: &Curve| curve.mean_over(50.0, 70.0);
    let result = format!(
        "During the fault its mean square error is {}, against {} for the centralized filter. With Millman's isolation, \
         which the paper does not have, they are {} and {}.",
        short(during(&plain[1])),
        short(during(&plain[0])),
        short(during(&guarded[1])),
        short(during(&guarded[0]))
    );
    let chart = Chart {
        shaded: std::iter::once(50.0..70.0).collect(),
        ..Chart::new("Error under the fault", "step", "mean square error")
    }
    .line("centralized", plain[0].points())
    .line("distributed", plain[1].points())
    .dashed("centralized, with isolation", guarded[0].points());
    Ok(Experiment::new("A faulty fourth sensor", format!("From step 50 to 70 the fourth sensor reads too high by half the step number. {runs} runs."))
        .compare("The distributed filter tolerates the fault better.", during(&plain[1]) < during(&plain[0]), result)
        .chart(chart))
}

fn sweep(system: &Scenario) -> Result<Experiment, RunError> {
    let mut experiment = Experiment::new(
        "Missing measurements",
        "The third and fourth sensors see the state with probabilities p₃ and p₄. The variances are exact, at step 100.",
    );
    let (mut falls, mut ends) = (true, Vec::new());
    for (name, rule) in RULES {
        let mut curves = Vec::new();
        for fourth in [0.3, 0.5, 0.7, 0.9] {
            let point = |tenths: u32| {
                let third = f64::from(tenths) / 10.0;
                let settings = [
                    ("sensor.missing.scale.bernoulli", third),
                    ("sensor.erratic.scale.bernoulli", fourth),
                ];
                let scenario =
                    system.edited(settings.map(|(key, value)| (key, Some(value.to_string()))))?;
                Ok((third, variance(&scenario, &ask(rule.clone(), 0.0), 0)?.last()))
            };
            curves.push((fourth, Curve((1..=9).map(point).collect::<Result<_, RunError>>()?)));
        }
        falls &= curves.iter().all(|(_, curve)| curve.0.is_sorted_by(|a, b| a.1 > b.1))
            && curves.is_sorted_by(|a, b| b.1.is_below(&a.1));
        ends.push(format!(
            "from {} to {} for the {name} filter",
            short(curves[0].1.0[0].1),
            short(curves[3].1.last())
        ));
        let chart = Chart::new(format!("The {name} filter"), "p₃", "error variance");
        experiment = experiment.chart(curves.iter().fold(chart, |chart, (fourth, curve)| {
            chart.line(format!("p₄ = {fourth}"), curve.points())
        }));
    }
    let trend = if falls {
        "The variance falls at every step in either probability"
    } else {
        "Not everywhere: all sensors share one noise, so one that mostly misses the state reads that noise and helps to cancel it. \
        From the lowest probabilities to the highest the variance goes"
    };
    Ok(experiment.compare(
        "Both filters improve as either probability rises.",
        falls,
        format!("{trend}: {}.", ends.join(", and ")),
    ))
}

fn plain_kalman(system: &Scenario, runs: u32) -> Result<Experiment, RunError> {
    // Each additive noise keeps its variance, and loses its correlations.
    let source = &system.model.shared_noises()[0];
    let power = |weights: &mut dyn Iterator<Item = f64>| {
        Some((source.variance * weights.map(|weight| weight * weight).sum::<f64>()).to_string())
    };
    let mut changes = vec![(
        "dynamics.noise".to_owned(),
        power(&mut source.state.iter().map(|weights| weights[0])),
    )];
    for sensor in system.model.sensors() {
        changes.push((
            format!("sensor.{}.noise", sensor.name),
            power(&mut sensor.shared.iter().flat_map(|weights| weights.as_slice()).copied()),
        ));
    }
    changes.extend(
        ["shared_noise", "dynamics.matrix_noise", "sensor.*.matrix_noise", "sensor.*.scale"]
            .map(|key| (key.to_owned(), None)),
    );
    let kalman = monte_carlo(
        system,
        &system.edited(changes)?,
        &ask(Rule::Centralized, 0.0),
        runs,
        distance(1),
    )?;
    let [centralized, distributed] = errors(system, system, runs)?;
    let result = format!(
        "Their mean square errors are {} and {}, against {}.",
        short(centralized.mean()),
        short(distributed.mean()),
        short(kalman.mean())
    );
    let chart = Chart::new("Errors", "step", "mean square error")
        .line("centralized", centralized.points())
        .line("distributed", distributed.points())
        .line("plain Kalman filter", kalman.points());
    Ok(Experiment::new(
        "Against a plain Kalman filter",
        format!(
            "The plain filter knows neither the random gains nor the correlations. {runs} runs."
        ),
    )
    .compare(
        "The centralized and the distributed filter both beat it.",
        centralized.mean().max(distributed.mean()) < kalman.mean(),
        result,
    )
    .chart(chart))
}
