//! What the gRPC health service says.

use std::{collections::HashMap, sync::Arc, time::Duration};

use millman_proto::{
    v1::{admin_service_server, tracker_service_server},
    wire::ingest_service_server,
};
use tonic_health::{ServingStatus, server::HealthReporter};

use super::runtime::Runtime;

const PERIOD: Duration = Duration::from_millis(250);
/// These serve only while the journal can be written. The empty name is the center as a whole.
const NEED_JOURNAL: [&str; 5] = [
    "",
    "readiness",
    ingest_service_server::SERVICE_NAME,
    tracker_service_server::SERVICE_NAME,
    admin_service_server::SERVICE_NAME,
];

/// `sensor/NAME` also needs that node to be connected. A node opens no port, so this is what its container's
/// health check asks.
pub(super) async fn report(runtime: Arc<Runtime>, health: HealthReporter) {
    let mut known = HashMap::new();
    loop {
        let is_ready = !*runtime.journal_failing.borrow();
        let nodes = runtime.with(|center, _| center.nodes()).into_iter();
        let nodes = nodes.map(|node| (format!("sensor/{}", node.name), is_ready && node.connected));
        for (service, is_serving) in
            NEED_JOURNAL.map(|name| (name.to_owned(), is_ready)).into_iter().chain(nodes)
        {
            if known.insert(service.clone(), is_serving) != Some(is_serving) {
                let status =
                    if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
                health.set_service_status(service, status).await;
            }
        }
        tokio::time::sleep(PERIOD).await;
    }
}
