//! Many nodes' traffic against a real center, from the production node machines in one task.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use millman_benchmarks::{Outcome, scenario, simulated};
use millman_estimation::{Reading, Request, Rule};
use millman_node::{Input, Node, Saved, Settings};
use millman_proto::{
    link::{Downlink, IN_FLIGHT},
    v1::{
        self, fusion_service_client::FusionServiceClient, get_estimate_request::When,
        ingest_service_client::IngestServiceClient,
    },
};
use millman_scenario::Scenario;
use millman_simulator::{Playback, Sample};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

/// Scans that the sensors read between two sendings, when they read as fast as they can.
const BURST: usize = 32;
/// Scans in a minute.
const MINUTE: usize = 600;

struct Nodes {
    nodes: Vec<(Node, mpsc::Sender<v1::ReportRequest>)>,
    downlink: mpsc::UnboundedReceiver<(usize, Downlink)>,
    epoch: Instant,
}

impl Nodes {
    async fn connect(scenario: &Scenario, address: &str) -> Outcome<Self> {
        let (model, (deliver, downlink), mut nodes) =
            (Arc::new(scenario.model.clone()), mpsc::unbounded_channel(), Vec::new());
        for sensor in 0..model.sensors().len() {
            let ((uplink, requests), deliver) = (mpsc::channel(IN_FLIGHT), deliver.clone());
            let mut client = IngestServiceClient::connect(format!("http://{address}")).await?;
            let mut responses = client.report(ReceiverStream::new(requests)).await?.into_inner();
            tokio::spawn(async move {
                while let Ok(Some(response)) = responses.message().await {
                    Downlink::decode(response).map(|message| deliver.send((sensor, message)));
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

    fn tell(&mut self, sensor: usize, input: Input) {
        self.nodes[sensor].0.handle_input(Duration::ZERO, input);
    }

    fn tell_all(&mut self, input: &Input) {
        (0..self.nodes.len()).for_each(|sensor| self.tell(sensor, input.clone()));
    }

    /// Sends what there is, and waits until every node is `ready`.
    async fn exchange(&mut self, ready: impl Fn(&Node) -> bool) -> Outcome {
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

    async fn keep_up(&mut self) -> Outcome {
        self.exchange(|node| !node.is_waiting() && node.backlog() < 8 * BURST).await
    }
}

/// A client, and a count of the estimates that a subscription at this rate has had.
async fn subscribe(
    address: &str,
    rate: f64,
) -> Outcome<(FusionServiceClient<Channel>, Arc<AtomicU64>)> {
    let (mut client, count) = (
        FusionServiceClient::connect(format!("http://{address}")).await?,
        Arc::new(AtomicU64::new(0)),
    );
    let request =
        v1::SubscribeRequest { rate, moment: v1::Moment::Latest.into(), ..Default::default() };
    let (mut updates, counter) = (client.subscribe(request).await?.into_inner(), count.clone());
    tokio::spawn(async move {
        while let Ok(Some(_)) = updates.message().await {
            counter.fetch_add(1, Ordering::Relaxed);
        }
    });
    Ok((client, count))
}

async fn settled(client: &mut FusionServiceClient<Channel>) -> Outcome<v1::Estimate> {
    let request = v1::GetEstimateRequest {
        query: None,
        when: Some(When::Moment(v1::Moment::Settled.into())),
    };
    Ok(client.get_estimate(request).await?.into_inner().estimate.ok_or("no estimate")?)
}

/// Reports a second from 16 nodes, timed until the last settled estimate is in hand.
///
/// With `one_behind`, the first node is a minute behind, catches up at twice the others' pace,
/// and then falls behind again.
pub async fn ingest(address: &str, one_behind: bool) -> Outcome<Value> {
    let scenario = scenario(16, 2)?;
    let scans: Vec<Sample> = simulated(&scenario, 24_000)?.collect::<Result<_, _>>()?;
    let ((mut client, updates), mut nodes) =
        (subscribe(address, 100.0).await?, Nodes::connect(&scenario, address).await?);
    let (began, mut late) = (Instant::now(), VecDeque::<Reading>::new());
    for (index, scan) in scans.iter().enumerate() {
        late.push_back(scan.readings[0].1.clone());
        let lag = if one_behind {
            (index % (2 * MINUTE)).min(2 * MINUTE - index % (2 * MINUTE))
        } else {
            0
        };
        late.drain(..late.len().saturating_sub(lag))
            .for_each(|reading| nodes.tell(0, Input::Reading(reading)));
        scan.readings[1..]
            .iter()
            .for_each(|(sensor, reading)| nodes.tell(*sensor, Input::Reading(reading.clone())));
        if index % BURST == 0 {
            nodes.keep_up().await?;
        }
    }
    late.into_iter().for_each(|reading| nodes.tell(0, Input::Reading(reading)));
    nodes.tell_all(&Input::End);
    nodes.exchange(Node::is_done).await?;
    let (estimate, seconds) = (settled(&mut client).await?, began.elapsed().as_secs_f64());

    let mut offline = Playback::new(&scenario.model, scenario.model.start());
    scans.iter().for_each(|scan| offline.absorb(scan.time, scan.readings.clone()));
    let right = offline.answer(&Request::new(Rule::Matrix))?.estimate.mean[..] == estimate.mean;
    Ok(
        json!({"value": 16.0 * scans.len() as f64 / seconds, "right": right, "updates": updates.load(Ordering::Relaxed) as f64 / seconds}),
    )
}

/// Fills so many seconds of the window, and then reports at 10 Hz for ten seconds of real time.
pub async fn fleet(address: &str, count: usize, seconds: u32) -> Outcome<Value> {
    let scenario = scenario(count, 2)?;
    let mut scans = simulated(&scenario, 10 * seconds + 100)?;
    let mut nodes = Nodes::connect(&scenario, address).await?;
    let (mut client, updates) = subscribe(address, 10.0).await?;
    let (mut ticks, mut began) =
        (tokio::time::interval(Duration::from_millis(100)), Instant::now());
    for index in 0.. {
        let Some(scan) = scans.next().transpose()? else { break };
        if index == 10 * seconds {
            nodes.tell_all(&Input::Speed(1.0));
            settled(&mut client).await?;
            ticks.reset();
            began = Instant::now();
            updates.store(0, Ordering::Relaxed);
        }
        scan.readings
            .into_iter()
            .for_each(|(sensor, reading)| nodes.tell(sensor, Input::Reading(reading)));
        nodes.exchange(|node| node.backlog() <= 1).await?;
        if index >= 10 * seconds {
            ticks.tick().await;
        } else if index % 10 == 0 {
            // The center is lazy, and would otherwise put off the work until it is timed.
            settled(&mut client).await.ok();
        }
    }
    let seconds = began.elapsed().as_secs_f64();
    Ok(
        json!({"reports": 100.0 / seconds, "updates": updates.load(Ordering::Relaxed) as f64 / seconds}),
    )
}
