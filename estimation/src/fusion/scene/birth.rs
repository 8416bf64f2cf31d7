//! Where a detection puts a target of which nothing else is known.
//!
//! The prior on the position is flat, and that on the other states is the model's.

use std::{cell::OnceCell, f64::consts::TAU, rc::Rc};

use crate::{
    Cholesky, Detection, Gaussian, Matrix, Model, Observation, Reading, Update, Vector,
    algebra::dot, measurement::Measurement,
};

/// Gauss–Newton steps for a nonlinear sensor.
const STEPS: usize = 60;
/// How often one of them may be halved.
const HALVINGS: i32 = 12;
/// They end once a step's squared length, in standard deviations, is below this.
const CONVERGED: f64 = 1e-4;

/// Two solutions are different places if their squared distance, in standard deviations, is above this.
const DISTINCT: f64 = 25.0;
/// A second solution counts unless it is less likely by this factor.
const NEGLIGIBLE: f64 = 1e-3;

/// What one detection says of a new target.
pub(super) struct Birth {
    pub mean: Vector,
    /// A linear sensor's detections share it.
    pub covariance: Rc<Matrix>,
    /// ∫ p(z | position) d(position). It turns a density of targets into one of their detections.
    pub volume: f64,
}

impl Birth {
    pub fn belief(&self) -> Gaussian {
        Gaussian { mean: self.mean.clone(), covariance: Matrix::clone(&self.covariance) }
    }
}

/// Where a reading, or each detection of a scan, puts a target all by itself, for showing on a map. Each place is
/// a whole state, of which only the `position` means anything. A reading that fixes no one position has none.
pub fn locate(model: &Model, sensor: usize, position: &[usize], reading: &Reading) -> Vec<Vector> {
    let size = model.sensors()[sensor].size();
    if size < position.len() {
        return Vec::new();
    }
    let zeros = reading.of_detection(&Detection::new(Vector::zeros(size)));
    let locator = Locator::new(model, sensor, position, &zeros);
    let place = |own: &Reading| {
        let only = || locator.locate(own).try_into().ok().map(|[birth]: [Birth; 1]| birth);
        locator.locate_linear(&own.values).or_else(only).map(|birth| birth.mean)
    };
    match &reading.scan {
        Some(scan) => {
            scan.detections.iter().filter_map(|own| place(&reading.of_detection(own))).collect()
        }
        None => Some(reading).filter(|own| own.missing == 0).and_then(place).into_iter().collect(),
    }
}

/// Solves for the births of one scan.
pub(super) struct Locator<'a> {
    model: &'a Model,
    sensor: usize,
    position: &'a [usize],
    /// The model's, with no variance in the position.
    prior: Gaussian,
    /// The fit to a reading of zeros, if it serves every detection that has no noise of its own.
    linear: Option<Fit>,
    /// Whether the first detection that was solved fits several places, as two ranges do. Only then are the
    /// others searched for more, which costs several times as much.
    has_mirrors: OnceCell<bool>,
}

impl<'a> Locator<'a> {
    /// `zeros` is a reading of zeros, with the scan's time and known values.
    pub fn new(model: &'a Model, sensor: usize, position: &'a [usize], zeros: &Reading) -> Self {
        let (mut prior, settings) = (model.prior(), &model.sensors()[sensor]);
        if !model.wanders_of(sensor).is_empty() {
            model.pad(&mut prior, model.places_of_errors(sensor).end);
        }
        for (&i, j) in position.iter().flat_map(|i| (0..model.size()).map(move |j| (i, j))) {
            (prior.covariance[(i, j)], prior.covariance[(j, i)]) = (0.0, 0.0);
        }
        let mut locator =
            Self { model, sensor, position, prior, linear: None, has_mirrors: OnceCell::new() };
        if settings.mapping.is_linear()
            && settings.angles.is_empty()
            && model.wanders_of(sensor).is_empty()
        {
            locator.linear = locator
                .tangent(zeros, &locator.prior.mean)
                .and_then(|tangent| locator.fit(tangent));
        }
        locator
    }

