//! Where readings come from.

use std::time::{Duration, Instant};

use millman_engine::node::Input;
use millman_estimation::Time;
use millman_link::{Resume, Welcome};
use millman_proto::transport::{Remote, unix_now};
use millman_scenario::{Log, LogError, LogReader, LogSpec, Scenario};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};

use super::{Arrival, TICK, driver::Driver};

/// A paced log does not sit out a longer wait for its first reading.
const LONGEST_LEAD_IN: Duration = Duration::from_secs(86_400);

pub enum Source {
    /// At so many times real speed, or else as fast as the center allows.
    Log {
        log: Box<Log>,
        speed: Option<f64>,
    },
    /// Lines as in a log. The speed is that of their writer, or `None` for a recording.
    Stdin {
        speed: Option<f64>,
    },
    Driver(Box<Remote>),
}

/// A source's line to the node.
pub(super) struct Feed {
    pub inputs: mpsc::Sender<Arrival>,
    pub welcome: watch::Receiver<Option<Welcome>>,
}

impl Feed {
    pub async fn send(&self, input: Input) {
        self.inputs.send(Ok(input)).await.ok();
    }

    /// False once the node has stopped.
    fn put(&self, input: Input) -> bool {
        self.inputs.blocking_send(Ok(input)).is_ok()
    }

    /// Files and pipes block, so they get a thread.
    fn spawn(self, read: impl FnOnce(&Self) -> Result<(), LogError> + Send + 'static) {
        std::thread::spawn(move || {
            let ending = read(&self).map(|()| Input::End).map_err(Into::into);
            self.inputs.blocking_send(ending).ok();
        });
    }
}

impl Source {
    pub(super) fn is_replay(&self) -> bool {
        matches!(self, Self::Log { speed: None, .. } | Self::Stdin { speed: None })
    }

    pub(super) fn start(
        self,
        scenario: &Scenario,
        sensor: usize,
        resume: Resume,
        feed: Feed,
        tasks: &mut JoinSet<()>,
    ) {
        let mut spec = scenario.sources[sensor].log.clone();
        let knows_start = scenario.start.is_some();
        match self {
            Self::Log { log, speed } => {
                feed.spawn(move |feed| play(&log, speed, knows_start, feed))
            }
            Self::Stdin { speed } => {
                spec.path = "standard input".into();
                feed.spawn(move |feed| read_stdin(&spec, speed, feed));
            }
            Self::Driver(remote) => {
                let sensor = scenario.model.sensors()[sensor].name.clone();
                tasks.spawn(
                    Driver { remote: *remote, sensor, offset: spec.time_offset, resume, feed }
                        .follow(),
                );
            }
        }
    }
}

fn play(log: &Log, speed: Option<f64>, knows_start: bool, feed: &Feed) -> Result<(), LogError> {
    feed.put(Input::Rewound);
    let first = log.survey().span.map(|(first, _)| first);
    let pacer =
        speed.zip(first).and_then(|(speed, first)| Pacer::new(speed, first, knows_start, feed));
    for row in log.readings()? {
        let (_, reading) = row?;
        if !(pacer.as_ref().is_none_or(|pacer| pacer.wait_for(reading.time, feed))
            && feed.put(Input::Reading(reading)))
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
    fn new(speed: f64, first: Time, knows_start: bool, feed: &Feed) -> Option<Self> {
        feed.put(Input::Speed(speed));
        if !knows_start {
            feed.put(Input::Progress(first));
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
            if !feed.put(Input::Progress(now)) {
                return false;
            }
            std::thread::sleep(time.since(now).div_f64(self.speed).min(TICK));
        }
    }
}

fn read_stdin(spec: &LogSpec, speed: Option<f64>, feed: &Feed) -> Result<(), LogError> {
    let reader = match speed {
        Some(_) => LogReader::live(spec, std::io::stdin(), unix_now)?,
        None => LogReader::new(spec, std::io::stdin())?,
    };
    reader.notes().iter().for_each(|note| tracing::info!("standard input: {note}"));
    if reader.stamps_rows() {
        tracing::info!(
            "standard input has no times, so readings are stamped with Unix time as they arrive"
        );
    }
    feed.put(speed.map_or(Input::Rewound, Input::Speed));
    for row in reader {
        let row = row?;
        if !feed.put(row.reading.map_or_else(
            |why| Input::Unusable(format!("line {}: {why}", row.line)),
            Input::Reading,
        )) {
            break;
        }
    }
    Ok(())
}
