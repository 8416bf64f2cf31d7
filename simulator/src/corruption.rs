//! Sensor faults, laid over sound readings.

use std::time::Duration;

use std::collections::HashMap;

use millman_estimation::{Reading, Target, Time, Vector};
use millman_scenario::{Fault, FaultKind};

use crate::draw::{Purpose, Random};

pub(crate) struct Corruption {
    start: Time,
    faults: Vec<ActiveFault>,
}

struct ActiveFault {
    fault: Fault,
    random: Random,
    /// What a frozen sensor repeats.
    last: HashMap<Target, Vector>,
}

impl Corruption {
    pub fn new(faults: &[Fault], start: Time, seed: u64) -> Self {
        let activate = |(index, fault): (usize, &Fault)| ActiveFault {
            fault: fault.clone(),
            random: Random::new(seed, Purpose::Fault(index)),
            last: HashMap::new(),
        };
        Self { start, faults: faults.iter().enumerate().map(activate).collect() }
    }

    /// What the sensor gives in place of this reading, if anything.
    pub fn apply(&mut self, sensor: usize, mut reading: Reading) -> Option<Reading> {
        let elapsed = reading.time.since(self.start);
        for ActiveFault { fault, random, last } in
            self.faults.iter_mut().filter(|active| active.fault.sensor == Some(sensor))
        {
            let values = &mut reading.values;
            match &fault.kind {
                FaultKind::Frozen if elapsed < fault.start => {
                    drop(last.insert(reading.target.clone(), values.clone()))
                }
                _ if !fault.is_active(elapsed) => {}
                FaultKind::Frozen => {
                    *values =
                        last.entry(reading.target.clone()).or_insert_with(|| values.clone()).clone()
                }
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
                FaultKind::Silence => return None,
                FaultKind::Clock(offset) => reading.time = shifted(reading.time, *offset),
                _ => {}
            }
        }
        Some(reading)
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
