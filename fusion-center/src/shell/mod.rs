//! The center with a real clock, socket and disk.

mod api;
pub mod backup;
mod cluster;
mod directory;
mod health;
mod metrics;
mod parent;
mod runtime;
mod web;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use axum::middleware::map_request;
use millman_engine::center::{Center, Now, Partitions, Saved, Settings};
use millman_proto::{
    transport::{Listener, MESSAGE_SIZE, Security, TransportError, unix_now},
    v1::{
        admin_service_server, fusion_service_server, target_service_server, tracker_service_server,
    },
    wire::ingest_service_server,
};
use millman_scenario::Scenario;
use millman_storage::{Cause, StorageError};
use tokio::{
    sync::{oneshot, watch},
    task::JoinSet,
};
use tonic::service::Routes;

pub use self::parent::Parent;
use self::{api::Api, runtime::Runtime};
use crate::{
    JetStreamOptions,
    journal::{Directory, jetstream::JetStream},
    replica::{Configuration, Replica},
};

/// At shutdown, how long it waits for its data directory to become one whole file.
const CLOSING_GRACE: Duration = Duration::from_secs(5);

pub struct Options {
    /// HOST:PORT
    pub listen: String,
    pub security: Security,
    /// Without it, everything dies with the process.
    pub journal: Option<Journal>,
    pub settings: Settings,
    /// Sensors that the journal has, and that have left the scenario for good.
    pub retire: Vec<String>,
    pub parent: Option<Parent>,
}

/// Where a report must be before it is acknowledged.
pub enum Journal {
    Directory(PathBuf),
    /// Shared with other centers. This one fuses the targets of these partitions.
    JetStream(JetStreamOptions, Partitions),
}

#[derive(Debug, thiserror::Error)]
pub enum CenterError {
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("the journal at {0} {1}")]
    JetStream(String, Cause),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("the data directory's thread cannot be started: {0}")]
    Thread(std::io::Error),
}

/// A center that has its port and its data, and is ready to serve.
pub struct Server {
    listener: Listener,
    runtime: Arc<Runtime>,
    /// The way to the centers that fuse other partitions.
    shared: Option<JetStream>,
    scenario: Arc<Scenario>,
    parent: Option<Parent>,
    /// Dropping the set ends its tasks.
    tasks: JoinSet<()>,
    /// Ends once any data directory is closed.
    closed: oneshot::Receiver<()>,
}

impl Server {
    pub async fn open(scenario: Scenario, options: Options) -> Result<Self, CenterError> {
        let listener = Listener::bind(&options.listen, options.security).await?;
        let (scenario, mut tasks) = (Arc::new(scenario), JoinSet::new());
        let now = Now { steady: Duration::ZERO, unix: unix_now() };
        // What comes back from a shared log is durable already.
        let settings = Settings {
            durable: matches!(options.journal, Some(Journal::Directory(_))),
            ..options.settings
        };
        let alone = |center| Runtime::new(Replica::new(center), Partitions::ALL, None);
        let (closing, closed) = oneshot::channel();
        let (runtime, shared) = match options.journal {
            None => (
                alone(Center::new(
                    now,
                    scenario.model.clone().into(),
                    scenario.start,
                    settings,
                    Saved::default(),
                )),
                None,
            ),
            Some(Journal::Directory(path)) => {
                let (directory, center) =
                    Directory::open(&path, &scenario, &options.retire, now, settings)?;
                let runtime = alone(center);
                let writing = directory::start(runtime.clone(), directory, closing);
                tasks.spawn(writing.map_err(CenterError::Thread)?);
                (runtime, None)
            }
            Some(Journal::JetStream(journal, partitions)) => {
                let configuration = Configuration {
                    scenario: scenario.text.clone(),
                    settings,
                    retire: Some(options.retire),
                };
                let joined = cluster::join(&journal, configuration, partitions, &mut tasks).await;
                let (runtime, shared) =
                    joined.map_err(|cause| CenterError::JetStream(journal.place(), cause))?;
                (runtime, Some(shared))
            }
        };
        for sensor in runtime.with(|center, _| center.model().clone()).sensors() {
            if let (name, None, None) =
                (&sensor.name, sensor.retired, scenario.model.sensor_index(&sensor.name))
            {
                tracing::warn!(
                    "the journal has a sensor `{name}` that the scenario lacks. It stays, and estimates wait for it: pass `--retire {name}` if it is gone for good"
                );
            }
        }
        Ok(Self { listener, runtime, shared, scenario, parent: options.parent, tasks, closed })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves gRPC, the dashboard and the metrics on the one port, until `stop` is set.
    pub async fn serve(self, stop: watch::Receiver<bool>) -> Result<(), CenterError> {
        let Self { listener, runtime, shared, scenario, parent, mut tasks, closed } = self;
        let api = Api::new(runtime.clone(), shared, scenario, stop.clone());
        tasks.spawn(runtime.clone().tick());
        for _ in 0..cores() {
            tasks.spawn(runtime.clone().work());
        }
        tasks.spawn(health::report(runtime, listener.health.clone()));
        tasks.spawn(api.clone().answer_other_centers());
        if let Some(parent) = parent {
            tasks.spawn(parent.report(api.clone()));
        }

        macro_rules! limited {
            ($server:ty) => {
                <$server>::new(api.clone()).max_decoding_message_size(MESSAGE_SIZE)
            };
        }
        let routes = Routes::from(web::router(api.clone(), listener.security()))
            .add_service(limited!(ingest_service_server::IngestServiceServer<Api>))
            .add_service(limited!(fusion_service_server::FusionServiceServer<Api>))
            .add_service(limited!(admin_service_server::AdminServiceServer<Api>))
            .add_service(limited!(target_service_server::TargetServiceServer<Api>))
            .add_service(limited!(tracker_service_server::TrackerServiceServer<Api>));
        let routes =
            Routes::from(routes.into_axum_router().layer(map_request(api::reveal_cancellation)));
        let services = [
            fusion_service_server::SERVICE_NAME,
            ingest_service_server::SERVICE_NAME,
            admin_service_server::SERVICE_NAME,
            target_service_server::SERVICE_NAME,
            tracker_service_server::SERVICE_NAME,
        ];
        listener.serve(routes, &services, stop).await?;
        tasks.abort_all();
        tokio::time::timeout(CLOSING_GRACE, closed).await.ok();
        Ok(())
    }
}

/// At least two, so that one long replay holds up no other.
fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).max(2)
}
