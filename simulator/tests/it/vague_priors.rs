//! A sweep over vague priors and outages, beside a batch least-squares solution.

use millman_estimation::wrap_angle;
use millman_simulator::Sample;
use millman_testing::{sweep::*, *};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// What a sensor reads of an offset from it, and the gradient of that.
fn expected(quantity: Quantity, [x, y, z]: [f64; 3]) -> (f64, [f64; 3]) {
    let (level, range) = (x.hypot(y), x.hypot(y).hypot(z));
    match quantity {
        Quantity::Range => (range, [x, y, z].map(|part| part / range)),
        Quantity::Azimuth => (y.atan2(x), [-y, x, 0.0].map(|part| part / level.powi(2))),
        Quantity::Elevation => (
            z.atan2(level),
            [-x * z / level, -y * z / level, level].map(|part| part / range.powi(2)),
        ),
    }
}

/// The last state of the path that fits the prior, the dynamics and all these readings best. Gauss–Newton
/// steps from the true path solve the block-tridiagonal normal equations.
fn least_squares(case: &Case, samples: &[Sample]) -> DVector<f64> {
    let (dimensions, states) = (case.layout.0, 2 * case.layout.0);
    let blocks = |[a, b, c, d]: [f64; 4]| {
        DMatrix::from_row_slice(2, 2, &[a, b, c, d])
            .kronecker(&DMatrix::identity(dimensions, dimensions))
    };
    let motion = |h: f64| {
        (
            blocks([1.0, h, 0.0, 1.0]),
            blocks([h.powi(3) / 3.0, h * h / 2.0, h * h / 2.0, h]) * INTENSITY,
        )
    };
    let mut path: Vec<_> = samples
        .iter()
        .map(|sample| DVector::from_row_slice(sample.truth.as_ref().unwrap()))
        .collect();
    for _ in 0..4 {
        let mut diagonal = vec![DMatrix::<f64>::zeros(states, states); path.len()];
        let (mut right, mut below) =
            (vec![DVector::<f64>::zeros(states); path.len()], diagonal.clone());
        for (k, sample) in samples.iter().enumerate() {
            let (map, mut noise) = motion(
                sample.time.seconds() - samples[..k].last().map_or(0.0, |last| last.time.seconds()),
            );
            if k == 0 {
                noise +=
                    &map * blocks([case.width.powi(2), 0.0, 0.0, SPEED.powi(2)]) * map.transpose();
            }
            let weight = noise.try_inverse().unwrap();
            let pull = &weight
                * (&map * path[..k].last().unwrap_or(&DVector::from_row_slice(&case.mean))
                    - &path[k]);
            diagonal[k] += &weight;
            right[k] += &pull;
            if k > 0 {
                below[k] = -&weight * &map;
                diagonal[k - 1] += map.transpose() * weight * &map;
                right[k - 1] -= map.transpose() * pull;
            }
            for (sensor, reading) in &sample.readings {
                let offset = [0, 1, 2].map(|axis| {
                    case.places[*sensor].get(axis).map_or(0.0, |at| path[k][axis] - at)
                });
                for (&quantity, value) in case.layout.1[*sensor].iter().zip(reading.values.iter()) {
                    let (expected, gradient) = expected(quantity, offset);
                    let residual = if quantity == Quantity::Azimuth {
                        wrap_angle(value - expected)
                    } else {
                        value - expected
                    };
                    let row =
                        DVector::from_fn(
                            states,
                            |i, _| if i < dimensions { gradient[i] } else { 0.0 },
                        ) / quantity.deviation();
                    diagonal[k] += &row * row.transpose();
                    right[k] += row * (residual / quantity.deviation());
                }
            }
        }
        for k in 0..path.len() {
            if k > 0 {
                let factor = &below[k] * &diagonal[k - 1];
                diagonal[k] -= &factor * below[k].transpose();
                right[k] = &right[k] - factor * &right[k - 1];
            }
            diagonal[k] = diagonal[k].clone().try_inverse().unwrap();
        }
        let mut carried = DVector::zeros(states);
        for k in (0..path.len()).rev() {
            let step = &diagonal[k] * (&right[k] - carried);
            carried = below[k].transpose() * &step;
            path[k] += step;
        }
    }
    path.pop().unwrap()
}

/// One run of a case, with one filter and one rule.
struct Outcome {
    /// The shares of its rows that are silently wrong, and that are flagged.
    wrong: f64,
    flagged: f64,
    /// Its RMSE over that of least squares, where the two should be alike.
    ratio: Option<f64>,
    fault: Option<String>,
}

