//! From a driver's reading to a subscriber's estimate: driver → node → center → subscriber.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use millman_benchmarks::{Outcome, scenario};
use millman_engine::Engine;
use millman_estimation::{Reading, Time};
use millman_proto::{
    transport::{Remote, Security},
    v1::{
        self,
        driver_service_client::DriverServiceClient,
        driver_service_server::{DriverService, DriverServiceServer},
        fusion_service_client::FusionServiceClient,
        ingest_service_client::IngestServiceClient,
        ingest_service_server::{IngestService, IngestServiceServer},
    },
};
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Request, Response, Status, Streaming, codegen::BoxStream, service::Routes};

use crate::bare::{first_report, one_report, serve};

const NODES: usize = 16;
/// At 1000 a second. The first thousand only warm things up.
const READINGS: usize = 5000;
const MILLISECOND: i64 = 1_000_000;

type Readings = mpsc::Sender<Result<v1::ReadingsResponse, Status>>;

/// The driver's open streams, each with its sensor's name.
#[derive(Clone, Default)]
struct Driver(Arc<Mutex<Vec<(String, Readings)>>>);

#[tonic::async_trait]
impl DriverService for Driver {
    type ReadingsStream = ReceiverStream<Result<v1::ReadingsResponse, Status>>;

    async fn readings(
        &self,
        request: Request<v1::ReadingsRequest>,
    ) -> Result<Response<Self::ReadingsStream>, Status> {
        let (sender, receiver) = mpsc::channel(READINGS);
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push((request.into_inner().sensor, sender));
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

/// The estimates that a subscriber gets. Each one's revision counts the readings behind it.
type Estimates = BoxStream<v1::Estimate>;

fn reading(index: usize) -> Reading {
    Reading::new(Time::from_nanos(index as i64 * MILLISECOND), [(index as f64).sin(), 0.7])
}

pub async fn measure(relay: bool) -> Outcome<Value> {
    let (driver, data, (_running, stop)) =
        (Driver::default(), tempfile::tempdir()?, watch::channel(false));
    let address = serve(Routes::new(DriverServiceServer::new(driver.clone())))?;
    let mut estimates = if relay {
        start_relay(&address).await?
    } else {
        start_millman(&address, data.path(), stop).await?
    };
    tokio::time::sleep(Duration::from_millis(500)).await;
    let streams = driver.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
    // A thread keeps time more finely than tokio's timer does.
    let sensors = std::thread::spawn(move || {
        let began = Instant::now();
        let read = |index: usize| {
            std::thread::sleep(
                (began + Duration::from_millis(index as u64))
                    .saturating_duration_since(Instant::now()),
            );
            let reading = v1::Reading::from(&reading(index));
            let sent = Instant::now();
            streams[index % streams.len()]
                .1
                .try_send(Ok(v1::ReadingsResponse {
                    readings: vec![reading],
                    ..Default::default()
                }))
                .ok();
            sent
        };
        ((0..READINGS).map(read).collect::<Vec<_>>(), streams)
    });
    let (mut seen, mut last) = (Vec::new(), v1::Estimate::default());
    while last.revision < READINGS as u64 {
        last = tokio::time::timeout(Duration::from_secs(10), estimates.next())
            .await?
            .ok_or("the stream ended")??;
        seen.resize(seen.len().max((last.time_ns / MILLISECOND) as usize + 1), Instant::now());
    }
    let (sent, streams) = sensors.join().map_err(|_| "the sensors failed")?;
    let mut right = seen.len() == READINGS;
    if !relay {
        let mut offline = Engine::new(&scenario(NODES, 2)?);
        (0..READINGS).try_for_each(|index| {
            offline.absorb(&streams[index % streams.len()].0, reading(index))
        })?;
        right &= offline.estimate(&offline.request())?.estimate.mean[..] == last.mean;
    }
    let mut delays: Vec<_> = seen
        .into_iter()
        .zip(sent)
        .skip(1000)
        .map(|(seen, sent)| (seen - sent).as_secs_f64() * 1e6)
        .collect();
    delays.sort_by(f64::total_cmp);
    Ok(
        json!({"value": delays[delays.len() * 99 / 100], "median": delays[delays.len() / 2], "right": right}),
    )
}

async fn start_millman(
    driver: &str,
    data: &std::path::Path,
    stop: watch::Receiver<bool>,
) -> Outcome<Estimates> {
    let scenario = scenario(NODES, 2)?;
    let options = millman_center::Options {
        retire: Vec::new(),
        listen: "127.0.0.1:0".into(),
        security: Security::Loopback,
        journal: Some(millman_center::Journal::Directory(data.into())),
        parent: None,
        settings: Default::default(),
    };
    let server = millman_center::Server::open(scenario.clone(), options).await?;
    let address = server.address().to_string();
    tokio::spawn(server.serve(stop.clone()));
    for sensor in 0..NODES {
        let source = Box::new(millman_node::DriverSource(Remote::new("driver", driver, None)?));
        let options = millman_node::Options {
            sensor,
            source,
            center: Remote::new("center", &address, None)?,
            data: None,
            outbox: (READINGS, Duration::MAX),
        };
        let (scenario, stop) = (scenario.clone(), stop.clone());
        tokio::spawn(async move { millman_node::run(&scenario, options, stop).await });
    }
    let request = v1::SubscribeRequest {
        rate: millman_engine::center::limits::RATE,
        moment: v1::Moment::Latest.into(),
        ..Default::default()
    };
    let updates = FusionServiceClient::connect(format!("http://{address}"))
        .await?
        .subscribe(request)
        .await?
        .into_inner();
    Ok(Box::pin(updates.map(|update| Ok(update?.estimate.unwrap_or_default()))))
}

/// Passes every report on to its first caller.
struct Relay {
    sender: mpsc::Sender<Result<v1::ReportResponse, Status>>,
    subscriber: Mutex<Option<mpsc::Receiver<Result<v1::ReportResponse, Status>>>>,
}

#[tonic::async_trait]
impl IngestService for Relay {
    type ReportStream = BoxStream<v1::ReportResponse>;

    async fn report(
        &self,
        request: Request<Streaming<v1::ReportRequest>>,
    ) -> Result<Response<Self::ReportStream>, Status> {
        if let Some(receiver) =
            self.subscriber.lock().unwrap_or_else(PoisonError::into_inner).take()
        {
            return Ok(Response::new(Box::pin(ReceiverStream::new(receiver))));
        }
        let sender = self.sender.clone();
        let pass_on = move |request: Result<_, Status>| {
            let v1::Report { reading, mean, covariance, .. } = first_report(request.ok()?);
            let estimate =
                v1::Guidance { time_ns: reading?.time_ns?, mean, covariance, ..Default::default() };
            sender
                .try_send(Ok(v1::ReportResponse {
                    message: Some(v1::report_response::Message::Guidance(estimate)),
                }))
                .ok();
            None
        };
        Ok(Response::new(Box::pin(request.into_inner().filter_map(pass_on))))
    }
}

async fn start_relay(driver: &str) -> Outcome<Estimates> {
    let (sender, receiver) = mpsc::channel(READINGS);
    let center = format!(
        "http://{}",
        serve(Routes::new(IngestServiceServer::new(Relay {
            sender,
            subscriber: Some(receiver).into()
        })))?
    );
    let updates = IngestServiceClient::connect(center.clone())
        .await?
        .report(tokio_stream::pending())
        .await?
        .into_inner();
    for _ in 0..NODES {
        let mut client = DriverServiceClient::connect(format!("http://{driver}")).await?;
        let (readings, report) = (
            client.readings(v1::ReadingsRequest::default()).await?.into_inner(),
            first_report(one_report(Time::ZERO)?),
        );
        let reports = readings.map_while(move |response| {
            let batch = v1::Batch {
                reports: vec![v1::Report {
                    reading: response.ok()?.readings.pop(),
                    ..report.clone()
                }],
                ..Default::default()
            };
            Some(v1::ReportRequest { message: Some(v1::report_request::Message::Batch(batch)) })
        });
        let mut responses =
            IngestServiceClient::connect(center.clone()).await?.report(reports).await?.into_inner();
        tokio::spawn(async move { responses.message().await });
    }
    let mut revision = 0;
    Ok(Box::pin(updates.map(move |update| match update?.message {
        Some(v1::report_response::Message::Guidance(estimate)) => {
            revision += 1;
            Ok(v1::Estimate { time_ns: estimate.time_ns, revision, ..Default::default() })
        }
        _ => Err(Status::internal("the relay sent something else")),
    })))
}
