use std::time::Duration;

use millman_estimation::Action;
use millman_proto::{
    transport::{Peer, Right},
    v1::{self, admin_service_server::AdminService},
};
use tonic::{Request, Response, Status};

use super::Api;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);

#[tonic::async_trait]
impl AdminService for Api {
    async fn isolate(
        &self,
        request: Request<v1::IsolateRequest>,
    ) -> Result<Response<v1::IsolateResponse>, Status> {
        let time_ns =
            self.counted(self.act(&request, &request.get_ref().sensor, Action::Isolate).await)?;
        Ok(Response::new(v1::IsolateResponse { time_ns }))
    }

    async fn readmit(
        &self,
        request: Request<v1::ReadmitRequest>,
    ) -> Result<Response<v1::ReadmitResponse>, Status> {
        let time_ns =
            self.counted(self.act(&request, &request.get_ref().sensor, Action::Readmit).await)?;
        Ok(Response::new(v1::ReadmitResponse { time_ns }))
    }
}

impl Api {
    async fn act<T>(
        &self,
        request: &Request<T>,
        sensor: &str,
        action: Action,
    ) -> Result<i64, Status> {
        Peer::authorize(request, Right::Administer)?;
        if *self.engine.journal_failing.borrow() {
            return Err(Status::unavailable(
                "the data directory cannot be written, so nothing can be decided",
            ));
        }
        let mut changes = self.engine.changes.subscribe();
        let (time, revision) = self.engine.with(|center, now| {
            center.handle_action(now, sensor, action).map(|time| (time, center.revision()))
        })?;
        let durable = tokio::time::timeout(
            COMMIT_TIMEOUT,
            changes.wait_for(|&(_, durable, _)| durable >= revision),
        )
        .await
        .is_ok();
        durable
            .then_some(time.nanos())
            .ok_or_else(|| Status::unavailable("the decision holds, but is not durable yet"))
    }
}
