//! Cost functions against sampling.

use millman_estimation::{Cholesky, Cost, CostMethod, Gaussian, Matrix, Vector};
use millman_scenario::parse_formula;

use millman_testing::*;

fn cost(formula: &str) -> Cost {
    Cost::new(formula, &parse_formula(formula, &["x", "y", "vx", "vy"].map(String::from)).unwrap())
        .unwrap()
}

/// The trapezoid rule is exact to rounding for a polynomial times a Gaussian.
fn quadrature(cost: &Cost, belief: &Gaussian) -> (f64, f64) {
    let factor = Cholesky::new(&belief.covariance).unwrap();
    let axis = || (-24..=24).map(|k| f64::from(k) * 0.45);
    let mut moments = [0.0; 3];
    for point in
        axis().flat_map(|a| axis().flat_map(move |b| axis().map(move |c| Vector::from([a, b, c]))))
    {
        let weight = (-0.5 * point.iter().map(|z| z * z).sum::<f64>()).exp();
        let value = cost.at(&(factor.lower() * &point + &belief.mean), 2.0).unwrap();
        moments
            .iter_mut()
            .zip([1.0, value, value * value])
            .for_each(|(sum, power)| *sum += weight * power);
    }
    (moments[1] / moments[0], moments[2] / moments[0] - (moments[1] / moments[0]).powi(2))
}

#[test]
fn polynomials_have_their_exact_moments() {
    let covariance = Matrix::from_rows(&[[0.5, 0.2, -0.1], [0.2, 0.8, 0.3], [-0.1, 0.3, 0.4]]);
    let belief = Gaussian { mean: [1.0, -0.5, 2.0].into(), covariance };
    for cost in
        ["x*y*vx", "(x - 2*y)^3 * vx / t + sin(t)", "-(x^2 + y^2 + vx^2)^3", "vx^7 - x"].map(cost)
    {
        let (ours, (mean, variance)) =
            (cost.under(&belief, 2.0).unwrap(), quadrature(&cost, &belief));
        assert!(
            (ours.mean / mean - 1.0).abs() < 1e-9
                && (ours.variance.unwrap() / variance - 1.0).abs() < 1e-9,
            "{}",
            cost.name()
        );
    }
}

#[test]
fn local_costs_have_the_mean_square_error_that_they_claim() {
    let scenario = parse(&plane(2))
        .edited([("state.mean", Some("[30, 10, 3, 1]")), ("sensor.b.noise", Some("[4, 0.25]"))])
        .unwrap();
    let mut request = ask("matrix");
    (request.costs, request.cost_method) =
        (["x*y - vx^2", "hypot(x, y)"].map(cost).into(), CostMethod::Local);
    let (requests, mut ratios) = ([request], [0.0; 2]);
    for seed in 0..3000 {
        let (sample, answers) =
            play(&scenario, samples(&scenario, 0.2, seed), &requests).last().unwrap();
        for ((ratio, cost), value) in ratios
            .iter_mut()
            .zip(&requests[0].costs)
            .zip(answers[0].estimate.costs.iter().flatten())
        {
            *ratio += (value.mean - cost.at(sample.truth.as_ref().unwrap(), 0.0).unwrap()).powi(2)
                / value.variance.unwrap()
                / 3000.0;
        }
    }
    ratios.into_iter().for_each(|ratio| assert_within(ratio, 0.9, 1.1));
}