    /// [`Locator::locate`] at little cost, if the sensor is linear and the detection has its noise.
    pub fn locate_linear(&self, values: &Vector) -> Option<Birth> {
        let fit = self.linear.as_ref()?;
        fit.birth(self.model, &(values.clone() + &fit.update.observation.residual))
    }

    /// Each place that fits the reading. There are none if it does not fix a position.
    pub fn locate(&self, reading: &Reading) -> Vec<Birth> {
        let prior = &self.model.state().prior.covariance;
        let deviations: Vector =
            self.position.iter().map(|&i| prior[(i, i)].sqrt().max(1.0)).collect();
        // The prior's mean is often the sensor's own place, where a range has no slope.
        let mut starts = [0.0, 1.0]
            .into_iter()
            .map(|shift| self.shifted(&self.prior.mean, &deviations.clone().scaled(shift)));
        let first = starts.find_map(|start| self.fit(self.tangent(reading, &start)?));
        let mut fits = Vec::from_iter(first.and_then(|fit| self.converge(reading, fit)));
        let may_have_mirrors = !self.model.sensors()[self.sensor].mapping.is_linear()
            && self.has_mirrors.get() != Some(&false);
        if let Some(found) = fits
            .first()
            .filter(|_| may_have_mirrors)
            .map(|fit| fit.update.observation.point.clone())
        {
            // No mirror image is further off than twice a range.
            let reach = 3.0
                * deviations
                    .iter()
                    .chain(reading.values.iter())
                    .fold(0.0, |far, own| own.abs().max(far));
            for (axis, side) in
                (0..self.position.len()).flat_map(|axis| [(axis, reach), (axis, -reach)])
            {
                let step: Vector =
                    (0..self.position.len()).map(|k| if k == axis { side } else { 0.0 }).collect();
                let other = self
                    .tangent(reading, &self.shifted(&found, &step))
                    .and_then(|own| self.converge(reading, self.fit(own)?));
                let other =
                    other.filter(|other| fits.iter().all(|fit| self.are_distinct(fit, other)));
                fits.extend(other);
            }
            self.has_mirrors.get_or_init(|| fits.len() > 1);
        }
        let mut births = Vec::from_iter(
            fits.iter().filter_map(|fit| fit.birth(self.model, &fit.update.observation.residual)),
        );
        let likeliest = births.iter().map(|birth| birth.volume).fold(0.0, f64::max);
        births.retain(|birth| birth.volume >= NEGLIGIBLE * likeliest);
        births
    }

    fn are_distinct(&self, a: &Fit, b: &Fit) -> bool {
        let gap = self.model.difference(&a.update.observation.point, &b.update.observation.point);
        let gap: Vector = self.position.iter().map(|&i| gap[i]).collect();
        dot(&gap, &(&a.information * &gap)) > DISTINCT
    }

    /// Gauss–Newton in the position alone.
    fn converge(&self, reading: &Reading, mut fit: Fit) -> Option<Fit> {
        for _ in 0..STEPS {
            let Observation { point, residual, .. } = &fit.update.observation;
            let step = &fit.inverse * residual;
            if dot(&step, &(&fit.information * &step)) < CONVERGED {
                return Some(fit);
            }
            // Deuflhard's test: the step that the old Jacobian would take next must be shorter. Unlike the
            // whitened residual, that does not crawl along the ring of a precise range.
            fit = (0..HALVINGS).map(|halvings| 0.5f64.powi(halvings)).find_map(|share| {
                let tangent =
                    self.tangent(reading, &self.shifted(point, &step.clone().scaled(share)))?;
                let next = &fit.inverse * &tangent.residual;
                (dot(&next, &next) <= (1.0 - 0.5 * share) * dot(&step, &step))
                    .then(|| self.fit(tangent))?
            })?;
        }
        None
    }

