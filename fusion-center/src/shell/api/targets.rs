use millman_engine::center::{Moment, QueryError, TargetStatus, limits, partition_of};
use millman_estimation::{Target, TrackStatus};
use millman_proto::v1::{self, target_service_server::TargetService};
use tonic::{Request, Response, Status};

use super::{Api, status::failed};

#[tonic::async_trait]
impl TargetService for Api {
    async fn list_targets(
        &self,
        request: Request<v1::ListTargetsRequest>,
    ) -> Result<Response<v1::ListTargetsResponse>, Status> {
        self.targets(&self.for_reader(request)?).await.map(Response::new)
    }
}

impl Api {
    pub async fn targets(
        &self,
        wire: &v1::ListTargetsRequest,
    ) -> Result<v1::ListTargetsResponse, Status> {
        // An only target has no name, and so none that is after any other.
        let is_wanted =
            |name: &Target| name.as_str().starts_with(&wire.prefix) && *name.as_str() > *wire.after;
        let most = if wire.limit == 0 { usize::MAX } else { wire.limit as usize }
            .min(limits::LISTED_TARGETS);
        let mut targets: Vec<_> = if self.scenario.model.tracking().is_some() {
            self.tracks(Moment::Now)
                .await?
                .iter()
                .filter(|track| is_wanted(&track.name))
                .take(most + 1)
                .map(of_track)
                .collect()
        } else {
            let mut all: Vec<_> = self.runtime.with(|center, now| {
                center.targets(now).filter(|own| is_wanted(&own.name)).collect()
            });
            all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
            all.iter().take(most + 1).map(of_target).collect()
        };
        let more = targets.len() > most;
        targets.truncate(most);
        Ok(v1::ListTargetsResponse { targets, more })
    }

    /// A scene's tracks that are shown at a moment, in the order of their names.
    pub async fn tracks(&self, moment: Moment) -> Result<Vec<TrackStatus>, Status> {
        let mut job =
            match self.runtime.with(|center, now| center.ask(now, &Target::default(), moment)) {
                Err(QueryError::NotStarted) => return Ok(Vec::new()),
                job => job.map_err(failed)?,
            };
        let (tracks, job) =
            self.on_thread(move || Ok((job.tracks().map_err(failed)?, job))).await?;
        self.runtime.with(|center, _| center.handle_answered(job));
        Ok(tracks)
    }
}

fn of_target(target: &TargetStatus) -> v1::Target {
    v1::Target {
        name: target.name.to_string(),
        last_report_ns: target.last_report.nanos(),
        expired: target.expired,
        partition: partition_of(&target.name),
        existence: None,
    }
}

fn of_track(track: &TrackStatus) -> v1::Target {
    v1::Target {
        name: track.name.to_string(),
        last_report_ns: track.last.nanos(),
        existence: Some(track.existence),
        ..Default::default()
    }
}
