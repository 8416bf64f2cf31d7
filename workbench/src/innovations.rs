//! Tests of whether a model's innovations are what it says: white, with a mean of zero and their variance.

use std::collections::BTreeMap;

use millman_estimation::{Model, Reading, chi_square_quantile, kernels::residuals};

use crate::{
    figure::short,
    series::{Series, mean, median},
};

/// Innovations within this factor of their declared variance fit.
const FIT: f64 = 1.5;
/// A mean or a correlation counts once it is so many standard errors from zero,
const SIGNIFICANCE: f64 = 4.5;
/// and is this large, which is enough to matter once a few dozen readings are averaged.
const EFFECT: f64 = 0.2;
/// Innovations count as at most so many σ, so that outliers cannot sway a verdict.
const CLIP: f64 = 3.0;
/// White noise is never larger than the steps from one reading to the next. A miss of so many steps is no noise.
const ABSURD_RATIO: f64 = 5.0;
/// It takes so many readings to say that.
const ABSURD_READINGS: usize = 20;

/// One sensor's innovations.
#[derive(Clone, Default)]
pub(crate) struct Innovations {
    /// Each NIS over its own distribution's median.
    ratios: Vec<f64>,
    pub outliers: usize,
    components: Vec<Component>,
}

#[derive(Clone, Default)]
struct Component {
    /// ν, and ν/σ after clipping.
    misses: Vec<(f64, f64)>,
    /// Each ν/σ with that of the same target's reading before.
    pairs: Vec<(f64, f64)>,
}

/// A way in which they are not as the model says.
pub(crate) enum Symptom {
    /// Their variance is this many times the declared one.
    Scatter(f64),
    /// A component's usual miss is this, and not zero.
    Bias(usize, f64),
    /// A component's miss has this correlation with the one before.
    Correlation(usize, f64),
}

impl Innovations {
    /// One per sensor.
    pub fn all(model: &Model, readings: &[(usize, Reading)], contamination: f64) -> Vec<Self> {
        let empty = |size| Self { components: vec![Component::default(); size], ..Self::default() };
        let mut all = Vec::from_iter(model.sensors().iter().map(|sensor| empty(sensor.size())));
        let largest = all.iter().map(|own| own.components.len()).max().unwrap_or(0);
        let medians = Vec::from_iter((0..=largest).map(|size| chi_square_quantile(0.5, size)));
        let mut last = BTreeMap::new();
        for residual in
            residuals(model, readings, contamination).take_while(|_| !model.has_bounded_noise())
        {
            let (innovation, own) = (residual.innovation, &mut all[residual.innovation.sensor]);
            own.ratios.push(innovation.nis / medians[innovation.degrees]);
            own.outliers += usize::from(innovation.nis > 25.0 + 2.0 * innovation.degrees as f64);
            for (k, miss, variance) in residual.misses {
                let whitened = (miss / variance.sqrt()).clamp(-CLIP, CLIP);
                own.components[k].misses.push((miss, whitened));
                let before =
                    last.insert((innovation.sensor, k, &residual.reading.target), whitened);
                own.components[k].pairs.extend(before.map(|before| (before, whitened)));
            }
        }
        all
    }

    /// How much they scatter, over how much they should.
    pub fn scatter(&self) -> Option<f64> {
        median(self.ratios.iter().copied())
    }

    /// The worst of each kind.
    pub fn symptoms(&self) -> Vec<Symptom> {
        // The median of few readings is itself uncertain.
        let slack = FIT * (2.0 / (self.ratios.len().max(1) as f64).sqrt()).exp();
        let scatter = self.scatter().filter(|ratio| !(1.0 / slack..=slack).contains(ratio));
        let worst = |effect: fn(&Component) -> Option<f64>| {
            let effects = self.components.iter().enumerate().filter_map(|(k, own)| {
                let least = EFFECT.max(SIGNIFICANCE / (own.pairs.len() as f64).sqrt());
                Some((k, effect(own).filter(|effect| effect.abs() > least)?))
            });
            effects.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
        };
        let bias = worst(Component::bias).and_then(|(k, _)| {
            Some(Symptom::Bias(k, median(self.components[k].misses.iter().map(|(miss, _)| *miss))?))
        });
        let correlation =
            worst(Component::correlation).map(|(k, own)| Symptom::Correlation(k, own));
        [scatter.map(Symptom::Scatter), bias, correlation].into_iter().flatten().collect()
    }

    /// A sentence, if the sensor misses the estimate by far more than it could by noise.
    pub fn absurdity(&self, name: &str, series: &Series) -> Option<String> {
        self.components.iter().zip(&series.components).find_map(|(own, steps)| {
            let miss = median(own.misses.iter().map(|(miss, _)| miss.abs()))?;
            (steps.count >= ABSURD_READINGS && steps.size > 0.0 && miss > ABSURD_RATIO * steps.size).then(|| {
                format!(
                    "`{name}` misses the estimate by about {}, though it changes by only {} from one reading to the next",
                    short(miss),
                    short(steps.size)
                )
            })
        })
    }
}

impl Component {
    /// The mean and the variance of ν/σ.
    fn moments(&self) -> Option<(f64, f64)> {
        let center = mean(self.misses.iter().map(|(_, own)| *own))?;
        Some((center, mean(self.misses.iter().map(|(_, own)| (own - center).powi(2)))?))
    }

    /// The mean, over the root mean square.
    fn bias(&self) -> Option<f64> {
        self.moments().map(|(center, variance)| center / (variance + center * center).sqrt())
    }

    fn correlation(&self) -> Option<f64> {
        let (center, variance) = self.moments()?;
        Some(mean(self.pairs.iter().map(|(a, b)| (a - center) * (b - center)))? / variance)
    }
}
