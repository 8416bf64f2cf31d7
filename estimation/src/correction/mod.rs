//! The measurement update, and the smoother's.

mod registers;

use std::borrow::Cow;

use crate::{
    Cholesky, Gaussian, Matrix, Model, Observation, Transition, Update, Vector,
    algebra::{LANES, dot, sized, with_processor},
};

/// An update that shrinks a variance by more than this factor is made in Joseph's form. The short form
/// P − KHP subtracts nearly equal numbers, and loses as many digits as this has.
const JOSEPH_RATIO: f64 = 1e3;
/// The NIS of a reading that is out of all proportion.
const LARGEST_NIS: f64 = 1e200;

/// What the Kalman gain makes of an observation.
pub(crate) struct Correction {
    /// The normalised innovation squared, νᵀS⁻¹ν.
    pub nis: f64,
    /// `None` if the update would overflow, and so was not made.
    pub gain: Option<Matrix>,
}

/// How an innovation compares with what a belief expects of it.
pub(crate) struct InnovationStatistics {
    /// S = HPHᵀ + R
    pub covariance: Matrix,
    /// νᵀS⁻¹ν
    pub nis: f64,
    /// log det S
    pub log_determinant: f64,
}

/// Whether no variance of `after` is below that of `before` by more than [`JOSEPH_RATIO`].
#[inline(always)]
fn keeps_digits(before: &[f64], after: &[f64]) -> bool {
    before
        .iter()
        .zip(after)
        .fold(true, |all, (before, after)| all & (*before <= JOSEPH_RATIO * after))
}

impl Gaussian {
    /// [`Gaussian::correct_unwrapped`] by ν = y − Hx. It gives the NIS, or `None` if ν overflows.
    #[inline]
    pub(crate) fn correct_by_values(
        &mut self,
        matrix: &Matrix,
        noise: &Matrix,
        values: &Vector,
    ) -> Option<f64> {
        sized!((self.mean.len(), values.len()) => {
            let h = Wide::load(matrix);
            let innovation = Values::load(values) - &(&h * &Column::load(&self.mean));
            if innovation.is_in_range() { Some(self.correct_small(h, noise, innovation, false).nis) } else { None }
        } else {
            let innovation = values - &(matrix * &self.mean);
            innovation.is_in_range().then(|| self.correct_any_size(matrix, noise, &innovation, false).nis)
        })
    }

    /// [`Gaussian::correct_unwrapped`], after which the model's angles are wrapped.
    #[inline]
    pub(crate) fn correct(
        &mut self,
        model: &Model,
        matrix: &Matrix,
        noise: &Matrix,
        innovation: &Vector,
    ) -> f64 {
        let nis = self.correct_unwrapped(matrix, noise, innovation);
        model.wrap(&mut self.mean);
        nis
    }

    /// With S = HPHᵀ + R and K = PHᵀS⁻¹: x ← x + Kν and P ← P − KHP, unless that would overflow. Gives the NIS.
    #[inline]
    pub(crate) fn correct_unwrapped(
        &mut self,
        matrix: &Matrix,
        noise: &Matrix,
        innovation: &Vector,
    ) -> f64 {
        self.correction(matrix, noise, innovation, false).nis
    }

    /// It has no gain unless it `wants_gain`.
    fn correction(
        &mut self,
        matrix: &Matrix,
        noise: &Matrix,
        innovation: &Vector,
        wants_gain: bool,
    ) -> Correction {
        sized!((self.mean.len(), innovation.len()) => {
            self.correct_small(Wide::load(matrix), noise, Values::load(innovation), wants_gain)
        } else {
            self.correct_any_size(matrix, noise, innovation, wants_gain)
        })
    }

