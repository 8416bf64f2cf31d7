use millman_estimation::{Caveat, Rule};
use millman_scenario::{Scenario, parse_formula};
use millman_simulator::RunError;

use super::{
    Experiment, Findings, Paper, Runs,
    harness::{Curve, ask, distance, excess, monte_carlo, scenario, track},
};
use crate::{
    failure,
    figure::{Chart, short},
};

pub const PAPER: Paper = Paper {
    name: "bounded-noise",
    subject: "Fusion under bounded noises",
    authors: "Chen, Hu, Ho and Yu",
    left_out: &[
        "The H∞ filter of the paper's reference 23, under noise of type I.",
        "The estimator of its reference 21, under noise of type III.",
    ],
    experiments,
};

fn experiments(runs: Runs) -> Result<Findings, RunError> {
    let varying = scenario("bounded-tracking")?;
    let steady = Scenario::parse(
        &varying.name,
        &varying.text.replace("0.5 + 0.2*sin(t)", "0.5"),
        &varying.folder,
    )?;
    let gaussian = varying.edited([
        ("dynamics.disturbance", Some("{gaussian = 1.8}")),
        ("sensor.*.disturbance", Some("{gaussian = 0.5}")),
    ])?;
    let fading = Tracking::driven(&steady, ["(2 + 0.2*cos(t))*exp(-t/9)", "0.8*sin(t)*exp(-t/6)"])?;
    let random = Tracking::new(&gaussian, [1.8, 0.5], runs.or(500))?;
    let periodic = Tracking::driven(&varying, ["cos(t) - 0.5", "0.7*sin(t) - 0.3"])?;

    let second = random.describe(
        "Tracking under Gaussian noise (type II)",
        &format!("Variances are 1.8 and 0.5. {} runs.", runs.or(500)),
    );
    let [bounded, right, stiff, loose] =
        [&random.first, &random.kalman[0], &random.kalman[1], &random.kalman[2]].map(Curve::mean);
    let second = second
        .compare("With the right covariances the Kalman filter is better.", right < bounded, format!("Its mean square error is {}, against {}.", short(right), short(bounded)))
        .compare("The bounded estimator comes close to it.", excess(bounded, right) < 25.0, format!("Its error is {:.0}% larger.", excess(bounded, right)))
        .compare(
            "With wrong covariances the Kalman filter is worse.",
            bounded < stiff.min(loose),
            format!(
                "The paper does not say how wrong. With Q a hundred times too small the error is {}, and with Q a hundred times too \
                 large it is {}, against {}.",
                short(stiff),
                short(loose),
                short(bounded)
            ),
        );
    let known = "The noises are known functions of time, so there is one run. The “right” covariances are their mean squares.";
    let experiments = vec![
        fading.describe("Tracking under fading noise (type I)", known),
        second,
        periodic.describe("Tracking under periodic noise (type III)", known),
        robot(runs.or(500).min(100))?,
        robot_rivals(runs.or(500))?,
    ];
    Ok(Findings { experiments, figures: Vec::new() })
}

/// Squared errors of the state, from the first sensor unless fused.
struct Tracking {
    first: Curve,
    second: Curve,
    fused: Curve,
    /// With the right covariances, with Q too small and with Q too large.
    kalman: [Curve; 3],
}

impl Tracking {
    fn driven(scenario: &Scenario, formulas: [&str; 2]) -> Result<Self, RunError> {
        let settings = ["dynamics", "sensor.*"].into_iter().zip(formulas);
        let world = scenario.edited(settings.map(|(table, formula)| {
            (format!("{table}.disturbance"), Some(format!("{{formulas = ['{formula}']}}")))
        }))?;
        let [process, sensor] = formulas.map(|text| {
            let formula = parse_formula(text, &[]).map_err(failure)?;
            Ok::<_, RunError>(
                (0..100).map(|step| formula.value(&[], step.into()).powi(2)).sum::<f64>() / 100.0,
            )
        });
        Self::new(&world, [process?, sensor?], 1)
    }

    fn new(world: &Scenario, [process, sensor]: [f64; 2], runs: u32) -> Result<Self, RunError> {
        let run = |filter: &Scenario, rule| {
            monte_carlo(world, filter, &ask(rule, 0.0), runs, distance(2))
        };
        let first = || Rule::Local("mixed".into());
        let [right, stiff, loose] = [1.0, 0.01, 100.0].map(|factor| {
            let settings = [
                ("estimator.kind", "kalman".into()),
                ("state.covariance", "1".into()),
                ("dynamics.noise", (factor * process).to_string()),
                ("sensor.*.noise", sensor.to_string()),
            ];
            run(&world.edited(settings.map(|(key, value)| (key, Some(value))))?, first())
        });
        Ok(Self {
            first: run(world, first())?,
            second: run(world, Rule::Local("direct".into()))?,
            fused: run(world, Rule::Bounded)?,
            kalman: [right?, stiff?, loose?],
        })
    }

