//! Seeded runs of a target among range and bearing sensors, from a vague prior and through an outage.

use millman_scenario::Scenario;
use millman_simulator::Sample;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use self::Quantity::{Azimuth, Elevation, Range};
use crate::{parse, samples};

/// The intensity of the target's acceleration.
pub const INTENSITY: f64 = 0.01;

/// The prior's standard deviation of each velocity.
pub const SPEED: f64 = 3.0;

/// Seconds of readings before the outage, and again after it.
pub const STRETCH: f64 = 50.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantity {
    Range,
    Azimuth,
    Elevation,
}

/// The dimensions, what each sensor reads, and whether one round of readings fixes the position.
pub type Layout = (usize, &'static [&'static [Quantity]], bool);

pub const LAYOUTS: [Layout; 14] = [
    (2, &[&[Range]], false),
    (2, &[&[Range], &[Range]], false),
    (2, &[&[Range], &[Range], &[Range]], true),
    (2, &[&[Range], &[Range], &[Range], &[Range]], true),
    (2, &[&[Azimuth]], false),
    (2, &[&[Azimuth], &[Azimuth]], true),
    (2, &[&[Azimuth], &[Azimuth], &[Azimuth]], true),
    (2, &[&[Range, Azimuth]], true),
    (2, &[&[Range, Azimuth], &[Range], &[Azimuth]], true),
    (3, &[&[Range], &[Range], &[Range]], false),
    (3, &[&[Range], &[Range], &[Range], &[Range], &[Range]], true),
    (3, &[&[Range, Azimuth]], false),
    (3, &[&[Azimuth, Elevation], &[Azimuth, Elevation]], true),
    (3, &[&[Range, Azimuth, Elevation]], true),
];

pub const WIDTHS: [f64; 4] = [10.0, 100.0, 1e3, 1e4];
pub const OUTAGES: [f64; 3] = [0.0, 60.0, 600.0];

impl Quantity {
    pub fn deviation(self) -> f64 {
        if self == Range { 1.0 } else { 2e-3 }
    }
}

#[derive(Debug)]
pub struct Case {
    pub layout: Layout,
    /// The prior's standard deviation of each coordinate.
    pub width: f64,
    pub outage: f64,
    pub seed: u64,
    /// Where each sensor stands.
    pub places: Vec<Vec<f64>>,
    /// The prior's, from which the true start is as far as a draw would be.
    pub mean: Vec<f64>,
    start: Vec<f64>,
}

impl Case {
    pub fn new(layout: Layout, width: f64, outage: f64, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut draw = |deviation: f64| deviation * random.sample::<f64, _>(StandardNormal);
        let places =
            layout.1.iter().map(|_| (0..layout.0).map(|_| draw(500.0)).collect()).collect();
        let mut start: Vec<_> = (0..layout.0).map(|_| draw(500.0)).collect();
        let mean = start.iter().map(|own| own + draw(width)).chain(vec![0.0; layout.0]).collect();
        start.extend((0..layout.0).map(|_| draw(SPEED)));
        Self { layout, width, outage, seed, places, mean, start }
    }

    /// Its sensors are `s0`, `s1` and so on, with logs of those names.
    pub fn text(&self, filter: &str) -> String {
        let axes = &["x", "y", "z"][..self.layout.0];
        let names: Vec<_> = ["", "v"]
            .iter()
            .flat_map(|rate| axes.iter().map(move |axis| format!("{rate}{axis}")))
            .collect();
        let variances: Vec<_> = [self.width, SPEED]
            .iter()
            .flat_map(|deviation| vec![deviation * deviation; axes.len()])
            .collect();
        let mut text = format!(
            "[state]\nnames = {names:?}\nmean = {:?}\ncovariance = {variances:?}\ntime = 0\n\
             [dynamics]\nmodel = 'constant-velocity'\nnoise = {INTENSITY}\n\
             [estimator]\nfilter = '{filter}'\n[simulation]\ninitial = {:?}\n",
            self.mean, self.start
        );
        for (index, (quantities, place)) in self.layout.1.iter().zip(&self.places).enumerate() {
            let offset = |axis: usize| {
                place.get(axis).map_or("0".into(), |at| format!("{} - ({at})", axes[axis]))
            };
            let (x, y, z) = (offset(0), offset(1), offset(2));
            let formula = |quantity: &Quantity| match quantity {
                Range => format!("hypot(hypot({x}, {y}), {z})"),
                Azimuth => format!("atan2({y}, {x})"),
                Elevation => format!("atan2({z}, hypot({x}, {y}))"),
            };
            let columns: Vec<_> =
                quantities.iter().map(|quantity| format!("{quantity:?}")).collect();
            text += &format!(
                "[[sensor]]\nname = 's{index}'\nlog = 's{index}.csv'\nperiod = 1\nformulas = {:?}\n\
                 columns = {columns:?}\nangles = {:?}\nnoise = {:?}\n",
                Vec::from_iter(quantities.iter().map(formula)),
                Vec::from_iter(columns.iter().filter(|column| *column == "Azimuth")),
                Vec::from_iter(quantities.iter().map(|quantity| quantity.deviation().powi(2))),
            );
        }
        text
    }

    pub fn scenario(&self, filter: &str) -> Scenario {
        parse(&self.text(filter))
    }

    /// One round of readings a second, with the truth.
    pub fn samples(&self) -> Vec<Sample> {
        let all = samples(&self.scenario("extended"), 2.0 * STRETCH + self.outage, self.seed);
        let is_lost = |seconds: f64| seconds > STRETCH && seconds <= STRETCH + self.outage;
        all.filter(|sample| !sample.readings.is_empty() && !is_lost(sample.time.seconds()))
            .collect()
    }
}

/// Whether any state is over 5σ from the truth.
pub fn is_beyond_five_sigma(truth: &[f64], estimate: impl Iterator<Item = (f64, f64)>) -> bool {
    estimate.zip(truth).any(|((mean, variance), truth)| (mean - truth).powi(2) > 25.0 * variance)
}
