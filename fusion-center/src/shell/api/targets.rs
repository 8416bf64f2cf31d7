use millman_engine::center::{TargetStatus, limits, partition_of};
use millman_proto::v1::{self, target_service_server::TargetService};
use tonic::{Request, Response, Status};

use super::Api;

#[tonic::async_trait]
impl TargetService for Api {
    async fn list_targets(
        &self,
        request: Request<v1::ListTargetsRequest>,
    ) -> Result<Response<v1::ListTargetsResponse>, Status> {
        Ok(Response::new(self.targets(&self.for_reader(request)?)))
    }
}

impl Api {
    pub fn targets(&self, wire: &v1::ListTargetsRequest) -> v1::ListTargetsResponse {
        let is_wanted = |target: &TargetStatus| {
            // An only target has no name, and so none that is after any other.
            target.name.as_str().starts_with(&wire.prefix) && *target.name.as_str() > *wire.after
        };
        let mut targets: Vec<_> =
            self.runtime.with(|center, now| center.targets(now).filter(is_wanted).collect());
        targets.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let most = if wire.limit == 0 { usize::MAX } else { wire.limit as usize }
            .min(limits::LISTED_TARGETS);
        let describe = |target: &TargetStatus| v1::Target {
            name: target.name.to_string(),
            last_report_ns: target.last_report.nanos(),
            expired: target.expired,
            partition: partition_of(&target.name),
        };
        v1::ListTargetsResponse {
            targets: targets.iter().take(most).map(describe).collect(),
            more: targets.len() > most,
        }
    }
}
