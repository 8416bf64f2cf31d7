use std::time::Duration;

use millman_estimation::Action;
use millman_proto::{
    transport::{Peer, Right},
    v1::{self, admin_service_server::AdminService},
};
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::{Api, status::failed};
use crate::replica::{Input, Reply};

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
        if *self.runtime.journal_failing.borrow() {
            return Err(Status::unavailable(
                "the journal cannot be written, so nothing can be decided",
            ));
        }
        let (mut changes, mut call) = (self.runtime.changes.subscribe(), self.runtime.call(None));
        let decided = async {
            call.send(Input::Act(sensor.into(), action)).await.ok()?;
            call.last().await
        };
        let Ok(Some(Reply::Acted(acted))) = timeout(COMMIT_TIMEOUT, decided).await else {
            return Err(Status::unavailable(
                "the journal does not answer, so the decision may or may not take effect",
            ));
        };
        let (time, revision) = acted.map_err(failed)?;
        let durable =
            timeout(COMMIT_TIMEOUT, changes.wait_for(|&(_, durable, _)| durable >= revision))
                .await
                .is_ok();
        durable
            .then_some(time.nanos())
            .ok_or_else(|| Status::unavailable("the decision holds, but is not durable yet"))
    }
}
