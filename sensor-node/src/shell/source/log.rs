//! Readings from a log.

use std::time::{Duration, Instant};

use millman_engine::node::Input;
use millman_estimation::Time;
use millman_scenario::{Log, LogError};

use super::Source;
use crate::shell::feed::Feed;

/// A paced log does not sit out a longer wait for its first reading.
const LONGEST_LEAD_IN: Duration = Duration::from_secs(86_400);
/// Real time between two reports of progress while it waits.
const PROGRESS_PERIOD: Duration = Duration::from_millis(100);

pub struct LogSource {
    pub log: Log,
    /// So many times real speed, or else as fast as the center allows.
    pub speed: Option<f64>,
}

#[tonic::async_trait]
impl Source for LogSource {
    fn is_replay(&self) -> bool {
        self.speed.is_none()
    }

    async fn run(self: Box<Self>, feed: Feed) {
        feed.read_on_thread(move |feed| play(&self.log, self.speed, feed));
    }
}

fn play(log: &Log, speed: Option<f64>, feed: &Feed) -> Result<(), LogError> {
    feed.blocking_send(Input::Rewound);
    if log.survey().readings == 0 && log.survey().skipped > 0 {
        feed.blocking_send(Input::Unusable("no row of its log has a value".into()));
    }
    let first = log.survey().span.map(|(first, _)| first);
    let pacer = speed.zip(first).and_then(|(speed, first)| Pacer::new(speed, first, feed));
    for row in log.readings()? {
        let (_, reading) = row?;
        if !(pacer.as_ref().is_none_or(|pacer| pacer.wait_for(reading.time, feed))
            && feed.blocking_send(Input::Reading(reading)))
        {
            break;
        }
    }
    Ok(())
}

/// Plays a log on the center's clock, so that nodes started at different moments keep in step.
struct Pacer {
    speed: f64,
    origin: (Instant, Time),
}

impl Pacer {
    fn new(speed: f64, first: Time, feed: &Feed) -> Option<Self> {
        feed.blocking_send(Input::Speed(speed));
        if !feed.has_start {
            feed.blocking_send(Input::Progress(first));
        }
        while !feed.inputs.is_closed() {
            if let Some(welcome) = feed.welcome.borrow().as_ref() {
                let origin =
                    if first.since(welcome.now) > LONGEST_LEAD_IN { first } else { welcome.now };
                return Some(Self { speed, origin: (Instant::now(), origin) });
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        None
    }

    /// Sleeps until `time`, and reports progress meanwhile. False once the node has stopped.
    fn wait_for(&self, time: Time, feed: &Feed) -> bool {
        loop {
            let now = self.origin.1 + self.origin.0.elapsed().mul_f64(self.speed);
            if now >= time {
                return true;
            }
            if !feed.blocking_send(Input::Progress(now)) {
                return false;
            }
            std::thread::sleep(time.since(now).div_f64(self.speed).min(PROGRESS_PERIOD));
        }
    }
}