    fn shifted(&self, state: &Vector, step: &[f64]) -> Vector {
        let mut state = state.clone();
        self.position.iter().zip(step).for_each(|(&i, step)| state[i] += step);
        state
    }

    fn tangent(&self, reading: &Reading, point: &Vector) -> Option<Observation> {
        Measurement {
            model: self.model,
            sensor: self.sensor,
            reading,
            prior: &self.prior,
            inputs: &[],
        }
        .tangent(point)
    }

    /// The limit of the Kalman update as the position's variance grows.
    ///
    /// Let B be the position's columns of H, and N = HPHᵀ + R without them. With Λ = BᵀN⁻¹B, the position's
    /// gain is G = Λ⁻¹BᵀN⁻¹, and that of the other states is PHᵀW, where W = N⁻¹(I − BG).
    fn fit(&self, observation: Observation) -> Option<Fit> {
        let (matrix, coordinates) = (&observation.matrix, self.position.len());
        let noise = Cholesky::new(&(matrix.sandwich(&self.prior.covariance) + &observation.noise))?;
        let slopes =
            Matrix::from_fn(matrix.rows(), coordinates, |row, k| matrix[(row, self.position[k])]);
        let weighted = noise.solve(slopes.clone()).transpose();
        let information = (&weighted * &slopes).symmetrized();
        let factor = Cholesky::new(&information)?;
        let inverse = factor.solve(weighted);
        let misfit = noise.solve(slopes.identity_minus_product(&inverse));
        let mut gain = &self.prior.covariance.mul_transpose(matrix) * &misfit;
        self.position
            .iter()
            .enumerate()
            .for_each(|(k, &i)| gain.row_mut(i).copy_from_slice(inverse.row(k)));
        let spare = (matrix.rows() - coordinates) as f64;
        let log_volume =
            -0.5 * (spare * TAU.ln() + noise.log_determinant() + factor.log_determinant());
        let (zeros, update) = (Vector::zeros(matrix.rows()), Update { gain, observation });
        let covariance = update.shift(&self.prior, &zeros).0.covariance.into();
        Some(Fit { update, covariance, inverse, information, misfit, log_volume })
    }
}

/// The terms of [`Locator::fit`].
struct Fit {
    update: Update,
    covariance: Rc<Matrix>,
    /// G
    inverse: Matrix,
    /// Λ
    information: Matrix,
    /// W
    misfit: Matrix,
    log_volume: f64,
}

