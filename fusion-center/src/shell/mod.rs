//! The center with a real clock, socket and disk.

mod api;
mod engine;
mod metrics;
mod web;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use millman_proto::{
    transport::{Listener, MESSAGE_SIZE, Security, TransportError},
    v1::{admin_service_server, fusion_service_server, ingest_service_server},
};
use millman_scenario::Scenario;
use millman_storage::StorageError;
use tokio::{sync::watch, task::JoinSet};
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};

use self::{api::Api, engine::Engine};
use crate::{Saved, Settings, journal::Journal};

pub struct Options {
    /// HOST:PORT
    pub listen: String,
    pub security: Security,
    /// Without it, everything dies with the process.
    pub data: Option<PathBuf>,
    pub settings: Settings,
}

#[derive(Debug, thiserror::Error)]
pub enum CenterError {
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Transport(#[from] TransportError),
}

/// A center that has its port and its data, and is ready to serve.
pub struct Server {
    listener: Listener,
    engine: Arc<Engine>,
    journal: Option<Journal>,
    scenario: Arc<Scenario>,
}

impl Server {
    pub async fn open(scenario: Scenario, options: Options) -> Result<Self, CenterError> {
        let listener = Listener::bind(&options.listen, options.security).await?;
        let (journal, model, saved) = match &options.data {
            Some(directory) => Journal::open(directory, &scenario)
                .map(|(journal, model, saved)| (Some(journal), model, saved))?,
            None => (None, scenario.model.clone(), Saved::default()),
        };
        let settings = Settings { durable: journal.is_some(), ..options.settings };
        let engine = Arc::new(Engine::new(model, scenario.start, settings, saved));
        Ok(Self { listener, engine, journal, scenario: scenario.into() })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves gRPC, the dashboard and the metrics on the one port, until `stop` is set.
    pub async fn serve(self, stop: watch::Receiver<bool>) -> Result<(), CenterError> {
        let Self { listener, engine, journal, scenario } = self;
        // Dropping the set ends its tasks.
        let mut tasks = JoinSet::new();
        tasks.spawn(engine.clone().tick());
        tasks.spawn(engine.clone().work());
        tasks.spawn(report_health(engine.clone(), listener.health.clone()));
        if let Some(journal) = journal {
            tasks.spawn(engine.clone().write(journal));
        }
        let api = Api::new(engine.clone(), scenario, stop.clone());
        let routes = Routes::from(web::router(api.clone(), listener.security()))
            .add_service(
                ingest_service_server::IngestServiceServer::new(api.clone())
                    .max_decoding_message_size(MESSAGE_SIZE),
            )
            .add_service(
                fusion_service_server::FusionServiceServer::new(api.clone())
                    .max_decoding_message_size(MESSAGE_SIZE),
            )
            .add_service(
                admin_service_server::AdminServiceServer::new(api)
                    .max_decoding_message_size(MESSAGE_SIZE),
            );
        let services = [
            fusion_service_server::SERVICE_NAME,
            ingest_service_server::SERVICE_NAME,
            admin_service_server::SERVICE_NAME,
        ];
        Ok(listener.serve(routes, &services, stop).await?)
    }
}

/// The health service `sensor/NAME` is serving while that node is connected. A node opens no
/// port, so this is what its container's health check asks.
async fn report_health(engine: Arc<Engine>, health: HealthReporter) {
    let mut known = Vec::new();
    loop {
        let nodes = engine.with(|center, _| center.nodes());
        for (_, node) in nodes
            .iter()
            .enumerate()
            .filter(|(index, node)| known.get(*index) != Some(&node.connected))
        {
            let status =
                if node.connected { ServingStatus::Serving } else { ServingStatus::NotServing };
            health.set_service_status(format!("sensor/{}", node.name), status).await;
        }
        known = nodes.iter().map(|node| node.connected).collect();
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
