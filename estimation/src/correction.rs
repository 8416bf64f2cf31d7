//! The measurement update, and the smoother's.

use crate::{
    Cholesky, Gaussian, Matrix, Model, Observation, Transition, Update, Vector,
    algebra::{add_scaled, dot, sized},
};

/// What the Kalman gain makes of an observation.
pub(crate) struct Correction {
    /// The normalised innovation squared, νᵀS⁻¹ν.
    pub nis: f64,
    /// `None` if the update would overflow, and so was not made.
    pub gain: Option<Matrix>,
}

/// The Kalman update of a belief, within [`sized`]. It gives K unless the update would overflow, and the NIS.
macro_rules! corrected {
    ($belief:expr, $h:expr, $noise:expr, $innovation:expr) => {{
        let (h, p, r) = ($h, Square::load(&$belief.covariance), Small::load($noise));
        let hp = &h * &p;
        let innovation_covariance = (hp.mul_transpose(&h) + &r).factor();
        let gain = innovation_covariance.solve(hp).transpose();
        let mean = &gain * &$innovation + &Column::load(&$belief.mean);
        let covariance = gain.identity_minus_product(&h).sandwich(&p) + &gain.sandwich(&r);
        let is_in_range = gain.is_in_range() & mean.is_in_range() & covariance.is_in_range();
        if is_in_range {
            mean.store_in(&mut $belief.mean);
            covariance.store_in(&mut $belief.covariance);
        }
        let nis = innovation_covariance.squared_distance($innovation.as_slice()).min(1e200);
        (is_in_range.then_some(gain), nis)
    }};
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
            if innovation.is_in_range() { Some(corrected!(self, h, noise, innovation).1) } else { None }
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
    ) -> Correction {
        let step = self.correct_unwrapped(matrix, noise, innovation);
        model.wrap(&mut self.mean);
        step
    }

    /// With S = HPHᵀ + R and K = PHᵀS⁻¹: x ← x + Kν, and P as in [`Update::shift`].
    #[inline]
    pub(crate) fn correct_unwrapped(
        &mut self,
        matrix: &Matrix,
        noise: &Matrix,
        innovation: &Vector,
    ) -> Correction {
        sized!((self.mean.len(), innovation.len()) => {
            let innovation = Values::load(innovation);
            let (gain, nis) = corrected!(self, Wide::load(matrix), noise, innovation);
            Correction { nis, gain: gain.map(|gain| gain.store()) }
        })
    }
}

impl Gaussian {
    /// [`Update::shift`] in place and in O(n²m), given HP and Kᵀ. Each row of P becomes that of AP = P − K·HP,
    /// and then that of AP − (APHᵀ − KR)Kᵀ.
    pub(crate) fn shift_by_rows(
        &mut self,
        Observation { residual, matrix, noise, .. }: &Observation,
        cross: &Matrix,
        gains: &Matrix,
    ) {
        let values = 0..residual.len();
        let mut weights = Vector::zeros(residual.len());
        for state in 0..self.mean.len() {
            let (row, gain) = (self.covariance.row_mut(state), gains.column(state));
            values.clone().for_each(|k| add_scaled(row, -gain[k], cross.row(k)));
            values
                .clone()
                .for_each(|k| weights[k] = dot(row, matrix.row(k)) - dot(&gain, noise.row(k)));
            values.clone().for_each(|k| add_scaled(row, -weights[k], gains.row(k)));
            self.mean[state] += dot(&gain, residual);
        }
        self.covariance = std::mem::take(&mut self.covariance).symmetrized();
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
    /// [`Gaussian::correct`] by ν = r + H(point − x).
    pub(crate) fn correct(&self, model: &Model, belief: &mut Gaussian) -> Correction {
        if self.point == belief.mean {
            return belief.correct(model, &self.matrix, &self.noise, &self.residual);
        }
        let offset = model.difference(&self.point, &belief.mean);
        let innovation = sized!((offset.len(), self.residual.len()) => {
            (&Wide::load(&self.matrix) * &Column::load(&offset) + &Values::load(&self.residual)).store()
        });
        belief.correct(model, &self.matrix, &self.noise, &innovation)
    }

    /// log det S
    pub(crate) fn innovation_log_determinant(&self, belief: &Gaussian) -> f64 {
        sized!((belief.mean.len(), self.residual.len()) => {
            (Wide::load(&self.matrix).sandwich(&Square::load(&belief.covariance)) + &Small::load(&self.noise)).factor().log_determinant()
        })
    }
}

impl Update {
    /// x ← x + Kν and P ← APAᵀ + KRKᵀ, a form that holds for any gain. Also gives A = I − KH,
    /// which carries an error through the update.
    pub(crate) fn shift(&self, belief: &Gaussian, innovation: &Vector) -> (Gaussian, Matrix) {
        sized!(self.gain.shape() => {
            let gain = Tall::load(&self.gain);
            let map = gain.identity_minus_product(&Wide::load(&self.observation.matrix));
            let mean = &gain * &Values::load(innovation) + &Column::load(&belief.mean);
            let covariance = map.sandwich(&Square::load(&belief.covariance)) + &gain.sandwich(&Small::load(&self.observation.noise));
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