    /// With Y = L⁻¹HP, which needs only half of the solve for K: x ← x + YᵀL⁻¹ν and P ← P − YᵀY.
    fn correct_any_size(
        &mut self,
        matrix: &Matrix,
        noise: &Matrix,
        innovation: &Vector,
        wants_gain: bool,
    ) -> Correction {
        let cross = matrix * &self.covariance;
        macro_rules! by_few_values {
            ($($m:literal)*) => {
                match innovation.len() {
                    $($m if self.mean.len() >= LANES => with_processor!(own => {
                        self.correct_by_few::<$m, _>(own, (matrix, &cross, noise), innovation, wants_gain)
                    }),)*
                    _ => None,
                }
            };
        }
        if let Some(correction) = by_few_values!(1 2 3 4 5 6) {
            return correction;
        }
        let innovation_covariance =
            matrix.symmetric_product(&cross.transpose(), Some((noise, 1.0)));
        let factor = innovation_covariance.factor();
        let (root, whitened) = (factor.solve_lower(cross), factor.whiten(innovation));
        let columns = root.transpose();
        let mean = &columns * &whitened + &self.mean;
        let short = keeps_digits(&innovation_covariance.diagonal(), &noise.diagonal())
            .then(|| columns.symmetric_product(&root, Some((&self.covariance, -1.0))))
            .filter(|after| keeps_digits(&self.covariance.diagonal(), &after.diagonal()));
        let gain = (wants_gain || short.is_none()).then(|| factor.solve_upper(root).transpose());
        let covariance = short.or_else(|| {
            let gain = gain.as_ref()?;
            Some(
                gain.identity_minus_product(matrix)
                    .sandwich_plus(&self.covariance, &gain.sandwich(noise)),
            )
        });
        let after = covariance
            .map(|covariance| Self { mean, covariance })
            .filter(|after| after.is_in_range() && gain.iter().all(Matrix::is_in_range));
        let is_made = after.map(|after| *self = after).is_some();
        Correction {
            nis: dot(&whitened, &whitened).min(LARGEST_NIS),
            gain: gain.filter(|_| is_made && wants_gain),
        }
    }
}

impl Gaussian {
    /// [`Gaussian::correct_unwrapped`] with only a `share` of the gain, given S: x ← x + sKν and P ← P − s(2 − s)KSKᵀ.
    ///
    /// That is the whole update by ν/(2 − s), under a noise that makes S larger by the factor 1/s(2 − s).
    pub(crate) fn correct_in_part(
        &mut self,
        observation: &Observation,
        innovation: &Vector,
        innovation_covariance: Matrix,
        share: f64,
    ) {
        if share >= f64::EPSILON {
            let excess = (1.0 - share).powi(2) / (share * (2.0 - share));
            let noise = innovation_covariance.scaled(excess) + &observation.noise;
            let innovation = innovation.clone().scaled(1.0 / (2.0 - share));
            self.correct_unwrapped(&observation.matrix, &noise, &innovation);
        }
    }

    /// The Rauch–Tung–Striebel step from a filtered estimate and the `later` smoothed one.
    ///
    /// With C = PΦᵀ(ΦPΦᵀ + Q)⁻¹: x ← x + C(xₛ − Φx − b), and P ← (I − CΦ)P(I − CΦ)ᵀ + C(Q + Pₛ)Cᵀ,
    /// a form that stays semi-definite.
    pub(crate) fn smoothed(&self, model: &Model, onward: &Transition, later: &Self) -> Self {
        let predicted = self.predicted(onward);
        let gain = Cholesky::semidefinite(&predicted.covariance)
            .solve(&onward.matrix * &self.covariance)
            .transpose();
        let shift = &gain * &model.difference(&later.mean, &predicted.mean);
        let kept = gain.identity_minus_product(&onward.matrix).sandwich(&self.covariance);
        Self {
            mean: model.wrapped(shift + &self.mean),
            covariance: kept + &gain.sandwich(&(onward.noise.clone() + &later.covariance)),
        }
    }
}

impl Observation {
    /// ν = r + H(point − x)
    #[inline]
    pub(crate) fn innovation(&self, model: &Model, belief: &Gaussian) -> Cow<'_, Vector> {
        if self.point == belief.mean {
            return Cow::Borrowed(&self.residual);
        }
        Cow::Owned(&self.matrix * &model.difference(&self.point, &belief.mean) + &self.residual)
    }

    /// [`Gaussian::correct`] by this observation. Gives the NIS.
    pub(crate) fn correct(&self, model: &Model, belief: &mut Gaussian) -> f64 {
        belief.correct(model, &self.matrix, &self.noise, &self.innovation(model, belief))
    }

    /// The same, for a caller that needs K too.
    pub(crate) fn correct_with_gain(&self, model: &Model, belief: &mut Gaussian) -> Correction {
        let step =
            belief.correction(&self.matrix, &self.noise, &self.innovation(model, belief), true);
        model.wrap(&mut belief.mean);
        step
    }

    /// log det S
    pub(crate) fn innovation_log_determinant(&self, belief: &Gaussian) -> f64 {
        self.statistics(belief, &self.residual).log_determinant
    }

    pub(crate) fn statistics(
        &self,
        belief: &Gaussian,
        innovation: &Vector,
    ) -> InnovationStatistics {
        sized!((belief.mean.len(), self.residual.len()) => {
            let covariance = Wide::view(&self.matrix)
                .sandwich_plus(&Square::view(&belief.covariance), &Small::view(&self.noise));
            let factor = covariance.factor();
            InnovationStatistics {
                covariance: covariance.store(),
                nis: factor.squared_distance(innovation).min(LARGEST_NIS),
                log_determinant: factor.log_determinant(),
            }
        })
    }
}

