//! Playing a node's part by hand, against a center in this process.

use std::{collections::HashMap, sync::Arc, time::Duration};

use millman_engine::center::{Answer, Center, Moment, Now, QueryError, Session, Settings};
use millman_estimation::{LocalFilter, Model, Reading, Time};
use millman_link::{Batch, Hello, Numbered};

use crate::ask;

pub const NOW: Now = Now { steady: Duration::ZERO, unix: Time::ZERO };

pub fn hello(model: &Model, sensor: usize, incarnation: u64) -> Hello {
    Hello {
        sensor: model.sensors()[sensor].name.clone(),
        incarnation,
        fingerprint: model.fingerprint(sensor),
        replay: true,
    }
}

/// What a sensor's filter makes of these readings.
pub fn reports(
    model: &Model,
    sensor: usize,
    readings: impl IntoIterator<Item = Reading>,
) -> Vec<Numbered> {
    let mut filters = HashMap::new();
    let report = |(sequence, reading): (_, Reading)| {
        let start = model.birth(reading.time);
        let filter = filters
            .entry(reading.target.clone())
            .or_insert_with(|| LocalFilter::starting_at(model, sensor, start));
        Numbered { sequence, report: Arc::new(filter.absorb(model, reading, None).unwrap()) }
    };
    (1..).zip(readings).map(report).collect()
}

pub fn batch(reports: &[Numbered]) -> Batch {
    Batch { reports: reports.to_vec(), ..Batch::default() }
}

/// A center with a session for each sensor.
pub struct Bench {
    pub center: Center,
    pub sessions: Vec<Session>,
}

impl Bench {
    pub fn new(model: &Model) -> Self {
        Self::with_window(model, 600)
    }

    pub fn with_window(model: &Model, seconds: u64) -> Self {
        let mut center = Center::new(
            NOW,
            model.clone().into(),
            Some(model.start()),
            Settings { window: Duration::from_secs(seconds), ..Settings::default() },
            Default::default(),
        );
        let sessions = (0..model.sensors().len())
            .map(|sensor| center.handle_hello(NOW, &hello(model, sensor, 1)).unwrap())
            .collect();
        let mut bench = Self { center, sessions };
        (0..model.sensors().len()).for_each(|sensor| {
            bench.send(sensor, Batch { progress: Some(model.start()), ..Batch::default() })
        });
        bench
    }

    pub fn send(&mut self, sensor: usize, batch: Batch) {
        self.center.handle_batch(NOW, self.sessions[sensor], batch);
        while let Some(work) = self.center.poll_work(NOW) {
            self.center.handle_done(NOW, work.run());
        }
    }

    pub fn answer_for(&mut self, target: &str, time: Time) -> Result<Answer, QueryError> {
        self.center.answer_for(NOW, &target.parse().unwrap(), Moment::At(time), &ask("matrix"))
    }

    pub fn answer(&mut self, time: Time, rule: &str) -> Answer {
        self.center.answer(NOW, Moment::At(time), &ask(rule)).unwrap()
    }
}
