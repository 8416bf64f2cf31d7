//! The measurement update.

use crate::{Gaussian, Matrix, Model, Observation, Update, Vector, algebra::sized};

/// What the Kalman gain makes of an observation.
pub(crate) struct Correction {
    /// The normalised innovation squared, νᵀS⁻¹ν.
    pub surprise: f64,
    pub gain: Matrix,
    pub belief: Gaussian,
}

impl Correction {
    pub fn is_bounded(&self) -> bool {
        self.gain.is_bounded() && self.belief.is_bounded()
    }
}

impl Observation {
    /// With ν = r + H(point − x), S = HPHᵀ + R and K = PHᵀS⁻¹: x ← x + Kν, and P as in [`Update::shift`].
    pub(crate) fn correct(&self, model: &Model, belief: &Gaussian) -> Correction {
        let offset = model.difference(&self.point, &belief.mean);
        let mut step = sized!((offset.len(), self.residual.len()) => {
            let (h, p, r) = (Wide::load(&self.matrix), Square::load(&belief.covariance), Small::load(&self.noise));
            let innovation = &h * &Column::load(&offset) + &Values::load(&self.residual);
            let hp = &h * &p;
            let spread = (hp.mul_transpose(&h) + &r).factor();
            let gain = spread.solve(hp).transpose();
            let mean = (&gain * &innovation + &Column::load(&belief.mean)).store();
            let covariance = (gain.identity_minus_product(&h).sandwich(&p) + &gain.sandwich(&r)).store();
            Correction { surprise: spread.squared_distance(innovation.as_slice()).min(1e200), gain: gain.store(), belief: Gaussian { mean, covariance } }
        });
        model.wrap(&mut step.belief.mean);
        step
    }

    /// log det S
    pub(crate) fn log_spread(&self, belief: &Gaussian) -> f64 {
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
