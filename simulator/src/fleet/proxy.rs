//! A loopback proxy that can delay, reset and sever one node's link.

use std::time::Duration;

use millman_proto::transport::{Listener, Security};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep_until},
};

use crate::RunError;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkState {
    /// HOST:PORT of the center.
    pub target: String,
    /// Nothing gets through, and neither side is told.
    pub severed: bool,
    pub delay: Duration,
    pub jitter: Duration,
    /// Raising it resets the open connections.
    pub resets: u64,
}

pub struct Proxy {
    pub address: String,
    pub state: watch::Sender<LinkState>,
    _task: JoinSet<()>,
}

impl Proxy {
    pub async fn new(target: &str) -> Result<Self, RunError> {
        let listener = Listener::bind("127.0.0.1:0", Security::Loopback).await?;
        let (state, watched) =
            watch::channel(LinkState { target: target.into(), ..LinkState::default() });
        let (address, mut task) = (listener.address().to_string(), JoinSet::new());
        task.spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                connections.spawn(relay(listener.accept().await, watched.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Ok(Self { address, state, _task: task })
    }
}

async fn relay(node: TcpStream, mut state: watch::Receiver<LinkState>) -> Option<()> {
    let LinkState { target, resets, .. } =
        Some(state.borrow().clone()).filter(|state| !state.severed)?;
    let center = TcpStream::connect(target).await.ok()?;
    center.set_nodelay(true).ok()?;
    let ((from_node, to_node), (from_center, to_center)) = (node.into_split(), center.into_split());
    let (up, down) =
        (pass(from_node, to_center, state.clone()), pass(from_center, to_node, state.clone()));
    tokio::select! {
        ended = up => ended,
        ended = down => ended,
        _ = state.wait_for(|state| state.resets != resets) => None,
    }
}

async fn pass(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut state: watch::Receiver<LinkState>,
) -> Option<()> {
    let (queue, mut queued) = mpsc::channel(4096);
    let settings = state.clone();
    let reading = async move {
        let mut buffer = vec![0; 16_384];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let LinkState { delay, jitter, .. } = *settings.borrow();
            let delay = delay + jitter.mul_f64(rand::random());
            queue.send((Instant::now() + delay, buffer[..count].to_vec())).await.ok();
        }
    };
    let writing = async move {
        loop {
            let next = queued.recv().await;
            state.wait_for(|state| !state.severed).await.ok()?;
            let (due, bytes) = next?;
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&bytes).await.ok()?;
        }
    };
    tokio::join!(reading, writing).1
}
