//! The node with a real clock, socket and disk.

mod connection;
mod error;
mod feed;
mod receipts;
mod source;

use std::{path::PathBuf, sync::Arc, time::Duration};

use millman_engine::node::{Commit, Node, Saved, Settings};
use millman_link::Downlink;
use millman_proto::{transport::Remote, wire};
use millman_scenario::Scenario;

use millman_storage::write_until_durable;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, MissedTickBehavior},
};

#[cfg(feature = "ros2")]
pub use self::source::Ros2Source;
use self::{connection::Event, receipts::Receipts};
pub use self::{
    error::NodeError,
    feed::Feed,
    source::{
        ChannelSource, DriverSource, Given, LogSource, MqttSource, Source, StdinSource, TcpSource,
    },
};
use crate::store::NodeStore;

const TICK: Duration = Duration::from_millis(100);
/// At shutdown, how long the node goes on handing over its reports.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

pub struct Options {
    pub sensor: usize,
    pub source: Box<dyn Source>,
    pub center: Remote,
    /// Without it, reports that are not acknowledged die with the process.
    pub data: Option<PathBuf>,
    /// The most reports to keep, and the outage to ride out, as in [`Settings`].
    pub outbox: (usize, Duration),
}

/// Runs a node until its source ends and the center has everything, or until `stop` is set.
pub async fn run(
    scenario: &Scenario,
    options: Options,
    mut stop: watch::Receiver<bool>,
) -> Result<(), NodeError> {
    let Options { sensor, source, center, data, outbox: (outbox, outage) } = options;
    let mut saved = Saved::empty(rand::random());
    let (commits, mut committed) = (mpsc::channel(1), mpsc::channel(1));
    if let Some(directory) = &data {
        let store;
        (store, saved) =
            NodeStore::open(directory, &scenario.model, sensor, scenario.start, saved)?;
        let done = committed.0.clone();
        std::thread::spawn(move || write_commits(store, commits.1, &done));
    }
    let settings = Settings { replay: source.is_replay(), durable: data.is_some(), outbox, outage };
    let last = saved.state.position.map(|(time, _)| time);
    let newest = saved.filters.iter().filter(|(_, filter)| Some(filter.time()) == last);
    let newest_targets = newest.map(|(target, _)| target.clone()).collect();
    let mut receipts = Receipts::default();
    let mut node =
        Node::new(Arc::new(scenario.model.clone()), sensor, scenario.start, settings, saved);

    // Dropping the set ends its tasks.
    let mut tasks = JoinSet::new();
    let (events, mut from_center) = mpsc::channel(64);
    tasks.spawn(connection::maintain(center, events));
    let (inputs, mut from_source) = mpsc::channel(256);
    let (welcomed, welcome) = watch::channel(None);
    tasks.spawn(source.run(Feed {
        sensor: scenario.model.sensors()[sensor].name.clone(),
        spec: scenario.sources[sensor].log.clone(),
        has_start: scenario.start.is_some(),
        resume: node.resume(),
        newest_targets,
        inputs,
        safe: receipts.subscribe(),
        welcome,
    }));

    let epoch = Instant::now();
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut uplink: Option<mpsc::Sender<wire::Request>> = None;
    let mut deadline = None;
    let mut arrived = Vec::new();
    while !node.is_done()
        && deadline.is_none_or(|deadline| {
            Instant::now() < deadline && uplink.is_some() && node.backlog() > 0
        })
    {
        tokio::select! {
            biased;
            _ = stop.wait_for(|&stop| stop), if deadline.is_none() => deadline = Some(Instant::now() + SHUTDOWN_GRACE),
            Some(()) = committed.1.recv() => node.handle_committed(),
            Some(event) = from_center.recv() => match event {
                Event::Connected(sender) => {
                    uplink = Some(sender);
                    node.handle_connected();
                }
                Event::Message(message) => {
                    if let Downlink::Welcome(welcome) = &message {
                        welcomed.send_replace(Some(welcome.clone()));
                    }
                    node.handle_message(epoch.elapsed(), message);
                }
                Event::Lost => {
                    uplink = None;
                    node.handle_disconnected(epoch.elapsed());
                }
                Event::Refused(why) => return Err(NodeError::Refused(why)),
            },
            _ = ticks.tick() => node.handle_tick(epoch.elapsed()),
            1.. = from_source.recv_many(&mut arrived, 256), if node.has_room() && deadline.is_none() => {
                for input in arrived.drain(..) {
                    node.handle_input(epoch.elapsed(), input?);
                    receipts.given += 1;
                }
            }
        }
        receipts.update(&node);
        if let Some(commit) = node.poll_commit() {
            commits.0.send(commit).await.ok();
        }
        while let Some(slot) = uplink.as_ref().and_then(|uplink| uplink.try_reserve().ok()) {
            let Some(message) = node.poll_message(epoch.elapsed()) else { break };
            slot.send((&message).into());
        }
        while let Some(notice) = node.poll_notice() {
            if notice.is_routine() {
                tracing::info!("{notice}")
            } else {
                tracing::warn!("{notice}")
            }
        }
    }
    // A task that was still running would take the end of `uplink` for a lost center.
    tasks.shutdown().await;
    if node.is_done() && node.has_skipped_all() {
        return Err(NodeError::SkippedAll);
    }
    match (node.backlog(), data) {
        (0, _) => tracing::info!("the center has every report"),
        (count, Some(directory)) => {
            let flush = async {
                while node.is_committing() && committed.1.recv().await.is_some() {
                    node.handle_committed();
                    if let Some(commit) = node.poll_commit() {
                        commits.0.send(commit).await.ok();
                    }
                }
            };
            match tokio::time::timeout(SHUTDOWN_GRACE, flush).await {
                Ok(()) => tracing::info!(
                    "{count} reports wait in {} for the next start",
                    directory.display()
                ),
                Err(_) => tracing::warn!(
                    "some of {count} unacknowledged reports could not be written, and are lost"
                ),
            }
        }
        (count, None) => tracing::warn!(
            "{count} unacknowledged reports are lost, because there is no --data directory"
        ),
    }
    // The writer closes the directory once it has no more to do, and then hangs up.
    drop((commits.0, committed.0));
    tokio::time::timeout(SHUTDOWN_GRACE, async { while committed.1.recv().await.is_some() {} })
        .await
        .ok();
    Ok(())
}

fn write_commits(
    mut store: NodeStore,
    mut commits: mpsc::Receiver<Commit>,
    done: &mpsc::Sender<()>,
) {
    while let Some(commit) = commits.blocking_recv() {
        if write_until_durable("nothing is sent", || store.commit(&commit), || !done.is_closed()) {
            done.blocking_send(()).ok();
        }
    }
    store.close();
}