impl Fit {
    /// For m values and k coordinates, the volume is exp(−½ rᵀWr) / √((2π)ᵐ⁻ᵏ det N det Λ).
    fn birth(&self, model: &Model, residual: &Vector) -> Option<Birth> {
        let mean = model.wrapped(&self.update.gain * residual + &self.update.observation.point);
        let has_spare = residual.len() > self.inverse.rows();
        let misfit =
            if has_spare { dot(residual, &(&self.misfit * residual)).max(0.0) } else { 0.0 };
        let volume = (self.log_volume - 0.5 * misfit).exp();
        (mean.is_in_range() && self.covariance.is_in_range() && volume.is_finite()).then(|| Birth {
            mean,
            covariance: self.covariance.clone(),
            volume,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Dynamics, Estimator, Formula, Mapping, Operator, Sensor, State};

    fn model(sensor: Sensor) -> Model {
        let prior = Gaussian {
            mean: [0.0, 0.0, 1.0].into(),
            covariance: Matrix::from_diagonal(&[1e4, 1e4, 9.0]),
        };
        let state = State::new(["x", "y", "v"].map(String::from).into(), prior);
        let dynamics =
            Dynamics::continuous(Mapping::matrix(Matrix::zeros(3, 3)), Matrix::identity(3).into());
        Model::new(state, dynamics, vec![sensor], Vec::new(), Estimator::default())
            .expect("the parts fit")
    }

    #[test]
    fn a_reading_is_located_only_if_it_fixes_a_position() {
        let of =
            |operator, a, b| Formula::binary(operator, Formula::Variable(a), Formula::Variable(b));
        let places = |formulas: Vec<Formula>, values: &[f64]| {
            let noise = Matrix::from_diagonal(&vec![1e-4; values.len()]).into();
            let model = model(Sensor::new("s", Mapping::formulas(formulas), noise));
            locate(&model, 0, &[0, 1], &Reading::new(model.start(), values))
        };
        let found = places(
            vec![of(Operator::Hypot, 0, 1), of(Operator::Atan2, 1, 0)],
            &[5.0, 4_f64.atan2(3.0)],
        );
        assert!(matches!(&found[..], [place] if (place[0] - 3.0).hypot(place[1] - 4.0) < 1e-3));
        assert!(places(vec![of(Operator::Hypot, 0, 1)], &[5.0]).is_empty());
    }

    #[test]
    fn a_birth_is_the_limit_of_an_update_of_a_vague_prior() {
        let (matrix, noise) = (
            Matrix::from_rows(&[[1.0, 0.0, -2.0], [1.0, 3.0, 0.0], [0.0, 0.5, 1.0]]),
            Matrix::from_diagonal(&[1.0, 2.0, 0.5]),
        );
        let model = model(Sensor::new("s", Mapping::matrix(matrix.clone()), noise.clone().into()));
        let (values, vague) = (Vector::from([4.0, 7.0, 3.0]), 1e8);
        let locator = Locator::new(&model, 0, &[0, 1], &Reading::new(model.start(), [0.0; 3]));

        let mut belief =
            Gaussian { covariance: Matrix::from_diagonal(&[vague, vague, 9.0]), ..model.prior() };
        let spread = Cholesky::semidefinite(&(matrix.sandwich(&belief.covariance) + &noise));
        let nis = belief.correct_by_values(&matrix, &noise, &values).expect("it is in range");
        let volume = TAU * vague * (-0.5 * (nis + spread.log_determinant() + 3.0 * TAU.ln())).exp();
        for birth in [
            locator.locate_linear(&values),
            locator.locate(&Reading::new(model.start(), values.clone())).pop(),
        ] {
            let birth = birth.expect("it fixes a position");
            assert!((&birth.mean - &belief.mean).iter().all(|gap| gap.abs() < 1e-5));
            assert!((birth.belief().covariance - &belief.covariance).largest() < 1e-5);
            assert!((birth.volume / volume - 1.0).abs() < 1e-5);
        }
    }

    proptest! {
        #[test]
        fn a_range_and_a_bearing_are_inverted_from_the_sensors_own_place(exponent in -1.0..6.0, bearing in -0.5 * TAU..0.5 * TAU) {
            let of = |operator, a, b| Formula::binary(operator, Formula::Variable(a), Formula::Variable(b));
            let mapping = Mapping::formulas(vec![of(Operator::Hypot, 0, 1), of(Operator::Atan2, 1, 0)]);
            let mut sensor = Sensor::new("s", mapping, Matrix::from_diagonal(&[1e-4, 1e-4]).into());
            sensor.angles = vec![1];
            let (model, range) = (model(sensor), 10f64.powf(exponent));
            let reading = Reading::new(model.start(), [range, bearing]);
            let births = Locator::new(&model, 0, &[0, 1], &reading).locate(&reading);
            prop_assert_eq!(births.len(), 1);
            let birth = &births[0];
            prop_assert!((birth.mean[0] - range * bearing.cos()).hypot(birth.mean[1] - range * bearing.sin()) < 1e-4 * range);
            // An area is range · d(range) · d(bearing).
            prop_assert!((birth.volume / range - 1.0).abs() < 1e-2);
        }
    }
}