fn outcomes(case: &Case) -> Vec<Outcome> {
    let (samples, requests) = (case.samples(), [ask("matrix"), ask("centralized")]);
    // The rows just after the start and the outage are the hard ones.
    let is_compared =
        |row: &usize| case.layout.2 && (row % 10 == 9 || row % (STRETCH as usize) < 4);
    let compared: Vec<_> = (0..samples.len()).filter(is_compared).collect();
    let squared_error = |row: usize, mean: &[f64]| -> f64 {
        (0..case.layout.0)
            .map(|axis| (mean[axis] - samples[row].truth.as_ref().unwrap()[axis]).powi(2))
            .sum()
    };
    let best: f64 = compared
        .iter()
        .map(|&row| squared_error(row, least_squares(case, &samples[..=row]).as_slice()))
        .sum();

    let mut outcomes = Vec::new();
    for filter in ["extended", "unscented"] {
        let rows: Vec<_> =
            play(&case.scenario(filter), samples.iter().cloned(), &requests).collect();
        for (index, request) in requests.iter().enumerate() {
            let estimate = |row: usize| &rows[row].1[index].estimate;
            let is_silently_wrong = |&row: &usize| {
                let variances = estimate(row).covariance.as_ref().unwrap().diagonal();
                let moments = estimate(row).mean.iter().copied().zip(variances.iter().copied());
                estimate(row).caveats.is_empty()
                    && is_beyond_five_sigma(samples[row].truth.as_ref().unwrap(), moments)
            };

            let wrong = (0..rows.len()).filter(is_silently_wrong).count();
            let flagged = (0..rows.len()).filter(|&row| !estimate(row).caveats.is_empty()).count();
            let isolated = rows
                .iter()
                .filter(|(_, answers)| answers[index].isolated().next().is_some())
                .count();
            let ratio =
                (compared.iter().map(|&row| squared_error(row, &estimate(row).mean)).sum::<f64>()
                    / best)
                    .sqrt();

            // Matrix weights lose to any filter that has all the readings, however well they start.
            let comparable = Some(ratio)
                .filter(|_| !compared.is_empty() && (index == 1 || case.places.len() == 1));
            let fault = (100 * wrong > rows.len() || isolated > 0 || comparable > Some(1.25)).then(|| format!(
                    "{:?}, {} m, {} s, seed {}, {filter}, {}: {wrong} rows silently wrong, {isolated} with an isolation, \
                     {flagged} flagged; {ratio:.2} times the RMSE of least squares",
                    case.layout, case.width, case.outage, case.seed, request.rule ));
            let [wrong, flagged] = [wrong, flagged].map(|count| count as f64 / rows.len() as f64);
            outcomes.push(Outcome { wrong, flagged, ratio: comparable, fault });
        }
    }
    outcomes
}

#[test]
fn no_run_is_silently_wrong_and_a_fixed_position_is_as_good_as_least_squares() {
    // More rounds, with other seeds, give the figures in the docs.
    let rounds = std::env::var("MILLMAN_SWEEP_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let settings = LAYOUTS.into_iter().flat_map(|layout| {
        WIDTHS.into_iter().flat_map(move |width| OUTAGES.map(|outage| (layout, width, outage)))
    });
    let settings = std::iter::repeat_n(settings, rounds).flatten();
    let cases: Vec<_> = settings
        .zip(0..)
        .map(|((layout, width, outage), seed)| Case::new(layout, width, outage, seed))
        .collect();

    let outcomes: Vec<_> = cases.par_iter().flat_map(outcomes).collect();
    let worst =
        |of: fn(&Outcome) -> Option<f64>| outcomes.iter().filter_map(of).fold(0.0, f64::max);
    let fixed = Vec::from_iter(outcomes.iter().filter(|own| own.ratio.is_some()));
    println!(
        "{} runs: at worst {:.1}% of rows silently wrong, and {:.3} times the RMSE of least squares; {:.1}% flagged where the position is fixed",
        outcomes.len(),
        100.0 * worst(|own| Some(own.wrong)),
        worst(|own| own.ratio),
        100.0 * fixed.iter().map(|own| own.flagged).sum::<f64>() / fixed.len() as f64
    );
    let faults = Vec::from_iter(outcomes.into_iter().filter_map(|own| own.fault));
    assert!(faults.is_empty(), "in {} cases:\n{}", cases.len(), faults.join("\n"));
}

/// `tune` compares noises by this likelihood, so it is the differences that must agree.
#[test]
fn a_nominal_trajectory_gives_the_likelihood_of_the_batches_that_it_replaces() {
    use millman_estimation::{innovations, kernels};

    for seed in 0..5 {
        let case = Case::new(LAYOUTS[2], 1e4, 0.0, seed);
        let scenario = case.scenario("extended");
        let readings = Vec::from_iter(case.samples().into_iter().flat_map(|own| own.readings));
        let nominal = kernels::nominal_trajectory(&scenario.model, &readings, 0.01);
        let log_likelihood = |model: &_| -> f64 {
            let each = kernels::innovations_along(model, &readings, 0.01, &nominal);
            each.flatten().map(|own| own.log_likelihood).sum()
        };
        for noise in ["0.01", "1"] {
            let model = scenario.with("dynamics.noise", noise).unwrap().model;
            let exact: f64 =
                innovations(&model, &readings, 0.01).map(|own| own.log_likelihood).sum();
            let along = log_likelihood(&model);
            let base = &scenario.model;
            let exact_base: f64 =
                innovations(base, &readings, 0.01).map(|own| own.log_likelihood).sum();
            let along_base = log_likelihood(base);
            assert_within((along - along_base) - (exact - exact_base), -0.5, 0.5);
        }
    }
}