impl Update {
    /// x ← x + Kν and P ← APAᵀ + KRKᵀ, a form that holds for any gain. Also gives A = I − KH,
    /// which carries an error through the update.
    pub(crate) fn shift(&self, belief: &Gaussian, innovation: &Vector) -> (Gaussian, Matrix) {
        sized!(self.gain.shape() => {
            let gain = Tall::load(&self.gain);
            let map = gain.identity_minus_product(&Wide::view(&self.observation.matrix));
            let mean = &gain * &Values::load(innovation) + &Column::view(&belief.mean);
            let covariance = map.sandwich_plus(&Square::view(&belief.covariance), &gain.sandwich(&Small::view(&self.observation.noise)));
            (Gaussian { mean: mean.store(), covariance: covariance.store() }, map.store())
        })
    }

    /// [`Update::shift`] by this update's own innovation.
    pub(crate) fn apply(&self, model: &Model, belief: &Gaussian) -> Gaussian {
        let Observation { point, residual, matrix, .. } = &self.observation;
        let (mut after, _) =
            self.shift(belief, &(matrix * &model.difference(point, &belief.mean) + residual));
        model.wrap(&mut after.mean);
        after
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::*;

    fn covariance(size: usize, seed: usize) -> Matrix {
        let root =
            Matrix::from_fn(size, size, |i, j| ((seed + i * i + 3 * j * (i + j)) as f64).sin());
        root.mul_transpose(&root).symmetrized() + &Matrix::identity(size)
    }

    #[test]
    fn a_share_of_the_gain_does_what_josephs_form_says_of_that_gain() {
        for (size, values) in [(4, 1), (6, 3), (11, 8)] {
            let prior = Gaussian { mean: Vector::zeros(size), covariance: covariance(size, 4) };
            let observation = Observation {
                point: prior.mean.clone(),
                residual: covariance(values, 3).column(0),
                matrix: covariance(size, 1).block((0, 0), (values, size)),
                noise: covariance(values, 2),
            };
            let Observation { matrix, noise, residual, .. } = &observation;
            let gain = prior.clone().correction(matrix, noise, residual, true).gain.unwrap();
            for share in [0.0, 1e-9, 0.3, 1.0] {
                let update =
                    Update { gain: gain.clone().scaled(share), observation: observation.clone() };
                let (expected, mut belief) = (update.shift(&prior, residual).0, prior.clone());
                let spread = observation.statistics(&prior, residual).covariance;
                belief.correct_in_part(&observation, residual, spread, share);
                assert!((belief.covariance - &expected.covariance).largest() < 1e-12);
                assert!((belief.mean - &expected.mean).iter().all(|gap| gap.abs() < 1e-12));
            }
        }
    }

    /// The information form adds where the filter subtracts, so it keeps its digits under any prior.
    #[test]
    fn every_size_updates_as_the_information_form_does_under_tight_and_vague_priors() {
        for size in (1..=12).chain([17, 30, 64]) {
            for (values, scale) in
                [(1, 1.0), (2, 1.0), (3, 1.0), (size, 1.0), (size, 1e2), (size, 1e12)]
            {
                let matrix = covariance(size.max(values), 1).block((0, 0), (values, size));
                let (noise, innovation) = (covariance(values, 2), covariance(values, 3).column(0));
                let prior = Gaussian {
                    mean: Vector::zeros(size),
                    covariance: covariance(size, 4).scaled(scale),
                };

                let inverse = |matrix: DMatrix<f64>| matrix.cholesky().unwrap().inverse();
                let weighted = DMatrix::from(&matrix).transpose() * inverse((&noise).into());
                let expected = inverse(
                    inverse((&prior.covariance).into()) + &weighted * DMatrix::from(&matrix),
                );
                let expected_gain = &expected * weighted;

                let (mut belief, mut without_gain) = (prior.clone(), prior);
                let gain = belief.correction(&matrix, &noise, &innovation, true).gain.unwrap();
                without_gain.correct_unwrapped(&matrix, &noise, &innovation);
                assert_eq!(belief, without_gain);
                let is_close = |ours: DMatrix<f64>, theirs: &DMatrix<f64>| {
                    (ours - theirs).amax() < 1e-8 * theirs.amax()
                };
                assert!(
                    is_close((&belief.covariance).into(), &expected),
                    "{size} {values} {scale}"
                );
                assert!(is_close((&gain).into(), &expected_gain), "{size} {values} {scale}");
                let mean = expected_gain * DVector::from(&innovation);
                assert!((DVector::from(&belief.mean) - &mean).amax() < 1e-8 * mean.amax());
            }
        }
    }
}
