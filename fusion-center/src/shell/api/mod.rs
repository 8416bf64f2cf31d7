//! The gRPC services.

mod admin;
mod describe;
mod forward;
mod fusion;
mod ingest;
mod question;
mod range;
mod status;
mod subscription;
mod targets;
mod tracker;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};

use millman_engine::center::limits;
use millman_proto::transport::{Peer, Right};
use millman_scenario::Scenario;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Status};

pub(super) use self::{describe::node, question::Question, tracker::reveal_cancellation};
use super::{cores, runtime::Runtime};
use crate::journal::jetstream::JetStream;

pub(super) type Stream<T> = ReceiverStream<Result<T, Status>>;

/// What all calls share.
#[derive(Clone)]
pub(super) struct Api {
    pub runtime: Arc<Runtime>,
    /// The way to the centers that fuse other partitions.
    shared: Option<Arc<JetStream>>,
    pub scenario: Arc<Scenario>,
    stop: watch::Receiver<bool>,
    streams: Arc<Semaphore>,
    /// Queries that wait or run.
    queries: Arc<Semaphore>,
    /// Queries that run on threads of their own.
    threads: Arc<Semaphore>,
    refused: Arc<Mutex<BTreeMap<String, u64>>>,
}

impl Api {
    pub fn new(
        runtime: Arc<Runtime>,
        shared: Option<JetStream>,
        scenario: Arc<Scenario>,
        stop: watch::Receiver<bool>,
    ) -> Self {
        Self {
            runtime,
            shared: shared.map(Arc::new),
            scenario,
            stop,
            streams: Semaphore::new(limits::STREAMS).into(),
            queries: Semaphore::new(limits::WAITING_QUERIES).into(),
            threads: Semaphore::new(cores()).into(),
            refused: Arc::default(),
        }
    }

    pub fn open_streams(&self) -> usize {
        limits::STREAMS - self.streams.available_permits()
    }

    /// How many calls have failed, by status code.
    pub fn refused(&self) -> BTreeMap<String, u64> {
        self.refused.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn counted<T>(&self, result: Result<T, Status>) -> Result<T, Status> {
        result.inspect_err(|status| {
            let mut refused = self.refused.lock().unwrap_or_else(PoisonError::into_inner);
            *refused.entry(format!("{:?}", status.code())).or_default() += 1;
        })
    }

    fn for_reader<T>(&self, request: Request<T>) -> Result<T, Status> {
        self.counted(Peer::authorize(&request, Right::Read)).map(|_| request.into_inner())
    }

    pub fn reserve_stream(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full = |_| {
            Status::resource_exhausted(format!(
                "past the limit of {} subscribers and history streams",
                limits::STREAMS
            ))
        };
        self.streams.clone().try_acquire_owned().map_err(full)
    }

    /// Runs `produce` until it ends, the caller leaves or the center stops.
    pub fn stream<T, F>(
        &self,
        capacity: usize,
        produce: impl FnOnce(Self, mpsc::Sender<Result<T, Status>>) -> F,
    ) -> Stream<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<(), Status>> + Send + 'static,
    {
        let (sender, receiver) = mpsc::channel(capacity);
        let (api, mut stop) = (self.clone(), self.stop.clone());
        let producing = produce(self.clone(), sender.clone());
        tokio::spawn(async move {
            let ending = tokio::select! {
                ending = producing => api.counted(ending),
                () = sender.closed() => Ok(()),
                _ = stop.wait_for(|&stop| stop) => Err(Status::new(Code::Unavailable, "the center is shutting down")),
            };
            if let Err(status) = ending {
                sender.send(Err(status)).await.ok();
            }
        });
        ReceiverStream::new(receiver)
    }
}
