use statrs::function::gamma::gamma_ur;

/// The x with P(χ² ≤ x) = `probability`, for so many degrees of freedom.
///
/// It bisects the upper tail, which keeps its digits for probabilities next to one.
pub fn chi_square_quantile(probability: f64, degrees: usize) -> f64 {
    let tail = |x: f64| gamma_ur(degrees.max(1) as f64 / 2.0, x / 2.0);
    let (mut low, mut high) = (0.0, 2.0 * degrees as f64 + 200.0);
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        if tail(middle) > 1.0 - probability {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_match_closed_forms() {
        // With two degrees of freedom the tail is exp(−x/2); with one it is the normal's.
        assert!((chi_square_quantile(0.9999, 2) + 2.0 * 1e-4_f64.ln()).abs() < 1e-8);
        assert!((chi_square_quantile(0.95, 1).sqrt() - 1.959_963_984_540_054).abs() < 1e-8);
    }
}
