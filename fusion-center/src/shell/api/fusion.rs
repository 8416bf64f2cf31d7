use millman_estimation::{Rule, Time};
use millman_proto::v1::{self, fusion_service_server::FusionService};
use tonic::{Request, Response, Status};

use super::{Api, Stream, describe, question, range};

#[tonic::async_trait]
impl FusionService for Api {
    type SubscribeStream = Stream<v1::SubscribeResponse>;
    type GetHistoryStream = Stream<v1::GetHistoryResponse>;

    async fn get_estimate(
        &self,
        request: Request<v1::GetEstimateRequest>,
    ) -> Result<Response<v1::GetEstimateResponse>, Status> {
        let request = self.for_reader(request)?;
        self.counted(self.estimate(request).await).map(Response::new)
    }

    async fn subscribe(
        &self,
        request: Request<v1::SubscribeRequest>,
    ) -> Result<Response<Self::SubscribeStream>, Status> {
        self.counted(self.subscription(self.for_reader(request)?)).map(Response::new)
    }

    async fn get_history(
        &self,
        request: Request<v1::GetHistoryRequest>,
    ) -> Result<Response<Self::GetHistoryStream>, Status> {
        self.counted(self.history(self.for_reader(request)?)).map(Response::new)
    }

    async fn list_nodes(
        &self,
        request: Request<v1::ListNodesRequest>,
    ) -> Result<Response<v1::ListNodesResponse>, Status> {
        self.for_reader(request)?;
        let nodes = self.runtime.with(|center, _| center.nodes());
        Ok(Response::new(v1::ListNodesResponse {
            nodes: nodes.iter().map(describe::node).collect(),
        }))
    }

    async fn get_model(
        &self,
        request: Request<v1::GetModelRequest>,
    ) -> Result<Response<v1::GetModelResponse>, Status> {
        self.for_reader(request)?;
        Ok(Response::new(self.model()))
    }
}

impl Api {
    async fn estimate(
        &self,
        wire: v1::GetEstimateRequest,
    ) -> Result<v1::GetEstimateResponse, Status> {
        let (moment, question) =
            (question::when(wire.when)?, self.question(vec![wire.query.unwrap_or_default()])?);
        let mut estimates = self.answer_at(&question, moment).await?;
        Ok(match self.scenario.model.tracking().is_some() && question.target.is_unnamed() {
            true => v1::GetEstimateResponse { estimate: None, tracks: estimates },
            false => v1::GetEstimateResponse { estimate: estimates.pop(), tracks: Vec::new() },
        })
    }

    fn history(
        &self,
        wire: v1::GetHistoryRequest,
    ) -> Result<Stream<v1::GetHistoryResponse>, Status> {
        let (place, range) = (self.reserve_stream()?, range::decode(&wire));
        let question = self.question(vec![wire.query.unwrap_or_default()])?;
        let mut pages = self.pages(question, range)?;
        Ok(self.stream(1, |api, sender| async move {
            let _place = place;
            while let Some(mut estimates) = pages.next(&api).await? {
                // The tracks of one time may be too many for one message.
                while estimates.len() > 2 * api.page_size() {
                    let estimates = estimates.drain(..api.page_size()).collect();
                    sender
                        .send(Ok(v1::GetHistoryResponse { estimates, reached_ns: None }))
                        .await
                        .ok();
                }
                let reached_ns = pages.reached.map(Time::nanos);
                sender.send(Ok(v1::GetHistoryResponse { estimates, reached_ns })).await.ok();
            }
            Ok(())
        }))
    }

    pub fn model(&self) -> v1::GetModelResponse {
        self.runtime.with(|center, _| {
            let model = center.model();
            v1::GetModelResponse {
                states: model.state().names.clone(),
                costs: self.scenario.costs.iter().map(|cost| cost.name().to_owned()).collect(),
                sensors: model
                    .sensors()
                    .iter()
                    .filter(|sensor| sensor.retired.is_none())
                    .map(|sensor| sensor.name.clone())
                    .collect(),
                rules: Rule::fusing(model).iter().map(Rule::to_string).collect(),
                start_ns: center.ledger().start.map(Time::nanos),
                step: model.dynamics().step,
                history_from_ns: center.history_from().map(Time::nanos),
                settled_before_ns: Some(center.settled_before())
                    .filter(|&time| time > Time::MIN)
                    .map(Time::nanos),
                inputs: model.dynamics().inputs.iter().map(|input| input.name.clone()).collect(),
                has_targets: model.has_many_targets(),
                has_tracks: model.tracking().is_some(),
                version: env!("CARGO_PKG_VERSION").into(),
            }
        })
    }
}
