//! The simulator as a gRPC driver for the nodes.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use millman_estimation::{Reading, Time};
use millman_link::Resume;
use millman_proto::{
    transport::{Listener, Peer, Right, unix_now},
    v1::{
        self,
        driver_service_server::{DriverService, DriverServiceServer, SERVICE_NAME},
    },
};
use millman_scenario::Scenario;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, service::Routes};

use crate::{RunError, Samples, corruption::sensor_clock, feed::Feed};

/// Real time between two words of progress to an idle node.
const PROGRESS_PERIOD: Duration = Duration::from_millis(100);
const READINGS_PER_MESSAGE: usize = 256;
/// A message takes no more scans once it has so many numbers, which keeps it under the limit of its size.
const NUMBERS_PER_MESSAGE: usize = 100_000;

/// How simulated time follows real time.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The Unix time at which the simulation is at its start.
    pub epoch: Time,
    /// Simulated seconds per real second.
    pub speed: f64,
}

impl Pace {
    /// Simulated time since the start.
    pub fn elapsed(self) -> Duration {
        Duration::try_from_secs_f64(unix_now().since(self.epoch).as_secs_f64() * self.speed)
            .unwrap_or(Duration::MAX)
    }

    /// Real time until so much has been simulated.
    pub fn until(self, elapsed: Duration) -> Duration {
        (self.epoch
            + Duration::try_from_secs_f64(elapsed.as_secs_f64() / self.speed)
                .unwrap_or(Duration::MAX))
        .since(unix_now())
    }
}

#[derive(Clone)]
struct Driver {
    scenario: Arc<Scenario>,
    start: Time,
    speed: f64,
    feeds: Arc<Mutex<Vec<Feed>>>,
    /// The time before which all readings are in the feeds, or `None` once they all are.
    clock: watch::Sender<Option<Time>>,
    stop: watch::Receiver<bool>,
}

/// Serves each sample when its time comes. After the last it still serves the backlog, until
/// `stop` is set.
pub async fn serve(
    scenario: Scenario,
    samples: Samples,
    pace: Pace,
    listener: Listener,
    stop: watch::Receiver<bool>,
) -> Result<(), RunError> {
    let driver = Driver {
        feeds: Arc::new(Mutex::new(scenario.sources.iter().map(|_| Feed::default()).collect())),
        scenario: scenario.into(),
        start: samples.start,
        speed: pace.speed,
        clock: watch::Sender::new(Some(samples.start)),
        stop: stop.clone(),
    };
    let serving = listener.serve(
        Routes::new(DriverServiceServer::new(driver.clone())),
        &[SERVICE_NAME],
        stop,
    );
    tokio::select! {
        served = serving => Ok(served?),
        Err(error) = driver.produce(samples, pace) => Err(error),
    }
}

impl Driver {
    fn feeds(&self) -> MutexGuard<'_, Vec<Feed>> {
        self.feeds.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn produce(&self, samples: Samples, pace: Pace) -> Result<(), RunError> {
        for sample in samples {
            let sample = sample?;
            while let Some(wait) =
                Some(pace.until(sample.time.since(self.start))).filter(|wait| !wait.is_zero())
            {
                self.clock.send_replace(Some(sample.time.min(self.start + pace.elapsed())));
                sleep(wait.min(PROGRESS_PERIOD)).await;
            }
            sample
                .readings
                .into_iter()
                .for_each(|(sensor, reading)| self.feeds()[sensor].push(reading));
            // More targets may follow at the same instant.
            self.clock.send_replace(Some(
                sample.time + Duration::from_nanos(sample.target.is_unnamed().into()),
            ));
            tokio::task::consume_budget().await;
        }
        self.clock.send_replace(None);
        tracing::info!("the simulation has ended; its last readings are still served");
        Ok(())
    }

    async fn stream(
        &self,
        sensor: usize,
        mut cursor: usize,
        responses: &mpsc::Sender<Result<v1::ReadingsResponse, Status>>,
    ) {
        let mut clock = self.clock.subscribe();
        let mut spoke: Option<Instant> = None;
        // Times go out on the sensor's own clock, since its node corrects them.
        let offset = self.scenario.sources[sensor].log.time_offset;
        while let Ok(slot) = responses.reserve().await {
            let time = *clock.borrow_and_update();
            let (readings, drained) = {
                let feed = &mut self.feeds()[sensor];
                let stamped = |reading: &Reading| {
                    let mut reading = reading.clone();
                    reading.time = reading.time.minus(offset);
                    v1::Reading::from(&reading)
                };
                let mut numbers = 0;
                let readings = std::iter::from_fn(|| {
                    let reading =
                        (numbers < NUMBERS_PER_MESSAGE).then(|| feed.take(&mut cursor))??;
                    numbers += reading.scan.as_ref().map_or(0, |scan| scan.numbers());
                    Some(stamped(reading))
                });
                (readings.take(READINGS_PER_MESSAGE).collect::<Vec<_>>(), feed.is_drained(cursor))
            };
            if !readings.is_empty() || spoke.is_none_or(|spoke| spoke.elapsed() >= PROGRESS_PERIOD)
            {
                let progress = time.filter(|_| drained).map(|time| {
                    sensor_clock(&self.scenario.faults, self.start, sensor, time).minus(offset)
                });
                slot.send(Ok(v1::ReadingsResponse {
                    readings,
                    progress_ns: progress.map(Time::nanos),
                    speed: Some(self.speed),
                }));
                spoke = Some(Instant::now());
            }
            if drained && (time.is_none() || clock.changed().await.is_err()) {
                return;
            }
        }
    }
}

#[tonic::async_trait]
impl DriverService for Driver {
    type ReadingsStream = ReceiverStream<Result<v1::ReadingsResponse, Status>>;

    async fn readings(
        &self,
        request: Request<v1::ReadingsRequest>,
    ) -> Result<Response<Self::ReadingsStream>, Status> {
        let v1::ReadingsRequest { sensor: name, since_ns } = request.get_ref();
        Peer::authorize(&request, Right::Report(name))?;
        let sensor = self.scenario.model.sensor_index(name);
        let sensor = sensor.ok_or_else(|| {
            Status::not_found(format!("the simulator's scenario has no sensor `{name:.80}`"))
        })?;
        let resume = match Resume::from_nanos(*since_ns) {
            Resume::From(time) => {
                Resume::From(time.plus(self.scenario.sources[sensor].log.time_offset))
            }
            other => other,
        };
        let cursor = self.feeds()[sensor].resume(resume);
        let ((responses, receiver), driver, mut stop) =
            (mpsc::channel(4), self.clone(), self.stop.clone());
        tokio::spawn(async move {
            let stopped = tokio::select! {
                () = driver.stream(sensor, cursor, &responses) => false,
                _ = stop.wait_for(|&stop| stop) => true,
            };
            // A stream that just ended would tell the node that its sensor has finished.
            if stopped {
                responses
                    .send(Err(Status::unavailable("the simulator is shutting down")))
                    .await
                    .ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}
