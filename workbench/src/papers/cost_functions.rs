use millman_estimation::{CostMethod, Estimate, Request, Rule, Time, Vector};
use millman_scenario::Scenario;
use millman_simulator::RunError;

use super::{
    Experiment, Figure, Findings, Paper, Runs,
    harness::{Curve, ask, excess, final_variances, monte_carlo, reported, scenario, variance},
};
use crate::{
    failure,
    figure::{Chart, short},
};

pub const PAPER: Paper = Paper {
    name: "nonlinear-cost-functions",
    subject: "Fusing nonlinear cost functions",
    authors: "Song, Shin, Lee and Choi, 2014",
    left_out: &[],
    experiments,
};

fn experiments(runs: Runs) -> Result<Findings, RunError> {
    let (constant, signal) = (Power::of("constant-power")?, Power::of("signal-power")?);
    let first = Experiment::new(
        "The power of an unknown constant",
        "Two sensors read a constant θ twenty times. The cost is θ², and its mean square errors are exact.",
    );
    let first = constant.describe(first).compare(
        "The difference becomes negligible after many readings.",
        constant.gap() < 5.0,
        format!(
            "Both errors fall towards zero, and so does their difference, to {} at the end. As a share it does not: it is still {:.1}%.",
            short(constant.distributed.last() - constant.centralized.last()),
            constant.gap()
        ),
    );
    let state = |rule| variance(&signal.scenario, &ask(rule, 0.0), 0).map(|curve| curve.last());
    let second = Experiment::new(
        "The power of a random signal",
        "Two sensors read a decaying random signal x. The cost is x², and its mean square errors are exact.",
    );
    let second = signal.describe(second).compare(
        "The distributed estimator's error is about 6% larger.",
        (signal.gap() - 6.0).abs() < 1.5,
        format!(
            "It is {:.1}% larger. The variance of the fused state, rather than of the cost, is {:.1}% larger. \
             Taking the cost from the least-squares state brings the loss down to {:.1}%.",
            signal.gap(),
            excess(state(Rule::Matrix)?, state(Rule::Centralized)?),
            excess(signal.from_state.last(), signal.centralized.last())
        ),
    );
    Ok(Findings {
        experiments: vec![first, second, prober(runs.or(1000))?],
        figures: vec![constant.figure(), signal.figure(), final_variances("oil-spill", 0.0)?],
    })
}

fn with_costs(scenario: &Scenario, rule: Rule, method: CostMethod) -> Request {
    let mut request = ask(rule, 0.0);
    (request.costs, request.cost_method) = (scenario.costs[..1].to_vec(), method);
    request
}

/// The mean square errors of three estimators of x².
struct Power {
    name: &'static str,
    scenario: Scenario,
    centralized: Curve,
    from_state: Curve,
    distributed: Curve,
}

impl Power {
    fn of(name: &'static str) -> Result<Self, RunError> {
        let scenario = scenario(name)?;
        let (model, prior) = (&scenario.model, scenario.model.prior());
        // With an error of variance P that is orthogonal to the estimate, and x ~ N(m, S), the
        // mean square error of x̂² + P is 2P² + 4P(m² + S − P).
        let orthogonal = |rule| {
            let error = |(time, p): (f64, f64)| {
                let state = prior.predicted(
                    &model
                        .transition(model.start(), Time::from_seconds(time), &prior, &prior)
                        .map_err(failure)?,
                );
                Ok((
                    time,
                    2.0 * p * p + 4.0 * p * (state.mean[0].powi(2) + state.covariance[(0, 0)] - p),
                ))
            };
            variance(&scenario, &ask(rule, 0.0), 0)?
                .0
                .into_iter()
                .map(error)
                .collect::<Result<_, RunError>>()
                .map(Curve)
        };
        let local = with_costs(&scenario, Rule::Matrix, CostMethod::Local);
        let distributed = reported(&scenario, &local, |estimate| estimate.costs[0]?.variance)?;
        Ok(Self {
            name,
            centralized: orthogonal(Rule::Centralized)?,
            from_state: orthogonal(Rule::LeastSquares)?,
            distributed,
            scenario,
        })
    }

    fn gap(&self) -> f64 {
        excess(self.distributed.last(), self.centralized.last())
    }

    fn describe(&self, experiment: Experiment) -> Experiment {
        let result = format!(
            "At the end their errors are {:.6} and {:.6}.",
            self.centralized.last(),
            self.distributed.last()
        );
        let chart = Chart::new("Error of the cost", "time / s", "mean square error")
            .line("centralized", self.centralized.points())
            .line("distributed (local costs)", self.distributed.points())
            .dashed("from the least-squares state", self.from_state.points());
        experiment
            .compare(
                "The centralized estimator always beats the distributed one.",
                self.centralized.is_below(&self.distributed),
                result,
            )
            .chart(chart)
    }

    fn figure(&self) -> Figure {
        let variances = vec![
            ("centralized", self.centralized.last()),
            ("least-squares", self.from_state.last()),
            ("local costs", self.distributed.last()),
        ];
        Figure {
            scenario: self.name,
            quantity: "power".into(),
            time: self.scenario.simulation.duration.unwrap_or_default().as_secs_f64(),
            variances,
        }
    }
}

fn prober(runs: u32) -> Result<Experiment, RunError> {
    let scenario = scenario("oil-spill")?;
    let miss = |truth: &Vector, estimate: &Estimate| {
        estimate.costs[0].map_or(f64::NAN, |cost| (cost.mean - truth[0].hypot(truth[1])).powi(2))
    };
    let run = |rule, method| {
        monte_carlo(&scenario, &scenario, &with_costs(&scenario, rule, method), runs, miss)
    };
    let centralized = run(Rule::Centralized, CostMethod::State)?;
    let (distributed, from_state) =
        (run(Rule::Matrix, CostMethod::Local)?, run(Rule::Matrix, CostMethod::State)?);
    let result = format!(
        "Over the run its error averages {}. Fusing the local costs gives {:.0}% more, and taking the cost from the fused state {:.0}% more.",
        short(centralized.mean()),
        excess(distributed.mean(), centralized.mean()),
        excess(from_state.mean(), centralized.mean())
    );
    let chart = Chart::new("Error of the distance", "time / s", "mean square error")
        .line("centralized", centralized.points())
        .line("distributed (local costs)", distributed.points())
        .dashed("from the fused state", from_state.points());
    let setting = format!(
        "A marine prober circles a tanker, and each of two sensors reads one coordinate. The cost is its distance. {runs} runs."
    );
    Ok(Experiment::new("The prober at an oil spill", setting)
        .compare(
            "The centralized estimate has the lowest error.",
            centralized.mean() < distributed.mean(),
            result,
        )
        .chart(chart))
}
