//! Sensor faults, laid over sound readings.

use std::{collections::HashMap, sync::Arc, time::Duration};

use millman_estimation::{Reading, Scan, Target, Time, Vector};
use millman_scenario::{Fault, FaultKind, Scenario};

use crate::{
    RunError,
    draw::{Purpose, Random},
    scene::Clutter,
};

pub(crate) struct Corruption {
    start: Time,
    faults: Vec<ActiveFault>,
}

struct ActiveFault {
    fault: Fault,
    random: Random,
    /// What a frozen sensor repeats.
    last: HashMap<Target, (Vector, Option<Arc<Scan>>)>,
    /// The false detections that it adds.
    clutter: Option<Clutter>,
}

impl Corruption {
    pub fn new(scenario: &Scenario, start: Time, seed: u64) -> Result<Self, RunError> {
        let activate = |(index, fault): (usize, &Fault)| {
            let clutter = match (&fault.kind, fault.sensor) {
                (FaultKind::Clutter(factor), Some(sensor)) => {
                    Some(Clutter::of(scenario, sensor, factor - 1.0)?)
                }
                _ => None,
            };
            Ok(ActiveFault {
                fault: fault.clone(),
                random: Random::new(seed, Purpose::Fault(index)),
                last: HashMap::new(),
                clutter,
            })
        };
        Ok(Self {
            start,
            faults: scenario
                .faults
                .iter()
                .enumerate()
                .map(activate)
                .collect::<Result<_, RunError>>()?,
        })
    }

    /// What the sensor gives in place of this reading, if anything.
    pub fn apply(&mut self, sensor: usize, mut reading: Reading) -> Option<Reading> {
        let elapsed = reading.time.since(self.start);
        for active in self.faults.iter_mut().filter(|active| active.fault.sensor == Some(sensor)) {
            let content = || (reading.values.clone(), reading.scan.clone());
            match active.fault.kind {
                FaultKind::Frozen if elapsed < active.fault.start => {
                    drop(active.last.insert(reading.target.clone(), content()))
                }
                _ if !active.fault.is_active(elapsed) => {}
                FaultKind::Frozen => {
                    (reading.values, reading.scan) =
                        active.last.entry(reading.target.clone()).or_insert_with(content).clone()
                }
                FaultKind::Silence => return None,
                FaultKind::Clock(offset) => reading.time = shifted(reading.time, offset),
                _ => match reading.scan.as_mut().map(Arc::make_mut) {
                    None => active.distort(&mut reading.values, elapsed),
                    Some(Scan { detections, .. }) => {
                        detections
                            .iter_mut()
                            .for_each(|detection| active.distort(&mut detection.values, elapsed));
                        active
                            .clutter
                            .iter()
                            .for_each(|clutter| clutter.add_to(detections, &mut active.random));
                    }
                },
            }
        }
        Some(reading)
    }
}

impl ActiveFault {
    fn distort(&mut self, values: &mut Vector, elapsed: Duration) {
        let Self { fault, random, .. } = self;
        match &fault.kind {
            FaultKind::Bias(sizes) => values
                .iter_mut()
                .zip(sizes)
                .for_each(|(value, size)| *value += size.value(&[], elapsed.as_secs_f64())),
            FaultKind::Drift(rate) => {
                values.add_scaled((elapsed - fault.start).as_secs_f64(), rate)
            }
            FaultKind::Noise(variances) => {
                values
                    .iter_mut()
                    .zip(variances.iter())
                    .for_each(|(value, variance)| *value += variance.sqrt() * random.normal());
            }
            FaultKind::Outliers { probability, size } => {
                let (applies, sign) = (random.unit() < *probability, random.normal().signum());
                values.add_scaled(f64::from(applies) * sign, size);
            }
            FaultKind::Gain(factor) => values.iter_mut().for_each(|value| *value *= factor),
            _ => {}
        }
    }
}

/// What a sensor's clock shows at a true time.
pub(crate) fn sensor_clock(faults: &[Fault], start: Time, sensor: usize, time: Time) -> Time {
    let active = faults
        .iter()
        .filter(|fault| fault.sensor == Some(sensor) && fault.is_active(time.since(start)));
    active.fold(time, |time, fault| {
        if let FaultKind::Clock(offset) = fault.kind { shifted(time, offset) } else { time }
    })
}

pub(crate) fn shifted(time: Time, seconds: f64) -> Time {
    let size = Duration::from_secs_f64(seconds.abs());
    if seconds < 0.0 { time - size } else { time + size }
}
