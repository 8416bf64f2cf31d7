//! Many nodes' traffic against a real center, from the production node machines in one task.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use millman_benchmarks::Outcome;
use millman_engine::node::{Input, Node, Saved, Settings};
use millman_link::{Downlink, IN_FLIGHT};
use millman_proto::{
    v1::{self, fusion_service_client::FusionServiceClient, get_estimate_request::When},
    wire::{self, ingest_service_client::IngestServiceClient},
};
use millman_scenario::Scenario;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

pub struct Nodes {
    nodes: Vec<(Node, mpsc::Sender<wire::Request>)>,
    downlink: mpsc::UnboundedReceiver<(usize, Downlink)>,
    epoch: Instant,
}

impl Nodes {
    pub async fn connect(scenario: &Scenario, address: &str) -> Outcome<Self> {
        let (model, (deliver, downlink), mut nodes) =
            (Arc::new(scenario.model.clone()), mpsc::unbounded_channel(), Vec::new());
        for sensor in 0..model.sensors().len() {
            let ((uplink, requests), deliver) = (mpsc::channel(IN_FLIGHT), deliver.clone());
            let mut client = IngestServiceClient::connect(format!("http://{address}")).await?;
            let mut responses = client.report(ReceiverStream::new(requests)).await?.into_inner();
            tokio::spawn(async move {
                while let Ok(Some(response)) = responses.message().await {
                    millman_proto::decode_downlink(response)
                        .map(|message| deliver.send((sensor, message)));
                }
            });
            let mut node = Node::new(
                model.clone(),
                sensor,
                scenario.start,
                Settings::default(),
                Saved::empty(1),
            );
            node.handle_connected();
            nodes.push((node, uplink));
        }
        let mut nodes = Self { nodes, downlink, epoch: Instant::now() };
        nodes.tell_all(&Input::Speed(1e6));
        Ok(nodes)
    }

    pub fn tell(&mut self, sensor: usize, input: Input) {
        self.nodes[sensor].0.handle_input(Duration::ZERO, input);
    }

    pub fn tell_all(&mut self, input: &Input) {
        (0..self.nodes.len()).for_each(|sensor| self.tell(sensor, input.clone()));
    }

    /// Sends what there is, and waits until every node is `ready`.
    pub async fn exchange(&mut self, ready: impl Fn(&Node) -> bool) -> Outcome {
        loop {
            while let Ok((sensor, message)) = self.downlink.try_recv() {
                self.nodes[sensor].0.handle_message(self.epoch.elapsed(), message);
            }
            for (node, uplink) in &mut self.nodes {
                while let Some(message) = node.poll_message(self.epoch.elapsed()) {
                    uplink.send((&message).into()).await?;
                }
            }
            if self.nodes.iter().all(|(node, _)| ready(node)) {
                return Ok(());
            }
            let (sensor, message) =
                tokio::time::timeout(Duration::from_secs(60), self.downlink.recv())
                    .await?
                    .ok_or("the center has gone")?;
            self.nodes[sensor].0.handle_message(self.epoch.elapsed(), message);
        }
    }
}

fn query(target: &str) -> Option<v1::Query> {
    Some(v1::Query { target: target.into(), ..Default::default() })
}

/// A client, and a count of the estimates that a subscription at this rate has had.
pub async fn subscribe(
    address: &str,
    target: &str,
    rate: f64,
) -> Outcome<(FusionServiceClient<Channel>, Arc<AtomicU64>)> {
    let (mut client, count) = (
        FusionServiceClient::connect(format!("http://{address}")).await?,
        Arc::new(AtomicU64::new(0)),
    );
    let request = v1::SubscribeRequest {
        query: query(target),
        rate,
        moment: v1::Moment::Latest.into(),
        ..Default::default()
    };
    let (mut updates, counter) = (client.subscribe(request).await?.into_inner(), count.clone());
    tokio::spawn(async move {
        while let Ok(Some(_)) = updates.message().await {
            counter.fetch_add(1, Ordering::Relaxed);
        }
    });
    Ok((client, count))
}

pub async fn settled(
    client: &mut FusionServiceClient<Channel>,
    target: &str,
) -> Outcome<v1::Estimate> {
    let request = v1::GetEstimateRequest {
        query: query(target),
        when: Some(When::Moment(v1::Moment::Settled.into())),
    };
    Ok(client.get_estimate(request).await?.into_inner().estimate.ok_or("no estimate")?)
}
