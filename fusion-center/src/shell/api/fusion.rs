use std::{sync::Arc, time::Duration};

use millman_estimation::{Rule, Time};
use millman_proto::{
    transport::{Peer, Right},
    v1::{self, fusion_service_server::FusionService, get_estimate_request::When},
};
use tonic::{Request, Response, Status};

use super::{Api, Stream, describe, question};
use crate::Moment;

/// Numbers in one message of a history, which keeps it well under the message size.
const PAGE_NUMBERS: usize = 20_000;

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
        let nodes = self.engine.with(|center, _| center.nodes());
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
    fn for_reader<T>(&self, request: Request<T>) -> Result<T, Status> {
        self.counted(Peer::authorize(&request, Right::Read)).map(|_| request.into_inner())
    }

    async fn estimate(
        &self,
        wire: v1::GetEstimateRequest,
    ) -> Result<v1::GetEstimateResponse, Status> {
        let moment = match wire.when {
            Some(When::TimeNs(nanos)) => Moment::At(Time::from_nanos(nanos)),
            Some(When::Moment(moment)) => question::moment(moment)?,
            None => Moment::Now,
        };
        let mut estimates = self.answer_at(moment, [self.request(wire.query)?].into()).await?;
        Ok(v1::GetEstimateResponse { estimate: estimates.pop() })
    }

    fn history(
        &self,
        wire: v1::GetHistoryRequest,
    ) -> Result<Stream<v1::GetHistoryResponse>, Status> {
        let (place, requests) =
            (self.reserve_stream()?, Arc::<[_]>::from([self.request(wire.query)?]));
        let [from, to] = [wire.from_ns, wire.to_ns].map(|nanos| nanos.map(Time::from_nanos));
        let step = Some(Duration::from_nanos(wire.step_ns)).filter(|step| !step.is_zero());
        let most = if wire.limit == 0 { usize::MAX } else { wire.limit as usize };
        let mut job =
            self.engine.with(|center, now| center.ask_history(now, from, to, step, most))?;
        let page = (PAGE_NUMBERS
            / (job.model().size().pow(2) + 10 * job.model().sensors().len() + 50))
            .max(2);
        Ok(self.stream(1, |api, sender| async move {
            let _place = place;
            while !job.times().is_empty() {
                let estimates;
                (job, estimates) = api.answer(job, requests.clone(), page).await?;
                sender.send(Ok(v1::GetHistoryResponse { estimates })).await.ok();
            }
            api.engine.with(|center, _| center.handle_answered(job));
            Ok(())
        }))
    }

    pub fn model(&self) -> v1::GetModelResponse {
        self.engine.with(|center, _| {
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
                start_ns: center.start().map(Time::nanos),
                step: model.dynamics().step,
                history_from_ns: center.history_from().map(Time::nanos),
                settled_before_ns: Some(center.settled_before())
                    .filter(|&time| time > Time::MIN)
                    .map(Time::nanos),
                version: env!("CARGO_PKG_VERSION").into(),
            }
        })
    }
}
