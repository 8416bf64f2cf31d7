//! The update by a few values, for which S = HPHᵀ + R and its factor LDLᵀ stay in registers.

use super::{Correction, JOSEPH_RATIO, LARGEST_NIS, keeps_digits};
use crate::{
    Gaussian, Matrix, Vector,
    algebra::{Factor, Fixed, LANES, Processor, Row, array_of, dot, starts},
    limits,
};

impl Gaussian {
    /// The update of N states by M values. With Y = L⁻¹HP: x ← x + YᵀD⁻¹L⁻¹ν and P ← P − YᵀD⁻¹Y.
    #[inline(always)]
    pub(super) fn correct_small<const N: usize, const M: usize, P: Processor>(
        &mut self,
        h: Fixed<M, N, P>,
        noise: &Matrix,
        innovation: Fixed<1, M, P, Vector>,
        wants_gain: bool,
    ) -> Correction {
        let (p, r) = (Fixed::<N, N, P>::load(&self.covariance), Fixed::<M, M, P>::load(noise));
        let (hp, innovation) = (&h * &p, innovation.to_array());
        let innovation_covariance = hp.mul_transpose(&h) + &r;
        let factor = innovation_covariance.factor();
        let mean = factor.weighted_sum(&hp, &innovation) + &Fixed::load(&self.mean);
        let mut covariance = factor.less_squares(&p, &hp);
        if !(keeps_digits(&innovation_covariance.diagonal(), &r.diagonal())
            & keeps_digits(&p.diagonal(), &covariance.diagonal()))
        {
            std::hint::cold_path();
            let gain = factor.solve(hp.clone()).transpose();
            covariance = gain.identity_minus_product(&h).sandwich_plus(&p, &gain.sandwich(&r));
        }
        let gain = if wants_gain { Some(factor.solve(hp).transpose().store()) } else { None };
        let is_made = mean.is_in_range()
            & covariance.is_in_range()
            & gain.as_ref().is_none_or(Matrix::is_in_range);
        if is_made {
            mean.store_in(&mut self.mean);
            covariance.store_in(&mut self.covariance);
        }
        Correction {
            nis: factor.squared_distance(&innovation).min(LARGEST_NIS),
            gain: gain.filter(|_| is_made),
        }
    }

    /// The update by M values, given H, HP and R, of at least a vector's width of states. They go by in panels
    /// of that width. `None`, and nothing changes, if it needs Joseph's form or would overflow.
    #[inline(always)]
    pub(super) fn correct_by_few<const M: usize, P: Processor>(
        &mut self,
        own: P,
        (matrix, cross, noise): (&Matrix, &Matrix, &Matrix),
        innovation: &[f64],
        wants_gain: bool,
    ) -> Option<Correction> {
        let (states, noise) = (self.mean.len(), &noise.as_slice()[..M * M]);
        let h: [_; M] = array_of(|i| &matrix.as_slice()[i * states..][..states]);
        let hp: [_; M] = array_of(|i| &cross.as_slice()[i * states..][..states]);
        let mut projected = [[0.0; M]; M];
        for i in 0..M {
            for j in 0..=i {
                projected[i][j] = dot(h[i], hp[j]) + noise[i * M + j];
            }
        }
        if !keeps_digits(
            &array_of::<_, M>(|i| projected[i][i]),
            &array_of::<_, M>(|i| noise[i * (M + 1)]),
        ) {
            return None;
        }
        let factor = Factor::of(projected);
        let whitened = factor.whiten(innovation);
        let (mut root, mut gain) =
            (Matrix::unspecified(M, states), wants_gain.then(|| Matrix::unspecified(M, states)));
        let mut after =
            Self { mean: self.mean.clone(), covariance: Matrix::unspecified(states, states) };
        let (root, before) = (root.as_mut_slice(), self.covariance.as_slice());
        for first in starts(states, LANES) {
            let panel = Fixed::<M, LANES, P>::from_rows(
                own,
                #[inline(always)]
                |i| Row::load(own, &hp[i][first..]),
            );
            if let Some(gain) = &mut gain {
                factor.solve(panel.clone()).write(&mut gain.as_mut_slice()[first..], states);
            }
            let panel = factor.solve_lower(panel);
            panel.write(&mut root[first..], states);
            (Row::load(own, &self.mean[first..]) + panel.combination(|i| whitened[i]))
                .store(&mut after.mean[first..]);
        }
        let (root, entries): ([_; M], _) =
            (array_of(|i| &root[i * states..][..states]), after.covariance.as_mut_slice());
        let mut squares = Row::zeros(own);
        for first in starts(states, LANES) {
            let panel = Fixed::<M, LANES, P>::from_rows(
                own,
                #[inline(always)]
                |i| Row::load(own, &root[i][first..]),
            );
            #[allow(clippy::needless_range_loop, reason = "it indexes the columns of `root`")]
            for row in 0..states {
                let place = row * states + first;
                let lanes = Row::load(own, &before[place..]) - panel.combination(|i| root[i][row]);
                squares = squares + lanes * lanes;
                lanes.store(&mut entries[place..]);
            }
        }
        let is_made =
            (0..states).map(|i| i * (states + 1)).all(|i| before[i] <= JOSEPH_RATIO * entries[i])
                && squares.sum() <= limits::MAGNITUDE * limits::MAGNITUDE
                && after.mean.is_in_range()
                && gain.iter().all(Matrix::is_in_range);
        if !is_made {
            return None;
        }
        *self = after;
        Some(Correction {
            nis: dot(&whitened, &whitened).min(LARGEST_NIS),
            gain: gain.map(|own| own.transpose()),
        })
    }
}