    fn describe(&self, title: &str, setting: &str) -> Experiment {
        let chart =
            |title: &str| Chart { logarithmic: true, ..Chart::new(title, "step", "squared error") };
        let [right, stiff, loose] = &self.kalman;
        let setting = format!(
            "{setting} From the first sensor the mean square error is {} for the bounded estimator. Kalman filters give {} with the right \
             covariances, {} with Q/100 and {} with 100 Q.",
            short(self.first.mean()),
            short(right.mean()),
            short(stiff.mean()),
            short(loose.mean())
        );
        let (second, fused) = (short(self.second.mean()), short(self.fused.mean()));
        Experiment::new(title, format!("{setting} The second sensor's bounded estimator gives {second}, and the fusion of the two {fused}."))
            .chart(
                chart("The first sensor's estimators")
                    .line("bounded", self.first.points())
                    .line("Kalman, right covariances", right.points())
                    .dashed("Kalman, Q/100", stiff.points())
                    .dashed("Kalman, 100 Q", loose.points()),
            )
            .chart(chart("Bounded estimators and their fusion").line("fused", self.fused.points()).dashed("first", self.first.points()).dashed("second", self.second.points()))
    }
}

fn fusion_helps(experiment: Experiment, curves: [&Curve; 3]) -> Experiment {
    let [fused, first, second] = curves.map(Curve::mean);
    let result = format!(
        "Its mean square error is {}, against {} and {}.",
        short(fused),
        short(first),
        short(second)
    );
    experiment.compare("Fusion beats each local estimator.", fused < first.min(second), result)
}

fn robot(runs: u32) -> Result<Experiment, RunError> {
    let robot = scenario("bounded-robot")?;
    let [fused, north, south] =
        [Rule::Bounded, Rule::Local("north".into()), Rule::Local("south".into())]
            .map(|rule| monte_carlo(&robot, &robot, &ask(rule, 0.0), runs, distance(3)));
    let (fused, north, south) = (fused?, north?, south?);
    let run = track(&robot, &robot, &ask(Rule::Bounded, 0.0), 0)?;
    let misses = run
        .iter()
        .filter(|(_, estimate)| {
            estimate.caveats.iter().any(|caveat| matches!(caveat, Caveat::Uncontracted(_)))
        })
        .count();
    let setting = format!(
        "A robot with uniform, biased noises on its commands reads the range and azimuth of four landmarks, two per node. \
         The paper gives no starting pose; ours is (7.5, 4.5, 0). {runs} runs."
    );
    let path = Chart { equal_axes: true, ..Chart::new("One run's path", "x", "y") }
        .line("fused", run.iter().map(|(_, estimate)| (estimate.mean[0], estimate.mean[1])))
        .dashed("truth", run.iter().map(|(truth, _)| (truth[0], truth[1])));
    let errors = Chart { logarithmic: true, ..Chart::new("Errors", "step", "mean square error") }
        .line("fused", fused.points())
        .dashed("north", north.points())
        .dashed("south", south.points());
    Ok(fusion_helps(Experiment::new("The robot (type IV)", setting), [&fused, &north, &south])
        .compare(
            "Every gain makes the error contract.",
            misses == 0,
            format!("In the run shown, {misses} of {} steps miss the bound.", run.len()),
        )
        .chart(path)
        .chart(errors))
}

fn robot_rivals(runs: u32) -> Result<Experiment, RunError> {
    let world = scenario("bounded-robot")?.without("sensor.south")?;
    let guessed =
        scenario("kalman-robot")?.without("sensor.south")?.with("estimator.guidance", "false")?;
    // The mean squares of the true noises. A uniform noise on [a, b] has (a² + ab + b²)/3.
    let matched = guessed.edited([
        ("dynamics.noise", Some("[0.0017, 0.0017, 0.0133]")),
        ("sensor.north.noise", Some("[1.08e-4, 3e-6, 9e-6, 5.83e-5]")),
    ])?;
    let run = |filter: &Scenario| {
        monte_carlo(&world, filter, &ask(Rule::Local("north".into()), 0.0), runs, distance(3))
    };
    let bounded = run(&world)?;
    let mut chart = Chart {
        logarithmic: true,
        ..Chart::new("The first node's estimators", "step", "mean square error")
    }
    .line("bounded", bounded.points());
    let mut experiment = Experiment::new(
        "The robot against extended and unscented Kalman filters",
        format!(
            "The paper does not give its Kalman filters' covariances. We try those of the scenario kalman-robot, which are a guess, \
             and the mean squares of the true noises. {runs} runs."
        ),
    );
    let cases = [
        (
            "guessed",
            guessed,
            "The bounded estimator beats both filters (with guessed covariances).",
        ),
        (
            "matched",
            matched,
            "The bounded estimator beats both filters (with matched covariances).",
        ),
    ];
    for (name, filter, claim) in cases {
        let (extended, unscented) =
            (run(&filter)?, run(&filter.with("estimator.filter", "unscented")?)?);
        let result = format!(
            "Its mean square error is {}, against {} extended and {} unscented.",
            short(bounded.mean()),
            short(extended.mean()),
            short(unscented.mean())
        );
        experiment = experiment.compare(
            claim,
            bounded.mean() < extended.mean().min(unscented.mean()),
            result,
        );
        chart = chart
            .line(format!("extended, {name}"), extended.points())
            .dashed(format!("unscented, {name}"), unscented.points());
    }
    Ok(experiment.chart(chart))
}
